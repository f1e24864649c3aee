"""Sums of misclassification rates that differ across z within bounds (Haider and Stephens, 4.3).

`bounds[j, k]` is the least value of R_jk = (1 − ᾱ_j) / (1 − ᾱ_k). Its diagonal is not used.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.subvector import Model, confidence_curve, minimum_resampling
from mcjax.models.cells import CellMoments
from mcjax.models.varying_rates_search import (
    Evidence,
    gather,
    size_axis,
    take_up_from_covariances,
    take_up_from_means,
)
from mcjax.models.varying_rates_sign import SignedSet, joint_pvalue, signed_set, size_level


def ratio_inequalities(bounds: Array, true: Array, covariance: Array) -> Array:
    """Equations 16 and 17 for each ordered pair, multiplied out. They share `covariance`'s sign."""
    j, k = np.nonzero(~np.eye(len(true), dtype=bool))
    variance = true * (1 - true)
    return covariance[j] * variance[k] - bounds[j, k] * covariance[k] * variance[j]


def pvalue(
    cells: CellMoments, beta: Array, bounds: Array, normals: Array, case: str = "endogenous"
) -> Array:
    """The p-value of one β. `normals` is (2·n_z, draws)."""
    evidence = gather(cells, case)
    test = minimum_resampling(_model(evidence, bounds, cells.n), jnp.abs(beta), normals)
    return joint_pvalue(evidence.sign, beta, test.pvalue)


def confidence_set(
    cells: CellMoments,
    bounds: Array,
    normals: Array,
    case: str = "endogenous",
    level: float = 0.95,
    grid: int = 100,
) -> SignedSet:
    """Test `grid` values of |β| from 0 to ∞, and refine the ends. `normals` is (2·n_z, draws)."""
    evidence = gather(cells, case)
    model = _model(evidence, bounds, cells.n)
    slack = jnp.where(np.eye(cells.n_z, dtype=bool), 0, jnp.abs(1 - bounds)).max()
    axis = size_axis(evidence, slack)
    along_axis = model._replace(
        moments=lambda x, nuisance: model.moments(axis.size(x), nuisance),
        starts=lambda x: model.starts(axis.size(x)),
    )
    found, pvalues = confidence_curve(along_axis, normals, size_level(level), 0, axis.scale, grid)
    return signed_set(found._replace(beta=axis.size(found.beta)), pvalues, evidence.sign, level)


def _model(evidence: Evidence, bounds: Array, n: Array) -> Model:
    """In |β|. The nuisance parameters are the sign of Cov(y, T | z), E[y], and p*."""
    n_z, (mean, covariance) = len(evidence.shares), evidence.observed[:2]
    root = jnp.linalg.cholesky(evidence.covariance)
    # The moments are linear in the summary, so applied to its root they give their own loadings.
    columns = jnp.column_stack([covariance, root[n_z:]])

    def moments(size: Array, nuisance: Array) -> tuple[Array, Array]:
        sign, level, true = jnp.sign(nuisance[0]), nuisance[1], nuisance[2:]
        shift = true - jnp.sum(evidence.shares * true)
        equalities = mean - level - evidence.capped(size) * shift  # equation 2
        both = sign * jax.vmap(ratio_inequalities, (None, None, 1), 1)(bounds, true, columns)
        return jnp.append(equalities, both[:, 0]), jnp.vstack([root[:n_z], both[:, 1:]])

    def starts(size: Array) -> Array:
        def best(sign: float, guesses: Array) -> Array:
            points = jnp.pad(guesses, ((0, 0), (2, 0))).at[:, 0].set(sign)
            means, loadings = jax.vmap(moments, (None, 0))(size, points)
            shortfalls = means.at[:, n_z:].min(0)
            return points[jnp.nanargmin(jnp.sum(shortfalls**2 / jnp.sum(loadings**2, 2), 1))]

        families = (
            take_up_from_means(evidence, evidence.capped(size)),
            take_up_from_covariances(evidence),
        )
        signs = np.array([1, -1], mean.dtype)
        return jnp.vstack([jax.vmap(best, (0, None))(signs, guesses) for guesses in families])

    lower, upper = evidence.take_up_box()
    free = jnp.full(2, jnp.inf, mean.dtype)
    return Model(moments, n_z, starts, jnp.append(-free, lower), jnp.append(free, upper), n)
