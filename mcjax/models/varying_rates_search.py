"""What the two confidence sets for varying rates share: the data, and where to search in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mcjax.engine.arrays import Array
from mcjax.engine.sandwich import sandwich
from mcjax.models import varying_rates as model
from mcjax.models.cells import CellMoments
from mcjax.models.varying_rates_sign import Signs, signs

VARIANCE_FLOOR = 1e-4  # of the largest among z: an empty cell would make the search stiff


class Evidence(NamedTuple):
    """The sample's summary, with E[y | z] centred, and its sampling covariance."""

    observed: model.Summary
    covariance: Array  # of E[y | z] and Cov(y, T | z), stacked
    shares: Array
    sign: Signs

    @property
    def spread(self) -> Array:
        """How far apart the values of E[y | z] may lie."""
        return jnp.ptp(self.observed.mean) + self.mean_error

    @property
    def mean_error(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.covariance)[: len(self.shares)].max())

    def capped(self, size: Array) -> Array:
        """Beyond this |β| the parabola is a straight line across the data, and no test changes."""
        return jnp.minimum(size, self.spread * jnp.finfo(self.shares.dtype).eps ** -0.2)

    def take_up_box(self) -> tuple[Array, Array]:
        """Bounds on p*, a hair inside [0, 1], where p*·(1 − p*) can be divided by."""
        edge = jnp.full_like(self.shares, jnp.finfo(self.shares.dtype).eps ** 0.4)
        return edge, 1 - edge


def gather(cells: CellMoments, case: str) -> Evidence:
    model.check_model(cells, case, least_degree=2)
    observed, shares, n_z = model.summarise(cells), model.instrument_shares(cells), cells.n_z
    covariance = model.regularised(sandwich(model.moments, observed, cells).covariance, n_z)
    variances = jnp.diagonal(covariance).reshape(-1, n_z)
    shortfall = VARIANCE_FLOOR * variances.max(axis=1, keepdims=True) - variances
    covariance += jnp.diag(jnp.maximum(shortfall, 0).ravel())
    centred = observed._replace(mean=observed.mean - shares @ observed.mean)
    sign = signs(observed, covariance, shares, case)
    return Evidence(centred, covariance[: 2 * n_z, : 2 * n_z], shares, sign)


class Axis(NamedTuple):
    """|β| as a function of a coordinate on the whole line, which is 0 near the estimate."""

    centre: Array
    scale: Array  # of the coordinate: about the half-width of the set

    def size(self, coordinate: Array) -> Array:
        return self.centre * jnp.exp(jnp.arcsinh(coordinate))


def size_axis(evidence: Evidence, slack: Array = 0.0) -> Axis:
    """`slack` is the relative error that the model allows in each Cov(y, T | z)."""
    flat, unravel = ravel_pytree(evidence.observed[:2])

    def log_size(point: Array) -> Array:
        return jnp.log(model.rough_size(model.Summary(*unravel(point), None), evidence.shares))

    value, slopes = jax.value_and_grad(log_size)(flat)
    error = jnp.sqrt(slopes @ evidence.covariance @ slopes)
    bias = slack * jnp.abs(unravel(slopes)[1]) @ jnp.abs(evidence.observed.covariance) / 2
    centre = jnp.where(jnp.isfinite(value), jnp.exp(value), 4 * evidence.spread)
    scale = 3 * error + bias
    return Axis(evidence.capped(centre), jnp.where(scale < 1, jnp.maximum(scale, 0.01), 1))


def take_up_from_means(evidence: Evidence, size: Array) -> Array:
    """Guesses at p* that fit equation 2, one a row. They serve where |β| is large."""
    mean, covariance = evidence.observed[:2]
    shares, (lower, upper) = evidence.shares, evidence.take_up_box()
    # The mean of p* at which the parabola has the least-squares line's slope and height.
    height, slope = shares @ covariance, shares @ (mean * covariance) / (shares @ mean**2)
    tilt = jnp.nan_to_num(size * slope / height)
    tangent = 0.5 - tilt / (4 + 2 * jnp.hypot(2, tilt))
    least, most = -mean.min() / size, 1 - mean.max() / size
    spaced = least + (most - least) * jnp.linspace(0, 1, 5, dtype=mean.dtype)
    return jnp.clip(jnp.append(spaced, tangent)[:, None] + mean / size, lower, upper)


def take_up_from_covariances(evidence: Evidence) -> Array:
    """Guesses at p* that fit equation 8, one a row. They serve where |β| is small.

    Each value of z may lie on either arm of the parabola, and the parabola may open either way.
    """
    mean, covariance = evidence.observed[:2]
    lower, upper = evidence.take_up_box()
    either = jnp.maximum(jnp.stack([covariance, -covariance]), 0) / jnp.abs(covariance).max()
    heights = np.array([0.97, 0.6, 0.02], mean.dtype)[:, None, None] * jnp.nan_to_num(either)
    rank = jnp.sum(mean < mean[:, None], axis=1)
    arms = jnp.where(rank >= np.arange(len(mean) + 1)[:, None], 1, -1)
    guesses = 0.5 + arms[:, None, None] * jnp.sqrt(1 - heights) / 2
    return jnp.clip(guesses.reshape(-1, len(mean)), lower, upper)
