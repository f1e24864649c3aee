"""Bounded stand-ins for columns, which neither their units nor a few extreme rows can change."""

import math

from mcjax.engine.arrays import Array, group_sums, namespace, summed
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows

REACH = 3.0  # standard deviations


def rank_score(rows: Rows, column: Array) -> Array:
    """Weighted mid-ranks, with mean 0 and, without ties, variance 1."""
    xp, column = namespace(rows, column), frozen(column)
    order = xp.argsort(column)
    ascending = column[order]
    below = xp.pad(xp.cumsum(rows.weighted(xp.ones_like(column))[order]), (1, 0))
    ends = summed(below[xp.searchsorted(ascending, ascending, side)] for side in ("left", "right"))
    return math.sqrt(3) * (group_sums(ends, order, len(order)) - 1)


def squashed(rows: Rows, columns: Array, parent: Array | None = None) -> Array:
    """Standardised, and bent to stay within `REACH`. Rounding left over from `parent` becomes 0."""
    xp = namespace(rows, columns)
    centred = columns - rows.mean(columns)
    variance = rows.mean(centred * centred)
    parent = columns if parent is None else parent
    varies = variance > (100 * xp.finfo(variance.dtype).eps) ** 2 * rows.mean(parent * parent)
    if parent is not columns:
        varies &= variance > 1e-10 * rows.mean((parent - rows.mean(parent)) ** 2)
    return REACH * xp.tanh(centred * varies / xp.sqrt(xp.where(varies, variance, 1)) / REACH)


def whitener(covariance: Array) -> Array:
    """W with W′·covariance·W diagonal: ones, and zeros for directions without variance."""
    xp = namespace(covariance)
    values, vectors = xp.linalg.eigh(covariance)
    kept = values > xp.finfo(values.dtype).eps ** 0.6 * values[-1]
    return vectors * kept / xp.sqrt(xp.where(kept, values, 1))


def rank_of(columns: Array) -> Array:
    """The number of directions that a `whitener`, or its product with the data, keeps."""
    return (columns != 0).any(axis=0).sum()
