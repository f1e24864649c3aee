"""GMM standard errors and the delta method, with Jacobians by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.deferred import jax, jnp, ravel_pytree
from mcjax.engine.observations import MomentFunction, Observations, evaluate
from mcjax.engine.status import Status


class Fit(NamedTuple):
    """An estimate. Matrices follow the order of `ravel_pytree(params)`."""

    params: PyTree
    covariance: Array
    influence: Array  # the influence function at each of the observations' rows
    j_statistic: Array  # meaningful under the efficient weight; 0 if exactly identified
    status: Array  # a `Status` code

    @property
    def std_errors(self) -> PyTree:
        return ravel_pytree(self.params)[1](jnp.sqrt(jnp.diagonal(self.covariance)))

    def flag(self, condition: Array, status: Status) -> "Fit":
        """Take on `status` where `condition` holds, unless the fit is already worse off."""
        return self._replace(status=jnp.maximum(self.status, jnp.where(condition, status, 0)))


def sandwich(
    moments: MomentFunction, params: PyTree, data: Observations, whitener: Array | None = None
) -> Fit:
    """Inference at `params`, a minimiser of |whitener · mean moments|² (default: the identity).

    A singular Jacobian gives `Status.SINGULAR` and a NaN covariance.
    """
    flat, unravel = ravel_pytree(params)

    def whitened(point: Array) -> tuple[Array, Array]:
        values = evaluate(moments, unravel(point), data)
        values = values if whitener is None else values @ whitener.T
        return data.mean(values), values

    jacobian, values = jax.jacfwd(whitened, has_aux=True)(flat)
    # Unit columns make the rank test blind to the parameters' units.
    lengths = jnp.linalg.norm(jacobian, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    q, r = jnp.linalg.qr(jacobian / lengths)
    singular = ~(jnp.abs(jnp.diagonal(r)).min() > jnp.finfo(flat.dtype).eps ** (2 / 3))
    inverse = jax.lax.linalg.triangular_solve(r, q.T, left_side=True) / lengths[:, None]
    influence = jnp.where(singular, jnp.nan, -values @ inverse.T)
    fit = Fit(
        params,
        data.covariance(influence),
        influence,
        jnp.sum(data.mean(values) ** 2),
        jnp.asarray(Status.OK),
    )
    return fit.flag(singular, Status.SINGULAR)


def delta_method(function: Callable[[PyTree], PyTree], fit: Fit) -> Fit:
    """The fit of `function(params)`."""
    flat, unravel = ravel_pytree(fit.params)
    jacobian = jax.jacfwd(lambda point: ravel_pytree(function(unravel(point)))[0])(flat)
    return fit._replace(
        params=function(fit.params),
        covariance=jacobian @ fit.covariance @ jacobian.T,
        influence=fit.influence @ jacobian.T,
    )
