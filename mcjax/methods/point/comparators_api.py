"""Two more estimators for an exogenous treatment: Lewbel's, and Chen, Hu and Lewbel's."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from mcjax.data.formula import parse
from mcjax.errors import DataError
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_choice, check_level
from mcjax.methods.point import chen_hu_lewbel as mixture_model
from mcjax.methods.point import lewbel as lewbel_model
from mcjax.methods.point.api import refuse_binary_outcome, report_rates
from mcjax.results.estimate import Estimate
from mcjax.runtime.compiling import compiled

_EXOGENOUS = (
    "The true treatment is exogenous. Given it, misreporting says nothing about the outcome."
)
_SHAPES = {
    "a": "The error has the same variance and skewness among the truly treated and untreated.",
    "b": (
        "The error is unskewed among both the truly treated and untreated, and its two variances "
        "differ by less than β²/3."
    ),
}

_lewbel = compiled(lewbel_model.estimate)
_mixture = compiled(mixture_model.estimate)


def lewbel(
    formula: str,
    data: Any,
    *,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β, α0 and α1 by Lewbel (2007). The instrument needs three values, and may move y directly."""
    fit = partial(fit_lewbel, level=check_level(level))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def chen_hu_lewbel(
    formula: str,
    data: Any,
    *,
    variant: str = "a",
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β, α0 and α1 from the shape of y given T alone (Chen, Hu and Lewbel 2008a, 2008b).

    The formula may be "y ~ t". An instrument serves only to estimate the controls' coefficients.
    """
    check_choice("variant", variant, mixture_model.VARIANTS)
    level, complete = check_level(level), _with_instrument(formula)

    def fit(prepared: Prepared) -> Estimate:
        result = fit_chen_hu_lewbel(prepared, variant=variant, level=level)
        if complete == formula:
            return result
        return replace(result, sample=replace(result.sample, formula=formula, instrument=None))

    return run(fit, complete, data, weights=weights, cluster=cluster, by=by, treated=treated)


def fit_lewbel(prepared: Prepared, *, level: float = 0.95) -> Estimate:
    sample = prepared.sample
    if sample.n_z < 3:
        raise DataError(
            f"Too few instrument values: {sample.names.instrument!r} has {sample.n_z}, and "
            "Lewbel's estimator needs 3. With two, use `exogenous`."
        )
    prepared.warn_if_weak("Wald intervals may be too short")
    return report_rates(
        prepared,
        prepared.cells(),
        _lewbel(prepared.cells()),
        method="lewbel",
        title="Lewbel's estimator for an exogenous treatment",
        assumptions=(
            f"{_EXOGENOUS} Neither misreporting nor the effect varies with the instrument, and "
            f"take-up differs across three of its values.{_for_controls(prepared)}"
        ),
        df=lewbel_model.overidentification(sample.n_z),
        instrumented=False,
        level=level,
    )


def fit_chen_hu_lewbel(prepared: Prepared, *, variant: str = "a", level: float = 0.95) -> Estimate:
    refuse_binary_outcome(prepared, "With an instrument, use `exogenous` or `bounds`.")
    if prepared.sample.controls is not None:
        prepared.warn_if_weak("the controls' coefficients are poorly estimated")
    return report_rates(
        prepared,
        prepared.cells(),
        _mixture(prepared.cells(), variant=variant),
        method=f"chen_hu_lewbel_{variant}",
        title=f"Chen, Hu and Lewbel's estimator ({variant}) for an exogenous treatment",
        assumptions=f"{_EXOGENOUS} {_SHAPES[variant]}{_for_controls(prepared)}",
        df=0,
        instrumented=False,
        level=level,
    )


def _for_controls(prepared: Prepared) -> str:
    if prepared.sample.controls is None:
        return ""
    return " The instrument is valid, since the controls' coefficients come from 2SLS."


def _with_instrument(formula: str) -> str:
    """For "y ~ t", the formula in which the treatment stands in for the unused instrument."""
    if not isinstance(formula, str) or formula.count("~") != 1:
        return formula
    outcome, treatment = formula.split("~")
    complete = f"{outcome}~ [{treatment} ~ {treatment}]"
    try:
        parse(complete)
    except DataError:
        raise DataError(
            f"The formula {formula!r} must read 'y ~ t'. Controls need an instrument, as in "
            "'y ~ x + [t ~ z]', because misreporting biases their OLS coefficients. Without one, "
            "split the sample with by=."
        ) from None
    return complete
