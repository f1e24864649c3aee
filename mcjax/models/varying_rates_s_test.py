"""The identification-robust S test of β where rates vary with the instrument, and its inversion.

The moments are linear in the sample's E[y | z] and Cov(y, T | z), so their continuously updated
covariance is the same at every parameter value. Given β and p*, the intercept γ and the
constant φ enter linearly and are projected out, which leaves a search over p* alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2

from mcjax.engine.arrays import Array
from mcjax.engine.gmm import whitener
from mcjax.engine.s_test import Problem, critical_value, invert, profile
from mcjax.models.cells import CellMoments
from mcjax.models.varying_rates_search import (
    Evidence,
    gather,
    size_axis,
    take_up_from_covariances,
    take_up_from_means,
)
from mcjax.models.varying_rates_sign import SignedSet, joint_pvalue, signed_set, size_level


def pvalue(cells: CellMoments, beta: Array, case: str = "endogenous") -> Array:
    """The p-value of one β. The set at a level holds those with a p-value of 1 − level or more."""
    evidence, size = gather(cells, case), jnp.abs(beta)
    statistic = profile(_problem(evidence), size).statistic
    size_pvalue = chi2.sf(statistic, _degrees_of_freedom(cells, evidence, size))
    return joint_pvalue(evidence.sign, beta, size_pvalue)


def hull(cells: CellMoments, case: str = "endogenous", level: float = 0.95) -> tuple[Array, Array]:
    """The ends of the confidence set's hull: (inf, −inf) if it is empty."""
    return confidence_set(cells, case, level, grid=9).inversion.hull()


def confidence_set(
    cells: CellMoments, case: str = "endogenous", level: float = 0.95, grid: int = 100
) -> SignedSet:
    """Test `grid` values of |β| from 0 to ∞, and refine the ends. Only `cells` may be traced."""
    evidence = gather(cells, case)
    problem, axis = _problem(evidence), size_axis(evidence)
    degrees = np.linspace(1, 2, 33) * (cells.n_z - 1)
    table = np.array([degrees, [critical_value(size_level(level), df) for df in degrees]])
    table = table.astype(evidence.shares.dtype)

    def inflation(size: Array) -> Array:
        """The critical value at this |β|, over the least one."""
        return jnp.interp(_degrees_of_freedom(cells, evidence, size), *table) / table[1, 0]

    def residuals(coordinate: Array, true: Array) -> Array:
        size = axis.size(coordinate)
        return problem.residuals(size, true) / jnp.sqrt(inflation(size))

    along_axis = problem._replace(
        residuals=residuals, starts=lambda x: problem.starts(axis.size(x))
    )
    found = invert(along_axis, table[1, 0], jnp.zeros_like(axis.scale), axis.scale, grid=grid | 1)
    sizes = axis.size(found.beta)
    found = found._replace(beta=sizes, statistic=found.statistic * inflation(sizes))
    pvalues = chi2.sf(found.statistic, _degrees_of_freedom(cells, evidence, sizes))
    return signed_set(found, pvalues, evidence.sign, level)


def _degrees_of_freedom(cells: CellMoments, evidence: Evidence, size: Array) -> Array:
    """From 2·(n_z − 1) at β = 0, where p* is not identified, down to n_z − 1 where it is.

    No degree of freedom is claimed for γ there, which a weak instrument leaves unidentified.
    """
    y = cells.rows.y
    spread = jnp.sqrt(cells.mean((y - cells.mean(y)) ** 2))
    unidentified = jnp.exp(-(size**2) / (spread * evidence.mean_error * jnp.log(cells.n)))
    return (cells.n_z - 1) * (1 + unidentified.astype(y.dtype))


def _problem(evidence: Evidence) -> Problem:
    """The statistic as a function of |β| and p*."""
    n_z = len(evidence.shares)
    weight = whitener(evidence.covariance)
    intercept = weight[:, :n_z].sum(axis=1)
    weight -= jnp.outer(intercept, intercept @ weight) / (intercept @ intercept)
    observed = weight @ jnp.concatenate(evidence.observed[:2])

    def residuals(size: Array, true: Array) -> Array:
        """Equations 2 and 8 at the best γ and φ."""
        misfit = observed - evidence.capped(size) * jnp.sum(weight[:, :n_z] * true, axis=1)
        per_phi = jnp.sum(weight[:, n_z:] * (true * (1 - true)), axis=1)
        return misfit - per_phi * jnp.sum(per_phi * misfit) / jnp.sum(per_phi**2)

    def starts(size: Array) -> Array:
        def best(guesses: Array) -> Array:
            costs = jnp.sum(jax.vmap(residuals, (None, 0))(size, guesses) ** 2, axis=1)
            return guesses[jnp.nanargmin(costs)]

        from_means = take_up_from_means(evidence, evidence.capped(size))
        return jnp.stack([best(from_means), best(take_up_from_covariances(evidence))])

    return Problem(residuals, starts, *evidence.take_up_box())
