"""Nonlinear least squares in a box, by Levenberg–Marquardt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array
from mcjax.engine.implicit import Function, Solution, solve_implicitly

MAX_STEPS = 200


class _State(NamedTuple):
    x: Array
    cost: Array
    gradient: Array  # J'r
    curvature: Array  # J'J
    scale: Array  # a slowly fading maximum of the diagonal of J'J
    damping: Array
    trial: Array
    steps: Array
    converged: Array


def least_squares(
    residuals: Callable[[Array], Array],
    start: Array,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Minimise |residuals(x)|² over lower ≤ x ≤ upper.

    `start` is a vector, or a matrix with one start a row, of which the best result is kept.
    """
    solve = partial(search, max_steps=max_steps)
    return solve_implicitly(residuals, solve, cost_and_gradient, *box(start, lower, upper))


def box(start: Array, lower: Array | None, upper: Array | None) -> tuple[Array, Array, Array]:
    """The start as floats, and both bounds as vectors of its dtype."""
    start = jnp.asarray(start)
    start = start.astype(
        jnp.result_type(start.dtype, float) if start.dtype.kind != "f" else start.dtype
    )

    def side(bound: Array | None, default: float) -> Array:
        return jnp.full(
            start.shape[-1:], default if bound is None else jnp.asarray(bound), start.dtype
        )

    return start, side(lower, -jnp.inf), side(upper, jnp.inf)


def cost_and_gradient(residuals: Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda point: jnp.sum(residuals(point) ** 2))(x)


def search(
    residuals: Function, start: Array, lower: Array, upper: Array, max_steps: int = MAX_STEPS
) -> Solution:
    """`least_squares` without derivatives."""
    descend = partial(_descend, residuals, lower, upper, max_steps)
    end = descend(start) if start.ndim == 1 else _best(jax.vmap(descend)(start))
    return Solution(end.x, end.cost, end.converged, (end.x <= lower) | (end.x >= upper))


def _best(ends: _State) -> _State:
    """Among costs that tie within rounding, the first start that converged."""
    eps = jnp.finfo(ends.x.dtype).eps
    rounding = eps * jnp.sum(ends.scale * ends.x**2, axis=1)[jnp.argmin(ends.cost)]
    ties = ends.cost <= ends.cost.min() * (1 + eps**0.5) + rounding
    index = jnp.argmax(ties * (1 + ends.converged))
    return jax.tree.map(lambda leaf: leaf[index], ends)


def _descend(
    residuals: Function, lower: Array, upper: Array, max_steps: int, start: Array
) -> _State:
    dtype = start.dtype
    eps = float(jnp.finfo(dtype).eps)
    tolerance = eps**0.75
    identity = jnp.eye(len(start), dtype=dtype)

    def advance(state: _State) -> _State:
        # The start is the first trial, so the graph holds the residuals only once.
        jacobian, r = jax.jacfwd(lambda x: (residuals(x).astype(dtype),) * 2, has_aux=True)(
            state.trial
        )
        cost, gradient, curvature = r @ r, r @ jacobian, jacobian.T @ jacobian
        finite = jnp.isfinite(cost + jnp.trace(curvature))
        step = state.trial - state.x
        expected = -step @ (2 * state.gradient + state.curvature @ step)
        achieved = state.cost - cost
        stalled = jnp.maximum(jnp.abs(expected), jnp.abs(achieved)) <= 4 * eps * cost
        still = state.scale @ step**2 <= tolerance**2 * (state.scale @ (state.x**2 + tolerance**2))
        converged = finite & (state.steps > 0) & (stalled | still)

        accepted = finite & (achieved >= -4 * eps * cost)
        gain = jnp.where(expected > 0, achieved / expected, 1)
        shrink = jnp.clip(1 - (2 * gain - 1) ** 3, 0.1, 2)  # Nielsen (1999), falling faster
        damping = jnp.maximum(state.damping * jnp.where(accepted, shrink, 8), 10 * eps)
        scale = jnp.maximum(jnp.diagonal(curvature), state.scale / 2)
        x, cost, gradient, curvature, scale = (
            jnp.where(accepted, new, old)
            for new, old in zip(
                (state.trial, cost, gradient, curvature, scale), state, strict=False
            )
        )

        pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        units = jnp.where(pressed | (scale == 0), 0, jax.lax.rsqrt(scale))
        system = curvature * units * units[:, None] + damping * identity
        trial = jnp.clip(x - units * _solve_positive(system, gradient * units), lower, upper)
        steps = state.steps + 1
        return _State(x, cost, gradient, curvature, scale, damping, trial, steps, converged)

    def unfinished(state: _State) -> Array:
        usable = (state.steps == 0) | jnp.isfinite(state.cost)
        return usable & ~state.converged & (state.steps <= max_steps)

    x, zeros = jnp.clip(start, lower, upper), jnp.zeros_like(start)
    cost, damping = jnp.asarray(jnp.inf, dtype), jnp.asarray(1e-3, dtype)
    first = _State(x, cost, zeros, 0 * identity, zeros, damping, x, jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(unfinished, advance, first)


def _solve_positive(matrix: Array, vector: Array) -> Array:
    """Gauss–Jordan for a positive definite matrix: under `vmap` it needs no LAPACK call a lane."""
    positions = jnp.arange(len(vector))

    def eliminate(pivot: Array, table: Array) -> Array:
        row = table[pivot] / table[pivot, pivot]
        return jnp.where((positions == pivot)[:, None], row, table - table[:, pivot, None] * row)

    return jax.lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
