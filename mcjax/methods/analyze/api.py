"""Run every method that applies, and say why the rest do not."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from mcjax import limits
from mcjax.data.load import load
from mcjax.errors import DataError, McjaxWarning, warn, worded
from mcjax.fitting.dispatch import Fitter, fit_groups, prepare_groups
from mcjax.fitting.prepare import Prepared
from mcjax.methods.bounds.api import fit_bounds
from mcjax.methods.late.api import fit_late, fit_late_ci
from mcjax.methods.naive.api import fit_naive
from mcjax.methods.point.api import fit_exogenous, fit_higher_moments
from mcjax.methods.point.comparators_api import fit_lewbel
from mcjax.methods.rate_limits import RateLimits, describe, rate_limits
from mcjax.methods.robust.api import fit_robust_ci
from mcjax.methods.robust.intervals import Options
from mcjax.methods.robust.rate_test_api import fit_gms_test
from mcjax.methods.robust.resolution import DEFAULT_GRID
from mcjax.methods.ura.api import fit_ura_bounds
from mcjax.methods.varying_rates.api import fit_varying_rates, fit_varying_rates_ci
from mcjax.results.analysis import Analysis
from mcjax.results.base import Result
from mcjax.results.grouped import Grouped


def analyze(
    formula: str,
    data: Any,
    *,
    auxiliary: str | None = None,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    level: float = 0.95,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Any = None,
) -> Analysis:
    """Bounds, point estimates and robust intervals side by side, all on the same rows.

    `auxiliary` is the variable V of `late`. The other options are those of `robust_ci`.
    """
    options = Options(
        level=limits.check_level(level),
        grid=limits.check_count("grid", grid, 2, limits.MAX_GRID),
        draws=limits.check_count("draws", draws, 1, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
        limits=rate_limits(restriction, alpha0, alpha1),
    )
    columns = {"auxiliary": auxiliary, "weights": weights, "cluster": cluster, "treated": treated}
    apply: Callable[[Fitter], Result]
    with _doubts() as doubts:
        if by is None:
            apply = partial(_on_whole, Prepared(load(formula, data, **columns)))
        else:
            apply = partial(fit_groups, groups=prepare_groups(formula, data, by, **columns), by=by)
        results, skipped = _run_methods(apply, options, restriction, auxiliary is not None)
    known = describe(options.limits).strip()
    used = [f"{known} The bounds, and the conditional and Bonferroni intervals, use this."]
    knowledge = {"restriction": restriction, "alpha0": alpha0, "alpha1": alpha1}
    return Analysis(
        method="analyze",
        title="The effect of a misreported treatment" + (f", pooled over {by}" if by else ""),
        sample=results["naive"].sample,
        notes=(*(used if known else []), *doubts),
        level=options.level,
        results=results,
        skipped=skipped,
        options={**knowledge, "grid": grid, "draws": draws, "seed": seed, "treated": treated},
    )


def _run_methods(
    apply: Callable[[Fitter], Result], options: Options, restriction: str | None, auxiliary: bool
) -> tuple[dict[str, Any], dict[str, str]]:
    level = options.level
    results: dict[str, Any] = {"naive": apply(partial(fit_naive, level=level))}
    skipped: dict[str, str] = {}

    def attempt(key: str, fit: Fitter, **settings: Any) -> list[Any]:
        """The result in each cell, or nothing if the method does not apply."""
        try:
            found = results[key] = apply(partial(fit, **settings))
        except DataError as reason:
            skipped[key] = str(reason)
            return []
        return list(found.cells.values()) if isinstance(found, Grouped) else [found]

    robust = partial(fit_robust_ci, options=options, level=level)
    sets = [r for key in ("conditional", "bonferroni") for r in attempt(key, robust, method=key)]
    if any(found.beta.is_empty and found.moments == "higher" for found in sets):
        attempt("inequalities", _fit_inequalities, options=options, level=level)
    attempt("bounds", fit_bounds, limits=options.limits)
    attempt("no_misclassification", fit_gms_test, options=replace(options, limits=RateLimits()))
    attempt("higher_moments", fit_higher_moments, restriction=restriction, level=level)
    attempt("exogenous", fit_exogenous, level=level)
    if any(r.status != "ok" for r in attempt("varying_rates", fit_varying_rates, level=level)):
        attempt("varying_rates_ci", fit_varying_rates_ci, level=level)
    attempt("lewbel", fit_lewbel, level=level)
    if not auxiliary:
        skipped["late"] = worded(
            "It needs a second discrete variable that moves take-up: auxiliary=."
        )
    elif {found.status for found in attempt("late", fit_late, level=level)} != {"ok"}:
        attempt("late_ci", fit_late_ci, level=level)
    attempt("ura_bounds", fit_ura_bounds, level=level, seed=options.seed)
    return results, skipped


def _fit_inequalities(prepared: Prepared, **settings: Any) -> Result:
    # With more instrument values the conditional test also asks that they agree on the effect.
    method = "conditional" if prepared.sample.n_z == 2 else "bonferroni"
    return fit_robust_ci(prepared, method=method, moments="inequalities", **settings)


def _on_whole(prepared: Prepared, fit: Fitter) -> Result:
    return fit(prepared)


@contextmanager
def _doubts() -> Iterator[list[str]]:
    """The block's distinct warnings, once it ends. Each is then raised once."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", McjaxWarning)
        yield found
    for other in (w for w in caught if w.category is not McjaxWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    found.extend(dict.fromkeys(str(w.message) for w in caught if w.category is McjaxWarning))
    for message in found:
        warn(message)
