"""What the models share whose misclassification rates do not vary with the instrument.

They are solved for θ1 = β/s, A = 1 + α0 − α1 and s², where s = 1 − α0 − α1. In those terms the
equations always have a root, and the model has a solution exactly where s² > 0.
"""

from collections.abc import Callable
from typing import NamedTuple

from mcjax.engine.arrays import Array, PyTree, indicators
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.fit import Fit, delta_method, sandwich
from mcjax.engine.gmm import fit_gmm, j_statistic, whitener
from mcjax.engine.observations import at_rows
from mcjax.engine.status import Status
from mcjax.summaries.cells import CellMoments, Row


class Params(NamedTuple):
    beta: Array
    alpha0: Array  # P(T = 1 | T* = 0)
    alpha1: Array  # P(T = 0 | T* = 1)


def iv_slope(cells: CellMoments) -> Callable[[Array], Array]:
    """The map from a variable, given at `cells.rows`, to its 2SLS coefficient on T."""
    shares = cells.powers[..., 0].sum(axis=1)  # by (z, T)
    take_up = shares[:, 1] / shares.sum(axis=1) - shares[:, 1].sum()
    instrument = jnp.asarray(take_up)[cells.rows.z]
    first_stage = cells.mean(instrument * cells.rows.t)
    return lambda values: cells.mean(instrument * values) / first_stage


def fit_instrumented(
    residuals: Callable[[PyTree, Row], Array], start: PyTree, cells: CellMoments, degree: int = 1
) -> Fit:
    """The fit of E[residuals | z] = 0, for residuals of `degree` in y, from a closed-form `start`.

    That is the root if the system is exactly identified, and else the first of two GMM steps. The
    second is weighted by the moments' covariance across rows, which treats an integer weight as so
    many rows. Cells of less than twice the degree lack it, and give their sampling covariance.
    """

    def moments(params: PyTree, row: Row) -> Array:
        return jnp.outer(residuals(params, row), jnp.asarray(indicators(row.z, cells.n_z))).ravel()

    values = at_rows(moments, start, cells)
    if values.shape[1] == sum(jnp.size(leaf) for leaf in jax.tree.leaves(start)):
        return sandwich(moments, start, cells)
    covariance = sampling = _floored(cells.covariance(values))
    if cells.degree >= 2 * degree:
        values = values - cells.mean(values)
        covariance = _floored(cells.mean(values[:, :, None] * values[:, None, :]))
    weight = whitener(covariance)
    fit = fit_gmm(moments, start, cells, weighting="one_step", first_whitener=weight)
    return fit._replace(j_statistic=j_statistic(moments, fit.params, cells, weight, sampling))


def _floored(covariance: Array) -> Array:
    """An empty (T, z) cell leaves a moment without noise, which should bind, not break the fit."""
    variances, eps = jnp.diagonal(covariance), jnp.finfo(covariance.dtype).eps
    noiseless = variances <= eps * variances.max()
    return covariance + jnp.diag(noiseless * eps**0.5 * variances.max())


def from_roots(theta1: Array, a: Array, s_squared: Array) -> Params:
    """α0 and 1 − α1 have the sum A and the difference s (DGJ18, proof of Theorem 2.3)."""
    s = jnp.sqrt(s_squared)
    return Params(theta1 * s, (a - s) / 2, 1 - (a + s) / 2)


def structural(to_params: Callable[[PyTree], Params], fit: Fit) -> Fit:
    """The fit of (β, α0, α1). Out of range it keeps its covariance."""
    solved = fit.status <= Status.BOUNDARY
    fit = delta_method(to_params, fit)
    _, alpha0, alpha1 = fit.params
    rounding = jnp.finfo(fit.covariance.dtype).eps ** 0.5
    outside = (jnp.minimum(alpha0, alpha1) < -rounding) | (alpha0 + alpha1 >= 1)
    fit = fit.flag(outside, Status.OUT_OF_RANGE)
    return fit.flag(solved & ~jnp.isfinite(fit.covariance).all(), Status.NO_SOLUTION)
