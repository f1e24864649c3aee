"""The identification-robust S test of β where rates vary with the instrument, and its inversion.

The moments are linear in the sample's E[y | z] and Cov(y, T | z), so their continuously updated
covariance is the same at every parameter value. Given β and p*, the intercept γ and the
constant φ enter linearly and are projected out, which leaves a search over p* alone.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.s_test import Inversion, Problem, critical_value, invert, profile
from mcjax.methods.varying_rates.search import Axis, Evidence, gather, size_axis
from mcjax.methods.varying_rates.sign import (
    SignedSet,
    joint_pvalue,
    signed_set,
    size_level,
    special,
)
from mcjax.summaries.cells import CellMoments

LEAST_GRID = 21  # a coarser one can step over a second piece near the reduced form
_KNOTS = np.linspace(0, 1, 9)  # weaknesses at which critical values are computed, to be smoothed


def pvalue(cells: CellMoments, beta: Array, case: str = "endogenous") -> Array:
    """The p-value of one β. The set at a level holds those with a p-value of 1 − level or more."""
    (evidence, sign), size = gather(cells, case), jnp.abs(beta)
    statistic = profile(_problem(evidence, _weight(evidence)), size).statistic
    return joint_pvalue(sign, beta, _size_pvalue(evidence, size, statistic))


def hull(cells: CellMoments, case: str = "endogenous", level: float = 0.95) -> tuple[Array, Array]:
    """The ends of the confidence set's hull: (inf, −inf) if it is empty."""
    return confidence_set(cells, case, level, grid=LEAST_GRID).inversion.hull()


def invert_sizes(
    evidence: Evidence, weight: Array, axis: Axis, critical: Array, *, grid: int
) -> Inversion:
    """The test along `axis`, with S deflated: the one step of `confidence_set` that needs JAX."""
    problem = _problem(evidence, weight)

    def residuals(coordinate: Array, true: Array) -> Array:
        size = axis.size(coordinate)
        return problem.residuals(size, true) / jnp.sqrt(_inflation(evidence, size, critical))

    along_axis = problem._replace(
        residuals=residuals, starts=lambda x: problem.starts(axis.size(x))
    )
    return invert(along_axis, critical[-1], jnp.zeros_like(axis.scale), axis.scale, grid=grid | 1)


def confidence_set(
    cells: CellMoments,
    case: str = "endogenous",
    level: float = 0.95,
    grid: int = 100,
    invert: Callable[..., Inversion] = invert_sizes,
) -> SignedSet:
    """Test `grid` values of |β| from 0 to ∞, and refine the ends. Only `cells` may be traced."""
    evidence, sign = gather(cells, case)
    axis = size_axis(evidence)
    exact = [critical_value(size_level(level), df) for df in _degrees(evidence, _KNOTS)]
    critical = np.polyfit(_KNOTS, exact, 4).astype(evidence.mean.dtype)
    found = invert(evidence, _weight(evidence), axis, critical, grid=grid)
    sizes = axis.size(found.beta)
    statistics = found.statistic * _inflation(evidence, sizes, critical)
    pvalues = _size_pvalue(evidence, sizes, statistics)
    return signed_set(found._replace(beta=sizes, statistic=statistics), pvalues, sign, level)


def _weakness(evidence: Evidence, size: Array) -> Array:
    """1 at β = 0, where p* is not identified, and 0 where it is well identified."""
    return namespace(evidence, size).exp(-(size**2) / evidence.blur)


def _degrees(evidence: Evidence, weakness: Array) -> Array:
    """Of 2·n_z moments, γ and φ always take two; p* and φ take n_z + 1 where β is not small."""
    return (len(evidence.mean) - 1) * (1 + weakness)


def _size_pvalue(evidence: Evidence, size: Array, statistic: Array) -> Array:
    degrees = _degrees(evidence, _weakness(evidence, size))
    return special(degrees, statistic).gammaincc(degrees / 2, statistic / 2)


def _inflation(evidence: Evidence, size: Array, critical: Array) -> Array:
    """The critical value at |β| over its least. `critical` is a polynomial in the weakness."""
    weakness, value = _weakness(evidence, size), 0
    for coefficient in critical:
        value = value * weakness + coefficient
    return value / critical[-1]


def _weight(evidence: Evidence) -> Array:
    """The whitener of the summary, with γ projected out."""
    xp = namespace(evidence)
    weight = xp.linalg.inv(evidence.root)
    intercept = weight[:, : len(evidence.mean)].sum(axis=1)
    return weight - xp.outer(intercept, intercept @ weight) / (intercept @ intercept)


def _problem(evidence: Evidence, weight: Array) -> Problem:
    """The statistic as a function of |β| and p*."""
    n_z = len(evidence.mean)
    observed = weight @ jnp.concatenate([evidence.mean, evidence.covariance])

    def residuals(size: Array, true: Array) -> Array:
        """Equations 2 and 8 at the best γ and φ."""
        misfit = observed - evidence.capped(size) * jnp.sum(weight[:, :n_z] * true, axis=1)
        per_phi = jnp.sum(weight[:, n_z:] * (true * (1 - true)), axis=1)
        return misfit - per_phi * jnp.sum(per_phi * misfit) / jnp.sum(per_phi**2)

    def starts(size: Array) -> Array:
        return evidence.starts(size, lambda true: jnp.sum(residuals(size, true) ** 2))

    return Problem(residuals, starts, *evidence.take_up_box())
