"""The test of the true rates, and the robust intervals of DiTraglia and García-Jimeno's tables.

These differ from `robust_ci` as stored studies need them to: the grid is never refined, a binary
outcome keeps the higher moments, and statistic="paper" makes θ1's interval homoskedastic.
"""

from dataclasses import replace

import jax.numpy as jnp

from mcjax import pure
from mcjax.engine.arrays import Array, present
from mcjax.errors import DataError
from mcjax.methods.rate_limits import rate_limits
from mcjax.methods.robust import intervals, on_arrays
from mcjax.methods.robust.options import (
    DEFAULT_GRID,
    Options,
    one_null,
    options_of_interval,
    options_of_test,
)
from mcjax.simulation.draw import Draw
from mcjax.simulation.outcome import Outcome, Outcomes, wald_interval
from mcjax.simulation.point_estimators import higher_moments
from mcjax.simulation.sample import SharedSample


def gms_test(
    sample: SharedSample,
    alpha0: float | None = None,
    alpha1: float | None = None,
    statistic: str = "invariant",
    moments: str | None = None,
    nondifferential: bool = True,
    draws: int = 5000,
    seed: int = 0,
) -> Outcomes:
    """The test of (α0, α1), by default the true ones, reported as the term "rates"."""
    one_null(0.0 if alpha0 is None else alpha0, 0.0 if alpha1 is None else alpha1)
    given = {"alpha0": alpha0, "alpha1": alpha1}
    null = {k: sample.true(k) if x is None else jnp.asarray(x, float) for k, x in given.items()}
    if isinstance(sample.raw, Draw):
        choices = {"statistic": statistic, "moments": moments, "nondifferential": nondifferential}
        test = sample.apply(pure.gms_test, **null, **choices, draws=draws, seed=seed)
    else:  # stored studies hold p-values even for the Rows that the function refuses
        options = options_of_test(moments, statistic, nondifferential, draws, seed)
        test = sample.once(
            ("gms_test", options, alpha0, alpha1),
            lambda: on_arrays.rates_pvalue(_reduced(sample, options), *null.values()),
        )
    return {"rates": Outcome(pvalue=test.pvalue)}


def bonferroni(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    restriction: str | None = None,
) -> Outcomes:
    test = options_of_test(moments, statistic, nondifferential, draws, seed)
    return _interval(_ends(sample, "bonferroni", test, level, grid, restriction))


def hybrid(
    sample: SharedSample,
    level: float,
    statistic: str = "invariant",
    nondifferential: bool = True,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    restriction: str | None = None,
) -> Outcomes:
    test = options_of_test("higher", statistic, nondifferential, draws, seed)
    wide = _ends(sample, "bonferroni", test, level, grid, restriction)
    gmm = higher_moments(sample, level=level)["beta"]
    wald = jnp.stack(wald_interval(present(gmm.estimate), present(gmm.std_error), level))
    return _interval(intervals.hybrid(wide, wald))


def conditional(
    sample: SharedSample,
    level: float,
    moments: str = "higher",
    nondifferential: bool = True,
    grid: int = DEFAULT_GRID,
    restriction: str | None = None,
) -> Outcomes:
    test = options_of_test(moments, "invariant", nondifferential, 5000, 0)
    return _interval(_ends(sample, "conditional", test, level, grid, restriction))


def _ends(
    sample: SharedSample,
    method: str,
    test: Options,
    level: float,
    grid: int,
    restriction: str | None,
) -> Array:
    if given := sample.sampling():
        raise DataError(
            f"This is the interval of the published tables, which takes no {next(iter(given))}. "
            "Use robust_ci."
        )
    known = rate_limits(restriction, None, None)
    options = options_of_interval(test, method, known, test.moments.printed, level, grid, ())
    options = replace(options, refine=False)
    found = sample.once(
        (method, options), lambda: on_arrays.confidence_sets(_reduced(sample, options), method)
    )
    return jnp.stack([found.lower, found.upper])


def _reduced(sample: SharedSample, options: Options) -> on_arrays.Reduced:
    return on_arrays.reduced(sample.standardised(), replace(options, n_z=sample.n_z))


def _interval(ends: Array) -> Outcomes:
    return {"beta": Outcome(lower=ends[0], upper=ends[1])}
