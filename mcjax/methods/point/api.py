"""Point estimates where the misclassification rates do not vary with the instrument."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from mcjax.docstrings import documented
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.errors import DataError
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.fitting.reporting import ROUNDING, j_test, j_test_notes, to_estimate
from mcjax.limits import check_choice, check_level
from mcjax.methods.point import exogenous as exogenous_model
from mcjax.methods.point import higher_moments as higher_model
from mcjax.methods.point.fixed_rates import Params
from mcjax.results.estimate import Estimate
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments

_VALID = "The instrument is valid, and the effect is the same for everyone."
_FIXED = "Misreporting does not vary with the instrument."
EXOGENOUS = (
    f"The true treatment is exogenous. {_VALID} {_FIXED} Given the true treatment, it says nothing "
    "about the outcome."
)
_RESTRICTED = {
    "alpha0=0": "Nobody untreated reports treatment (α0 = 0).",
    "alpha1=0": "Everybody treated reports it (α1 = 0).",
    "symmetric": "Both kinds of misreport are equally likely (α0 = α1).",
}
_ROBUST_ADVICE = "`robust_ci` gives an interval that needs no point estimate."

_higher_moments = compiled(higher_model.estimate, brief=True)
_rate_difference = compiled(higher_model.rate_difference, brief=True)
_exogenous = compiled(exogenous_model.estimate, brief=True)


@documented
def higher_moments(
    formula: str,
    data: Any,
    *,
    restriction: str | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β, α0 and α1 for an endogenous treatment (DiTraglia and García-Jimeno 2018).

    It rests on an effect that is the same for everyone, and on an instrument that shifts neither
    the error's variance nor its skewness. If one rate is restricted to zero, second moments
    suffice. The Wald intervals are unreliable where β is small: see `robust_ci`.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Estimate
        `params` and `std_errors` of beta, alpha0 and alpha1, and a `status`. With "no_solution"
        they are NaN, and with "out_of_range" a rate is no probability.
        Where there are more moments than parameters, `tests` holds a J test.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.higher_moments("lwage ~ [college ~ nearc4]", card)
    >>> print(f"{fit.params['beta']:.3f}", fit.status)
    0.937 ok
    """
    check_choice("restriction", restriction, higher_model.RESTRICTIONS)
    fit = partial(fit_higher_moments, restriction=restriction, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


@documented
def rate_difference(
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
    """α1 − α0 for an endogenous treatment (DiTraglia and García-Jimeno 2018).

    It needs second moments alone, and rests on an effect that is the same for everyone and is
    not zero.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Estimate
        `params` and `std_errors` of the one term rate_difference, and a `status`.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.rate_difference("lwage ~ [college ~ nearc4]", card)
    >>> print(f"{fit.params['rate_difference']:.3f}", fit.status)
    0.252 ok
    """
    fit = partial(fit_rate_difference, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


@documented
def exogenous(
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
    """β, α0 and α1 for an exogenous treatment (Frazis and Loewenstein 2003; Mahajan 2006).

    The instrument serves only to undo the misreporting. The estimate rests on an effect that is
    the same for everyone.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Estimate
        `params` and `std_errors` of beta, alpha0 and alpha1, and a `status`. With "no_solution"
        they are NaN, and with "out_of_range" a rate is no probability.
        With three instrument values or more, `tests` holds a J test.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.exogenous("lwage ~ [college ~ nearc4]", card)
    >>> print(f"{fit.params['beta']:.3f}", fit.status)
    0.506 ok
    """
    fit = partial(fit_exogenous, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


def fit_higher_moments(
    prepared: Prepared, *, restriction: str | None = None, level: float = 0.95
) -> Estimate:
    refuse_binary_outcome(prepared)
    cells = _instrumented_cells(
        prepared, higher_model.cell_degree(prepared.sample.n_z, restriction)
    )
    return report_rates(
        prepared,
        cells,
        _higher_moments(cells, restriction=restriction),
        method="higher_moments",
        title="Higher-moment GMM" + (f", {restriction}" if restriction else ""),
        assumptions=higher_moment_assumptions(restriction),
        df=higher_model.overidentification(prepared.sample.n_z, restriction),
        advice=_ROBUST_ADVICE,
        level=level,
    )


def fit_rate_difference(prepared: Prepared, *, level: float = 0.95) -> Estimate:
    refuse_binary_outcome(prepared)
    cells = _instrumented_cells(prepared, higher_model.cell_degree(prepared.sample.n_z))
    fit = _rate_difference(cells)
    prepared.warn_if_effect_varies()
    return to_estimate(
        prepared,
        cells,
        fit,
        method="rate_difference",
        title="Difference of the misclassification rates, α1 − α0",
        assumptions=f"{_moment_assumptions(third=False)} The effect is not zero.",
        terms=["rate_difference"],
        tests=j_test(fit, higher_model.overidentification(cells.n_z, "alpha0=0")),
        notes=_weak_effect(prepared),
        level=level,
    )


def fit_exogenous(prepared: Prepared, *, level: float = 0.95) -> Estimate:
    cells = _instrumented_cells(prepared)
    return report_rates(
        prepared,
        cells,
        _exogenous(cells),
        method="exogenous",
        title="GMM for an exogenous treatment",
        assumptions=EXOGENOUS,
        df=exogenous_model.overidentification(prepared.sample.n_z),
        advice=_ROBUST_ADVICE,
        level=level,
    )


def _instrumented_cells(prepared: Prepared, degree: int = 3) -> CellMoments:
    prepared.require_marginal_first_stage()
    prepared.warn_if_weak()
    return prepared.standardised.cells(degree)


def higher_moment_assumptions(restriction: str | None) -> str:
    general = _moment_assumptions(third=restriction in (None, "symmetric"))
    return general if restriction is None else f"{general} {_RESTRICTED[restriction]}"


def _moment_assumptions(third: bool) -> str:
    unmoved, unrelated = (
        ("variance or skewness", "mean or variance") if third else ("variance", "mean")
    )
    return (
        f"{_VALID} The instrument does not shift the error's {unmoved}. {_FIXED} Given the true "
        f"treatment, it says nothing about the outcome's {unrelated}."
    )


def refuse_binary_outcome(
    prepared: Prepared,
    remedy: str = "Use `effect`, or `robust_ci` with moments='inequalities'.",
) -> None:
    y = prepared.sample.y
    if len(set(y[:64].tolist())) <= 2 and higher_model.is_binary(y):
        raise DataError(
            f"The outcome {prepared.sample.names.outcome!r} is binary. Its mean then fixes its "
            f"variance and skewness, so the higher-moment equalities cannot hold. {remedy}"
        )


def report_rates(
    prepared: Prepared,
    cells: CellMoments,
    fit: Fit,
    *,
    df: int,
    level: float,
    instrumented: bool = True,
    **text: Any,
) -> Estimate:
    """A fit of (β, α0, α1) with `df` over-identifying moments. `text` is for `to_estimate`."""
    prepared.warn_if_effect_varies()
    notes = _first_stage_notes(prepared, fit) if instrumented else []
    if instrumented and fit.status <= Status.OUT_OF_RANGE:
        notes += _weak_effect(prepared)
    notes += j_test_notes(fit, df)
    return to_estimate(
        prepared,
        cells,
        fit,
        terms=Params._fields,
        tests=j_test(fit, df),
        notes=notes,
        level=level,
        **text,
    )


def _weak_effect(prepared: Prepared) -> list[str]:
    if prepared.linear.iv**2 > 1.96**2 * prepared.linear.iv_variance:
        return []
    return [
        "The IV estimate does not differ significantly from zero. Without an effect the rates are "
        "not identified, so these standard errors are unreliable."
    ]


def _first_stage_notes(prepared: Prepared, fit: Fit) -> list[str]:
    """What α0 ≤ P(T = 1 | z) ≤ 1 − α1 adds. The moment equations do not impose it."""
    shares = prepared.standardised.cells().powers[:, 0, :, 0]
    least = (shares / shares.sum(axis=1, keepdims=True)).min(axis=0)
    notes = []
    for name, limit, group in (("alpha0", least[1], "treated"), ("alpha1", least[0], "untreated")):
        if limit == 0:
            notes.append(
                f"At one instrument value nobody is reported {group}, so the true {name} is 0."
            )
        elif fit.status == Status.OK and getattr(fit.params, name) > limit + ROUNDING:
            notes.append(
                f"{name} exceeds {limit:.3f}, the smallest share reported {group} at any value of "
                "the instrument, which the true rate cannot do."
            )
    return notes
