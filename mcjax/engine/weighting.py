"""Efficient weights for GMM, and the two estimators whose weight follows the parameters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mcjax.engine.arrays import Array, Flag, Numeric, PyTree
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.implicit import Solution, solve_implicitly
from mcjax.engine.levenberg_marquardt import cost_and_gradient, search
from mcjax.engine.observations import Rows, checked_values

MAX_ROUNDS = 200  # of reweighting in iterated GMM

MomentsAt = Callable[[Array], tuple[Array, Array]]  # x -> the moments' mean and its covariance


class Uncentred(NamedTuple):
    """Observations whose covariance takes the mean to be zero, as it is for valid moments.

    Parameters
    ----------
    data : Rows
        The rows. Given them bare, `fit_gmm` centres the moments in its weight.
    """

    data: Rows

    @property
    def rows(self) -> PyTree:
        return self.data.rows

    @property
    def n(self) -> Numeric:
        return self.data.n

    def mean(self, values: Array) -> Array:
        return self.data.mean(values)

    def covariance(self, values: Array) -> Array:
        return self.data.total_covariance(self.data.weighted(values))


@checked_values.register(Uncentred)
def _(data: Uncentred, function: Callable[[PyTree], Array]) -> tuple[Array, Flag]:
    return checked_values(data.data, function)


def whitener(covariance: Array) -> Array:
    """The lower-triangular L with L·covariance·L' = I; NaN if the covariance is singular."""
    spread = jnp.sqrt(jnp.diagonal(covariance))
    factor = jnp.linalg.cholesky(covariance / spread / spread[:, None])
    regular = jnp.diagonal(factor).min() ** 2 > jnp.finfo(factor.dtype).eps ** 0.75
    inverse = jax.lax.linalg.triangular_solve(
        factor, jnp.diag(1 / spread), left_side=True, lower=True
    )
    return jnp.where(regular, inverse, jnp.nan)


def iterate(
    moments_at: MomentsAt, points: Array, lower: Array, upper: Array, steps: int
) -> Solution:
    """Reweight until the estimate stops moving."""

    def weighted_at(x: Array, moments_at: MomentsAt) -> Callable[[Array], Array]:
        weight = whitener(moments_at(x)[1])
        return lambda point: weight @ moments_at(point)[0]

    def solve(moments_at: MomentsAt, x: Array, lower: Array, upper: Array) -> Solution:
        def reweight(state: PyTree) -> PyTree:
            last, _, rounds = state
            residuals = weighted_at(last.x, moments_at)
            found = search(residuals, last.x, lower, upper, steps)
            moved = jnp.sum((residuals(found.x) - residuals(last.x)) ** 2)  # in squared errors
            return found, moved > jnp.finfo(x.dtype).eps ** 0.875 * (1 + found.cost), rounds + 1

        first = Solution(x, jnp.zeros((), x.dtype), jnp.bool_(False), x < x)
        found, moving, _ = jax.lax.while_loop(
            lambda state: state[1] & (state[2] < MAX_ROUNDS), reweight, (first, True, 0)
        )
        return found._replace(converged=found.converged & ~moving)

    def stationarity(moments_at: MomentsAt, x: Array) -> tuple[Array, Array]:
        return cost_and_gradient(weighted_at(x, moments_at), x)

    return solve_implicitly(
        moments_at, solve, stationarity, jnp.atleast_2d(points)[0], lower, upper
    )


def update_continuously(
    moments_at: MomentsAt, points: Array, lower: Array, upper: Array, steps: int
) -> Solution:
    """Hansen, Heaton and Yaron (1996): the weight moves with the parameters."""

    def residuals(x: Array) -> Array:
        mean, covariance = moments_at(x)
        return whitener(covariance) @ mean

    def solve(residuals: Callable, points: Array, lower: Array, upper: Array) -> Solution:
        descend = partial(_lbfgs, residuals, lower, upper, steps)
        near = descend(points) if points.ndim == 1 else jax.vmap(descend)(points)
        # L-BFGS knows no bounds. Least squares settles them, and judges convergence.
        return search(residuals, near, lower, upper, steps)

    return solve_implicitly(residuals, solve, cost_and_gradient, points, lower, upper)


def _lbfgs(residuals: Callable, lower: Array, upper: Array, steps: int, start: Array) -> Array:
    import optax  # slow to import

    # In these coordinates a unit is about one standard error, whatever the parameters' units.
    lengths = jnp.linalg.norm(jax.jacfwd(residuals)(start), axis=0)
    units = 1 / jnp.where(lengths > 0, lengths, 1)

    def point(u: Array) -> Array:
        return jnp.clip(start + units * u, lower, upper)

    def cost(u: Array) -> Array:
        return jnp.sum(residuals(point(u)) ** 2)

    solver = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20))

    def advance(state: tuple) -> tuple:
        u, memory, _, count = state
        value, gradient = jax.value_and_grad(cost)(u)
        update, memory = solver.update(
            gradient, memory, u, value=value, grad=gradient, value_fn=cost
        )
        better = cost(u + update) < value
        going = better & (gradient @ gradient > jnp.finfo(u.dtype).eps ** 0.5) & (count < steps)
        return jnp.where(better, u + update, u), memory, going, count + 1

    origin = jnp.zeros_like(start)
    first = (origin, solver.init(origin), True, 0)
    return point(jax.lax.while_loop(lambda state: state[2], advance, first)[0])
