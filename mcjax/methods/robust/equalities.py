"""The moment equalities on (α0, α1), corrected by Ξ once for all nulls.

Given θ1, the corrected equalities are affine in two functions of the rates, their `shape`.
So autodiff runs at three shapes, and any null is a combination of those three.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, indicators, namespace, summed
from mcjax.engine.derivatives import value_and_jacobian
from mcjax.engine.gms import tolerance
from mcjax.engine.observations import Observations
from mcjax.engine.preliminary import Corrected
from mcjax.methods.point import exogenous, higher_moments
from mcjax.summaries.cells import CellMoments, Row

_ANCHORS = np.eye(3, 2, -1).T  # the three shapes
_PAIRS = [(a, b) for a in range(3) for b in range(a, 3)]


class Equations(NamedTuple):
    """Residuals with mean zero given z. The first `intercepts` of them have a free intercept κ."""

    shape: Callable[[Array, Array], Array]
    residuals: Callable[[Array, Array, Array, Row], Array]
    intercepts: int
    degrees: int  # how many residuals there are

    def count(self, n_z: int) -> int:
        """The number of equalities past the first residual's."""
        return (self.degrees - 1) * n_z - (self.intercepts - 1)

    def instrumented(self, residuals: Array, row: Row, n_z: int) -> list[Array]:
        """Each residual times the instruments that its intercept leaves, in order of degree."""
        instruments = [row.z == k for k in range(1, n_z)]
        products = []
        for j, residual in enumerate(residuals):
            products += [residual] * (j >= self.intercepts) + [residual * x for x in instruments]
        return products


EQUATIONS = {
    "higher": Equations(higher_moments.shape, higher_moments.residuals, 3, 3),
    "exogenous": Equations(exogenous.shape, exogenous.residuals, 1, 2),
}


def _in_columns(data: Observations) -> Row:
    """The rows, to be broadcast over nulls and over the directions of a derivative."""
    return Row(*(column[:, None, None] for column in data.rows[:3]))


def _intercepts(equations: Equations, theta1: Array, shape: Array, data: Observations) -> Array:
    xp = namespace(shape, theta1)
    zero = xp.zeros((equations.intercepts, *shape.shape[1:]), shape.dtype)
    residuals = equations.residuals(theta1, shape, zero, _in_columns(data))
    return data.mean(xp.moveaxis(residuals[: equations.intercepts], 1, 0))


def _corrected(
    stacked: Callable[[Array], list[Array]], gamma: Array, data: Observations
) -> Corrected:
    """`engine.correct_for_preliminary` for many nulls at once, and in NumPy too.

    `gamma` is (parameters, nulls, 1), and `stacked` gives the moments and then one preliminary
    moment for each parameter. The result's `values` are (nulls, moments, rows).
    """
    xp, (count, nulls, _) = namespace(gamma), gamma.shape

    def moved(change: Array) -> Array:
        found = xp.stack(stacked(gamma + change.reshape(count, 1, -1)), axis=2)
        return found if change.ndim > 1 else found[..., 0]

    values, slopes = value_and_jacobian(moved, xp.zeros(count, gamma.dtype))
    jacobian = data.mean(slopes).swapaxes(1, 2)
    m, h = jacobian[..., :-count], jacobian[..., -count:]
    identity = xp.broadcast_to(xp.eye(m.shape[2], dtype=m.dtype), (nulls, *[m.shape[2]] * 2))
    xi = xp.concatenate([identity, -xp.linalg.solve(h, m).swapaxes(1, 2)], axis=2)
    return Corrected(xi, xi @ xp.moveaxis(values, 0, 2))


def given_rates(equations: Equations, shape: Array, data: Observations, n_z: int) -> Corrected:
    """m^E of DGJ17 eq. 22, with (κ, θ1) estimated from h^E of eq. 23. `shape` is (2, nulls).

    With more than two instrument values, θ1 is the 2SLS estimate.
    """
    xp, rows, shape = namespace(shape), data.rows, shape[..., None]
    score = rows.z.astype(shape.dtype)
    if n_z > 2:
        dummies = indicators(rows.z, n_z).astype(shape.dtype)
        score = (data.mean(dummies * rows.t[:, None]) / data.mean(dummies))[rows.z]
    centred = score - data.mean(score)
    theta1 = data.mean(centred * rows.y) / data.mean(centred * rows.t)
    kappa, row = _intercepts(equations, theta1, shape, data), _in_columns(data)

    def stacked(gamma: Array) -> list[Array]:
        residuals = equations.residuals(gamma[-1], shape, gamma[:-1], row)
        moments = equations.instrumented(residuals, row, n_z)[n_z - 1 :]
        return [*moments, *residuals[: equations.intercepts], residuals[0] * score[:, None, None]]

    return _corrected(stacked, xp.concatenate([kappa, theta1 + xp.zeros_like(kappa[:1])]), data)


def given_rates_and_theta1(
    equations: Equations, shape: Array, theta1: Array, data: Observations, n_z: int
) -> Corrected:
    """Every equality at null values of θ1, the first residual's included. Only κ is estimated."""
    shape, theta1, row = shape[..., None], theta1[:, None], _in_columns(data)

    def stacked(kappa: Array) -> list[Array]:
        residuals = equations.residuals(theta1, shape, kappa, row)
        return [*equations.instrumented(residuals, row, n_z), *residuals[: equations.intercepts]]

    return _corrected(stacked, _intercepts(equations, theta1, shape, data), data)


class Shifted(NamedTuple):
    """The same observations with a constant added to y."""

    cells: CellMoments
    shift: Numeric

    @property
    def rows(self) -> Row:
        return self.cells.rows._replace(y=self.cells.rows.y + self.shift)

    @property
    def n(self) -> Numeric:
        return self.cells.n

    def mean(self, values: Array) -> Array:
        return self.cells.mean(values)

    def covariance(self, values: Array) -> Array:
        return self.cells.covariance(values)


class Affine(NamedTuple):
    """Equalities as `constant + shape[0]·first + shape[1]·second`, along each last axis.

    A slice is a null value of θ1; there is one slice where θ1 is estimated.
    """

    coefficients: Array  # (equalities, cell powers, slices, 3)
    means: Array  # (equalities, slices, 3)
    covariances: Array  # (equalities, equalities, slices, 6), by the products in `_PAIRS`
    floors: Array  # (equalities, slices, 6), likewise: a variance this small is rounding error

    def at(self, shape: Array) -> tuple[Array, Array, Array]:
        """The arguments of `wald_terms` at `shape` (2, nulls), with last axes (slices, nulls)."""
        factors = _factors(shape)
        means = _combine(self.means, factors)
        return means, _combine(self.covariances, factors), _combine(self.floors, factors)

    def coefficients_at(self, shape: Array) -> Array:
        """(equalities, cell powers, nulls), in the first slice."""
        return _combine(self.coefficients[:, :, 0], _factors(shape))


def _factors(shape: Array) -> list[Array]:
    """1, shape[0] and shape[1], and then their other products in `_PAIRS`."""
    linear = [namespace(shape).ones_like(shape[0]), shape[0], shape[1]]
    return linear + [linear[a] * linear[b] for a, b in _PAIRS[3:]]


def _combine(parts: Array, factors: list[Array]) -> Array:
    count = parts.shape[-1]
    if namespace(parts, *factors) is np:
        return (parts.reshape(-1, count) @ np.array(factors[:count])).reshape(*parts.shape[:-1], -1)
    return summed(parts[..., j, None] * factors[j] for j in range(count))  # XLA fuses it


def affine(
    corrected: Callable[[Array], Corrected],
    cells: CellMoments,
    slices: int,
    void: Array | None,
    given: int = 0,
) -> Affine:
    """`corrected(shape)` gives the equalities at the rows of `cells`, for three shapes a slice.

    Where the traced flag `void` is set, all the equalities read 0 = 0. The first `given` must not
    depend on the shape. They are left out, and the rest become their residuals on those.
    """
    xp, width = namespace(cells), cells.powers.size
    values = corrected(xp.asarray(np.tile(_ANCHORS, slices), cells.powers.dtype)).values
    values = values if void is None else xp.where(void, 0, values)
    at_anchors = cells.coefficients(values.reshape(-1, width).T).T.reshape(slices, 3, -1, width)
    coefficients = at_anchors - (np.arange(3) > 0)[:, None, None] * at_anchors[:, :1]
    products = _covariances(coefficients, cells)
    constant = np.eye(len(_PAIRS), 1, dtype=values.dtype) / cells.n
    floors = tolerance(values) * (products.diagonal(axis1=2, axis2=3) + constant)
    for j in range(given):
        known, coefficients = coefficients[:, :1, :1], coefficients[:, :, 1:]
        against = cells.powers_covariance @ known.mT
        variance, least = known @ against, floors[:, :1, j, None, None]
        slopes = coefficients @ against / xp.where(variance > least, variance, np.inf)
        coefficients = coefficients - slopes * known
    products = _covariances(coefficients, cells) if given else products
    parts = coefficients, coefficients @ cells.powers.reshape(-1), products, floors[..., given:]
    return Affine(*(part.transpose(*range(2, part.ndim), 0, 1).copy() for part in parts))


def _covariances(coefficients: Array, cells: CellMoments) -> Array:
    """(slices, 6, equalities, equalities), by the products in `_PAIRS`."""
    first, second = np.array(_PAIRS).T
    products = (coefficients @ cells.powers_covariance)[:, first] @ coefficients[:, second].mT
    return products + (first != second)[:, None, None] * products.mT
