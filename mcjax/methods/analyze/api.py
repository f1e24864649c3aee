"""Run every method that applies, and say why the rest do not."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any

from mcjax import limits
from mcjax.data.load import load
from mcjax.docstrings import documented
from mcjax.fitting.dispatch import Fitter, fit_groups, prepare_groups
from mcjax.fitting.prepare import Prepared
from mcjax.methods.analyze.plan_api import Apply, steps
from mcjax.methods.effect.evidence import ASSUMPTIONS
from mcjax.methods.rate_limits import describe, rate_limits
from mcjax.methods.robust.intervals import Options
from mcjax.methods.robust.resolution import DEFAULT_GRID
from mcjax.results.analysis import Analysis
from mcjax.results.analysis.fits import Fits
from mcjax.results.analysis.result import LOADING
from mcjax.results.analysis.view import MAIN
from mcjax.results.base import Result
from mcjax.waiting import slow


@documented
@slow("Fitting")
def analyze(
    formula: str,
    data: Any,
    *,
    assume: str = "nondifferential",
    auxiliary: str | None = None,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    level: float = 0.95,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Any = None,
) -> Analysis:
    """Run every method that applies on the same rows, and lead with `effect`.

    Printed, the result is one screen: the finding, the intervals in order of what they assume, IV
    and OLS, and the main diagnostics. `summary(all=True)` adds the other methods, which run when
    they are first asked for. A method that cannot take the data or the design is listed as not
    run. Each method's sources are in its own docstring, and in the result's `citations()`.

    Parameters
    ----------
    {shared}
    assume : {"nondifferential", "weak", "constant_rates"}
        What the leading interval assumes of misreporting, as in `effect`. The intervals under the
        other two are shown beside it, and have keys such as "effect_weak".
    auxiliary : str, optional
        A second discrete column that moves take-up, which `late` needs.
    grid : int
        The constant-effect intervals try rates that lie 1/grid apart.

    Returns
    -------
    Analysis
        `analysis[analysis.lead]` is the result that `analysis.finding` quotes, `analysis.results`
        holds every result by its key, and `analysis.skipped` says why others did not run.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> analysis = mcjax.analyze("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> analysis.lead, 0 in analysis[analysis.lead].beta
    ('effect', False)
    >>> print(f"{analysis['naive'].params['iv']:.3f}")
    1.317
    """
    options = Options(
        level=limits.check_level(level),
        grid=limits.check_count("grid", grid, 2, limits.MAX_GRID),
        draws=limits.check_count("draws", draws, 1, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
        limits=rate_limits(restriction, alpha0, alpha1),
    )
    limits.check_choice("assume", assume, ASSUMPTIONS)
    columns = {"auxiliary": auxiliary, "weights": weights, "cluster": cluster, "strata": strata}
    fits = Fits()
    apply = fits.watch(LOADING, lambda: _loaded(formula, data, by, treated=treated, **columns))
    fits.plan(
        steps(
            apply, options, assume=assume, restriction=restriction, auxiliary=auxiliary is not None
        )
    )
    shown = [fits.outcome(key) for key in fits.keys if key in {"effect", *MAIN}]
    known = describe(options.limits).strip()
    used = f"{known} The intervals named Effect and Robust, and the bounds, use this."
    knowledge = {"assume": assume, "restriction": restriction, "alpha0": alpha0, "alpha1": alpha1}
    settings = {**knowledge, "grid": grid, "draws": draws, "seed": seed, "treated": treated}
    return Analysis(
        method="analyze",
        title="The effect of a misreported treatment" + (f", pooled over {by}" if by else ""),
        sample=next(result.sample for result in shown if isinstance(result, Result)),
        level=options.level,
        options=deepcopy(settings),
        _fits=fits,
        _stated=(used,) if known else (),
    )


def _loaded(formula: str, data: Any, by: str | None, **columns: Any) -> Apply:
    if by is None:
        return partial(_on_whole, Prepared(load(formula, data, **columns)))
    return partial(fit_groups, groups=prepare_groups(formula, data, by, **columns), by=by)


def _on_whole(prepared: Prepared, fit: Fitter) -> Result:
    return fit(prepared)
