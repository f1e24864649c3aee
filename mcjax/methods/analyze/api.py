"""Run every method that applies, and say why the rest do not."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Any

from mcjax import limits
from mcjax.data.load import load
from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.errors import DataError
from mcjax.fitting.dispatch import Fitter, fit_groups, prepare_groups
from mcjax.fitting.prepare import Prepared
from mcjax.methods.analyze.plan_api import Apply, correction, steps, steps_without_instrument
from mcjax.methods.effect.evidence import ASSUMPTIONS
from mcjax.methods.rate_limits import describe, rate_limits
from mcjax.methods.robust.options import DEFAULT_GRID, Options
from mcjax.results.analysis import Analysis
from mcjax.results.analysis.fits import Fits
from mcjax.results.analysis.result import LOADING
from mcjax.results.analysis.view import MAIN
from mcjax.results.base import Result
from mcjax.waiting import slow

if TYPE_CHECKING:
    from mcjax.methods.corrected.checks import Validation


@documented
@slow("Fitting")
def analyze(
    formula: str,
    data: Any,
    *,
    assume: str = "nondifferential",
    truth: str | None = None,
    sampling: str | None = None,
    counts: Any = None,
    second_report: str | None = None,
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

    Given `truth`, `counts` or `second_report`, `corrected` leads, with `effect` beside it. The
    formula may then be "y ~ x + [t]", for an exogenous treatment with no instrument.

    Parameters
    ----------
    {shared}
    assume : {"nondifferential", "weak", "constant_rates"}
        What `effect` assumes of misreporting. Its intervals under the other two are shown beside
        it, and have keys such as "effect_weak".
    truth : str, optional
        The column with the true treatment in the rows that were checked, and missing elsewhere.
    sampling : str, optional
        With `truth`, the column with every row's chance of a check. By default all are equal.
    counts : 2 × 2 table, optional
        Numbers of people in another study. Rows are truly untreated and treated, and columns
        reported untreated and treated.
    second_report : str, optional
        The column with another report of the treatment, which may be missing in some rows.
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
    sources = {
        "truth": truth,
        "sampling": sampling,
        "counts": counts,
        "second_report": second_report,
    }
    validation = _validation(sources)
    reading = {**columns, "treated": treated, **(validation.load_options if validation else {})}
    fits = Fits()
    apply, sample = fits.watch(LOADING, lambda: _loaded(formula, data, by, **reading))
    if sample.names.instrument:
        with_v = auxiliary is not None
        planned = steps(apply, options, assume=assume, restriction=restriction, auxiliary=with_v)
    else:
        _refuse_unused(auxiliary=auxiliary, restriction=restriction, alpha0=alpha0, alpha1=alpha1)
        planned = steps_without_instrument(apply, options.level)
    if validation:
        planned |= correction(apply, validation, options.level)
        sources["counts"] = validation.listed_counts(sample)
    fits.plan(planned)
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
        options=deepcopy(settings | sources),
        _fits=fits,
        _stated=(used,) if known else (),
    )


def _validation(sources: dict[str, Any]) -> "Validation | None":
    if all(value is None for value in sources.values()):
        return None
    from mcjax.methods.corrected.checks import Validation  # most analyses need none of it

    return Validation(**sources)


def _refuse_unused(**options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise DataError(
            f"Only methods with an instrument use {given[0]}=. Leave it out, or name an instrument "
            "in the formula, as in 'y ~ x + [t ~ z]'."
        )


def _loaded(formula: str, data: Any, by: str | None, **columns: Any) -> tuple[Apply, Sample]:
    """With `by`, the sample is the first group's."""
    if by is None:
        sample = load(formula, data, **columns)
        return partial(_on_whole, Prepared(sample)), sample
    groups = prepare_groups(formula, data, by, **columns)
    return partial(fit_groups, groups=groups, by=by), next(iter(groups.values())).sample


def _on_whole(prepared: Prepared, fit: Fitter) -> Result:
    return fit(prepared)
