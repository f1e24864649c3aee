"""An exogenous treatment, and a variable z that shifts take-up but not the effect (Lewbel 2007).

Unlike an instrument, z may move the outcome directly. It needs three values or more.
"""

from typing import NamedTuple

import jax.numpy as jnp

from mcjax.engine.arrays import Array, indicators
from mcjax.engine.fit import Fit
from mcjax.methods.point.exogenous import from_shape
from mcjax.methods.point.fixed_rates import fit_instrumented, structural
from mcjax.summaries.cells import CellMoments, Row


class Reduced(NamedTuple):
    theta1: Array
    shape: Array  # (A, P), as in `exogenous.shape`
    take_up: Array  # P(T = 1 | z), by z
    means: Array  # E[y | z], by z


def residuals(reduced: Reduced, row: Row) -> Array:
    """Cov(y, T | z) = θ1·(p − α0)·(1 − α1 − p) = θ1·(A·p − P − p²), with p = P(T = 1 | z).

    This is E[y | T=1, z] − E[y | T=0, z] = θ1·(1 − B0/p − B1/(1 − p)), times p·(1 − p).
    """
    theta1, (a, product), p = reduced.theta1, reduced.shape, reduced.take_up[row.z]
    t, y = row.t - p, row.y - reduced.means[row.z]
    return jnp.stack([t, y, y * t - theta1 * (a * p - product - p**2)])


def estimate(cells: CellMoments) -> Fit:
    """(β, α0, α1) for an exogenous treatment, by Lewbel (2007).

    With three instrument values this is a closed form, and with more two-step GMM.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 1. Two give GMM its usual weight.

    Returns
    -------
    Fit
        Its `params` are (beta, alpha0, alpha1), with beta in the units of the y in `cells`.

    Raises
    ------
    ValueError
        If the instrument has fewer than three values.
    """
    if cells.n_z < 3:
        raise ValueError("Lewbel's estimator needs three values of z or more.")
    rows = cells.rows
    groups = indicators(rows.z, cells.n_z).astype(rows.y.dtype)
    shares = cells.mean(groups)
    p, means, products = (
        jnp.asarray(cells.mean(groups * x[:, None]) / shares)
        for x in (rows.t, rows.y, rows.y * rows.t)
    )
    # The covariance is a quadratic in p. Centring p keeps the regression well conditioned.
    middle = shares @ p
    root = jnp.sqrt(shares)
    q, r = jnp.linalg.qr(root[:, None] * jnp.vander(p - middle, 3))
    square, linear, constant = jnp.linalg.solve(r, q.T @ (root * (products - means * p)))
    a = 2 * middle - linear / square
    shape = jnp.stack([a, constant / square + middle * (a - middle)])
    fit = fit_instrumented(residuals, Reduced(-square, shape, p, means), cells)
    return structural(lambda reduced: from_shape(reduced.theta1, reduced.shape), fit)


def overidentification(n_z: int) -> int:
    """The number of moments less the number of parameters."""
    return n_z - 3
