"""Estimates and confidence sets where misclassification rates vary with the instrument."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.fitting.checks import free_clusters, refuse_two_way, require_cells
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.fitting.reporting import j_test, j_test_notes, to_estimate
from mcjax.fitting.s_set import (
    pvalue_curve,
    require_noise,
    to_confidence_set,
    warn_of_weak_controls,
    warn_of_weak_wald,
)
from mcjax.limits import MAX_DRAWS, MAX_GRID, check_choice, check_count, check_level, check_seed
from mcjax.methods.point.api import refuse_binary_outcome
from mcjax.methods.varying_rates import model
from mcjax.methods.varying_rates.checks import (
    bound_matrix,
    check_clusters,
    check_instrument,
    control_notes,
)
from mcjax.methods.varying_rates.s_test import LEAST_GRID
from mcjax.methods.varying_rates.sets import DRAWS, GRID, confidence_set
from mcjax.methods.varying_rates.sign import SIGNED_CASES, SignedSet
from mcjax.results.estimate import ConfidenceSet, Estimate
from mcjax.runtime.compiling import compiled

IMPRECISE = 0.1  # from this ratio of error to |β| on, Wald intervals cover too rarely (Table A1)

_SELECTION = (
    "The gap in mean outcomes between the truly treated and untreated is the same at every value "
    "of the instrument."
)
_CASES = {
    "endogenous": f"{_SELECTION} Reported and true take-up rank those values alike.",
    "exogenous": "The true treatment is exogenous.",
    "homoskedastic": f"{_SELECTION} The instrument does not shift the error's variance.",
}

_estimate = compiled(model.estimate, brief=True)


@documented
def varying_rates(
    formula: str,
    data: Any,
    *,
    case: str = "endogenous",
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """β where α0 and α1 vary with the instrument but their sum does not (Haider and Stephens 2022).

    It rests on an effect that is the same for everyone, and the instrument needs three values or
    more. Where the standard error passes a tenth of |β|, rely on `varying_rates_ci`.

    Parameters
    ----------
    {shared}
    case : {"endogenous", "exogenous", "homoskedastic"}
        "endogenous" assumes one gap in mean outcomes between the truly treated and untreated at
        every instrument value, and that reported and true take-up rank those values alike.
        "exogenous" assumes an exogenous true treatment. "homoskedastic" assumes the one gap, and an
        error whose variance the instrument does not shift, which rules out a binary outcome.

    Returns
    -------
    Estimate
        `params` has beta, gamma (the intercept) and true_take_up at each instrument value. The last
        two cases add alpha_sum, and alpha0 and alpha1 at each value. `status` is "no_solution"
        without a root, and "out_of_range" if a take-up or a rate is no probability. With J values,
        `tests` holds a J test on J − 3 degrees of freedom, or 2J − 5 if "homoskedastic".

    {errors}

    Notes
    -----
    Given the instrument, controls must not move the true treatment; use `by` for those that do. To
    check, regress the report on them and the instrument's dummies. The bias can be large. With
    β = 1, true take-up of 0.2, 0.5 and 0.8, α0 of 0.02, 0.07 and 0.12, rates that sum to 0.13, and
    a control z + u, where u = ±1 moves the take-up by 0.15, the estimate is 0.85.

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card").eval("near = nearc2 + nearc4")
    >>> fit = mcjax.varying_rates("lwage ~ [college ~ near]", card)
    >>> print(f"{fit.params['beta']:.2f}", fit.status)
    3.54 ok
    """
    check_choice("case", case, model.CASES)
    fit = partial(fit_varying_rates, case=case, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


@documented
def varying_rates_ci(
    formula: str,
    data: Any,
    *,
    case: str = "endogenous",
    ratio_bounds: Any = None,
    level: float = 0.95,
    grid: int = GRID,
    draws: int = DRAWS,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> ConfidenceSet:
    """A confidence set for the β of `varying_rates` (Haider and Stephens 2022).

    It needs no point estimate, and rests on an effect that is the same for everyone. By default it
    inverts the identification-robust S test of Stock and Wright (2000). The outcome must vary given
    z and T. J instrument values need more than 2J clusters, and three at each value.

    Parameters
    ----------
    {shared}
    case : {"endogenous", "exogenous"}
        The assumption that signs β, as in `varying_rates`.
    ratio_bounds : float, matrix, mapping or DataFrame, optional
        Lets the sum of the rates vary too, and inverts the test of Bugni, Canay and Shi (2017) with
        `draws` and `seed`. It is the least value of (1 − α0j − α1j) / (1 − α0k − α1k): one number
        for all pairs of instrument values, a matrix in their order, or a bound for each ordered
        pair (j, k) of labels. 0 leaves a ratio free. The instrument may have 10 values at most; the
        test takes seconds at 3 and minutes at 10.
    grid : int
        How many values of |β| from 0 to ∞ are tested, before the ends are refined and rounded
        outwards. A second piece narrower than a step can be missed.

    Returns
    -------
    ConfidenceSet
        `beta` may be unbounded, a union of pieces of either sign, or empty if the data reject the
        assumptions. `curve` has the p-value of each β tested.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card").eval("near = nearc2 + nearc4")
    >>> print(mcjax.varying_rates_ci("lwage ~ [college ~ near]", card).beta)
    [0.157, inf]
    """
    check_choice("case", case, SIGNED_CASES)
    fit = partial(
        fit_varying_rates_ci,
        case=case,
        ratio_bounds=ratio_bounds,
        level=check_level(level),
        grid=check_count("grid", grid, LEAST_GRID, MAX_GRID),
        draws=check_count("draws", draws, 100, MAX_DRAWS),
        seed=check_seed(seed),
    )
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


def fit_varying_rates(
    prepared: Prepared, *, case: str = "endogenous", level: float = 0.95
) -> Estimate:
    sample = prepared.sample
    require_cells(sample)
    check_instrument(sample)
    if case == "homoskedastic":
        refuse_binary_outcome(prepared, "Use case='endogenous' or 'exogenous'.")
    warn_of_weak_wald(prepared, "varying_rates_ci")
    prepared.warn_if_effect_varies()
    cells = prepared.standardised.cells(model.degree(case))
    fit = _estimate(cells, case=case)
    notes = control_notes(sample) + _identification_notes(prepared, fit, case)
    tests, df = {}, model.overidentification(sample.n_z, case)
    if (free_clusters(sample) or np.inf) <= df:
        notes.append(f"The over-identification test needs more than {df} clusters.")
    else:
        tests, notes = j_test(fit, df), notes + j_test_notes(fit, df)
    return to_estimate(
        prepared,
        cells,
        fit,
        method="varying_rates",
        title=f"Rates that vary with the instrument, {case} case",
        assumptions=_assumptions(case, "but their sum does not"),
        terms=_terms(sample, case),
        level=level,
        tests=tests,
        advice="`varying_rates_ci` gives a set that needs no point estimate.",
        notes=notes,
    )


def fit_varying_rates_ci(
    prepared: Prepared,
    *,
    case: str = "endogenous",
    ratio_bounds: Any = None,
    level: float = 0.95,
    grid: int = GRID,
    draws: int = DRAWS,
    seed: int = 0,
) -> ConfidenceSet:
    sample = prepared.sample
    require_cells(sample)
    check_instrument(sample)
    refuse_two_way(sample)
    check_clusters(sample)
    require_noise(prepared)
    labels, name = sample.names.instrument_values, sample.names.instrument
    bounds = None if ratio_bounds is None else bound_matrix(ratio_bounds, labels, name)
    prepared.warn_if_effect_varies()
    warn_of_weak_controls(prepared)
    weaker = "case='endogenous' or " if case == "exogenous" else ""
    if bounds is None:
        title = "Identification-robust set where rates vary (S test)"
        sums, weaker = "but their sum does not", f"{weaker}ratio_bounds=0.95"
    else:
        prepared.warn_if_weak("this test is not proven to hold its level there")
        title = "Set where the sum of the rates varies within bounds (Bugni-Canay-Shi)"
        least = bounds[~np.eye(sample.n_z, dtype=bool)]
        span = f"{least.min():g}" + (f" to {least.max():g}, by pair" if np.ptp(least) else "")
        sums = f"and between any two of its values the ratio of 1 − α0 − α1 is at least {span}"
        weaker = f"{weaker}lower ratio_bounds"
    options: dict[str, Any] = {"level": level, "grid": grid, "draws": draws, "seed": seed}
    cells = prepared.standardised.cells(2)
    found = confidence_set(cells, case=case, bounds=bounds, on_host=True, **options)
    return to_confidence_set(
        prepared,
        found.inversion,
        curve=_curve(found),
        level=level,
        method="varying_rates_ci",
        title=title,
        assumptions=_assumptions(case, sums),
        advice=f"To assume less, try {weaker}.",
        notes=control_notes(prepared.sample),
    )


def _curve(found: SignedSet) -> pd.DataFrame:
    """The p-values, but for failed searches and a sign that is ruled out."""
    # The inversion holds β clipped to what the test of the sign allows.
    same_sign = found.inversion.beta * found.beta > 0
    ruled_out = ~same_sign & same_sign.any()
    return pvalue_curve(found.beta, found.pvalue, found.inversion.failed | ruled_out)


def _terms(sample: Sample, case: str) -> list[str]:
    """The names of the flattened `Params`."""

    def by_z(name: str) -> list[str]:
        return [f"{name}[{sample.names.instrument}={z}]" for z in sample.names.instrument_values]

    rates = [] if case == "endogenous" else ["alpha_sum", *by_z("alpha0"), *by_z("alpha1")]
    return ["beta", "gamma", *by_z("true_take_up"), *rates]


def _assumptions(case: str, sums: str) -> str:
    return (
        f"The instrument is valid, and the effect is the same for everyone. {_CASES[case]} The two "
        f"rates of misreporting may vary with the instrument, {sums}. Given the true treatment "
        "and the instrument, misreporting says nothing about the outcome's mean."
    )


def _identification_notes(prepared: Prepared, fit: Fit, case: str) -> list[str]:
    if fit.status > Status.OUT_OF_RANGE:
        return []
    beta, linear, notes = fit.params.beta, prepared.linear, []
    no_effect = linear.iv**2 < 1.96**2 * linear.iv_variance
    if no_effect or fit.covariance[0, 0] > (IMPRECISE * beta) ** 2:
        notes.append(
            "The effect is weakly identified here, so the estimate may be biased and the Wald "
            "intervals unreliable. `varying_rates_ci` stays valid."
        )
    if not no_effect and case != "endogenous" and beta * linear.iv < 0:
        notes.append(
            f"The IV estimate has the other sign. Either the {case} case does not hold, or "
            "reported take-up rises where true take-up falls."
        )
    return notes
