"""The tests and confidence sets that a study can name."""

from collections.abc import Mapping

import jax.numpy as jnp

from mcjax import limits
from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows
from mcjax.errors import DataError
from mcjax.methods.late import confidence_set as late_set
from mcjax.methods.robust import intervals, on_arrays
from mcjax.methods.robust.options import MomentChoice, Options
from mcjax.methods.ura import model as ura
from mcjax.methods.varying_rates import s_test as varying_rates_s_test
from mcjax.methods.varying_rates.model import degree
from mcjax.methods.varying_rates.sign import SIGNED_CASES
from mcjax.simulation.outcome import Outcome, Outcomes, wald_interval
from mcjax.simulation.point_estimators import DEGREE, higher_moments
from mcjax.simulation.sample import SharedSample
from mcjax.summaries.standardised import Standardised


def _robust_options(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = 200,
    draws: int = 5000,
    seed: int = 0,
) -> Options:
    limits.check_choice("statistic", statistic, ("invariant", "paper"))
    limits.check_choice("moments", moments, ("higher", "exogenous", "inequalities"))
    limits.check_choice("nondifferential", nondifferential, (True, False))
    return Options(
        n_z=sample.n_z,
        moments=MomentChoice(moments, nondifferential, printed=statistic == "paper"),
        level=level,
        grid=limits.check_count("grid", grid, 10, limits.MAX_GRID),
        draws=limits.check_count("draws", draws, 100, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
        homoskedastic=statistic == "paper",
        refine=False,
    )


def _reduced(sample: SharedSample, options: Options) -> on_arrays.Reduced:
    return on_arrays.reduced(Standardised(Rows(sample.row()), None, sample.n_z), options)


def gms_test(
    sample: SharedSample,
    truth: Mapping[str, Array],
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    draws: int = 5000,
    seed: int = 0,
) -> Outcomes:
    """The test of the true (α0, α1), reported as the term "rates"."""
    if not {"alpha0", "alpha1"} <= truth.keys():
        raise DataError("This test needs a design that gives the true alpha0 and alpha1.")
    options = _robust_options(sample, 0.95, statistic, moments, nondifferential, 200, draws, seed)
    test = sample.once(
        ("gms_test", options),
        lambda: on_arrays.rates_pvalue(_reduced(sample, options), truth["alpha0"], truth["alpha1"]),
    )
    return {"rates": Outcome(pvalue=test.pvalue)}


def bonferroni(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = 200,
    draws: int = 5000,
    seed: int = 0,
) -> Outcomes:
    options = _robust_options(sample, level, statistic, moments, nondifferential, grid, draws, seed)
    found = sample.once(
        ("bonferroni", options),
        lambda: on_arrays.confidence_sets(_reduced(sample, options), "bonferroni"),
    )
    return _interval(found[:2])


def hybrid(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    nondifferential: bool = True,
    grid: int = 200,
    draws: int = 5000,
    seed: int = 0,
) -> Outcomes:
    wide = bonferroni(sample, level, statistic, "higher", nondifferential, grid, draws, seed)[
        "beta"
    ]
    gmm = higher_moments(sample)["beta"]
    wald = jnp.stack(wald_interval(gmm.estimate, gmm.std_error, level))
    return _interval(intervals.hybrid(jnp.stack([wide.lower, wide.upper]), wald))


def conditional(
    sample: SharedSample,
    level: float,
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = 200,
) -> Outcomes:
    options = _robust_options(sample, level, "invariant", moments, nondifferential, grid)
    return _interval(on_arrays.confidence_sets(_reduced(sample, options), "conditional")[:2])


def varying_rates_ci(
    sample: SharedSample,
    truth: Mapping[str, Array],
    level: float,
    case: str = "endogenous",
    ends: bool = True,
) -> Outcomes:
    """Coverage is that of the set itself; `ends` adds its hull, which costs far more."""
    sample.need_three_values()
    limits.check_choice("case", case, SIGNED_CASES)
    limits.check_choice("ends", ends, (True, False))
    cells = sample.cells(max(DEGREE, degree(case)))
    found = Outcome(pvalue=varying_rates_s_test.pvalue(cells, _true_beta(sample, truth), case))
    if ends:
        lower, upper = varying_rates_s_test.hull(cells, case, level)
        found = found._replace(lower=lower, upper=upper)
    return {"beta": sample.in_units(found)}


def late_ci(
    sample: SharedSample,
    truth: Mapping[str, Array],
    level: float,
    rates: str = "equal",
    auxiliary_values: int = 2,
    ends: bool = True,
) -> Outcomes:
    """Coverage is that of the set itself; `ends` adds its hull, which costs far more."""
    limits.check_choice("ends", ends, (True, False))
    cells = sample.cells(1, sample.auxiliary_values(rates, auxiliary_values))
    beta = _true_beta(sample, truth)
    # The set keeps a value where its search fails, which must not hide a broken sample.
    accepts = late_set.accepts(cells, beta, rates=rates, level=level)
    found = Outcome(covers=jnp.where(jnp.isnan(beta), jnp.nan, accepts))
    if ends:
        lower, upper, _ = late_set.hull(cells, rates=rates, level=level)
        found = found._replace(lower=lower, upper=upper)
    return {"beta": sample.in_units(found)}


def ura_bounds(
    sample: SharedSample, level: float, bins: int = 4, draws: int = 5000, seed: int = 0
) -> Outcomes:
    """A treatment reported as unknown (t = −1) counts as misreported to be 0."""
    sample.need_binary_instrument()
    normals = ura.cell_normals(
        limits.check_count("bins", bins, 1, limits.MAX_BINS),
        limits.check_count("draws", draws, 100, limits.MAX_DRAWS),
        limits.check_seed(seed),
    )
    row = sample.row(unknown=True)
    found = ura.bounds(Rows(row._replace(t=row.t.clip(0))), normals, bins=bins, level=level)
    return _interval(jnp.stack([found.confidence_lower, found.confidence_upper]))


def _interval(ends: Array) -> Outcomes:
    return {"beta": Outcome(lower=ends[0], upper=ends[1])}


def _true_beta(sample: SharedSample, truth: Mapping[str, Array]) -> Array:
    """In the units of the standardised y."""
    if "beta" not in truth:
        raise DataError("This set needs a design that gives the true beta.")
    return truth["beta"] / sample.units()[1]
