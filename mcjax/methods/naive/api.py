"""OLS, the reduced form, IV and the first stage, which take the reported treatment as true."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_level
from mcjax.results.naive import NaiveEstimates
from mcjax.summaries.linear import regress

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
    also = "" if prepared.noise is None else ", and with controls so may the robust ones"
    prepared.warn_if_weak(f"IV-based intervals may be too short{also}")
    sample, linear = prepared.sample, prepared.linear
    values = sample.names.instrument_values[1:]
    suffixes = [f"[{value}]" for value in values] if len(values) > 1 else [""]
    reduced, first = ([name + end for end in suffixes] for name in ("reduced_form", "first_stage"))
    terms = ["ols", *reduced, "iv", *first]
    scales = np.array([1.0 if term in first else prepared.scale for term in terms])
    data = prepared.linear_data
    estimates, at_rows = regress(data, prepared.residuals(data))

    return NaiveEstimates(
        method="naive",
        title="Regressions that ignore misreporting",
        sample=prepared.info,
        assumptions=ASSUMPTIONS,
        level=level,
        params=pd.Series(estimates.side_by_side() * scales, terms, name="estimate"),
        cov=pd.DataFrame(data.covariance(at_rows.side_by_side() * scales), terms, terms),
        first_stage_f=float(linear.first_stage_f),
        _influence=partial(_influence, prepared, scales, terms),
    )


def _influence(prepared: Prepared, scales: np.ndarray, terms: list[str]) -> pd.DataFrame:
    at_rows = regress(prepared.rows, prepared.residuals(prepared.rows))[1].side_by_side()
    return pd.DataFrame(prepared.rows.weighted(at_rows) * scales, prepared.sample.index, terms)
