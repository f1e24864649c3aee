"""The sets of Haider and Stephens and of Yanagi, whose coverage costs less than their ends."""

from typing import Any

import jax.numpy as jnp

from mcjax import limits
from mcjax.engine.arrays import Array
from mcjax.methods.late import confidence_set as late_set
from mcjax.methods.varying_rates import sets as varying_rates_sets
from mcjax.methods.varying_rates.checks import bound_matrix
from mcjax.methods.varying_rates.model import degree
from mcjax.methods.varying_rates.s_test import LEAST_GRID
from mcjax.methods.varying_rates.sign import SIGNED_CASES
from mcjax.simulation.outcome import Outcome, Outcomes
from mcjax.simulation.point_estimators import DEGREE, late_cells
from mcjax.simulation.sample import SharedSample


def varying_rates_ci(
    sample: SharedSample,
    level: float,
    case: str = "endogenous",
    ratio_bounds: Any = None,
    grid: int | None = None,
    draws: int = varying_rates_sets.DRAWS,
    seed: int = 0,
    ends: bool = True,
) -> Outcomes:
    """Coverage is that of the set itself; `ends` adds its hull, which costs far more."""
    sample.need_three_values()
    limits.check_choice("case", case, SIGNED_CASES)
    limits.check_choice("ends", ends, (True, False))
    test: dict[str, Any] = {
        "case": case,
        "bounds": None if ratio_bounds is None else bound_matrix(ratio_bounds, range(sample.n_z)),
        "draws": limits.check_count("draws", draws, 100, limits.MAX_DRAWS),
        "seed": limits.check_seed(seed),
    }
    if grid is None:  # stored studies of the S test have the least
        grid = LEAST_GRID if ratio_bounds is None else varying_rates_sets.GRID
    limits.check_count("grid", grid, LEAST_GRID, limits.MAX_GRID)
    cells = sample.standardised().cells(max(DEGREE, degree(case)))
    found = Outcome(pvalue=varying_rates_sets.pvalue(cells, _true_beta(sample), **test))
    if ends:
        signed = varying_rates_sets.confidence_set(cells, level=level, grid=grid, **test)
        lower, upper = signed.inversion.hull()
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


def _true_beta(sample: SharedSample) -> Array:
    """In the units of the standardised y."""
    return sample.true("beta") / sample.standardised().scale
