"""The true treatment in some rows (Robins, Rotnitzky and Zhao 1994; Egami and others 2023)."""

from typing import NamedTuple

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.check_noise import Checking, by_report, leverage, rows_together
from mcjax.methods.corrected.conclusion import Correction
from mcjax.methods.corrected.prediction import predict
from mcjax.methods.corrected.regression import Regression, slope


class Checked(NamedTuple):
    correction: Correction
    checking: Checking


def from_checked_rows(regression: Regression, truth: Array, chances: Array | None) -> Checked:
    """`truth` is negative where unchecked. Without `chances`, all rows have the same one.

    The proxy is g + (R/π)(T* − g), for a check R of chance π and a cross-fitted guess g.
    """
    rows, t = regression.rows, regression.raw.t
    xp, shares = namespace(regression.raw, truth), rows.weighted(namespace(t).ones_like(t))
    checked = ((truth >= 0) & (shares > 0)).astype(t.dtype)
    truth = xp.where(checked > 0, truth, t)
    complete = ((checked > 0) | (shares == 0)).all()
    estimated = chances is None
    chances = xp.where(complete | (shares == 0), 1, shares @ checked if estimated else chances)
    guess = predict(regression, checked, truth)
    repair = checked / chances * (truth - guess)

    steady = joint = None
    if regression.instruments is None:
        steady, joint = regression.net(truth), (_jointly(regression, checked, chances), repair)
    value, influence, sensitivity = slope(regression, guess + repair, steady, joint)
    if estimated:
        influence -= (checked / chances - 1)[:, None] * rows.mean(sensitivity * repair[:, None])
    rates, rate_influence, rate_sensitivity = _rates(rows, t, truth, checked / chances)
    index = xp.ones_like(t) if regression.instruments is None else sensitivity[:, 1]
    sensitivity = xp.concatenate([sensitivity, rate_sensitivity], axis=1)
    checking = Checking(
        value,
        shares,
        t,
        chances,
        sensitivity,
        guess * (1 - guess),
        leverage(t, shares * checked / chances, index),
        rows_together(regression, checked, chances),
        rows.covariance(sensitivity[:, :2] * (xp.sqrt(1 - chances) * repair)[:, None]),
    )
    added, unseen = checking.allowance(chances, checking.observed)
    influence = xp.concatenate([influence, rate_influence], axis=1)
    return Checked(Correction(xp.append(value, rates), influence, added, unseen=unseen), checking)


def _jointly(regression: Regression, checked: Array, chances: Array) -> Array:
    """The root of the share of two rows' repairs' product that is owed to their joint check.

    It is 0 where rows are picked one by one, and √(1 − π) where a group's rows are picked together.
    """
    rows, xp = regression.rows, namespace(checked, chances)
    odds = 1 / frozen(chances) - 1
    drawn = (odds > 0).astype(checked.dtype)
    surprise = drawn * (checked / chances - 1) / xp.sqrt(odds + 1 - drawn)
    together, pairs = (rows.mean(v * regression.from_others(v)) for v in (surprise, drawn))
    excess = frozen(xp.maximum(together / xp.where(pairs < 0, pairs, -xp.inf), 0)) * odds
    return xp.sqrt(excess / (1 + excess))


def _rates(rows: Rows, t: Array, truth: Array, weights: Array) -> tuple[Array, Array, Array]:
    """α0 and α1, their influence and their sensitivity. They cannot leave [0, 1].

    The checks give the share of each report that is wrong, and all rows the reports' shares.
    """
    xp, shares = namespace(t, truth), rows.weighted(namespace(t).ones_like(t))
    weights = weights * by_report(t, shares) / by_report(t, shares * weights)
    wrong = truth != t
    usual = by_report(t, shares * weights * wrong) / by_report(t, shares)
    proxy = t + (1 - 2 * t) * (usual + weights * (wrong - usual))
    states, errors = xp.stack([1 - proxy, proxy]).T, xp.stack([t, 1 - t]).T
    masses = rows.mean(states)
    rates = rows.mean(states * errors) / masses
    slopes = (errors - rates) / masses
    return rates, states * slopes, slopes * xp.asarray([-1, 1], t.dtype)
