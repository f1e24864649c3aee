"""The identified set for (α0, α1): DGJ17 Theorem 2.1 and Corollary 2.2, and DGJ18 Theorem 2.2."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.methods.rate_limits import RateLimits
from mcjax.methods.robust.inequalities import treated_share
from mcjax.summaries.sorted_cells import SortedCells

_ROUNDING = 1e-9  # in standard deviations of y
_FRONTIER = 129


class RateSet(NamedTuple):
    """The rates from `least` up to a frontier. Lowering a feasible rate keeps it feasible."""

    least: Array  # (α0, α1)
    frontier: Array  # (2, points)

    @property
    def s(self) -> tuple[float, float]:
        return 1 - self.frontier.sum(axis=0).max(), 1 - self.least.sum()


def weak_set(take_up: Array, limits: RateLimits) -> RateSet | None:
    """α0 ≤ p_k ≤ 1 − α1 for every k, within `limits`. None if no rates satisfy both."""
    least, most = np.array(limits[:2]).T
    most = np.minimum(most, [take_up.min(), 1 - take_up.max()])
    if limits.symmetric:
        most = np.full(2, most.min())
    return None if (least > most).any() else RateSet(least, most[:, None])


def component_range(table: SortedCells, mass: Array) -> tuple[Array, Array]:
    """The least and the most that a part of each cell with the given mass can add to E[y].

    `table` is unpadded, and so has a running sum at every row.
    """
    rows = int(table.starts[-1])
    unit = rows if table.weighted is None else 1
    shares, totals = (table.marks if table.weighted is None else table.weighted)[:2, : rows + 1]
    start, end = table.starts[:-1, None], table.starts[1:, None]
    bottom = np.interp(shares[start] + mass / unit, shares, totals) - totals[start]
    top = totals[end] - np.interp(shares[end] - mass / unit, shares, totals)
    return bottom * unit, top * unit


def mixtures_exist(table: SortedCells, alpha0: Array, alpha1: Array) -> Array:
    """Whether every cell can hold its truly treated, with the mean that the rates imply."""
    sums = np.stack([np.diff(table.mass(power, table.starts)) for power in (0, 1)])
    by_report = sums.reshape(2, -1, 2).repeat(2, axis=1)[..., None]
    t = np.arange(sums.shape[1])[:, None] % 2
    mass, total = np.sum(
        [treated_share(alpha0, alpha1, t, r) * by_report[:, :, r] for r in (0, 1)], axis=0
    )
    bottom, top = component_range(table, mass)
    return ((bottom <= total + _ROUNDING) & (total <= top + _ROUNDING)).all(axis=0)


def sharp_set(table: SortedCells, weak: RateSet, symmetric: bool) -> RateSet | None:
    """The part of `weak` that non-differential misreporting allows."""
    least, most = weak.least[:, None], weak.frontier

    def farthest(start: Array, end: Array) -> Array:
        return _bisect(lambda rates: mixtures_exist(table, *rates), start, end)

    if not mixtures_exist(table, *least)[0]:
        return None
    if symmetric:
        return RateSet(weak.least, farthest(least, most))
    low, high = least[0, 0], farthest(least, np.stack([most[0], least[1]]))[0, 0]
    passes = []
    for _ in range(3):  # each pass zooms in on the largest α0 + α1
        alpha0 = np.linspace(low, high, _FRONTIER)
        ends = (np.stack(np.broadcast_arrays(alpha0, alpha1)) for alpha1 in (least[1], most[1]))
        passes.append(farthest(*ends))
        best = int(np.argmax(passes[-1].sum(axis=0)))
        low, high = alpha0[max(best - 1, 0)], alpha0[min(best + 1, _FRONTIER - 1)]
    frontier = np.concatenate([passes[0], passes[-1][:, [best]]], axis=1)
    return RateSet(weak.least, frontier[:, np.argsort(frontier[0], kind="stable")])


def _bisect(feasible: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The last feasible point on each segment from `inside`."""
    inside = np.where(feasible(outside), outside, inside)
    for _ in range(32):
        middle = (inside + outside) / 2
        holds = feasible(middle)
        inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
    return inside


def breakdown_point(beta: float, theta1: Array) -> Array:
    """The α0 + α1 at which s·θ1 has come down to `beta`: 0 if it is there, 1 if never."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.where(theta1 == beta, 0, 1 - beta / theta1), 0, 1)
