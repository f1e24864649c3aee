"""Which methods `analyze` runs, and with what. Each is imported only when it runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

from mcjax.errors import DataError
from mcjax.fitting.dispatch import Fitter
from mcjax.fitting.prepare import Prepared
from mcjax.methods.effect.evidence import ASSUMPTIONS
from mcjax.methods.rate_limits import RateLimits
from mcjax.methods.robust.api import fit_robust_ci
from mcjax.methods.robust.options import Options
from mcjax.results.analysis.fits import Fits, Step
from mcjax.results.analysis.view import JOINT_TEST, groups
from mcjax.results.base import Result

Apply = Callable[[Fitter], Result]  # fits a method on the sample, or in each of its groups


def steps(
    apply: Apply, options: Options, *, assume: str, restriction: str | None, auxiliary: bool
) -> dict[str, Step]:
    """By key, in the order of `Analysis.results`."""
    method = partial(_method, apply)
    interval = partial(method, level=options.level)
    robust = partial(interval, "robust.api.fit_robust_ci", options=options)
    inequalities = partial(_fit_inequalities, options=options, level=options.level)
    unlimited = replace(options, limits=RateLimits())
    effect = partial(interval, "effect.api.fit_effect", limits=options.limits)
    return {
        "naive": Step(interval("naive.api.fit_naive"), required=True),
        "conditional": Step(robust(method="conditional")),
        "bonferroni": Step(robust(method="bonferroni")),
        "inequalities": Step(partial(apply, inequalities), _higher_moments_are_rejected),
        "bounds": Step(method("bounds.api.fit_bounds", limits=options.limits)),
        JOINT_TEST: Step(method("robust.rate_test_api.fit_gms_test", options=unlimited)),
        "higher_moments": Step(interval("point.api.fit_higher_moments", restriction=restriction)),
        "exogenous": Step(interval("point.api.fit_exogenous")),
        "varying_rates": Step(interval("varying_rates.api.fit_varying_rates")),
        "varying_rates_ci": Step(
            interval("varying_rates.api.fit_varying_rates_ci"),
            lambda fits: bool(_statuses(fits, "varying_rates") - {"ok"}),
        ),
        "lewbel": Step(interval("point.comparators_api.fit_lewbel")),
        "late": Step(interval("late.api.fit_late") if auxiliary else _without_auxiliary),
        "late_ci": Step(
            interval("late.api.fit_late_ci"),
            lambda fits: auxiliary and _statuses(fits, "late") != {"ok"},
        ),
        "ura_bounds": Step(interval("ura.api.fit_ura_bounds", seed=options.seed)),
        "effect": Step(effect(assume=assume)),
        **{
            f"effect_{other}": Step(effect(assume=other))
            for other in ASSUMPTIONS
            if other != assume
        },
    }


def steps_without_instrument(apply: Apply, level: float) -> dict[str, Step]:
    ols = _method(apply, "analyze.ols_api.fit_ols", level=level)
    return {"ols": Step(ols, required=True), "effect": Step(_without_instrument)}


def correction(apply: Apply, validation: Any, level: float) -> dict[str, Step]:
    fit = _method(apply, "corrected.api.fit_corrected", validation=validation, level=level)
    return {"corrected": Step(fit, required=True)}


def _method(apply: Apply, name: str, **keywords: Any) -> Callable[[], Result]:
    module, function = f"mcjax.methods.{name}".rsplit(".", 1)
    return lambda: apply(partial(getattr(import_module(module), function), **keywords))


def _statuses(fits: Fits, key: str) -> set[str]:
    return {result.status for result in groups(fits.outcome(key))}


def _higher_moments_are_rejected(fits: Fits) -> bool:
    sets = [*groups(fits.outcome("conditional")), *groups(fits.outcome("bonferroni"))]
    return any(found.beta.is_empty and found.moments == "higher" for found in sets)


def _fit_inequalities(prepared: Prepared, **settings: Any) -> Result:
    # With more instrument values the conditional test also asks that they agree on the effect.
    method = "conditional" if prepared.sample.n_z == 2 else "bonferroni"
    return fit_robust_ci(prepared, method=method, moments="inequalities", **settings)


def _without_auxiliary() -> Result:
    raise DataError("It needs a second discrete variable that moves take-up: auxiliary=.")


def _without_instrument() -> Result:
    raise DataError("It needs an instrument, as do all the other methods.")
