"""OLS, the reduced form, IV and the first stage, which take the reported treatment as true."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array
from mcjax.errors import warn
from mcjax.fitting.checks import has_small_groups
from mcjax.fitting.covariance import NotEstimable, reported_covariance
from mcjax.fitting.design import Design
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_level
from mcjax.methods.naive.anderson_rubin import accepted_set, homoskedastic_covariance
from mcjax.results.interval import Interval
from mcjax.results.naive import NaiveEstimates
from mcjax.summaries.linear import Residuals, regress

ASSUMPTIONS = (
    "OLS and IV take the reported treatment as true, and OLS also as exogenous. If misreporting "
    "does not vary with a valid instrument, IV overstates the size of the effect."
)
_SEVERAL = (
    "With several instruments the Anderson–Rubin set uses the fitted first stage. It lets them "
    "identify different effects, and needs them to be strong together."
)


@documented
def naive(
    formula: str,
    data: Any,
    *,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> NaiveEstimates:
    """OLS, the reduced form, 2SLS and the first stage, with the reported treatment taken as true.

    The formula may absorb fixed effects, and have several instruments or continuous ones. Errors
    are robust, without a small-sample correction. The result also holds the set of Anderson and
    Rubin (1949) and the effective F of Montiel Olea and Pflueger (2013).

    Parameters
    ----------
    {shared}

    Returns
    -------
    NaiveEstimates
        `params` and `std_errors` have the terms ols, reduced_form, iv and first_stage. With
        several instruments the reduced form and the first stage have a term for each, such as
        first_stage[z2]; values of a discrete instrument are measured against its first. Further
        attributes are `first_stage_f`, `effective_f` and `anderson_rubin`.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> fit = mcjax.naive("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> print(f"{fit.params['iv']:.3f}", fit.anderson_rubin)
    1.317 [0.954, 1.922]
    """
    fit = partial(fit_naive, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


def fit_naive(prepared: Prepared, *, level: float = 0.95) -> NaiveEstimates:
    design = prepared.design
    robust_set, textbook_set = _anderson_rubin(design, level)
    also = "" if design.sample.controls is None else ", and with controls so may the robust ones"
    prepared.warn_if_weak(f"IV-based intervals may be too short{also}", design.first_stage_f)
    design.warn_if_many_weak()

    labels = design.instrument_labels
    suffixes = [f"[{label}]" for label in labels] if len(labels) > 1 else [""]
    reduced, first = ([name + end for end in suffixes] for name in ("reduced_form", "first_stage"))
    names = ["ols", *reduced, "iv", *first]
    estimates, terms = _regressions(design)
    found = reported_covariance(design.rows, terms, design.sample.names, names)
    notes = [*found.notes, *_small_group_notes(design, terms[:, names.index("iv")])]
    return NaiveEstimates(
        method="naive",
        title="Regressions that ignore misreporting",
        sample=prepared.info,
        assumptions=ASSUMPTIONS,
        notes=(*notes, *([_SEVERAL] if len(labels) > 1 else [])),
        level=level,
        params=pd.Series(estimates, names, name="estimate"),
        cov=pd.DataFrame(found.covariance, names, names),
        status="not_estimable" if found.failure else "ok",
        message=found.failure,
        first_stage_f=design.first_stage_f,
        effective_f=design.effective_f,
        anderson_rubin=robust_set,
        anderson_rubin_homoskedastic=textbook_set,
        _influence=partial(_influence, design, names),
    )


def _regressions(design: Design) -> tuple[Array, Array]:
    """The estimates, and each row's contribution to their errors."""
    estimates, influence = regress(design.rows, Residuals(design.y, design.t, design.instruments))
    return estimates.side_by_side(), design.rows.weighted(influence.side_by_side())


def _influence(design: Design, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(_regressions(design)[1], design.sample.index, names)


def _anderson_rubin(design: Design, level: float) -> tuple[Interval | None, Interval | None]:
    """The set with the design's errors, and where they apply with homoskedastic ones."""
    rows, found = design.rows, design.ratio

    def interval(covariance: Array) -> Interval:
        lower, upper, *gap = map(float, accepted_set(found, covariance, level))
        if gap[0] > gap[1]:
            return Interval(lower, upper)
        return Interval.union([(lower, gap[0]), (gap[1], upper)])

    try:
        robust = interval(design.covariance(found.influence))
    except NotEstimable:  # the table of estimates says so
        return None, None
    freedom = rows.size - design.n_controls - 2
    complex_sample = any(part is not None for part in (rows.weights, rows.cluster, rows.strata))
    if complex_sample or design.instruments.shape[1] > 1 or freedom < 1:
        return robust, None
    return robust, interval(homoskedastic_covariance(rows, found, design.y, design.t, freedom))


def _small_group_notes(design: Design, iv_terms: Array) -> list[str]:
    if not has_small_groups(design.n_controls, design.sample.nobs) or not iv_terms.any():
        return []
    factor = np.linalg.norm(iv_terms * design.inflation) / np.linalg.norm(iv_terms)
    if factor < 1.05:
        return []
    note = (
        f"The controls and fixed effects have a mean leverage of {design.leverage:.2f}, so the "
        f"true standard errors are about {factor:.2f} times these. Cluster on the groups of the "
        "fixed effects, or use `effect`, which corrects for it."
    )
    warn(note)
    return [note]
