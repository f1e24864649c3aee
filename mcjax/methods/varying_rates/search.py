"""What the two confidence sets for varying rates share: the data, and where to search in them.

Given NumPy arrays, all that precedes the search runs in NumPy, and so needs no compiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.methods.varying_rates import model
from mcjax.methods.varying_rates.sign import Signs, signs
from mcjax.summaries.cells import CellMoments

VARIANCE_FLOOR = 1e-4  # of the largest among z: an empty cell would make the search stiff
SPACED = 5  # guesses at p* along the range that equation 2 allows


class Points(NamedTuple):
    """The parabola's points and their errors: all that the tests of |β| use of a sample."""

    mean: Array  # E[y | z] − E[y]
    covariance: Array  # Cov(y, T | z)
    root: Array  # lower Cholesky factor of the sampling covariance of those two, stacked
    shares: Array
    n: Numeric
    blur: Array  # where β² is not well above this, E[y | z] does not identify p*
    largest: Array  # beyond this |β| the parabola is straight across the data
    tilt: Array  # slope over height of the least-squares line through the parabola's points
    small_effect_guesses: Array

    def capped(self, magnitude: Array) -> Array:
        return namespace(self, magnitude).minimum(magnitude, self.largest)

    def take_up_box(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on p*, a hair inside [0, 1], where p*·(1 − p*) can be divided by."""
        edge = np.full(len(self.mean), np.finfo(self.mean.dtype).eps ** 0.4, self.mean.dtype)
        return edge, 1 - edge

    def starts(self, magnitude: Array, cost: Callable[[Array], Array]) -> Array:
        """Two guesses at p*: the best of some that fit equation 2, and of some that fit 8."""
        offsets, tilt = self.mean / self.capped(magnitude), self.tilt * self.capped(magnitude)
        # The mean of p* at which the parabola is tangent to the least-squares line.
        tangent = 0.5 - tilt / (4 + 2 * jnp.sqrt(4 + tilt**2))
        steps = np.linspace(0, 1, SPACED, dtype=offsets.dtype)
        spaced = steps * (1 - offsets.max()) - (1 - steps) * offsets.min()
        guesses = jnp.vstack([tangent + offsets, spaced[:, None] + offsets])
        guesses = jnp.clip(jnp.vstack([guesses, self.small_effect_guesses]), *self.take_up_box())
        is_first = np.arange(len(guesses)) <= SPACED
        costs = jax.vmap(cost)(guesses)
        usable = np.stack([is_first, ~is_first]) & ~jnp.isnan(costs)
        return guesses[jnp.argmin(jnp.where(usable, costs, jnp.inf), axis=1)]


@np.errstate(divide="ignore", invalid="ignore")
def gather(cells: CellMoments, case: str) -> tuple[Points, Signs]:
    model.check_model(cells, case, least_degree=2)
    xp, n_z, y = namespace(cells), cells.n_z, cells.rows.y
    observed, shares = model.observe(cells), model.instrument_shares(cells)
    # At the sample's own summary, each moment over its share of rows is an influence function.
    errors = cells.covariance(model.moments(observed, cells.rows) / xp.tile(shares, 3))
    variances = xp.diagonal(errors).reshape(3, n_z)
    total = cells.mean((y - cells.mean(y)) ** 2)
    resolution = xp.stack([total, total, xp.ones_like(total)]) / cells.n**2
    floors = VARIANCE_FLOOR * xp.maximum(variances.max(axis=1), resolution.astype(y.dtype))
    errors = model.regularised(
        errors + xp.diag(xp.maximum(floors[:, None] - variances, 0).ravel()), n_z
    )

    mean, covariance = observed.mean - shares @ observed.mean, observed.covariance
    mean_error = xp.sqrt(xp.diagonal(errors)[:n_z].max())
    tilt = shares @ (mean * covariance) / (shares @ mean**2) / (shares @ covariance)
    points = Points(
        mean,
        covariance,
        xp.linalg.cholesky(errors[: 2 * n_z, : 2 * n_z]),
        shares,
        cells.n,
        blur=(xp.sqrt(total) * mean_error * xp.log(cells.n)).astype(y.dtype),
        largest=(xp.ptp(mean) + mean_error) * float(xp.finfo(y.dtype).eps) ** -0.2,
        tilt=xp.where(xp.isfinite(tilt), tilt, 0),
        small_effect_guesses=_small_effect_guesses(mean, covariance),
    )
    return points, signs(cells, observed, errors, case)


def _small_effect_guesses(mean: Array, covariance: Array) -> Array:
    """Values of p* that fit equation 8, one a row.

    Each value of z may lie on either arm of the parabola, and the parabola may open either way.
    """
    xp = namespace(mean)
    either = xp.maximum(xp.stack([covariance, -covariance]), 0) / xp.abs(covariance).max()
    heights = np.array([0.97, 0.6, 0.02], mean.dtype)[:, None, None] * xp.nan_to_num(either)
    on_right = xp.sum(mean < mean[:, None], axis=1) >= np.arange(len(mean) + 1)[:, None]
    reach = xp.sqrt(1 - heights) / 2
    return (0.5 + xp.where(on_right[:, None, None], reach, -reach)).reshape(-1, len(mean))


class Axis(NamedTuple):
    """|β| as a function of a coordinate on the whole line, which is 0 near the estimate."""

    centre: Array
    scale: Array  # of the coordinate: about the half-width of the set

    def magnitude(self, coordinate: Array) -> Array:
        xp = namespace(self, coordinate)
        return self.centre * xp.exp(xp.arcsinh(coordinate))


@np.errstate(divide="ignore", invalid="ignore")
def magnitude_axis(points: Points, slack: Numeric = 0.0) -> Axis:
    """Where to lay a grid. `slack` is the relative error allowed in each Cov(y, T | z)."""
    xp, n_z = namespace(points, slack), len(points.mean)
    summary = xp.concatenate([points.mean, points.covariance])
    # A rough |β|, and how it moves with three standard errors of noise and with the slack.
    moves = [0 * summary, 3 * points.root.T, slack * xp.diag(summary)[n_z:]]
    moved = summary + xp.vstack(moves).astype(summary.dtype)
    means, covariances = moved[:, :n_z], moved[:, n_z:, None]
    parabolas = xp.linalg.pinv(model.basis(means, means)) @ covariances
    magnitudes = model.root_distance(parabolas[..., 0].T)
    scale = xp.linalg.norm(xp.log(magnitudes / magnitudes[0]))
    fallback = 4 * (xp.ptp(points.mean) + points.root[0, 0])
    centre = xp.where(
        (magnitudes[0] > 0) & (magnitudes[0] < points.largest), magnitudes[0], fallback
    )
    return Axis(centre, xp.where(scale < 1, xp.maximum(scale, 0.01), 1))
