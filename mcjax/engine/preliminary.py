"""Ξ = [I, −M·H⁻¹]: how a preliminary estimator's noise enters other moments."""

from functools import partial
from typing import NamedTuple

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Flag, PyTree
from mcjax.engine.deferred import jax, jnp, ravel_pytree
from mcjax.engine.guards import nan_unless
from mcjax.engine.observations import MomentFunction, Observations, checked_values, require_vectors
from mcjax.errors import DataError


class Corrected(NamedTuple):
    """Moments that carry the noise of a preliminary estimator.

    Attributes
    ----------
    xi : array
        Ξ, to be applied to the moments stacked on the preliminary moments.
    values : array
        The corrected moments at each row. Use these for the mean and the covariance.
    """

    xi: Array
    values: Array


@documented
def correct_for_preliminary(
    moments: MomentFunction, preliminary: MomentFunction, gamma: PyTree, data: Observations
) -> Corrected:
    """Add a first step's noise to other moments (DiTraglia and García-Jimeno 2017, Lemma 3.1).

    Ξ = [I, −M·H⁻¹], where M and H are the Jacobians in `gamma` of the means of `moments` and of
    `preliminary`. So both must be continuous in `gamma`: kinks are fine, but steps, as in a
    quantile's own moment, are not.

    Parameters
    ----------
    moments, preliminary : callable
        Functions of `(gamma, row)` that return vectors. `preliminary` has as many entries as
        `gamma`; an over-identified first step enters through its first-order conditions.
    gamma : pytree
        The preliminary estimate, at which `preliminary` has mean zero.
    {engine}

    Returns
    -------
    Corrected
        `xi`, and the corrected `values` at each row.

    {engine_errors}

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import Rows, correct_for_preliminary
    >>> rows = Rows(np.array([1.0, 1.0, 3.0, 3.0]))
    >>> cube, centre = (lambda mean, y: (y - mean) ** 3), (lambda mean, y: y - mean)
    >>> xi = jax.jit(lambda at: correct_for_preliminary(cube, centre, at, rows).xi)
    >>> print(xi(np.array([2.0])))
    [[ 1. -3.]]
    """
    flat, unravel = ravel_pytree(gamma)

    def stacked(point: Array) -> tuple[Array, tuple[Array, Flag]]:
        m, m_valid = checked_values(data, partial(moments, unravel(point)))
        h, h_valid = checked_values(data, partial(preliminary, unravel(point)))
        require_vectors("moments", m)
        require_vectors("preliminary", h)
        if h.shape[1] != flat.size:
            raise DataError(
                f"The preliminary estimator has {h.shape[1]} moments for {flat.size} parameters. "
                "It needs one for each."
            )
        values = jnp.concatenate([m, h], axis=1)
        return data.mean(values), (values, m_valid & h_valid)

    jacobian, (values, valid) = jax.jacfwd(stacked, has_aux=True)(flat)
    m, h = jacobian[: -flat.size], jacobian[-flat.size :]
    xi = jnp.concatenate([jnp.eye(len(m), dtype=m.dtype), -jnp.linalg.solve(h.T, m.T).T], axis=1)
    return nan_unless(valid, Corrected(xi, values @ xi.T))
