"""GMM for any moment function: one-step, two-step, iterated and continuously updated."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.implicit import Solution, solve_implicitly
from mcjax.engine.least_squares import MAX_STEPS, box, cost_and_gradient, least_squares, search
from mcjax.engine.observations import MomentFunction, Observations, evaluate
from mcjax.engine.sandwich import Fit, sandwich
from mcjax.engine.status import Status

WEIGHTINGS = ("one_step", "two_step", "iterated", "cue")
MAX_ROUNDS = 200  # of reweighting in iterated GMM

Summary = Callable[[Array], tuple[Array, Array]]  # x -> the moments' mean and its covariance


def whitener(covariance: Array) -> Array:
    """The lower-triangular L with L·covariance·L' = I; NaN if the covariance is singular."""
    spread = jnp.sqrt(jnp.diagonal(covariance))
    factor = jnp.linalg.cholesky(covariance / spread / spread[:, None])
    regular = jnp.diagonal(factor).min() ** 2 > jnp.finfo(factor.dtype).eps ** 0.75
    inverse = jax.lax.linalg.triangular_solve(
        factor, jnp.diag(1 / spread), left_side=True, lower=True
    )
    return jnp.where(regular, inverse, jnp.nan)


def fit_gmm(
    moments: MomentFunction,
    start: PyTree,
    data: Observations,
    *,
    weighting: str = "two_step",
    lower: PyTree | None = None,
    upper: PyTree | None = None,
    starts: PyTree | None = None,
    first_whitener: Array | None = None,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """Minimise |L · mean moments|², where L whitens the moments' centred covariance.

    `lower` and `upper` have the structure of `start`. So has `starts`, whose leaves hold further
    starts along a leading axis. The first step takes `first_whitener` for L (default: the
    identity). With as many moments as parameters, an interior minimum that is no root gives
    `Status.NO_SOLUTION`.
    """
    if weighting not in WEIGHTINGS:
        raise ValueError(f"weighting={weighting!r} is not one of {WEIGHTINGS}.")
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, start))
    points = flat if starts is None else jnp.vstack([flat, jax.vmap(_flatten)(starts)])
    points, *bounds = box(points, _flatten(lower), _flatten(upper))

    @jax.jit  # so that the moments are traced once, however many steps use them
    def values(x: Array) -> Array:
        return evaluate(moments, unravel(x), data).astype(x.dtype)

    def summary(x: Array) -> tuple[Array, Array]:
        at_rows = values(x)
        return data.mean(at_rows), data.covariance(at_rows)

    count = jax.eval_shape(values, flat).shape[1]
    if count < len(flat):
        raise ValueError(f"{count} moments cannot identify {len(flat)} parameters.")
    exact = count == len(flat)
    weight = jnp.eye(count) if first_whitener is None else jnp.asarray(first_whitener)
    weight = weight.astype(flat.dtype)

    def minimise(points: Array, weight: Array) -> Solution:
        def residuals(x: Array) -> Array:
            return weight @ data.mean(values(x))

        return least_squares(residuals, points, *bounds, max_steps=max_steps)

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], PyTree]:
        found = minimise(*state)
        covariance = summary(found.x)[1]
        following = _whitener_or(covariance, state[1]) if exact else whitener(covariance)
        return (_led_by(found.x, state[0]), following), (found, state[1])

    if weighting == "one_step":
        found = minimise(points, weight)
    else:
        steps = jax.lax.scan(step, (points, weight), length=2)[1]
        found, weight = jax.tree.map(lambda leaf: leaf[-1], steps)
        # Where only the second step converged, its weight rests on no estimate.
        found = found._replace(converged=found.converged & (exact | steps[0].converged[0]))
    if weighting in ("iterated", "cue") and not exact:
        refine = _iterate if weighting == "iterated" else _update_continuously
        found = refine(summary, _led_by(found.x, points), *bounds, max_steps)
        weight = whitener(summary(found.x)[1])

    fit = sandwich(moments, unravel(found.x), data, weight)
    bounded = found.at_bound.any()
    fit = fit.flag(bounded, Status.BOUNDARY)
    fit = fit.flag(~found.converged & jnp.isfinite(weight).all(), Status.NOT_CONVERGED)
    if exact:
        missed = _misses_root(fit, data, *summary(found.x))
        fit = fit.flag(found.converged & ~bounded & missed, Status.NO_SOLUTION)
    return fit


def _flatten(tree: PyTree | None) -> Array | None:
    return None if tree is None else ravel_pytree(tree)[0]


def _led_by(x: Array, points: Array) -> Array:
    """The starts, with x in place of the first."""
    return x if points.ndim == 1 else points.at[0].set(x)


def _whitener_or(covariance: Array, previous: Array) -> Array:
    """A root does not depend on the weight, so a singular covariance is no obstacle to it."""
    regular = jnp.isfinite(whitener(jax.lax.stop_gradient(covariance))).all()
    safe = jnp.where(regular, covariance, jnp.eye(len(covariance), dtype=covariance.dtype))
    return jnp.where(regular, whitener(safe), previous)


def _misses_root(fit: Fit, data: Observations, mean: Array, covariance: Array) -> Array:
    """Whether a moment stays off zero, and by more than the parameters' rounding explains."""
    eps = jnp.finfo(mean.dtype).eps
    newton_step = data.mean(fit.influence)
    size = jnp.abs(_flatten(fit.params)) + jnp.sqrt(jnp.diagonal(fit.covariance))
    settled = jnp.all(jnp.abs(newton_step) <= eps**0.5 * size)
    return ~settled & jnp.any(mean**2 > eps**0.5 * jnp.diagonal(covariance))


def _iterate(summary: Summary, points: Array, lower: Array, upper: Array, steps: int) -> Solution:
    """Reweight until the estimate stops moving."""

    def weighted_at(x: Array, summary: Summary) -> Callable[[Array], Array]:
        weight = whitener(summary(x)[1])
        return lambda point: weight @ summary(point)[0]

    def solve(summary: Summary, x: Array, lower: Array, upper: Array) -> Solution:
        def reweight(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            last, _, rounds = state
            residuals = weighted_at(last.x, summary)
            found = search(residuals, last.x, lower, upper, steps)
            moved = jnp.sum((residuals(found.x) - residuals(last.x)) ** 2)  # in squared errors
            return found, moved > jnp.finfo(x.dtype).eps ** 0.875 * (1 + found.cost), rounds + 1

        first = Solution(x, jnp.zeros((), x.dtype), jnp.bool_(False), x < x)
        found, moving, _ = jax.lax.while_loop(
            lambda state: state[1] & (state[2] < MAX_ROUNDS), reweight, (first, True, 0)
        )
        return found._replace(converged=found.converged & ~moving)

    def stationarity(summary: Summary, x: Array) -> tuple[Array, Array]:
        return cost_and_gradient(weighted_at(x, summary), x)

    return solve_implicitly(summary, solve, stationarity, jnp.atleast_2d(points)[0], lower, upper)


def _update_continuously(
    summary: Summary, points: Array, lower: Array, upper: Array, steps: int
) -> Solution:
    """Hansen, Heaton and Yaron (1996): the weight moves with the parameters."""

    def residuals(x: Array) -> Array:
        mean, covariance = summary(x)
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
