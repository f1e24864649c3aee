"""Ξ = [I, −M·H⁻¹]: how a preliminary estimator's noise enters other moments."""

from typing import NamedTuple

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.deferred import jax, jnp, ravel_pytree
from mcjax.engine.observations import MomentFunction, Observations, evaluate


class Corrected(NamedTuple):
    xi: Array  # Ξ, to be applied to the moments stacked on the preliminary moments
    values: Array  # the corrected moments at each row: use these for the mean and the covariance


def correct_for_preliminary(
    moments: MomentFunction, preliminary: MomentFunction, gamma: PyTree, data: Observations
) -> Corrected:
    """DGJ17 Lemma 3.1 and eq. 30, for a `gamma` that sets the mean of `preliminary` to zero.

    Both functions take `(gamma, row)`, and `preliminary` has as many entries as `gamma`. An
    over-identified first step enters through its first-order conditions.
    """
    flat, unravel = ravel_pytree(gamma)

    def stacked(point: Array) -> tuple[Array, Array]:
        m, h = (evaluate(f, unravel(point), data) for f in (moments, preliminary))
        if h.shape[1] != flat.size:
            raise ValueError(
                f"The preliminary estimator has {h.shape[1]} moments for {flat.size} parameters. "
                "It needs one for each."
            )
        values = jnp.concatenate([m, h], axis=1)
        return data.mean(values), values

    jacobian, values = jax.jacfwd(stacked, has_aux=True)(flat)
    m, h = jacobian[: -flat.size], jacobian[-flat.size :]
    xi = jnp.concatenate([jnp.eye(len(m), dtype=m.dtype), -jnp.linalg.solve(h.T, m.T).T], axis=1)
    return Corrected(xi, values @ xi.T)
