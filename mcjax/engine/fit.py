"""GMM standard errors and the delta method, with Jacobians by autodiff."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Flag, Numeric, PyTree
from mcjax.engine.deferred import jax, jnp, ravel_pytree
from mcjax.engine.guards import nan_unless, require_shape
from mcjax.engine.observations import MomentFunction, Observations, checked_values, require_vectors
from mcjax.engine.status import Status
from mcjax.errors import DataError


class Fit(NamedTuple):
    """An estimate. Matrices follow the order of `ravel_pytree(params)`.

    Attributes
    ----------
    params, std_errors : pytree
        The estimates and their standard errors, in one structure.
    covariance : array
        The sampling covariance of the estimates.
    influence : array
        The influence function at each of the observations' rows.
    j_statistic : array
        Hansen's J under the efficient weight; 0 if exactly identified.
    status : array
        A `Status` code.
    """

    params: PyTree
    covariance: Array
    influence: Array
    j_statistic: Numeric
    status: Numeric

    @property
    def std_errors(self) -> PyTree:
        return ravel_pytree(self.params)[1](jnp.sqrt(jnp.diagonal(self.covariance)))

    def flag(self, condition: Flag, status: Status) -> "Fit":
        """Take on `status` where `condition` holds, unless the fit is already worse off."""
        return self._replace(status=jnp.maximum(self.status, jnp.where(condition, status, 0)))


@documented
def sandwich(
    moments: MomentFunction, params: PyTree, data: Observations, whitener: Array | None = None
) -> Fit:
    """The GMM covariance (Hansen 1982) of `params`, which minimise |whitener · mean moments|².

    Parameters
    ----------
    {engine}
    whitener : array, optional
        A root of the weight matrix, with a column for each moment. The default is the identity.

    Returns
    -------
    Fit
        A singular Jacobian gives `Status.SINGULAR` and a NaN covariance.

    {engine_errors}

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import Rows, sandwich
    >>> rows = Rows(np.array([1.0, 1.0, 3.0, 3.0]))
    >>> errors = jax.jit(lambda at: sandwich(lambda mean, y: y - mean, at, rows).std_errors)
    >>> print(errors(np.array([2.0])))
    [0.5]
    """
    flat, unravel = ravel_pytree(params)

    def whitened(point: Array) -> tuple[Array, tuple[Array, Flag]]:
        values, valid = checked_values(data, partial(moments, unravel(point)))
        require_vectors("moments", values)
        if whitener is not None:
            shape = (len(whitener), values.shape[1])
            require_shape("The whitener", whitener, shape, "a column for each moment")
            values = values @ whitener.T
        require_enough(values.shape[1], len(flat))
        return data.mean(values), (values, valid)

    jacobian, (values, valid) = jax.jacfwd(whitened, has_aux=True)(flat)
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
    fit = nan_unless(valid, fit).flag(singular, Status.SINGULAR)
    return fit.flag(jnp.logical_not(valid), Status.INVALID_INPUT)


def require_enough(moments: int, parameters: int) -> None:
    if moments < parameters:
        raise DataError(f"{moments} moments cannot identify {parameters} parameters.")


def delta_method(function: Callable[[PyTree], PyTree], fit: Fit) -> Fit:
    """The fit of `function(params)`, by the delta method.

    Parameters
    ----------
    function : callable
        A JAX function of `fit.params` that returns any pytree.
    fit : Fit
        The estimate to transform.

    Returns
    -------
    Fit
        It keeps the status and the J statistic of `fit`.

    Raises
    ------
    DataError
        If `fit.covariance` lacks a row and a column for each parameter.

    Examples
    --------
    >>> import numpy as np
    >>> from mcjax.engine import Fit, Status, delta_method
    >>> fit = Fit(np.array([3.0]), np.eye(1) / 4, np.zeros((2, 1)), 0.0, Status.OK)
    >>> print(delta_method(lambda x: x**2, fit).std_errors)
    [3.]
    """
    flat, unravel = ravel_pytree(fit.params)
    meaning = "a row and a column for each parameter"
    require_shape("The covariance", fit.covariance, (len(flat), len(flat)), meaning)
    jacobian = jax.jacfwd(lambda point: ravel_pytree(function(unravel(point)))[0])(flat)
    return fit._replace(
        params=function(fit.params),
        covariance=jacobian @ fit.covariance @ jacobian.T,
        influence=fit.influence @ jacobian.T,
    )
