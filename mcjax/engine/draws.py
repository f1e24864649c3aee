"""The normal draws of a simulated test, and rules for when their outcome is not in doubt."""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric

RISK = 1e-9  # the chance, at most, that a rule rejects a null that all the draws would accept
BLOCK = 1280  # draws; at the default level, one block settles many nulls


class Draws(NamedTuple):
    """Draws in blocks for a test at a given significance."""

    blocks: Array  # (blocks, moments, draws a block), float32, padded with zeros
    count: Numeric  # type: ignore[assignment]
    needed: Numeric  # exceedances that accept the null
    hopeless: Array  # after each block, this many exceedances or fewer reject it
    ceilings: Array  # by the number of selected inequalities, a statistic that surely rejects
    stretch: Numeric  # this times √E[T²] surely rejects, for a null's simulated statistic T


@lru_cache(maxsize=4)
def normal_draws(seed: int, moments: int, count: int) -> np.ndarray:
    """Standard normals of shape (moments, count)."""
    normals = np.random.default_rng(seed).standard_normal((moments, count), dtype=np.float32)
    normals.flags.writeable = False
    return normals


def plan_draws(normals: np.ndarray, significance: float, equalities: int, whitened: bool) -> Draws:
    """Lay out `normals` for a GMS test that accepts a p-value of at least `significance`."""
    moments, count = normals.shape
    blocks = -(-count // BLOCK)
    padded = np.pad(normals, [(0, 0), (0, blocks * BLOCK - count)])
    needed = max(math.ceil(significance * count - 1e-9), 1)
    seen = [min(BLOCK * (block + 1), count) for block in range(blocks)]
    stretch = _stretch(_safe_tail(count, needed))
    ceilings = stretch * np.sqrt(_most_mean_squares(equalities, moments - equalities, whitened))
    if whitened:  # with no inequality selected, the simulated statistics are known beforehand
        simulated = np.sort((normals[:equalities] ** 2).sum(axis=0))
        ceilings[0] = simulated[-needed] * (1 + 1e-5)
    return Draws(
        np.ascontiguousarray(padded.reshape(moments, blocks, BLOCK).swapaxes(0, 1)),
        np.int32(count),
        np.int32(needed),
        np.array([_hopeless(count, needed, n, RISK / blocks) for n in seen], np.int32),
        np.maximum.accumulate(ceilings),
        np.float64(stretch),
    )


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _hopeless(count: int, needed: int, seen: int, risk: float) -> int:
    """If `needed` of all draws exceed, the number among the first `seen` is hypergeometric."""
    mean = needed * seen / count
    # Hoeffding's bound makes the terms below this start negligible.
    found = max(0, needed - (count - seen), int(mean - 6 * math.sqrt(min(needed, seen))))
    total = 0.0
    while True:
        ways = _log_choose(needed, found) + _log_choose(count - needed, seen - found)
        total += math.exp(ways - _log_choose(count, seen))
        if total > risk:
            return found - 1
        found += 1


def _safe_tail(count: int, needed: int) -> float:
    """A true p-value so small that, by Chernoff's bound, the draws will not accept."""
    share = needed / count
    low, high = -60.0, math.log(share)
    for _ in range(50):
        p = math.exp(middle := (low + high) / 2)
        divergence = share * math.log(share / p)
        if share < 1:
            divergence += (1 - share) * math.log((1 - share) / (1 - p))
        low, high = (middle, high) if count * divergence >= -math.log(RISK) else (low, middle)
    return math.exp(low)


def _stretch(tail: float) -> float:
    """A statistic T has its 1 − `tail` quantile at or below this times √E[T²].

    The set where T is at most c is convex. So if P(T > c) ≥ P(Z > z) for a standard normal Z, then
    P(T > r²·c) ≥ P(Z > r·z) for every r < 1 (Landau and Shepp 1970). Integrating,
    E[T²] ≥ (c/z²)²·E[min(Z₊, z)⁴].
    """
    normal = NormalDist()
    z = -normal.inv_cdf(min(tail, 0.4))
    fourth = 3 * (normal.cdf(z) - 0.5) - (z**3 + 3 * z) * normal.pdf(z) + z**4 * normal.cdf(-z)
    return z**2 / math.sqrt(fourth)


def _most_mean_squares(equalities: int, inequalities: int, whitened: bool) -> np.ndarray:
    """E[T²] by the number of selected inequalities, where the moments are most correlated."""
    e, j = equalities, np.arange(inequalities + 1)
    # The most that a moment's squared correlations with all the equalities can sum to.
    overlap = min(e, 1) if whitened else e
    return (e + j) * (e + 2 * overlap) + 1.5 * j**2
