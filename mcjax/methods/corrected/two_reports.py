"""Two reports whose errors are independent (Kane, Rouse and Staiger 1999).

U = (T − α0)/s has the mean T* for either report, and so has the product of the two. So U1 − U2
and U1·U2 − U1 are uncorrelated with every signal: any function of y, z and x.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.conclusion import Bracket, Correction
from mcjax.methods.corrected.regression import Regression, slope
from mcjax.methods.corrected.scores import rank_of, squashed, whitener
from mcjax.summaries.ratio import ratio

MOST_CONTROLS = 20  # more enter the signals through their fit to y alone
MOST_INTERACTED = 4  # instruments


class Pairs(NamedTuple):
    """The two reports. Means with `paired` as a factor are over the rows that have both."""

    rows: Rows
    reports: Array  # (rows, 2); the first stands in for a missing second
    paired: Array  # 0, or one over the share of rows with both

    def mean(self, values: Array) -> Array:
        return self.rows.mean((values.T * self.paired).T)

    def centred(self, values: Array) -> Array:
        return values - self.mean(values)

    def orthonormal(self, columns: Array) -> Array:
        columns = self.centred(columns)
        return columns @ whitener(self.rows.weighted(columns).T * self.paired @ columns)

    def unbiased(self, rates: Array) -> tuple[Array, Array]:
        """U1 and U2, and their derivatives (rows, 2, 4) in the first's and the second's rates."""
        xp, by_report = namespace(self, rates), rates.reshape(2, 2)
        s = 1 - by_report.sum(axis=1)
        u = (self.reports - by_report[:, 0]) / s
        slopes = xp.stack([(u - 1) / s, u / s], axis=-1)
        return u, (slopes[:, :, None] * np.eye(2, dtype=bool)[:, :, None]).reshape(-1, 2, 4)

    def equations(self, rates: Array, signals: Array) -> tuple[Array, Array]:
        """Each row's moments (1, signals) ⊗ (U1 − U2, U1·U2 − U1), and their mean's Jacobian."""
        xp, (u, slopes) = namespace(self, rates), self.unbiased(rates)
        first, second = u[:, :1], u[:, 1:]
        signals = xp.pad(signals, ((0, 0), (1, 0)), constant_values=1) * self.paired[:, None]
        moments = [signals * (first - second), signals * first * (second - 1)]
        changes = [slopes[:, 0] - slopes[:, 1], (second - 1) * slopes[:, 0] + first * slopes[:, 1]]
        jacobian = xp.concatenate([self.rows.weighted(signals).T @ change for change in changes])
        return xp.concatenate(moments, axis=1), jacobian


class TwoReports(NamedTuple):
    correction: Correction
    pairs: Pairs
    signals: Array  # (rows, k), orthonormal or zero
    strength: Array  # the first stages' lesser F on the signals' index, net of its overfit
    weak: Array


def from_two_reports(regression: Regression, second: Array) -> TwoReports:
    """`second` is negative where it is missing."""
    rows, t = regression.rows, regression.raw.t
    xp, present = namespace(regression.raw, second), (second >= 0).astype(t.dtype)
    reports = xp.stack([t, xp.where(present > 0, second, t)]).T
    pairs = Pairs(rows, reports, present / rows.mean(present))
    signals = pairs.orthonormal(_signals(regression))
    index = _index(pairs, signals)
    rates, solved = _solve(pairs, index)

    fitted_f, count = _fitted_f(pairs, index), rank_of(signals).astype(t.dtype)
    strength = fitted_f - (count - 1)
    # An index fitted on many signals looks stronger than it is (Bekker 1994).
    stretch = fitted_f / xp.maximum(strength, 1)
    moments, jacobian = pairs.equations(rates, index[:, None])
    moments = moments * xp.tile(xp.stack([xp.ones_like(stretch), xp.maximum(stretch, 1)]), 2)
    rate_influence = -moments @ xp.linalg.pinv(jacobian).T

    u, slopes = pairs.unbiased(rates)
    noise = xp.maximum(pairs.mean(u * (u - 1)), 0) + 1e-3
    mix = xp.stack([1 - present * noise[0] / noise.sum(), present * noise[0] / noise.sum()]).T
    value, influence, sensitivity = slope(regression, (u * mix).sum(axis=1), regression.t)
    through_rates = rows.weighted(sensitivity).T @ xp.einsum("ijk,ij->ik", slopes, mix)
    influence = influence + rate_influence @ through_rates.T
    if regression.instruments is None:
        solved &= value[1] > 0
    weak = ~solved | (strength < 10 + 4 * xp.sqrt(count))
    # Where the reports seldom differ, a rate may rest on no row at all. So each gets one more.
    states = xp.stack([1 - pairs.mean(reports), pairs.mean(reports)]).T.ravel()
    errors = (rows.weighted(pairs.paired) ** 2).sum() / states
    loadings = xp.concatenate([through_rates * ~weak, np.eye(4, dtype=t.dtype)]) * errors
    correction = Correction(
        xp.append(value, rates),
        xp.concatenate([influence, rate_influence], axis=1),
        loadings @ loadings.T,
        solved,
        _bracket(regression, pairs, weak),
    )
    return TwoReports(correction, pairs, signals, strength, weak)


def overidentification(found: TwoReports) -> tuple[Array, Array]:
    """Hansen's J for the equations of all signals, and its degrees of freedom."""
    rows = found.pairs.rows
    moments, jacobian = found.pairs.equations(found.correction.values[2:], found.signals)
    either, shared = rows.covariance_parts(rows.terms(moments))
    root = whitener(either)
    # A two-way covariance can be negative. Its floor here is the mean of the one-way ones.
    twice, directions = np.linalg.eigh(root.T @ shared @ root)
    df, root = rank_of(root), root @ directions / np.sqrt(np.maximum(1 - twice, 0.5))
    mean, jacobian = rows.mean(moments) @ root, root.T @ jacobian
    fitted = jacobian @ whitener(jacobian.T @ jacobian)
    return mean @ mean - ((mean @ fitted) ** 2).sum(), df - rank_of(fitted)


def _signals(regression: Regression) -> Array:
    """Nothing here is fitted to a report, whose errors a fit would carry."""
    rows, raw = regression.rows, regression.raw
    outcome = regression.outcome_ranks
    columns = [outcome, outcome**2, squashed(rows, raw.y - regression.y, raw.y)]
    if raw.controls is not None and raw.controls.shape[1] <= MOST_CONTROLS:
        columns.append(squashed(rows, raw.controls))
    if raw.instruments is not None:
        columns.append(squashed(rows, raw.instruments))
        if raw.instruments.shape[1] <= MOST_INTERACTED:
            columns.append(columns[-1] * outcome[:, None])
    return namespace(raw).column_stack(columns)


def _index(pairs: Pairs, signals: Array) -> Array:
    """The signals' first canonical variate with (T1, T2, T1·T2), which makes the estimate LIML."""
    xp = namespace(pairs, signals)
    cells = pairs.orthonormal(xp.column_stack([pairs.reports, pairs.reports.prod(axis=1)]))
    products = pairs.rows.weighted(signals).T * pairs.paired @ cells
    index = signals @ (products @ xp.linalg.eigh(products.T @ products)[1][:, -1])
    return frozen(index / xp.sqrt(pairs.mean(index * index) + xp.finfo(index.dtype).tiny))


def _solve(pairs: Pairs, index: Array) -> tuple[Array, Array]:
    """The rates of both reports, and whether they exist. They may be slightly negative.

    With p = P(T* = 1), the reports' covariance is s1·s2·p(1 − p). The index's covariances with
    T1, T2 and their centred product stand as s1 : s2 : s1·s2·(1 − 2p).
    """
    xp, means = namespace(pairs, index), pairs.mean(pairs.reports)
    centred = pairs.reports - means
    slopes, product = pairs.mean(centred * index[:, None]), centred.prod(axis=1)
    solved = (slopes.prod() > 0) & (pairs.mean(product) > 0)
    slopes = xp.where(solved, slopes, 1)
    skews = pairs.mean(product * index) / slopes[::-1]
    s = xp.sqrt(xp.where(solved, skews**2 + 4 * pairs.mean(product) * slopes / slopes[::-1], 1))
    rates = xp.stack([means - (s - skews) / 2, 1 - means - (s + skews) / 2]).T.ravel()
    return xp.where(solved, rates, 0), solved


def _fitted_f(pairs: Pairs, index: Array) -> Array:
    xp, centred = namespace(pairs, index), pairs.centred(pairs.reports)
    slopes = pairs.mean(centred * index[:, None])
    errors = (centred - index[:, None] * slopes) * (index * pairs.paired)[:, None]
    noise = xp.abs(xp.diagonal(pairs.rows.covariance(errors)))
    return (slopes**2 / (noise + xp.finfo(noise.dtype).eps)).min()


def _bracket(regression: Regression, pairs: Pairs, needed: Array) -> Bracket:
    """What holds without signals (Black, Berger and Scott 2000).

    IV on a report is β/s, where the other report serves as the instrument if there is none. And s
    is at least the slope of that report on the other.
    """
    rows, xp, centred = regression.rows, namespace(pairs), pairs.centred(pairs.reports)
    report, other = centred.T
    treatment, instruments = regression.t, regression.instruments
    if instruments is None:
        report, other = other, report
        treatment, instruments = regression.net(report * pairs.paired), regression.t[:, None]
    found = ratio(rows, regression.y, treatment, instruments)
    index = other * pairs.paired / pairs.mean(other * other)
    least = rows.mean(index * report)
    influence = [found.influence * regression.inflation[:, None], index * (report - least * other)]
    values = xp.stack([found.reduced_form, found.first_stage, least])
    return Bracket(values, xp.column_stack(influence), needed)
