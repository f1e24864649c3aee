"""Confidence intervals for β that are robust to weak identification."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax import limits
from mcjax.errors import DataError, warn
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.methods.point import api as point
from mcjax.methods.rate_limits import describe, rate_limits
from mcjax.methods.robust import rate_test
from mcjax.methods.robust.checks import assumptions, checked_options, defined, for_sample
from mcjax.methods.robust.conditional import conditional_set
from mcjax.methods.robust.intervals import Options, bonferroni, hybrid
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.resolution import DEFAULT_GRID, resolved_sets
from mcjax.results.interval import Interval
from mcjax.results.sets import RobustInterval
from mcjax.runtime.compiling import compiled
from mcjax.summaries.evidence import Evidence

TITLES = {
    "bonferroni": "Robust interval, Bonferroni (DiTraglia and García-Jimeno)",
    "hybrid": "Hybrid interval (DiTraglia and García-Jimeno)",
    "conditional": "Robust interval, conditional",
}
_FEW_ROWS = 200  # at an instrument value; with 100, coverage can fall to 90%
_SURFACE_SIZE = 1e-6  # p-values that are surely below this are reported as 0


_s_interval = compiled(rate_test.s_interval)
_pvalue_surface = compiled(rate_test.pvalue_surface)
_conditional_set = compiled(conditional_set)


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
    treated: Any = None,
) -> RobustInterval:
    """A confidence interval for β that stays valid where the rates are weakly identified.

    method: "bonferroni" (DGJ17 Algorithm 3.2); "hybrid" (GMM's interval where it lies inside that
        one; no guarantee); "conditional" (ours: narrower, and valid with a weak instrument too).
    moments: the equalities to add to the inequalities: "higher", "exogenous", or none with
        "inequalities". The default is "higher", and "inequalities" for a binary outcome.
    statistic: "invariant", or "paper" for the printed one, which depends on where y's zero is.
    nondifferential: whether to use the inequalities that non-differential misreporting implies.
    restriction, alpha0, alpha1: outside knowledge of the rates, as in `bounds`.
    homoskedastic: classical errors for θ1's interval, as in DGJ17's tables.
    grid: nulls lie 1/grid apart in each rate.
    draws, seed: for the simulated p-values. The conditional method simulates nothing.
    """
    limits.check_choice("method", method, TITLES)
    limits.check_choice("homoskedastic", homoskedastic, (True, False))
    options = replace(
        checked_options(moments, statistic, nondifferential, draws, seed),
        grid=limits.check_count("grid", grid, 2, limits.MAX_GRID),
        limits=rate_limits(restriction, alpha0, alpha1),
        homoskedastic=homoskedastic,
    )
    if method == "conditional" and (statistic == "paper" or homoskedastic):
        raise DataError(
            "statistic='paper' and homoskedastic=True reproduce DGJ17's own interval. Leave them "
            "out with method='conditional'."
        )
    if homoskedastic and (weights is not None or cluster is not None):
        raise DataError("homoskedastic=True is not valid with weights or clusters. Leave it out.")
    fit = partial(
        fit_robust_ci,
        method=method,
        moments=moments,
        options=options,
        level=limits.check_level(level),
    )
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def fit_robust_ci(
    prepared: Prepared,
    *,
    method: str = "bonferroni",
    moments: str | None = None,
    options: Options | None = None,
    level: float = 0.95,
) -> RobustInterval:
    options, notes = for_sample(prepared, moments, replace(options or Options(), level=level))
    evidence = prepared.evidence(options.moments.printed)
    if method == "hybrid" and options.moments.equalities == "inequalities":
        raise DataError(
            "method='hybrid' needs a GMM estimate, and the inequalities alone give none. Use "
            "method='bonferroni' or 'conditional'."
        )
    search = partial(_conditional if method == "conditional" else _bonferroni, prepared, evidence)
    nulls, sets = resolved_sets(search, evidence, options, notes)
    if method == "hybrid":
        sets["beta"] = _hybrid(prepared, sets["beta"], options, notes)
    if sets["beta"].is_empty:
        notes.insert(0, _rejection(method, options))
    fewest = np.diff(evidence.table.starts[::2]).min()
    if method != "conditional" and options.moments.equalities == "higher" and fewest < _FEW_ROWS:
        notes.append(
            f"With only {fewest} rows at one value of the instrument, this interval can cover less "
            "often than it says. The conditional one allows for that."
        )
    notes.append(_legend(method, options))
    return RobustInterval(
        method=method,
        title=TITLES[method],
        sample=prepared.info,
        assumptions=assumptions(options),
        notes=tuple(notes),
        level=level,
        moments=options.moments.equalities,
        _surface=partial(_surface, evidence, nulls, options, _SURFACE_SIZE),
        **sets,
    )


def _legend(method: str, options: Options) -> str:
    levels = (
        "The three sets hold jointly. This method is mcjax's own, and is not peer-reviewed."
        if method == "conditional"
        else f"Each of the two has level {100 * (1 - options.half_size):g}%."
    )
    return f"s is 1 − α0 − α1 and theta1 is what IV estimates, so β = s·θ1. {levels}"


def _bonferroni(
    prepared: Prepared, evidence: Evidence, nulls: RateGrid, options: Options
) -> dict[str, Any]:
    prepared.warn_if_weak("this interval needs a strong one, and method='conditional' does not")
    draws = options.planned_draws(options.half_size)
    if draws.needed < 10:
        warn(f"draws={options.draws} are too few for level={options.level:g}: raise draws.")
    s = defined(_s_interval(evidence, nulls, draws, moments=options.moments))
    found = bonferroni(s, prepared.linear, options)
    return {
        "beta": Interval(*found.beta).scaled(prepared.scale),
        "s": Interval(*s),
        "theta1": Interval(*found.theta1).scaled(prepared.scale),
        "_region": partial(_accepted, evidence, nulls, options),
    }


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


def _conditional(
    prepared: Prepared, evidence: Evidence, nulls: RateGrid, options: Options
) -> dict[str, Any]:
    prepared.warn_if_weak(
        "the interval may be wide or unbounded"
        if prepared.noise is None
        else "the controls' coefficients rest on it, so the interval's level is not assured"
    )
    found = _conditional_set(
        evidence, prepared.linear, nulls, options.thresholds(), moments=options.moments
    )
    region = _frame(nulls, found.accepted)
    s = 1 - (region["alpha0"] + region["alpha1"])
    return {
        "beta": _runs(defined(found.beta)).scaled(prepared.scale),
        "s": Interval(s.min(initial=np.inf), s.max(initial=-np.inf)),
        "theta1": _runs(found.theta1).scaled(prepared.scale),
        "_region": partial(pd.DataFrame, region),
    }


def _runs(ends: np.ndarray) -> Interval:
    """One piece for each run of neighbouring slices that accept something."""
    filled = np.flatnonzero(ends[0] <= ends[1])
    runs = np.split(filled, np.flatnonzero(np.diff(filled) > 1) + 1)
    return Interval.union((ends[0, run].min(), ends[1, run].max()) for run in runs if len(run))


def _frame(nulls: RateGrid, keep: Any) -> dict[str, np.ndarray]:
    return {"alpha0": nulls.alpha0[keep], "alpha1": nulls.alpha1[keep]}


def _surface(evidence: Evidence, nulls: RateGrid, options: Options, size: float) -> pd.DataFrame:
    pvalues = _pvalue_surface(evidence, nulls, options.planned_draws(size), moments=options.moments)
    real = slice(int(nulls.count))
    return pd.DataFrame({**_frame(nulls, real), "pvalue": defined(pvalues)[real]})


def _accepted(evidence: Evidence, nulls: RateGrid, options: Options) -> pd.DataFrame:
    surface = _surface(evidence, nulls, options, options.half_size)
    needed = options.planned_draws(options.half_size).needed
    accepted = surface.pop("pvalue") * options.draws > needed - 0.5
    return surface[accepted].reset_index(drop=True)


def _rejection(method: str, options: Options) -> str:
    weaker = ["fewer limits on the rates"] if describe(options.limits) else []
    if options.grid < DEFAULT_GRID:
        weaker.insert(0, f"the same with grid={DEFAULT_GRID}, in case this one is too coarse")
    if method == "conditional" and options.n_z > 2:
        weaker.append("method='bonferroni', which does not test that the instrument's values agree")
    if options.moments.equalities != "inequalities":
        weaker.append("moments='inequalities'")
    elif options.moments.nondifferential:
        weaker.append("nondifferential=False")
    weaker.append("varying_rates or ura_bounds, which let misreporting vary")
    return (
        "The confidence set is empty: the data reject these assumptions at the "
        f"{100 * (1 - options.level):.3g}% level. Weaker ones to try: {'; '.join(weaker)}."
    )
