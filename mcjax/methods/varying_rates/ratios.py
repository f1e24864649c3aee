"""Sums of misclassification rates that differ across z within bounds (Haider and Stephens, 4.3).

`bounds[j, k]` is the least value of R_jk = (1 − ᾱ_j) / (1 − ᾱ_k). Its diagonal is not used.
"""

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.s_test import Inversion
from mcjax.engine.subvector import Model, confidence_curve, minimum_resampling
from mcjax.methods.varying_rates.search import Axis, Points, gather, magnitude_axis
from mcjax.methods.varying_rates.sign import SignedSet, joint_pvalue, magnitude_level, signed_set
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments


def ratio_inequalities(bounds: Array, true: Array, covariance: Array) -> Array:
    """Equations 16 and 17 for each ordered pair, multiplied out. They share `covariance`'s sign."""
    j, k = np.nonzero(~np.eye(len(true), dtype=bool))
    variance = true * (1 - true)
    return covariance[j] * variance[k] - bounds[j, k] * covariance[k] * variance[j]


def pvalue(
    cells: CellMoments, beta: Array, bounds: Array, normals: Array, case: str = "endogenous"
) -> Array:
    """The p-value of one β under bounds on the ratios (Bugni, Canay and Shi 2017).

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 2.
    beta : float
        The value to test, in the units of that y.
    bounds : array
        Entry (j, k) is the least value of (1 − α0j − α1j) / (1 − α0k − α1k).
    normals : array
        Standard normals of shape (2·n_z, draws).
    case : {"endogenous", "exogenous"}
        The assumption that signs β.

    Returns
    -------
    array
        The p-value.

    Raises
    ------
    ValueError
        If `case` is not known, z has fewer than three values, or the degree is too low.
    """
    points, sign = gather(cells, case)
    test = minimum_resampling(_model(points, bounds), jnp.abs(beta), normals)
    return joint_pvalue(sign, beta, test.pvalue)


def invert_magnitudes(
    points: Points, axis: Axis, bounds: Array, normals: Array, level: Numeric, *, grid: int
) -> tuple[Inversion, Array]:
    """The test along `axis`: the one step of `confidence_set` that needs JAX."""
    model = _model(points, bounds)
    along_axis = model._replace(
        moments=lambda x, nuisance: model.moments(axis.magnitude(x), nuisance),
        starts=lambda x: model.starts(axis.magnitude(x)),
    )
    return confidence_curve(along_axis, normals, level, 0, axis.scale, grid)


_compiled_search = compiled(invert_magnitudes)


def confidence_set(
    cells: CellMoments,
    bounds: Array,
    normals: Array,
    case: str = "endogenous",
    level: float = 0.95,
    grid: int = 100,
    on_host: bool = False,
) -> SignedSet:
    """Test `grid` values of |β| from 0 to ∞, and refine the ends. `normals` is (2·n_z, draws)."""
    points, sign = gather(cells, case)
    slack = namespace(bounds).where(np.eye(cells.n_z, dtype=bool), 0, abs(1 - bounds)).max()
    axis = magnitude_axis(points, slack)
    search = _compiled_search if on_host else invert_magnitudes
    found, pvalues = search(points, axis, bounds, normals, magnitude_level(level), grid=grid)
    return signed_set(found._replace(beta=axis.magnitude(found.beta)), pvalues, sign, level)


def _model(points: Points, bounds: Array) -> Model:
    """In |β|. The nuisance parameters are the sign of Cov(y, T | z), E[y], and p*."""
    n_z, mean, root = len(points.shares), points.mean, points.root
    # The moments are linear in the summary, so applied to its root they give their own loadings.
    columns = jnp.column_stack([points.covariance, root[n_z:]])

    def moments(magnitude: Array, nuisance: Array) -> tuple[Array, Array]:
        sign, level, true = jnp.sign(nuisance[0]), nuisance[1], nuisance[2:]
        shift = true - jnp.sum(points.shares * true)
        equalities = mean - level - points.capped(magnitude) * shift  # equation 2
        both = sign * jax.vmap(ratio_inequalities, (None, None, 1), 1)(bounds, true, columns)
        return jnp.append(equalities, both[:, 0]), jnp.vstack([root[:n_z], both[:, 1:]])

    def starts(magnitude: Array) -> Array:
        def cost(point: Array) -> Array:
            means, loadings = moments(magnitude, point)
            return jnp.sum(jnp.asarray(means).at[n_z:].min(0) ** 2 / jnp.sum(loadings**2, axis=1))

        def signed(sign: Array) -> Array:
            def complete(true: Array) -> Array:
                return jnp.concatenate([sign[None], 0 * sign[None], true])

            return jax.vmap(complete)(points.starts(magnitude, lambda true: cost(complete(true))))

        return jnp.concatenate(jax.vmap(signed)(jnp.array([1, -1], mean.dtype)))

    (lower, upper), free = points.take_up_box(), np.full(2, np.inf, mean.dtype)
    return Model(moments, n_z, starts, np.append(-free, lower), np.append(free, upper), points.n)
