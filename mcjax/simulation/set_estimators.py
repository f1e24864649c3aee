"""The tests and confidence sets that a study can name."""

import jax.numpy as jnp

from mcjax import limits
from mcjax.engine.arrays import Array
from mcjax.methods.late import confidence_set as late_set
from mcjax.methods.robust import intervals as robust
from mcjax.methods.robust.rate_test import Moments
from mcjax.methods.varying_rates import s_test as varying_rates_s_test
from mcjax.methods.varying_rates.model import degree
from mcjax.methods.varying_rates.sign import SIGNED_CASES
from mcjax.simulation.outcome import Outcome, Outcomes, wald_interval
from mcjax.simulation.point_estimators import DEGREE, higher_moments, late_cells
from mcjax.simulation.sample import SharedSample


def _robust_options(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = 200,
    draws: int = 5000,
    seed: int = 0,
) -> robust.Options:
    limits.check_choice("statistic", statistic, ("invariant", "paper"))
    limits.check_choice("moments", moments, ("higher", "exogenous", "inequalities"))
    limits.check_choice("nondifferential", nondifferential, (True, False))
    return robust.Options(
        n_z=sample.n_z,
        moments=Moments(moments, nondifferential, printed=statistic == "paper"),
        level=level,
        grid=limits.check_count("grid", grid, 10, limits.MAX_GRID),
        draws=limits.check_count("draws", draws, 100, limits.MAX_DRAWS),
        seed=limits.check_seed(seed),
        homoskedastic=statistic == "paper",
    )


def test_true_rates(
    sample: SharedSample,
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    draws: int = 5000,
    seed: int = 0,
) -> Outcomes:
    """The test of the true (α0, α1), reported as the term "rates"."""
    options = _robust_options(sample, 0.95, statistic, moments, nondifferential, 200, draws, seed)
    test = sample.once(
        ("gms_test", options),
        lambda: robust.gms_pvalue(
            sample.row(), sample.true("alpha0"), sample.true("alpha1"), options
        ),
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
        ("bonferroni", options), lambda: robust.bonferroni_interval(sample.row(), options)
    )
    return _interval(found.beta)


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
    gmm = higher_moments(sample, level=level)["beta"]
    wald = jnp.stack(wald_interval(gmm.estimate, gmm.std_error, level))
    return _interval(robust.hybrid(jnp.stack([wide.lower, wide.upper]), wald))


def conditional(
    sample: SharedSample,
    level: float,
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = 200,
) -> Outcomes:
    options = _robust_options(sample, level, "invariant", moments, nondifferential, grid)
    return _interval(robust.conditional_interval(sample.row(), options).beta)


def varying_rates_ci(
    sample: SharedSample,
    level: float,
    case: str = "endogenous",
    ends: bool = True,
) -> Outcomes:
    """Coverage is that of the set itself; `ends` adds its hull, which costs far more."""
    sample.need_three_values()
    limits.check_choice("case", case, SIGNED_CASES)
    limits.check_choice("ends", ends, (True, False))
    cells = sample.standardised().cells(max(DEGREE, degree(case)))
    found = Outcome(pvalue=varying_rates_s_test.pvalue(cells, _true_beta(sample), case))
    if ends:
        lower, upper = varying_rates_s_test.hull(cells, case, level)
        found = found._replace(lower=lower, upper=upper)
    return {"beta": sample.in_units(found)}


def late_ci(
    sample: SharedSample,
    level: float,
    rates: str = "equal",
    auxiliary_values: int = 2,
    ends: bool = True,
) -> Outcomes:
    """Coverage is that of the set itself; `ends` adds its hull, which costs far more."""
    limits.check_choice("ends", ends, (True, False))
    cells = late_cells(sample, rates, auxiliary_values)
    beta = _true_beta(sample)
    # The set keeps a value where its search fails, which must not hide a broken sample.
    accepts = late_set.accepts(cells, beta, rates=rates, level=level)
    found = Outcome(covers=jnp.where(jnp.isnan(beta), jnp.nan, accepts))
    if ends:
        lower, upper, _ = late_set.hull(cells, rates=rates, level=level)
        found = found._replace(lower=lower, upper=upper)
    return {"beta": sample.in_units(found)}


def _interval(ends: Array) -> Outcomes:
    return {"beta": Outcome(lower=ends[0], upper=ends[1])}


def _true_beta(sample: SharedSample) -> Array:
    """In the units of the standardised y."""
    return sample.true("beta") / sample.standardised().scale
