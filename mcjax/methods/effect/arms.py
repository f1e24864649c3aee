"""Bounds from take-up: α0 ≤ P(T = 1) ≤ 1 − α1 in any arm (DGJ18 Theorem 2.1).

An arm is a set of rows chosen without regard to their reports: a value of the instrument, or a
band of an index.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, group_sums, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.methods.effect.constraints import (
    DOUBTFUL,
    Constraint,
    binomial_variance,
    credence,
    tightened,
)

# Where the bands of an index end, from either side. No count of rows gives these shares exactly.
_TAILS = np.array([0.01, 0.03, 0.08, 0.18, 0.35]) * (1 + np.pi / 1e4)


class Arms(NamedTuple):
    codes: Array
    n_arms: int


def quantiles(values: Array, weights: Array, levels: np.ndarray) -> Array:
    """For each row of `weights`, the first of `values` at which each level is reached."""
    xp = namespace(values, weights)
    order = xp.argsort(frozen(values))
    found = []
    for running in xp.cumsum(frozen(weights)[:, order], axis=1):
        wanted = xp.maximum(levels.astype(running.dtype) * running[-1], 1e-30)
        found.append(order[xp.minimum(xp.searchsorted(running, wanted), len(order) - 1)])
    return values[xp.stack(found)]


def bands(rows: Rows, index: Array, fold: Array | None = None, n_folds: int = 1) -> Arms:
    """Arms that narrow towards the tails of `index`, ranked within each fold. Ties stay whole."""
    xp = namespace(index)
    fold = xp.zeros(len(index), int) if fold is None else fold
    index = index - rows.mean(index)
    spread = xp.sqrt(rows.mean(index * index) + xp.finfo(index.dtype).tiny)
    ranked = xp.round(frozen(index / spread) * 2**20)  # rounding must not separate equal rows
    weights = rows.weighted(xp.ones_like(index)) * (fold == np.arange(n_folds)[:, None])
    low, high = xp.split(quantiles(ranked, weights, np.append(_TAILS, 1 - _TAILS)).T, 2)
    above_low = sum(ranked > edge[fold] for edge in low)
    above_high = sum(ranked >= edge[fold] for edge in high)
    return Arms(xp.asarray(above_low + above_high), 2 * len(_TAILS) + 1)


def take_up_constraint(rows: Rows, index: Array, arms: Arms, suspect: Array) -> Constraint:
    """From the rows where the centred `index` is negative, or arms with clearly fewer suspects.

    For a binary instrument the two rates' constraints leave s at least the first stage.
    """
    xp = namespace(suspect, index)
    whole_side = Constraint.on_share(xp.maximum(-index, 1e-15), suspect)  # even if it is flat
    if arms.n_arms == 2:
        return whole_side
    shares = rows.weighted(xp.ones_like(index))
    mass, suspects, squares = (
        group_sums(terms, arms.codes, arms.n_arms)
        for terms in (shares, shares * suspect, shares**2)
    )
    filled = mass > 0
    mass, squares = xp.where(filled, mass, 1), xp.where(filled, squares, 1)
    share, effective_rows = suspects / mass, mass * mass / squares
    variance = binomial_variance(share, effective_rows) * _design_effect(rows, whole_side)
    best = xp.argmin(xp.where(filled, share + DOUBTFUL * xp.sqrt(variance), np.inf))
    tied = filled * (1 - credence(share - share[best], variance + variance[best]))
    fewest = Constraint.on_share((tied * effective_rows / mass)[arms.codes], suspect)
    return tightened(rows, whole_side, fewest, 0.0)


def _design_effect(rows: Rows, constraint: Constraint) -> Numeric:
    """How much clusters inflate the variance of a share."""
    if rows.cluster is None:
        return 1.0
    xp, influence = namespace(constraint), constraint.at(rows, 0.0).influence
    independent = (rows.weighted(influence) ** 2).sum() + xp.finfo(influence.dtype).eps ** 2
    return xp.maximum(rows.covariance(influence[:, None])[0, 0] / independent, 1)
