"""The moment equalities on (α0, α1), corrected by Ξ once for all nulls.

Given θ1, the corrected equalities are affine in two functions of the rates, the model's `shape`.
So autodiff runs at three shapes, and any null is a combination of those three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, indicators
from mcjax.engine.gms import tolerance
from mcjax.engine.observations import Observations, mean_moments
from mcjax.engine.preliminary import Corrected, correct_for_preliminary
from mcjax.methods.point import exogenous, higher_moments
from mcjax.summaries.cells import CellMoments, Row


class Model(NamedTuple):
    """Residuals with mean zero given z. The first `intercepts` of them have a free intercept κ."""

    shape: Callable[[Array, Array], Array]
    residuals: Callable[[Array, Array, Array, Row], Array]
    intercepts: int
    equations: int

    def count(self, n_z: int) -> int:
        """The number of equalities past the first residual's."""
        return (self.equations - 1) * n_z - (self.intercepts - 1)

    def instrumented(self, residuals: Array, row: Row, n_z: int) -> Array:
        """Each residual times the instruments that its intercept leaves, in order of degree."""
        instruments = indicators(row.z, n_z) | (np.arange(n_z) == 0)
        products = [r * instruments[int(j < self.intercepts) :] for j, r in enumerate(residuals)]
        return jnp.concatenate(products)


MODELS = {
    "higher": Model(higher_moments.shape, higher_moments.residuals, 3, 3),
    "exogenous": Model(exogenous.shape, exogenous.residuals, 1, 2),
}


def _intercepts(model: Model, theta1: Array, shape: Array, data: Observations) -> Array:
    zero = jnp.zeros(model.intercepts, shape.dtype)
    means = mean_moments(lambda kappa, row: model.residuals(theta1, shape, kappa, row), zero, data)
    return means[: model.intercepts]


def given_rates(model: Model, shape: Array, data: Observations, n_z: int) -> Corrected:
    """m^E of DGJ17 eq. 22, with (κ, θ1) estimated from h^E of eq. 23.

    With more than two instrument values, θ1 is the 2SLS estimate.
    """
    rows: Row = data.rows
    dummies = indicators(rows.z, n_z).astype(shape.dtype)
    take_up = data.mean(dummies * rows.t[:, None]) / data.mean(dummies)
    score = np.arange(2, dtype=shape.dtype) if n_z == 2 else take_up
    score = jnp.asarray(score)
    centred = score[rows.z] - data.mean(score[rows.z])
    theta1 = data.mean(centred * rows.y) / data.mean(centred * rows.t)

    def moments(gamma: tuple[Array, Array], row: Row) -> Array:
        residuals = model.residuals(gamma[1], shape, gamma[0], row)
        return model.instrumented(residuals, row, n_z)[n_z - 1 :]

    def preliminary(gamma: tuple[Array, Array], row: Row) -> Array:
        residuals = model.residuals(gamma[1], shape, gamma[0], row)
        return jnp.append(residuals[: model.intercepts], residuals[0] * score[row.z])

    gamma = (_intercepts(model, theta1, shape, data), theta1)
    return correct_for_preliminary(moments, preliminary, gamma, data)


def given_rates_and_theta1(
    model: Model, shape: Array, data: Observations, n_z: int, theta1: Array
) -> Corrected:
    """Every equality at a null θ1, the first residual's included. Only κ is estimated."""

    def residuals(kappa: Array, row: Row) -> Array:
        return model.residuals(theta1, shape, kappa, row)

    return correct_for_preliminary(
        lambda kappa, row: model.instrumented(residuals(kappa, row), row, n_z),
        lambda kappa, row: residuals(kappa, row)[: model.intercepts],
        _intercepts(model, theta1, shape, data),
        data,
    )


class Shifted(NamedTuple):
    """The same observations with a constant added to y."""

    cells: CellMoments
    shift: Array

    @property
    def rows(self) -> Row:
        return self.cells.rows._replace(y=self.cells.rows.y + self.shift)

    @property
    def n(self) -> Array:
        return self.cells.n

    def mean(self, values: Array) -> Array:
        return self.cells.mean(values)

    def covariance(self, values: Array) -> Array:
        return self.cells.covariance(values)


class Affine(NamedTuple):
    """Equalities as `constant + shape[0]·first + shape[1]·second`, along each first axis."""

    coefficients: Array  # (3, equalities, cell powers)
    means: Array  # (3, equalities)
    covariances: Array  # (6, equalities, equalities), by the products in `_PAIRS`
    floor: Array  # a variance this small is rounding error

    def at(self, shape: Array) -> tuple[Array, Array]:
        """The means and covariances at `shape`, of shape (2, nulls); the nulls come last."""
        factors = [1, *shape]
        mean = sum(self.means[a][..., None] * factors[a] for a in range(3))
        covariance = sum(
            self.covariances[pair][..., None] * (factors[a] * factors[b])
            for pair, (a, b) in enumerate(_PAIRS)
        )
        return mean, covariance

    def coefficients_at(self, shape: Array) -> Array:
        """(cell powers, equalities, nulls)."""
        constant, first, second = self.coefficients.swapaxes(1, 2)[..., None]
        return constant + shape[0] * first + shape[1] * second


_PAIRS = [(a, b) for a in range(3) for b in range(a, 3)]


def affine(corrected: Callable[[Array], Corrected], cells: CellMoments) -> Affine:
    """`corrected(shape)` gives the equalities at the rows of `cells`."""
    anchors = np.eye(3, 2, -1, dtype=cells.powers.dtype)
    at_anchors = jax.vmap(lambda shape: cells.coefficients(corrected(shape).values).T)(anchors)
    coefficients = at_anchors.at[1:].add(-at_anchors[0])
    products = jnp.einsum("aef,bgf->abeg", coefficients @ cells.powers_covariance, coefficients)
    first, second = np.array(_PAIRS).T
    mirrored = (first != second)[:, None, None] * products[second, first]
    means = coefficients @ cells.powers.reshape(-1)
    return Affine(
        coefficients, means, products[first, second] + mirrored, tolerance(means) / cells.n
    )
