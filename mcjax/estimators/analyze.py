"""Run every method that applies, and say why the rest do not."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mcjax import limits
from mcjax.data.load import load
from mcjax.errors import DataError
from mcjax.estimators.bounds import fit_bounds
from mcjax.estimators.comparators import fit_lewbel
from mcjax.estimators.dispatch import Fitter, fit_cells, prepare_cells
from mcjax.estimators.late import fit_late, fit_late_ci
from mcjax.estimators.naive import fit_naive
from mcjax.estimators.point import fit_exogenous, fit_higher_moments
from mcjax.estimators.prepare import Prepared
from mcjax.estimators.rate_limits import describe, rate_limits
from mcjax.estimators.robust import DEFAULT_GRID, fit_gms_test, fit_robust_ci
from mcjax.estimators.ura import fit_ura_bounds
from mcjax.estimators.varying_rates import fit_varying_rates, fit_varying_rates_ci
from mcjax.models.robust import Options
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
    level = limits.check_level(level)
    options = Options(
        grid=limits.check_count("grid", grid, 2, limits.MAX_GRID),
        draws=limits.check_count("draws", draws, 1, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
        limits=rate_limits(restriction, alpha0, alpha1),
    )
    columns = {"auxiliary": auxiliary, "weights": weights, "cluster": cluster, "treated": treated}
    apply: Callable[[Fitter], Result]
    if by is None:
        prepared = Prepared(load(formula, data, **columns))
        apply = partial(_on_whole, prepared)
    else:
        apply = partial(fit_cells, cells=prepare_cells(formula, data, by, **columns), by=by)
    results: dict[str, Any] = {"naive": apply(partial(fit_naive, level=level))}
    skipped: dict[str, str] = {}

    def attempt(key: str, fit: Fitter, **settings: Any) -> None:
        try:
            results[key] = apply(partial(fit, **settings))
        except DataError as reason:
            skipped[key] = str(reason)

    robust = partial(fit_robust_ci, options=options, level=level)
    attempt("conditional", robust, method="conditional")
    if any(r.beta.is_empty and r.moments == "higher" for r in _parts(results.get("conditional"))):
        attempt("inequalities", robust, method="conditional", moments="inequalities")
    attempt("bonferroni", robust, method="bonferroni")
    attempt("bounds", fit_bounds, limits=options.limits)
    attempt("no_misclassification", fit_gms_test, options=Options(draws=draws, seed=seed))
    attempt("higher_moments", fit_higher_moments, restriction=restriction, level=level)
    attempt("exogenous", fit_exogenous, level=level)
    attempt("varying_rates", fit_varying_rates, level=level)
    attempt("lewbel", fit_lewbel, level=level)
    if auxiliary is None:
        skipped["late"] = "It needs a second discrete variable that moves take-up: auxiliary=."
    else:
        attempt("late", fit_late)
    for key, fit_set in (("varying_rates", fit_varying_rates_ci), ("late", fit_late_ci)):
        if any(result.status != "ok" for result in _parts(results.get(key))):
            attempt(f"{key}_ci", fit_set, level=level)
    attempt("ura_bounds", fit_ura_bounds, level=level, seed=seed)
    results["naive"] = results.pop("naive")  # shown last
    known = describe(options.limits).strip()
    return Analysis(
        method="analyze",
        title="The effect of a misreported treatment" + (f", pooled over {by}" if by else ""),
        sample=results["naive"].sample,
        notes=(f"{known} The bounds and the robust intervals use this.",) if known else (),
        level=level,
        results=results,
        skipped=skipped,
    )


def _on_whole(prepared: Prepared, fit: Fitter) -> Result:
    return fit(prepared)


def _parts(result: Any) -> list[Any]:
    if isinstance(result, Grouped):
        return list(result.cells.values())
    return [] if result is None else [result]
