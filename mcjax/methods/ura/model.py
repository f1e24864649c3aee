"""Bounds on the LATE that allow any misreporting (Ura 2018), and a confidence interval.

The LATE is ITT over the share of compliers. Only compliers respond to z, so that share is at
least the total variation between the laws of (y, T) at the two values of z. With more
values the same holds for any contrast that rises with take-up.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.guards import nan_unless, require_binary
from mcjax.engine.observations import Rows, check_rows
from mcjax.methods.ura.arms import ArmMeans, arms


class ContrastBounds(NamedTuple):
    itt: Array  # signed so that the instrument raises the reported treatment
    total_variation: Array
    lower: Array
    upper: Array
    confidence_lower: Array
    confidence_upper: Array
    direction_is_clear: Array


def cell_normals(bins: int = 4, draws: int = 5000, seed: int = 0) -> np.ndarray:
    """Standard normals for `bounds`."""
    return np.random.default_rng(seed).standard_normal((draws, 2 * bins + 2))


def bounds(
    data: Rows, normals: Array | None = None, *, bins: int = 4, level: float = 0.95
) -> ContrastBounds:
    """The bounds of Ura (2018) on the LATE, for a binary instrument and no controls.

    Parameters
    ----------
    data : Rows
        Its rows are a `Row`.
    normals : array, optional
        Standard normals of shape (draws, 2·bins + 2). The default is 5,000 draws of seed 0.
    bins : int
        Into how many parts of about equal weight the outcome is cut.
    level : float
        The confidence level.

    Returns
    -------
    ContrastBounds
        The bounds `lower` and `upper`, and the ends of an interval that covers both.

    Raises
    ------
    DataError
        If `data` cannot be used. Traced values that cannot be used give NaN.
    """
    normals = cell_normals(bins) if normals is None else normals
    valid = check_rows(data) & require_binary("z", data.rows.z)
    valid &= require_binary("t", data.rows.t)
    return nan_unless(valid, overall_bounds(arms(data, bins), normals, level))


def pair_bounds(
    found: ArmMeans, first: int, second: int, normals: Array, level: float
) -> ContrastBounds:
    """For those whom a change between two values of the instrument moves."""
    contrast = np.zeros(len(found.means), found.means.dtype)
    contrast[[first, second]] = -1, 1
    contrast = namespace(found).asarray(contrast)
    return _contrast_bounds(
        found, contrast @ found.means, found.influence(contrast), normals, level
    )


def overall_bounds(found: ArmMeans, normals: Array, level: float) -> ContrastBounds:
    """For 2SLS's weighted mean of the LATEs, whose contrast is share·(take-up − its mean)."""
    xp, n_z = namespace(found), len(found.means)
    if n_z == 2:
        return pair_bounds(found, 0, 1, normals, level)
    centred = found.means - found.shares @ found.means
    take_up, z = centred[:, 1], found.data.rows.z
    covariances = (found.shares * take_up) @ centred
    # The take-up at each value is estimated too, and so are the values' shares.
    units = xp.eye(n_z, dtype=centred.dtype)
    errors = xp.stack([found.influence(unit, slice(1, 2))[:, 0] for unit in units])
    errors = errors - found.shares @ errors
    influence = found.influence(found.shares * take_up) + (errors.T * found.shares) @ centred
    influence = influence + (take_up[:, None] * centred)[z] - covariances
    # Scaled so that the positive factors sum to 1, the contrast of T* is a share of people.
    signed = found.shares * xp.sign(take_up)
    share = signed @ take_up / 2
    share_influence = (signed @ errors + (xp.abs(take_up) - signed.sum() * take_up)[z]) / 2 - share
    gaps = covariances / share
    influence = (influence - share_influence[:, None] * gaps) / share
    return _contrast_bounds(found, gaps, influence, normals, level, freedom=n_z - 1)


def _contrast_bounds(
    found: ArmMeans, gaps: Array, influence: Array, normals: Array, level: float, freedom: int = 1
) -> ContrastBounds:
    """From the `gaps` in y, T and the cells, of a contrast fitted with `freedom` slopes.

    The error of the plug-in total variation is at most ½·Σ sign(estimate)·error over the cells.
    Simulating that with the worst sign in each cell whose own is in doubt allows for its bias.
    """
    xp, n, covariance = namespace(found), found.data.n, found.data.covariance(influence)
    spread = xp.sqrt(xp.maximum(xp.diagonal(covariance), 0))
    errors = normals.astype(gaps.dtype) @ _correlation_root(covariance, spread) * spread
    # The threshold of Andrews and Soares (2010), raised for the largest of many cells' errors.
    directed = gaps[1] ** 2 > freedom * xp.log(1.0 * n) * spread[1] ** 2
    clear = gaps**2 > xp.log(n * (len(gaps) - 2.0) ** 2) * spread**2
    excess = xp.where(clear, xp.sign(gaps) * errors, xp.abs(errors))[:, 2:].sum(axis=1) / 2

    direction = xp.where(gaps[1] < 0, -1, 1).astype(gaps.dtype)
    itt, variation = direction * gaps[0], xp.abs(gaps[2:]).sum() / 2
    lows, highs = _ratio_range(itt - direction * errors[:, 0], variation - excess)
    tail = int((1 - level) / 2 * len(normals))
    low, high = xp.sort(lows)[tail], -xp.sort(-highs)[tail]
    reach = xp.maximum(-low, high)
    return ContrastBounds(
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
