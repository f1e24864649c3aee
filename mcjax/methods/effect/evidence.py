"""What each assumption on misreporting says of s. Each tightens the bounds of the one before."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.observations import Rows
from mcjax.methods.effect.accuracy import Accuracy, accuracy, greatest_rates, means_of
from mcjax.methods.effect.arms import Arms, bands, take_up_constraint
from mcjax.methods.effect.constraints import Constraint, tightened
from mcjax.methods.effect.folds import N_FOLDS, cross_fitted_slopes, folds, predicted
from mcjax.methods.effect.mixtures import Cuts, other_odds, with_mixtures
from mcjax.methods.rate_limits import RateLimits
from mcjax.summaries.ratio import Ratio

ASSUMPTIONS = ("weak", "nondifferential", "constant_rates")


class Reports(NamedTuple):
    """The rows as they were recorded. Removing small groups' effects would mix their reports."""

    y: Array
    t: Array  # 0 or 1, as floats
    instruments: Array  # (rows, k), centred. Not read where `z` is given
    net_instruments: Array  # the same, net of the controls
    z: Array | None = None  # codes, if there is one discrete instrument
    n_z: int = 0
    controls: Array | None = None


def evidence_on_s(
    rows: Rows, reports: Reports, ratio: Ratio, assume: str, limits: RateLimits
) -> Accuracy:
    """`ratio` gives the first stage's index, and `assume` is one of `ASSUMPTIONS`."""
    constraints = _from_instruments(rows, reports, ratio)
    if assume == "weak":
        return accuracy(rows, constraints, limits)
    cuts, stated = Cuts.of(rows, reports.y), np.array(limits[:2], reports.y.dtype)[:, 1]
    rates = greatest_rates(means_of(rows, constraints))
    constraints = with_mixtures(rows, cuts, reports.t, constraints, rates, stated)
    if assume == "constant_rates":
        odds = other_odds(greatest_rates(means_of(rows, constraints)))
        candidates = _from_prediction(rows, reports, ratio, cuts)
        constraints = [tightened(rows, *x) for x in zip(constraints, candidates, odds, strict=True)]
    return accuracy(rows, constraints, limits)


def _from_take_up(rows: Rows, index: Array, arms: Arms, t: Array) -> list[Constraint]:
    index = index - rows.mean(index)
    return [take_up_constraint(rows, index, arms, t), take_up_constraint(rows, -index, arms, 1 - t)]


def _from_instruments(rows: Rows, reports: Reports, ratio: Ratio) -> list[Constraint]:
    """Arms go by the instruments alone. Net of the controls, they would sort rows by those too."""
    index = namespace(ratio).where(ratio.first_stage < 0, -ratio.index, ratio.index)
    if reports.z is not None:
        arms = Arms(reports.z, reports.n_z)
    elif reports.instruments.shape[1] == 1:
        arms = bands(rows, reports.instruments[:, 0])
    else:
        fold = _folds(rows, reports, ratio)
        slopes = cross_fitted_slopes(rows, reports.net_instruments, reports.t, fold)
        index = predicted(reports.net_instruments, slopes, fold)
        arms = bands(rows, predicted(reports.instruments, slopes, fold), fold, N_FOLDS)
    return _from_take_up(rows, index, arms, reports.t)


def _from_prediction(rows: Rows, reports: Reports, ratio: Ratio, cuts: Cuts) -> list[Constraint]:
    """Arms go by the chance of a report, as the outcome, instruments and controls predict it."""
    xp, score = namespace(ratio), cuts.score()
    curve = xp.stack([score, score * score]).T
    blocks = [curve, reports.instruments if reports.z is None else reports.net_instruments]
    if reports.instruments.shape[1] == 1:  # with more, the index has seen each row's report
        blocks.append(curve * ratio.index[:, None])
    if reports.controls is not None:
        blocks.append(reports.controls)
    features, fold = xp.concatenate(blocks, axis=1), _folds(rows, reports, ratio)
    features = features - rows.mean(features)
    index = predicted(features, cross_fitted_slopes(rows, features, reports.t, fold), fold)
    return _from_take_up(rows, index, bands(rows, index, fold, N_FOLDS), reports.t)


def _folds(rows: Rows, reports: Reports, ratio: Ratio) -> Array:
    return folds(rows, [reports.y, reports.t, ratio.index, *ratio.influence.T])
