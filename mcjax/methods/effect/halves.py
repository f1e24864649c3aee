"""From the row-by-row influence of the two halves to their joint sampling covariance."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, group_sums, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.methods.effect.accuracy import Accuracy
from mcjax.methods.effect.joining import Halves, confidence_set
from mcjax.summaries.ratio import Ratio
from mcjax.summaries.residuals import clusterings

# A sample that lacks the outliers understates the skewness, just when its t-ratio is most off.
_UNSEEN_SKEW = 0.1


class Linearised(NamedTuple):
    """All that the confidence set needs of a sample."""

    reduced_form: Array
    first_stage: Array
    influence: Array  # (rows, 2), of those two
    s: Accuracy

    @classmethod
    def of(cls, ratio: Ratio, inflation: Array, s: Accuracy) -> "Linearised":
        """`inflation` restores to each row the variance that fitting the controls hides."""
        influence = (ratio.influence.T * inflation).T
        return cls(ratio.reduced_form, ratio.first_stage, influence, s)

    def halves(self, rows: Rows, level: float) -> Halves:
        xp, s = namespace(self), self.s
        terms = rows.terms(xp.stack([*self.influence.T, s.influence]).T)
        ways = [group_sums(terms, *way) for way in clusterings(rows)] or [terms]
        ways = [rows.within_strata(totals) for totals in ways]
        covariances = [totals.T @ totals for totals in ways]
        if len(ways) > 1:  # a two-way variance can be too small, even negative
            covariances.append(rows.total_covariance(terms))
        estimates = xp.stack(
            [self.reduced_form, self.first_stage, s.least, s.greatest + 0 * s.least]
        )
        stretch, skew = _small_sample(rows, ways, estimates, level)
        unseen = s.unseen_variance * np.diag([0, 0, 1, 0]).astype(terms.dtype)
        padded = xp.pad(xp.stack(covariances), [(0, 0), (0, 1), (0, 1)])
        return Halves(estimates, padded * stretch**2 + unseen, skew)


def _small_sample(
    rows: Rows, ways: list[Array], estimates: Array, level: float
) -> tuple[Array, Array]:
    """How to stretch errors, and to shift t-ratios, where a few units carry the variance.

    That is so with heavy tails, uneven weights or few clusters. The stretch is to Student's t with
    Satterthwaite's degrees of freedom, and the shift is the first Cornish–Fisher term. `ways` hold
    the units' totals under each clustering.
    """
    xp, z = namespace(ways), NormalDist().inv_cdf((1 + level) / 2)
    reduced_form, first_stage, least, greatest = estimates
    # Each moment's slopes at its own bound, times the first stage.
    slopes = xp.stack([first_stage, -reduced_form, 0 * least])
    lower = least * slopes + np.array([0, 0, 1], slopes.dtype) * reduced_form * first_stage
    third, fourth = [], []
    for totals in ways:
        errors = xp.stack([greatest * slopes, lower]) @ totals.T
        errors = errors / (xp.abs(frozen(errors)).max() + xp.finfo(errors.dtype).tiny)
        squares = errors * errors
        variance = squares.sum(axis=1) + xp.finfo(errors.dtype).eps
        third.append(abs((squares * errors).sum(axis=1)) / variance**1.5)
        fourth.append((squares * squares).sum(axis=1) / variance**2)
    n_units = xp.maximum(xp.asarray(rows.n, slopes.dtype), 2)
    per_df = xp.maximum((xp.stack(fourth).max() - 1 / n_units) / 2, 1 / (n_units - 1))
    student = 1 + per_df * ((z**2 + 1) / 4 + per_df * (5 * z**4 + 16 * z**2 + 3) / 96)
    shift = (2 * NormalDist().inv_cdf(level) ** 2 + 1) / 6
    return student * xp.sqrt(n_units / (n_units - 1)), _UNSEEN_SKEW + shift * xp.stack(third).max()


class EffectSets(NamedTuple):
    """Each pair is (lower, upper). An empty set is (+∞, −∞), and NaN marks a failure."""

    lower: Array  # of the confidence set's hull
    upper: Array
    pieces: Array  # (3, 2): the set itself
    bounds: Array  # the estimated bounds on the effect
    s: Array  # and on 1 − α0 − α1
    iv: Array


def effect_sets(halves: Halves, contradicted: Flag, level: float) -> EffectSets:
    """All are empty where the data have `contradicted` the stated rates."""
    xp, s = namespace(halves), halves.estimates[2:]
    iv = halves.estimates[0] / halves.estimates[1]
    empty = np.array([np.inf, -np.inf], s.dtype)
    pieces, bounds, s = (
        xp.where(contradicted, empty, ends)
        for ends in (confidence_set(halves, level), xp.where(iv < 0, s[::-1], s) * iv, s)
    )
    return EffectSets(pieces[0, 0], pieces[:, 1].max(), pieces, bounds, s, iv)
