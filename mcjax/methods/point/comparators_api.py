"""Two more estimators for an exogenous treatment: Lewbel's, and Chen, Hu and Lewbel's."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from mcjax.data.formula import parse
from mcjax.docstrings import documented
from mcjax.errors import DataError
from mcjax.fitting.checks import require_cells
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
    "a": (
        "The effect is the same for everyone, so that the error has the same variance and "
        "skewness among the truly treated and untreated."
    ),
    "b": (
        "The error is unskewed among both the truly treated and untreated, and its two variances "
        "differ by less than β²/3."
    ),
}

_lewbel = compiled(lewbel_model.estimate, brief=True)
_mixture = compiled(mixture_model.estimate)


@documented
def lewbel(
    formula: str,
    data: Any,
    *,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β, α0 and α1 for an exogenous treatment, by Lewbel (2007).

    The instrument needs three values, and may move the outcome directly. The estimate rests on
    a mean effect that is constant across those values.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Estimate
        `params` and `std_errors` of beta, alpha0 and alpha1, and a `status`. With "no_solution"
        they are NaN, and with "out_of_range" a rate is no probability.
        With four instrument values or more, `tests` holds a J test.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.lewbel("lwage ~ [college ~ near]", card.eval("near = nearc2 + nearc4"))
    >>> print(f"{fit.params['beta']:.3f}", fit.status)
    0.130 out_of_range
    """
    fit = partial(fit_lewbel, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


@documented
def chen_hu_lewbel(
    formula: str,
    data: Any,
    *,
    variant: str = "a",
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β, α0 and α1 from the shape of y given T alone (Chen, Hu and Lewbel 2008a, 2008b).

    The true treatment must be exogenous, with an effect that is the same for everyone. The
    formula may be "y ~ t". An instrument serves only to estimate the controls' coefficients.

    Parameters
    ----------
    {shared}
    variant : {"a", "b"}
        With "a" the error has one variance and skewness among the truly treated and untreated.
        With "b" it is unskewed among both.

    Returns
    -------
    Estimate
        `params` and `std_errors` of beta, alpha0 and alpha1, and a `status`. With "no_solution"
        they are NaN, and with "out_of_range" a rate is no probability.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.chen_hu_lewbel("lwage ~ college", card)
    >>> print(f"{fit.params['beta']:.3f}", fit.status)
    0.222 out_of_range
    """
    check_choice("variant", variant, mixture_model.VARIANTS)
    level, complete = check_level(level), _with_instrument(formula)

    def fit(prepared: Prepared) -> Estimate:
        result = fit_chen_hu_lewbel(prepared, variant=variant, level=level)
        if complete == formula:
            return result
        info = replace(result.sample, formula=formula, instrument=None, first_stage_f=None)
        return replace(result, sample=info)

    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, complete, data, by=by, **columns)


def fit_lewbel(prepared: Prepared, *, level: float = 0.95) -> Estimate:
    sample = prepared.sample
    require_cells(sample)
    if sample.n_z < 3:
        raise DataError(
            f"Too few instrument values: {sample.names.instrument!r} has {sample.n_z}, and "
            "Lewbel's estimator needs 3. With two, use `exogenous`."
        )
    prepared.warn_if_weak("Wald intervals may be too short")
    return report_rates(
        prepared,
        prepared.standardised.cells(),
        _lewbel(prepared.standardised.cells()),
        method="lewbel",
        title="Lewbel's estimator for an exogenous treatment",
        assumptions=(
            f"{_EXOGENOUS} The effect and misreporting are constant across the instrument's "
            f"values, and take-up differs across three of them.{_for_controls(prepared)}"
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
        prepared.standardised.cells(),
        _mixture(prepared.standardised.cells(), variant=variant),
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
