"""OLS, the reduced form, IV and the first stage, which take the reported treatment as true."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.engine.observations import Observations
from mcjax.estimators.dispatch import run
from mcjax.estimators.prepare import Prepared
from mcjax.limits import check_level
from mcjax.models.linear import Residuals, centred
from mcjax.results.naive import NaiveEstimates

ASSUMPTIONS = (
    "OLS and IV take the reported treatment as true, and OLS also as exogenous. If misreporting "
    "does not vary with a valid instrument, IV overstates the size of the effect."
)


def naive(
    formula: str,
    data: Any,
    *,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> NaiveEstimates:
    """The terms ols, reduced_form, iv and first_stage, and the attribute `first_stage_f`.

    With more than two instrument values, the reduced form and the first stage have a term such as
    first_stage[2] for each value, measured against the first.
    """
    fit = partial(fit_naive, level=check_level(level))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def fit_naive(prepared: Prepared, *, level: float = 0.95) -> NaiveEstimates:
    prepared.warn_if_weak()
    sample, linear = prepared.sample, prepared.linear
    values = sample.names.instrument_values[1:]
    suffixes = [f"[{value}]" for value in values] if len(values) > 1 else [""]
    reduced, first = ([name + end for end in suffixes] for name in ("reduced_form", "first_stage"))
    terms = ["ols", *reduced, "iv", *first]
    scales = np.array([1.0 if term in first else prepared.scale for term in terms])
    estimates = np.hstack([linear.ols, linear.reduced_form, linear.iv, linear.first_stage])
    data = prepared.cells() if sample.controls is None else prepared.rows

    def influence() -> pd.DataFrame:
        terms_by_row = prepared.rows.weighted(_influence(prepared, prepared.rows))
        return pd.DataFrame(terms_by_row * scales, sample.index, terms)

    return NaiveEstimates(
        method="naive",
        title="Regressions that ignore misreporting",
        sample=prepared.info,
        assumptions=ASSUMPTIONS,
        level=level,
        params=pd.Series(estimates * scales, terms, name="estimate"),
        cov=pd.DataFrame(data.covariance(_influence(prepared, data) * scales), terms, terms),
        first_stage_f=float(linear.first_stage_f),
        _influence=influence,
    )


def _influence(prepared: Prepared, data: Observations) -> np.ndarray:
    """The influence functions of all four regressions at `data.rows`, side by side."""
    y, t, z = _net_of_controls(prepared, data)
    linear = prepared.linear

    def regression(outcome: np.ndarray, x: np.ndarray, slopes: np.ndarray, w: np.ndarray) -> Any:
        x, w = x.reshape(len(y), -1), w.reshape(len(y), -1)
        products = np.stack([data.mean(w * column[:, None]) for column in x.T])
        return (w * (outcome - x @ np.ravel(slopes))[:, None]) @ np.linalg.inv(products)

    return np.hstack(
        [
            regression(y, t, linear.ols, t),
            regression(y, z, linear.reduced_form, z),
            regression(y, t, linear.iv, z @ linear.first_stage),
            regression(t, z, linear.first_stage, z),
        ]
    )


def _net_of_controls(prepared: Prepared, data: Observations) -> Residuals:
    net = centred(data, prepared.sample.n_z)
    if prepared.noise is None:
        return net
    controls, stacked = prepared.noise.controls, np.column_stack(net)
    weighted = prepared.rows.weighted(controls)
    stacked -= controls @ np.linalg.solve(weighted.T @ controls, weighted.T @ stacked)
    return Residuals(stacked[:, 0], stacked[:, 1], stacked[:, 2:])
