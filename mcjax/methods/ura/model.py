"""Bounds on the LATE that allow any misreporting (Ura 2018), and a confidence interval.

The LATE is ITT over the share of compliers. Only compliers respond to z, so that share is at
least the total variation between the laws of (y, T) at the two values of z.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, indicators, namespace
from mcjax.engine.observations import Rows
from mcjax.methods.late.summary import conditional_means
from mcjax.summaries.cells import Row, cell_moments


class Bounds(NamedTuple):
    itt: Array  # signed so that the instrument raises the reported treatment
    total_variation: Array
    lower: Array
    upper: Array
    confidence_lower: Array
    confidence_upper: Array
    direction_is_clear: Array


def normal_draws(bins: int = 4, draws: int = 5000, seed: int = 0) -> np.ndarray:
    """Standard normals for `bounds`."""
    return np.random.default_rng(seed).standard_normal((draws, 2 * bins + 2))


def bin_codes(data: Rows, bins: int) -> Array:
    """Bins of about equal weight, by mid-rank, so that tied outcomes stay together."""
    xp, y = namespace(data), data.rows.y
    order = xp.argsort(y)
    ordered = y[order]
    masses = xp.ones_like(y) if data.weights is None else data.weights[order]
    below = xp.concatenate([xp.zeros_like(masses[:1]), xp.cumsum(masses)])
    ends = [below[xp.searchsorted(ordered, ordered, side=side)] for side in ("left", "right")]
    codes = xp.minimum(bins * (ends[0] + ends[1]) // (2 * below[-1]), bins - 1).astype(np.int32)
    if xp is not np:
        return codes.at[order].set(codes)
    codes[order] = codes.copy()
    return codes


def bounds(data: Rows, normals: Array = None, *, bins: int = 4, level: float = 0.95) -> Bounds:
    """For rows with a binary instrument. The interval covers both bounds at once.

    The error of the plug-in total variation is at most ½·Σ sign(estimate)·error over the cells.
    Simulating that with the worst sign in each cell whose own is in doubt allows for its bias.
    """
    xp, row = namespace(data), data.rows
    binned = Row(row.y - data.mean(row.y), row.t, row.z, bin_codes(data, bins))
    cells = cell_moments(Rows(binned, data.weights, data.cluster, data.n_clusters), 2, bins, 1)
    y, t, z, v = cells.rows
    values = np.column_stack([y, t, indicators(2 * v + t, 2 * bins)])
    means, influence = conditional_means(cells, values, z)
    gaps = means[:, 1] - means[:, 0]
    covariance = cells.covariance(influence[..., 1] - influence[..., 0])

    normals = normal_draws(bins) if normals is None else normals
    spread = xp.sqrt(xp.maximum(xp.diagonal(covariance), 0))
    errors = normals.astype(gaps.dtype) @ _correlation_root(covariance, spread) * spread
    # The threshold of Andrews and Soares (2010), raised for the largest of many cells' errors.
    directed = gaps[1] ** 2 > xp.log(cells.n) * spread[1] ** 2
    clear = gaps**2 > xp.log(cells.n * (2.0 * bins) ** 2) * spread**2
    excess = xp.where(clear, xp.sign(gaps) * errors, xp.abs(errors))[:, 2:].sum(axis=1) / 2

    direction = xp.where(gaps[1] < 0, -1, 1).astype(gaps.dtype)
    itt, variation = direction * gaps[0], xp.abs(gaps[2:]).sum() / 2
    lows, highs = _ratio_range(itt - direction * errors[:, 0], variation - excess)
    tail = int((1 - level) / 2 * len(normals))
    low, high = xp.sort(lows)[tail], -xp.sort(-highs)[tail]
    reach = xp.maximum(-low, high)
    return Bounds(
        itt,
        variation,
        *_ratio_range(itt, variation),
        xp.where(directed, low, -reach),
        xp.where(directed, high, reach),
        directed,
    )


def _ratio_range(itt: Array, least_share: Array) -> tuple[Array, Array]:
    """The range of ITT / share, for shares from `least_share` to 1."""
    xp, positive = namespace(itt), least_share > 0
    far = itt / xp.where(positive, xp.minimum(least_share, 1), 1)
    return (
        xp.where(positive, xp.minimum(itt, far), -xp.inf),
        xp.where(positive, xp.maximum(itt, far), xp.inf),
    )


def _correlation_root(covariance: Array, spread: Array) -> Array:
    """A symmetric root: shares sum to one and cells may be empty, so no Cholesky factor exists."""
    xp = namespace(covariance)
    spread = xp.where(spread > 0, spread, 1)
    values, vectors = xp.linalg.eigh(covariance / spread / spread[:, None])
    return vectors * xp.sqrt(xp.maximum(values, 0)) @ vectors.T
