"""An exogenous treatment (Frazis and Loewenstein 2003; Mahajan 2006)."""

from typing import NamedTuple

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.deferred import jnp
from mcjax.engine.fit import Fit
from mcjax.methods.point.fixed_rates import (
    Params,
    fit_instrumented,
    from_roots,
    iv_slope,
    structural,
)
from mcjax.summaries.cells import CellMoments, Row


class _Reduced(NamedTuple):
    theta1: Array
    shape: Array
    kappa: Array


def shape(alpha0: Array, alpha1: Array) -> Array:
    """(A, P) such that η = θ1·A and ρ = −θ1·P."""
    return namespace(alpha0, alpha1).stack([1 + alpha0 - alpha1, alpha0 * (1 - alpha1)])


def from_shape(theta1: Array, shape: Array) -> Params:
    """The inverse of `shape`: β = sign(θ1)·√(η² + 4·θ1·ρ)."""
    a, p = shape
    return from_roots(theta1, a, a**2 - 4 * p)


def residuals(theta1: Array, shape: PyTree, kappa: Array, row: Row) -> Array:
    """y − κ − θ1·T and (y − κ)·T − ρ − η·T, whose means are zero at every value of z."""
    y, t = row.y - kappa[0], row.t
    eta, rho = theta1 * shape[0], -theta1 * shape[1]
    return namespace(theta1, shape, kappa, row).stack([y - theta1 * t, y * t - rho - eta * t])


def estimate(cells: CellMoments) -> Fit:
    """(β, α0, α1) for an exogenous treatment (Frazis and Loewenstein 2003; Mahajan 2006).

    With a binary instrument this is a closed form, and otherwise two-step GMM.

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
    DataError
        If the degree of `cells` is too low.
    """
    rows, slope = cells.rows, iv_slope(cells)
    theta1 = slope(rows.y)
    kappa = cells.mean(rows.y - theta1 * rows.t)[None]
    a = slope(residuals(theta1, (0, 0), kappa, rows)[1]) / theta1
    p = -cells.mean(residuals(theta1, (a, 0), kappa, rows)[1]) / theta1
    start = _Reduced(theta1, jnp.stack([a, p]), kappa)
    fit = fit_instrumented(
        lambda at, row: residuals(at.theta1, at.shape, at.kappa, row), start, cells
    )
    return structural(lambda reduced: from_shape(reduced.theta1, reduced.shape), fit)


def overidentification(n_z: int) -> int:
    """The number of moments less the number of parameters."""
    return 2 * (n_z - 2)
