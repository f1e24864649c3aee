"""What each assumption on misreporting says of s. Each tightens the bounds of the one before."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.observations import Rows
from mcjax.methods.effect.accuracy import Accuracy, accuracy, greatest_rates, means_of
from mcjax.methods.effect.arms import Arms, bands, take_up_constraint
from mcjax.methods.effect.constraints import Constraint, tightened
from mcjax.methods.effect.folds import N_FOLDS, cross_fitted, folds
from mcjax.methods.effect.mixtures import Cuts, other_odds, with_mixtures
from mcjax.methods.rate_limits import RateLimits
from mcjax.summaries.ratio import Ratio

ASSUMPTIONS = ("weak", "nondifferential", "constant_rates")


class Reports(NamedTuple):
    """The rows as they were recorded. Removing small groups' effects would mix their reports."""

    y: Array
    t: Array  # 0 or 1, as floats
    instruments: Array  # (rows, k), net of the controls
    z: Array = None  # codes, if there is one discrete instrument
    n_z: int = 0
    controls: Array = None


def evidence_on_s(
    rows: Rows, reports: Reports, ratio: Ratio, assume: str, limits: RateLimits
) -> Accuracy:
    """`ratio` gives the first stage's index, and `assume` is one of `ASSUMPTIONS`."""
    constraints = _from_take_up(rows, _instrument_arms(rows, reports, ratio), reports.t)
    if assume == "weak":
        return accuracy(rows, constraints, limits)
    cuts, stated = Cuts.of(rows, reports.y), np.array(limits[:2], reports.y.dtype)[:, 1]
    rates = greatest_rates(means_of(rows, constraints))
    constraints = with_mixtures(rows, cuts, reports.t, constraints, rates, stated)
    if assume == "constant_rates":
        odds = other_odds(greatest_rates(means_of(rows, constraints)))
        candidates = _from_take_up(rows, _predicted_arms(rows, reports, ratio, cuts), reports.t)
        constraints = [tightened(rows, *x) for x in zip(constraints, candidates, odds, strict=True)]
    return accuracy(rows, constraints, limits)


def _from_take_up(rows: Rows, arms: Arms, t: Array) -> list[Constraint]:
    return [take_up_constraint(rows, arms, t, -1), take_up_constraint(rows, arms, 1 - t, 1)]


def _instrument_arms(rows: Rows, reports: Reports, ratio: Ratio) -> Arms:
    xp = namespace(ratio)
    index = xp.where(ratio.first_stage < 0, -ratio.index, ratio.index)
    if reports.z is not None:
        # Under these weights a binary instrument's two arms differ in take-up by the first stage.
        emphasis = xp.abs(index) if reports.n_z == 2 else xp.ones_like(index)
        return Arms(reports.z, reports.n_z, index, emphasis)
    if reports.instruments.shape[1] == 1:
        return bands(rows, index)
    return _cross_fitted_bands(rows, reports, ratio, reports.instruments)


def _predicted_arms(rows: Rows, reports: Reports, ratio: Ratio, cuts: Cuts) -> Arms:
    """Bands of the chance of a report, as the outcome, instruments and controls predict it."""
    xp, score = namespace(ratio), cuts.score()
    curve = xp.stack([score, score * score]).T
    features = [curve, reports.instruments]
    if reports.instruments.shape[1] == 1:  # with more, the index has seen each row's report
        features.append(curve * ratio.index[:, None])
    if reports.controls is not None:
        features.append(reports.controls)
    return _cross_fitted_bands(rows, reports, ratio, xp.concatenate(features, axis=1))


def _cross_fitted_bands(rows: Rows, reports: Reports, ratio: Ratio, features: Array) -> Arms:
    fold = folds(rows, [reports.y, reports.t, ratio.index, *ratio.influence.T])
    return bands(rows, cross_fitted(rows, features, reports.t, fold), fold, N_FOLDS)
