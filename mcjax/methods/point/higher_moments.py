"""An endogenous treatment, identified by the second and third moments of the outcome.

Equation numbers are those of DiTraglia and García-Jimeno (2018).
"""

from typing import NamedTuple

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.deferred import jnp
from mcjax.engine.fit import Fit, delta_method
from mcjax.engine.status import Status
from mcjax.methods.point.fixed_rates import (
    Params,
    fit_instrumented,
    from_roots,
    iv_slope,
    structural,
)
from mcjax.summaries.cells import CellMoments, Row

RESTRICTIONS = (None, "alpha0=0", "alpha1=0", "symmetric")


class _Reduced(NamedTuple):
    theta1: Array
    free: Array  # the entries of `shape` that are estimated
    kappa: Array


def shape(alpha0: Array, alpha1: Array) -> Array:
    """(A, B) such that θ2 = θ1²·A and θ3 = θ1³·B (equations 5 and 6)."""
    s = 1 - alpha0 - alpha1
    return namespace(alpha0, alpha1).stack([1 + alpha0 - alpha1, s**2 + 6 * alpha0 * (1 - alpha1)])


def residuals(theta1: Array, shape: PyTree, kappa: PyTree, row: Row) -> Array:
    """Ψ(θ)·w − κ, whose mean is zero at every value of z (equations 7 and 8)."""
    y, t = row.y, row.t
    theta2, theta3 = theta1**2 * shape[0], theta1**3 * shape[1]
    return namespace(theta1, shape, kappa, row).stack(
        [
            y - theta1 * t - kappa[0],
            y**2 - 2 * theta1 * y * t + theta2 * t - kappa[1],
            y**3 - 3 * theta1 * y**2 * t + 3 * theta2 * y * t - theta3 * t - kappa[2],
        ]
    )


def is_binary(y: Array) -> Array:
    """The mean of such an outcome fixes its higher moments, so the equalities cannot hold."""
    return ((y == y.min()) | (y == y.max())).all()


def estimate(cells: CellMoments, restriction: str | None = None) -> Fit:
    """(β, α0, α1) by Theorem 2.3 of DiTraglia and García-Jimeno (2018).

    With a binary instrument this is a closed form, unless the rates are "symmetric". Otherwise it
    is two-step GMM, with a J statistic on `overidentification` degrees of freedom.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 3. Six give GMM its usual weight.
    restriction : {"alpha0=0", "alpha1=0", "symmetric"}, optional
        What is known of the rates. If one is zero, second moments suffice.

    Returns
    -------
    Fit
        Its `params` are (beta, alpha0, alpha1), with beta in the units of the y in `cells`.

    Raises
    ------
    ValueError
        If `restriction` is not known, or the degree of `cells` is too low.
    """
    if restriction not in RESTRICTIONS:
        raise ValueError(f"restriction={restriction!r} is not one of {RESTRICTIONS}.")

    def to_params(reduced: _Reduced) -> Params:
        theta1, (a, b) = reduced.theta1, _completed(reduced.free, restriction)
        if restriction == "alpha0=0":
            return Params(theta1 * a, jnp.zeros_like(a), 1 - a)
        if restriction == "alpha1=0":
            return Params(theta1 * (2 - a), a - 1, jnp.zeros_like(a))
        return from_roots(theta1, a, 3 * a**2 - 2 * b)

    return structural(to_params, _fit_reduced(cells, restriction))


def rate_difference(cells: CellMoments) -> Fit:
    """α1 − α0, from second moments alone (Corollary 2.3)."""
    fit = delta_method(lambda reduced: 1 - reduced.free[0], _fit_reduced(cells, "alpha0=0"))
    return fit.flag(jnp.abs(fit.params) >= 1, Status.OUT_OF_RANGE)


def overidentification(n_z: int, restriction: str | None = None) -> int:
    """The number of moments less the number of parameters."""
    return _degree(restriction) * (n_z - 2) + (restriction == "symmetric")


def cell_degree(n_z: int, restriction: str | None = None) -> int:
    """The degree of cell moments to ask for. Three will do, but six give GMM its usual weight."""
    return 6 if overidentification(n_z, restriction) else 3


def _degree(restriction: str | None) -> int:
    return 3 if restriction in (None, "symmetric") else 2


def _completed(free: Array, restriction: str | None) -> Array:
    """(A, B). Symmetry fixes A at 1; the first two equations do not involve B."""
    if restriction is None:
        return free
    return jnp.append(jnp.ones_like(free), free) if restriction == "symmetric" else free.repeat(2)


def _both_labellings(theta1: Array, shape: Array, kappa: PyTree, row: Row) -> Array:
    """The mean of the residuals with T as it is, and with its labels swapped.

    Either set has the same roots. An over-identified estimate mirrors exactly only with the mean.
    """
    a, b = shape
    swapped = residuals(-theta1, (2 - a, b + 6 * (1 - a)), kappa, row._replace(t=1 - row.t))
    return (residuals(theta1, shape, kappa, row) + swapped) / 2


def _fit_reduced(cells: CellMoments, restriction: str | None) -> Fit:
    degree = _degree(restriction)
    if cells.degree < degree:
        raise ValueError(f"This model needs cell moments of degree {degree}.")
    rows, slope = cells.rows, iv_slope(cells)

    equations = _both_labellings if overidentification(cells.n_z, restriction) else residuals

    def at(theta1: Array, shape: PyTree, row: Row) -> Array:
        return equations(theta1, shape, (0, 0, 0), row)[:degree]

    # The system is triangular: Lemmas 2.2, 2.3 and 2.4 give θ1, θ2 and θ3 in turn.
    theta1 = slope(rows.y)
    a = -slope(at(theta1, (0, 0), rows)[1]) / theta1**2
    b = slope(at(theta1, (a, 0), rows)[-1]) / theta1**3
    free = jnp.stack({None: [a, b], "symmetric": [b]}.get(restriction, [a]))
    kappa = cells.mean(at(theta1, _completed(free, restriction), rows).T)

    def centred(reduced: _Reduced, row: Row) -> Array:
        return at(reduced.theta1, _completed(reduced.free, restriction), row) - reduced.kappa

    return fit_instrumented(centred, _Reduced(theta1, free, kappa), cells, degree)
