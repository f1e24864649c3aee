"""Rates from another study's table of true treatments against reports."""

import numpy as np

from mcjax.engine.arrays import Array, namespace, present
from mcjax.methods.corrected.conclusion import Correction
from mcjax.methods.corrected.regression import Regression
from mcjax.summaries.ratio import ratio

UNSEEN = 4  # about 1.96²


def table_rates(counts: Array) -> tuple[Array, Array]:
    """α0 and α1, and their variances. Rows are truly 0 and 1, and columns reported 0 and 1.

    The variances add `UNSEEN` to every count, so that an interval reaches as far as Wilson's.
    """
    wrong, totals = namespace(counts).stack([counts[0, 1], counts[1, 0]]), counts.sum(axis=1)
    shrunk = (wrong + UNSEEN) / (totals + 2 * UNSEEN)
    return wrong / totals, shrunk * (1 - shrunk) / totals


def from_table(regression: Regression, counts: Array) -> tuple[Correction, Array]:
    """The correction, and how its values move with a standard error of α0 and of α1.

    IV is multiplied by s. OLS is also divided by the share of the report's variance that is signal.
    """
    rows, t, instruments = regression.rows, regression.raw.t, regression.instruments
    xp, exogenous = namespace(regression.raw, counts), instruments is None
    rates, variances = table_rates(counts)
    alpha0, alpha1 = rates
    s = 1 - alpha0 - alpha1
    net = regression.t
    found = ratio(rows, regression.y, net, net[:, None] if instruments is None else instruments)
    denominator, slopes = found.first_stage, xp.zeros_like(rates)
    influence = found.influence * xp.stack([s, xp.ones_like(s)])
    if exogenous:
        kept = (1 - present(regression.leverage)) / rows.mean(net * net)
        noise = kept * (t - alpha0) * (t - 1 + alpha1)
        denominator = 1 - rows.mean(noise)
        slopes = xp.stack([rows.mean(kept * (t - 1 + alpha1)), -rows.mean(kept * (t - alpha0))])
        influence = xp.stack([influence[:, 0], (1 - denominator) * found.index * net - noise]).T
    numerator_slopes = -found.reduced_form * xp.ones_like(rates)
    jacobian = xp.concatenate([xp.stack([numerator_slopes, slopes]), np.eye(2, dtype=t.dtype)])
    loadings = jacobian * xp.sqrt(variances)
    correction = Correction(
        xp.append(xp.stack([s * found.reduced_form, denominator]), rates),
        xp.pad(influence * regression.inflation[:, None], ((0, 0), (0, 2))),
        loadings @ loadings.T,
        solved=(s > 0) & ((denominator > 0) | (not exogenous)),
    )
    return correction, loadings
