"""Yanagi's estimate of the LATE, and a confidence set that needs no point estimate."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.engine.arrays import Array
from mcjax.engine.fit import Fit
from mcjax.engine.s_test import critical_value, invert_profile
from mcjax.engine.status import Status
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import refuse_two_way
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.fitting.reporting import chi_square_test, j_test, j_test_notes, to_estimate
from mcjax.fitting.s_set import (
    pvalue_curve,
    require_noise,
    to_confidence_set,
    warn_of_weak_controls,
    warn_of_weak_wald,
)
from mcjax.limits import MAX_GRID, check_choice, check_count, check_level
from mcjax.methods.late import confidence_set as late_set
from mcjax.methods.late.checks import INSTRUMENT, cell_name, check_auxiliary
from mcjax.methods.late.model import Params, cell_degree, estimate
from mcjax.methods.late.structure import (
    RATES,
    distance_from,
    overidentification,
    solve_rates,
)
from mcjax.methods.late.summary import Summary, relevance, summarise
from mcjax.methods.varying_rates.checks import control_notes
from mcjax.results.estimate import ConfidenceSet, Diagnostic, Estimate
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments

GRID = 41

_estimate = compiled(estimate, brief=True)
_profile = compiled(late_set.profile)


@documented
def late(
    formula: str,
    data: Any,
    *,
    auxiliary: str | None = None,
    rates: str = "equal",
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """The local average treatment effect and the misreporting rates (Yanagi 2018).

    The instrument must be binary, and both reports must occur at each pair of values of z and V.
    `late_ci` does not need the second, so use it where nobody is treated without the instrument.

    Parameters
    ----------
    {shared}
    auxiliary : str
        The column V, a discrete one that moves the true treatment but not its misreporting: a
        covariate, a second instrument or a second report. Each pair of z and V needs rows,
        and warns below 30. With `cluster` it must span 3 clusters and warns below 10, and K values
        of V need more than 4K + 4 clusters in all.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values. If so V needs three.

    Returns
    -------
    Estimate
        `params` has beta, alpha0 and alpha1 (for each z if they vary), first_stage (the effect of z
        on the true treatment), mean_z (the share of rows at z's second value), take_up (the share
        truly treated, by z and V) and tau (the gap in mean y between the truly treated and
        untreated, by z). `status` is "no_solution" without a root, "out_of_range" if a rate or a
        take-up is no probability, and "boundary" if a search ends on a bound. `tests` holds, for
        each z, the Wald test that V does not move the treatment, which warns if p > 0.05, and a J
        test where V has values to spare.

    {errors}

    Notes
    -----
    Controls are removed from y by 2SLS, which takes y and the take-up to be linear in them. If V
    shifts y and is correlated with a control, list V among the controls too. With varying rates
    the controls must not move the true treatment; use `by` for those that do.

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> mcjax.late("lwage ~ [college ~ nearc4]", card, auxiliary="nearc2").status
    'no_solution'
    """
    check_choice("rates", rates, RATES)
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    fit = partial(fit_late, rates=rates, level=check_level(level))
    return run(fit, formula, data, by=by, auxiliary=auxiliary, **columns)


@documented
def late_ci(
    formula: str,
    data: Any,
    *,
    auxiliary: str | None = None,
    rates: str = "equal",
    level: float = 0.95,
    grid: int = GRID,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> ConfidenceSet:
    """A confidence set for the effect in `late` that stays valid under weak identification.

    It inverts the S test of Stock and Wright (2000) in the model of Yanagi (2018), and needs an
    outcome that varies given z and T.

    Parameters
    ----------
    {shared}
    auxiliary : str
        The column V, a discrete one that moves the true treatment but not its misreporting: a
        covariate, a second instrument or a second report. Each pair of z and V needs rows,
        and warns below 30. With `cluster` it must span 3 clusters and warns below 10, and K values
        of V need more than 4K + 4 clusters in all.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values. If so V needs three.
    grid : int
        How many values of β are tested along the whole line, before the ends are refined and
        rounded outwards. It mainly smooths `curve`.

    Returns
    -------
    ConfidenceSet
        `beta` may be a union, unbounded, or empty if the data reject the assumptions. `curve` has
        the p-value of each β tested.

    {errors}

    Notes
    -----
    Each β is searched from five starts. In samples of a few hundred rows these may miss a minimum
    far from the estimate. A value whose search fails stays in the set, with a warning. A penalty
    of (s·τ/300)², for s = 1 − α0 − α1 and the term tau in standard deviations of y, keeps the
    minimum finite.

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> print(mcjax.late_ci("lwage ~ [college ~ nearc4]", card, auxiliary="nearc2").beta)
    [0.237, 2.256]
    """
    check_choice("rates", rates, RATES)
    level, grid = check_level(level), check_count("grid", grid, 9, MAX_GRID)
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    fit = partial(fit_late_ci, rates=rates, level=level, grid=grid)
    return run(fit, formula, data, by=by, auxiliary=auxiliary, **columns)


def fit_late(prepared: Prepared, *, rates: str = "equal", level: float = 0.95) -> Estimate:
    sample = prepared.sample
    check_auxiliary(sample, rates)
    cells = prepared.standardised.cells(cell_degree(sample.n_v, rates), auxiliary=True)
    _check_both_reports(sample, cells.powers[..., 0])
    warn_of_weak_wald(prepared, "late_ci")
    summary, terms = summarise(cells), _terms(sample, rates)
    extra, notes = overidentification(sample.n_v, rates), _control_notes(sample, rates)
    fit = _fit(cells, summary, rates)
    if fit.status == Status.NO_SOLUTION:
        squared = solve_rates(summary, rates)[1].min()
        notes.append(f"The equations ask for (1 - alpha0 - alpha1)^2 = {squared:.3f}.")
    tests = _relevance_tests(sample, summary)
    if fit.status <= Status.BOUNDARY:
        if weak := [name for name, test in tests.items() if test.pvalue > 0.05]:
            warn(
                f"The test of the {weak[-1]} has p = {tests[weak[-1]].pvalue:.2f}, so the rates "
                "may be weakly identified and Wald intervals too short; late_ci stays valid."
            )
        tests |= j_test(fit, extra)
        notes += j_test_notes(fit, extra)
    return to_estimate(
        prepared,
        cells,
        fit,
        method="late",
        title="LATE with an auxiliary variable (Yanagi)",
        assumptions=_assumptions(sample, rates),
        terms=terms,
        level=level,
        tests=tests,
        advice="The confidence set from late_ci does not rely on a point estimate.",
        notes=notes,
    )


def fit_late_ci(
    prepared: Prepared, *, rates: str = "equal", level: float = 0.95, grid: int = GRID
) -> ConfidenceSet:
    sample = prepared.sample
    check_auxiliary(sample, rates)
    refuse_two_way(sample)
    require_noise(prepared)
    warn_of_weak_controls(prepared)
    cells = prepared.standardised.cells(cell_degree(sample.n_v, rates), auxiliary=True)
    summary = summarise(cells)
    df = int(late_set.degrees_of_freedom(cells, _fit(cells, summary, rates)))
    inversion = invert_profile(
        partial(_profile, distance_from(summary), rates=rates),
        late_set.nuisance_box(sample.n_v, rates)[1] / 4,  # any admissible point will do
        critical_value(level, df),
        *late_set.grid_frame(summary),
        grid=grid,
    )
    from scipy.special import chdtrc  # slow to import

    pvalues = chdtrc(df, inversion.statistic)
    return to_confidence_set(
        prepared,
        inversion,
        curve=pvalue_curve(inversion.beta, pvalues, inversion.failed),
        level=level,
        method="late_ci",
        title="Identification-robust set for the LATE (S test)",
        assumptions=_assumptions(sample, rates),
        advice=_after_rejection(sample, rates),
        notes=_control_notes(sample, rates),
    )


def _after_rejection(sample: Sample, rates: str) -> str:
    if rates == "varying":  # Ura's bounds do not let the instrument move the rates
        return "Try another auxiliary variable."
    weaker = "rates='varying' or " if sample.n_v > 2 else ""
    return f"Try {weaker}ura_bounds, which assume less."


def _fit(cells: CellMoments, summary: Summary, rates: str) -> Fit:
    """`estimate`, with nothing compiled where the closed form shows that there is no root."""
    with np.errstate(divide="ignore", invalid="ignore"):
        no_root = solve_rates(summary, rates)[1].min() <= 0
    if overidentification(cells.n_v, rates) or not no_root:
        return _estimate(cells, rates=rates)
    rate = () if rates == "equal" else (2,)
    params = Params(
        *(np.full(shape, np.nan) for shape in ((), rate, rate, (), (), (2, cells.n_v), 2))
    )
    count = sum(leaf.size for leaf in params)
    covariance, influence = (np.full((rows, count), np.nan) for rows in (count, cells.powers.size))
    return Fit(params, covariance, influence, np.nan, Status.NO_SOLUTION)


def _check_both_reports(sample: Sample, shares: Array) -> None:
    if (shares == 0).any():
        z, v, t = np.argwhere(shares == 0)[0]
        raise DataError(
            f"In the cell {cell_name(sample, z, v)} nobody is reported {'' if t else 'un'}treated "
            f"in {sample.names.treatment!r}, and the estimate compares the two groups in every "
            "cell. Use late_ci, which does not need to."
        )


def _terms(sample: Sample, rates: str) -> list[str]:
    """The names of the flattened `Params`."""
    arms = [f"[{sample.names.instrument}={value}]" for value in sample.names.instrument_values]
    groups = [""] if rates == "equal" else arms
    return [
        "beta",
        *(rate + group for rate in ("alpha0", "alpha1") for group in groups),
        "first_stage",
        "mean_z",
        *(f"take_up[{cell_name(sample, z, v)}]" for z, v in np.ndindex(2, sample.n_v)),
        *(f"tau{arm}" for arm in arms),
    ]


def _relevance_tests(sample: Sample, summary: Summary) -> dict[str, Diagnostic]:
    names = sample.names
    return {
        f"relevance of {names.auxiliary} at {names.instrument}={value}": chi_square_test(
            statistic, sample.n_v - 1
        )
        for value, statistic in zip(names.instrument_values, relevance(summary), strict=True)
        if not statistic < 0  # as a two-way covariance can make it
    }


def _assumptions(sample: Sample, rates: str) -> str:
    auxiliary = repr(sample.names.auxiliary)
    unmoved_by = f"{auxiliary} or the instrument" if rates == "equal" else auxiliary
    return (
        f"{INSTRUMENT} Given the true treatment, misreporting is unrelated to the mean outcome, "
        f"and its rates sum to less than one and do not change with {unmoved_by}. The gap in mean "
        f"outcomes between the truly treated and untreated does not change with {auxiliary}."
    )


def _control_notes(sample: Sample, rates: str) -> list[str]:
    return [] if rates == "equal" else control_notes(sample)
