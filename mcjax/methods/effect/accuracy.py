"""The least accuracy s = 1 − α0 − α1 that constraints on the two rates allow."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, namespace
from mcjax.engine.derivatives import value_and_jacobian
from mcjax.engine.observations import Rows
from mcjax.methods.effect.constraints import Constraint, credence, gentle_coupling, lower_of
from mcjax.methods.effect.mixtures import other_odds
from mcjax.methods.rate_limits import RateLimits

_UNSEEN = 2.0  # rows: with no suspect seen, a rate can still be about 1.645 times this many
_CONTRADICTION = 3.5  # standard errors by which the data must fall short of a stated rate


class Accuracy(NamedTuple):
    """Bounds on s. The greatest is stated, and so has no error."""

    least: Array
    greatest: float
    influence: Array  # of `least`, for each row
    unseen_variance: Array  # of `least`, from misreporting too rare to show in the sample
    contradicted: Flag  # whether the data rule out the stated rates


def greatest_rates(means: Array) -> Array:
    """Where the two constraints meet, given the three means of each.

    α0 + α1 is greatest there, since it rises along each constraint as the other rate does.
    """
    xp = namespace(means)
    suspect, total, coupling = _by_term(means)
    rest = total - suspect
    # In odds the bounds are a = w0/(u0 + v0·b) and b = w1/(u1 + v1·a): a quadratic in each.
    middle = rest * rest[::-1] + suspect[::-1] * coupling - suspect * coupling[::-1]
    product = suspect * rest[::-1]
    root = xp.sqrt(middle**2 + 4 * rest * coupling[::-1] * product + 1e-30)
    return 2 * product / (2 * product + middle + root)


def _by_term(means: Array) -> tuple[Array, Array, Array]:
    suspect, total, coupling = means[0::3], means[1::3], means[2::3]
    return suspect, total, gentle_coupling(suspect, total, coupling)


def _given_other(means: Array, rates: Array) -> Array:
    suspect, total, coupling = _by_term(means)
    return suspect / (total + other_odds(rates) * coupling)


def _least_s(means: Array, limits: RateLimits, beyond_stated: Array) -> Array:
    """`beyond_stated` is how far each rate's bound is taken from the data, not from `limits`."""
    xp = namespace(means)

    def limited(rates: Array) -> Array:
        found = []
        for rate, (lower, upper), share in zip(rates, limits[:2], beyond_stated, strict=True):
            rate = upper + share * (rate - upper)
            rate = xp.where(rate.real < lower, lower, rate)
            found.append(xp.where(rate.real > upper, upper, rate))
        return xp.stack(found)

    s = 1 - limited(_given_other(means, limited(greatest_rates(means)))).sum(axis=0)
    return xp.where(s.real < 0, 0, s)


def means_of(rows: Rows, constraints: Sequence[Constraint]) -> Array:
    return namespace(constraints).stack([rows.mean(term) for one in constraints for term in one])


def accuracy(rows: Rows, constraints: Sequence[Constraint], limits: RateLimits) -> Accuracy:
    """From a constraint on α0 and one on α1."""
    xp = namespace(constraints)
    rates = greatest_rates(means_of(rows, constraints))
    if limits.symmetric:
        common = lower_of(rows, constraints[0], constraints[1], other_odds(rates).min())
        constraints = [common, common]
        rates = greatest_rates(means_of(rows, constraints))
    ceilings = [c.at(rows, odds) for c, odds in zip(constraints, other_odds(rates), strict=True)]
    constraints = [ceiling.constraint for ceiling in ceilings]
    means = means_of(rows, constraints)
    effective_rows = xp.stack([ceiling.effective_rows(rows) for ceiling in ceilings])
    lower, upper = np.array(limits[:2], means.dtype).T
    beyond_stated, contradicted = xp.ones_like(rates), xp.zeros((), bool)
    if (upper < 1).any() or (lower > 0).any():
        influence = xp.stack([ceiling.influence for ceiling in ceilings]).T
        variance = xp.maximum(xp.diagonal(rows.covariance(influence)), 0)
        variance = variance + (_UNSEEN / effective_rows) ** 2
        beyond_stated = xp.where(upper < 1, credence(upper - rates, variance), 1)
        variance = xp.maximum(variance, lower * (1 - lower) / effective_rows)
        shortfall = lower - _given_other(means, lower)
        contradicted = (shortfall > _CONTRADICTION * xp.sqrt(variance)).any()
    least_s = partial(_least_s, limits=limits, beyond_stated=beyond_stated)
    least, slopes = value_and_jacobian(least_s, means)
    terms = (term for constraint in constraints for term in constraint)
    return Accuracy(
        least,
        1 - limits.alpha0[0] - limits.alpha1[0],
        sum(slope * term for slope, term in zip(slopes, terms, strict=True)) - slopes @ means,
        ((slopes[0::3] * _UNSEEN / effective_rows) ** 2).sum(),
        contradicted,
    )
