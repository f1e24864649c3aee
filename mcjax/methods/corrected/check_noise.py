"""The noise that comes of checking only some rows, with what the checks may have missed."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.derivatives import frozen
from mcjax.methods.corrected.conclusion import Unseen
from mcjax.methods.corrected.regression import Regression
from mcjax.summaries.residuals import residualiser, share_of

# For each report, variances allow for this many wrong ones beyond those that the checks found.
# Where they find none, intervals then reach as far as the rule of three asks.
UNSEEN_ERRORS = 3.0


class Checking(NamedTuple):
    """What the noise depends on."""

    value: Array  # β's numerator and denominator
    shares: Array  # of the weight
    t: Array
    chances: Array
    sensitivity: Array  # (rows, 4): of `value` and the rates to a row's true treatment
    doubt: Array  # the variance of a row's true treatment, given what is known of all rows
    leverage: Array  # one over the number of checks that speak for the row
    together: Array  # how many rows are checked, and may be wrong, as one
    observed: Array  # (2, 2): the part of `value`'s covariance that the checks are seen to add

    def variance(self, covariance: Array) -> Array:
        """Of β, times the fourth power of its denominator."""
        contrast = namespace(self).stack([self.value[1], -self.value[0]])
        return contrast @ covariance[..., :2, :2] @ contrast

    def expected(self, chances: Numeric, doubt: Array) -> Array:
        """The covariance that these chances add, if a row's true treatment has this variance."""
        factors = self.together * self.shares**2 * (1 / chances - 1) * doubt
        return (self.sensitivity.T * factors) @ self.sensitivity

    def allowance(
        self, chances: Numeric, observed: Array, growth: Numeric = 1.0
    ) -> tuple[Array, Unseen]:
        """What standard errors add, and what the set does, with `growth` times the checks.

        The checks can miss the few rows that matter most, such as those of an extreme outcome. So
        their variance is also raised to the one that the guesses expect of all rows.
        """
        xp, errors = namespace(self), UNSEEN_ERRORS * self.together * self.leverage
        unseen = errors / (growth + 4 * errors)
        added, due = self.expected(chances, unseen), self.expected(chances, self.doubt)
        shortfall = share_of(
            self.variance(due - added) - self.variance(observed), self.variance(due)
        )
        shortfall = xp.maximum(shortfall, 0) * due[:2, :2]
        # A report can be wrong in one direction only, which enlarges the denominator or shrinks it.
        enlarges = (1 - 2 * self.t) * self.sensitivity[:, 1] * self.value[1] > 0
        enlarging = self.expected(chances, unseen * enlarges)[:2, :2]
        either = added[:2, :2] + shortfall - enlarging * np.array([[0, 1], [1, 1]], bool)
        return added + xp.pad(shortfall, (0, 2)), Unseen(either, enlarging[1, 1])


def leverage(t: Array, weights: Array, index: Array) -> Array:
    """Among the checks of the row's report, which have positive `weights`.

    Where few rows have a large `index`, as in a small arm of a trial, only their checks count.
    """
    squares = index * index + 1e-6 * (weights @ (index * index))
    return (
        squares * by_report(t, weights**2) / by_report(t, weights) / by_report(t, weights * squares)
    )


def rows_together(regression: Regression, checked: Array, chances: Array) -> Array:
    """The lesser design effect of the checks and of the reports.

    It is a cluster's size where its rows share one label and one check, and else near 1.
    """
    rows, xp = regression.rows, namespace(checked, chances)
    if rows.cluster is None:
        return xp.ones((), checked.dtype)
    columns = xp.stack(
        [checked - chances, residualiser(rows, regression.instruments)(regression.t)]
    )
    terms = rows.terms(frozen(columns.T))
    effects = share_of(xp.diagonal(rows.total_covariance(terms)), (terms * terms).sum(axis=0))
    return xp.maximum(effects.min(), 1)


def by_report(t: Array, terms: Array) -> Array:
    """At each row, the sum of `terms` over the rows with its report."""
    return namespace(t, terms).where(t > 0, t @ terms, (1 - t) @ terms)
