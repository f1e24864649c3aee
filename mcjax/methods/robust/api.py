"""Confidence intervals for β that are robust to weak identification."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.docstrings import documented_with
from mcjax.engine.arrays import Array
from mcjax.engine.inversion import is_accepted
from mcjax.errors import DataError, McjaxWarning, warn
from mcjax.fitting.dispatch import fit_groups, prepare_groups, run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import refuses_strata
from mcjax.methods.effect.api import fit_effect
from mcjax.methods.point import api as point
from mcjax.methods.rate_limits import rate_limits
from mcjax.methods.robust import wording
from mcjax.methods.robust.checks import assumptions, defined, for_sample
from mcjax.methods.robust.intervals import hybrid, robust_sets
from mcjax.methods.robust.options import (
    DEFAULT_GRID,
    Options,
    options_of_interval,
    options_of_test,
    require_estimate,
)
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.rate_test import RateTest
from mcjax.results.interval import Interval
from mcjax.results.sets import RobustInterval
from mcjax.summaries.evidence import Evidence

_SURFACE_FLOOR = 1e-6  # p-values that are surely below this are reported as 0


@refuses_strata
@documented_with(wording.CHOICES)
def robust_ci(
    formula: str,
    data: Any,
    *,
    method: str = "bonferroni",
    moments: str | None = None,
    statistic: str = "invariant",
    nondifferential: bool = True,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    homoskedastic: bool = False,
    level: float = 0.95,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> RobustInterval:
    """A confidence interval for β that stays valid where the rates are weakly identified.

    It inverts the test of the rates of DiTraglia and García-Jimeno (2017). Its equalities rest on
    an effect that is the same for everyone, and it can miss by far where that fails. The printed
    result therefore also shows the interval of `effect`, which does not assume it.

    Parameters
    ----------
    {shared}

    Returns
    -------
    RobustInterval
        With the sets `beta`, `s` and `theta1`, the accepted rates in `region`, and
        `pvalue_surface()`. An empty set rejects the assumptions.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> print(mcjax.robust_ci("lwage ~ [college ~ nearc4]", card, method="conditional").beta)
    [0.290, 1.436]
    """
    options = options_of_interval(
        options_of_test(moments, statistic, nondifferential, draws, seed),
        method,
        rate_limits(restriction, alpha0, alpha1),
        homoskedastic,
        level,
        grid,
        (weights, cluster),
    )
    fit = partial(
        fit_robust_ci, method=method, moments=moments, options=options, level=options.level
    )
    if by is None:
        return run(fit, formula, data, weights=weights, cluster=cluster, treated=treated)
    groups = prepare_groups(formula, data, by, weights=weights, cluster=cluster, treated=treated)
    found: Any = fit_groups(fit, groups, by)
    if any(group._effect for group in found.cells.values()):
        beside = _effect_beside(partial(fit_groups, groups=groups, by=by), options)
        if beside is not None:
            note = f"If effects may differ across people, `effect` gives {beside} for all groups."
            found = replace(found, notes=(note, *found.notes))
    return found


def fit_robust_ci(
    prepared: Prepared,
    *,
    method: str = "bonferroni",
    moments: str | None = None,
    options: Options | None = None,
    level: float = 0.95,
) -> RobustInterval:
    options, notes = for_sample(prepared, moments, replace(options or Options(), level=level))
    require_estimate(method, options)
    _warn_of_doubts(prepared, method, options)
    evidence = prepared.evidence(options.moments.printed)
    sets, nulls, refined = robust_sets(evidence, prepared.linear, method, options)
    s = Interval(*defined(sets.s))
    beta, theta1 = (Interval.union((defined(x) * prepared.scale).tolist()) for x in sets[:2])
    if refined:
        notes.append("The rates are so well determined that a finer grid was laid around them.")
    if method == "hybrid":
        beta = _hybrid(prepared, beta, options, notes)
    if beta.is_empty:
        notes.insert(0, wording.rejection(method, options))
    notes += wording.few_rows(method, options, np.diff(evidence.table.starts[::2]).min())
    region = partial(_accepted, evidence, nulls, options)
    beside = partial(_effect_beside, partial(_fit_on, prepared), options)
    return RobustInterval(
        method=method,
        title=wording.TITLES[method],
        sample=prepared.info,
        assumptions=assumptions(options) + wording.common_effect(method, options),
        notes=(*notes, wording.legend(method, options)),
        level=level,
        beta=beta,
        s=s,
        theta1=theta1,
        moments=options.moments.equalities,
        _region=region if sets.accepted is None else partial(_frame, nulls, sets.accepted),
        _surface=partial(_surface, evidence, nulls, options, _SURFACE_FLOOR),
        _effect=beside if options.has_equalities(method) else None,
    )


def _warn_of_doubts(prepared: Prepared, method: str, options: Options) -> None:
    if options.has_equalities(method):
        prepared.warn_if_effect_varies()
    if method == "conditional":
        prepared.warn_if_weak(
            "the interval may be wide or unbounded"
            if prepared.noise is None
            else "the controls' coefficients rest on it, so the interval's level is not assured"
        )
        return
    prepared.warn_if_weak("this interval needs a strong one, and method='conditional' does not")
    if options.planned_draws(options.half_significance).needed < 10:
        warn(f"draws={options.draws} are too few for level={options.level:g}: raise draws.")


def _hybrid(prepared: Prepared, robust: Interval, options: Options, notes: list[str]) -> Interval:
    if options.moments.equalities == "exogenous":
        estimate = point.fit_exogenous(prepared)
    else:
        estimate = point.fit_higher_moments(prepared)
    wald = estimate.conf_int(options.level).loc["beta"].to_numpy()
    chosen = hybrid(np.array([robust.lower, robust.upper]), wald)
    if robust.is_empty or not np.array_equal(chosen, wald):
        notes.append(
            "GMM's interval is missing or not inside Bonferroni's, so this is Bonferroni's."
        )
        return robust
    notes.append(f"This is GMM's interval, inside Bonferroni's {robust}. It has no guarantee.")
    return Interval(*chosen)


def _fit_on(prepared: Prepared, fit: Callable[[Prepared], Any]) -> Any:
    return fit(prepared)


def _effect_beside(apply: Callable[..., Any], options: Options) -> Interval | None:
    """The set of `effect` under the same knowledge of misreporting, unless it refuses the rows."""
    assume = "nondifferential" if options.moments.nondifferential else "weak"
    fit = partial(fit_effect, assume=assume, limits=options.limits, level=options.level)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", McjaxWarning)  # the user has had those about the sample
        try:
            return apply(fit).beta
        except DataError:
            return None


def _frame(nulls: RateGrid, keep: Array, **columns: Array) -> pd.DataFrame:
    columns = {"alpha0": nulls.alpha0, "alpha1": nulls.alpha1, **columns}
    return pd.DataFrame({name: column[keep] for name, column in columns.items()})


@np.errstate(all="ignore")
def _pvalues(evidence: Evidence, nulls: RateGrid, options: Options, floor: float) -> Array:
    return defined(RateTest(evidence, options.moments).pvalues(nulls, options, floor))


def _surface(evidence: Evidence, nulls: RateGrid, options: Options, floor: float) -> pd.DataFrame:
    return _frame(nulls, nulls.real, pvalue=_pvalues(evidence, nulls, options, floor))


def _accepted(evidence: Evidence, nulls: RateGrid, options: Options) -> pd.DataFrame:
    pvalues = _pvalues(evidence, nulls, options, options.half_significance)
    return _frame(nulls, is_accepted(pvalues, options.planned_draws(options.half_significance)))
