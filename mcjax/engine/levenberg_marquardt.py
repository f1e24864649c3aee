"""Nonlinear least squares in a box, by Levenberg–Marquardt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mcjax.engine.arrays import Array, Flag
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.guards import known, nan_unless, require
from mcjax.engine.implicit import Function, Solution, solve_implicitly

MAX_STEPS = 200


class _State(NamedTuple):
    x: Array
    cost: Array
    residuals: Array
    slopes: Array  # the Jacobian, transposed
    scale: Array  # a slowly fading maximum of each parameter's squared slopes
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
    tolerance: float = 0.0,
) -> Solution:
    """Minimise |residuals(x)|² in a box, by the Levenberg–Marquardt method.

    Parameters
    ----------
    residuals : callable
        A JAX function from a vector to a vector.
    start : array
        A vector, or a matrix with one start a row, of which the best result is kept.
    lower, upper : array, optional
        Bounds on x.
    max_steps : int
        The limit on the search.
    tolerance : float
        The search ends at a step that changes the cost by no more than rounding plus this.

    Returns
    -------
    Solution
        `x`, its `cost`, whether the search `converged`, and `at_bound` for each entry. It is
        differentiable in all that `residuals` closes over, by the implicit function theorem.

    Raises
    ------
    DataError
        If `start` is no vector or matrix, or `lower` exceeds `upper`. Traced bounds that cross
        give NaN, and no convergence.

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import least_squares
    >>> root = jax.jit(lambda a: least_squares(lambda x: x**2 - a, np.ones(1)).x[0])
    >>> print(f"{root(2.0):.3f}")
    1.414
    """
    solve = partial(search, max_steps=max_steps, tolerance=tolerance)
    points, *bounds = box(start, lower, upper)
    found = solve_implicitly(residuals, solve, cost_and_gradient, points, *bounds)
    valid = require_ordered(lower, upper)
    return nan_unless(valid, found._replace(converged=found.converged & valid))


def require_ordered(lower: Array | None, upper: Array | None) -> Flag:
    if lower is None or upper is None:
        return True
    return require((known(lower) <= known(upper)).all(), "lower must not exceed upper.")


def box(start: Array, lower: Array | None, upper: Array | None) -> tuple[Array, Array, Array]:
    """The start as floats, and both bounds as vectors of its dtype."""
    start = jnp.asarray(start)
    require(start.ndim in (1, 2), "start must be a vector, or a matrix with one start a row.")
    start = start.astype(start.dtype if jnp.issubdtype(start.dtype, jnp.floating) else float)

    def side(bound: Array | None, default: float) -> Array:
        bound = jnp.asarray(default if bound is None else bound, start.dtype)
        return jnp.broadcast_to(bound, start.shape[-1:])

    return start, side(lower, -jnp.inf), side(upper, jnp.inf)


def cost_and_gradient(residuals: Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda point: jnp.sum(residuals(point) ** 2))(x)


def search(
    residuals: Function,
    start: Array,
    lower: Array,
    upper: Array,
    max_steps: int = MAX_STEPS,
    tolerance: float = 0.0,
) -> Solution:
    """`least_squares` without derivatives."""
    descend = partial(_descend, residuals, lower, upper, max_steps, tolerance)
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
    residuals: Function, lower: Array, upper: Array, max_steps: int, tolerance: float, start: Array
) -> _State:
    dtype = start.dtype
    eps = float(jnp.finfo(dtype).eps)
    tiny = eps**0.75

    def advance(state: _State) -> _State:
        # The start is the first trial, so the graph holds the residuals only once.
        twice = jax.jacfwd(lambda x: (residuals(x).astype(dtype),) * 2, has_aux=True)
        jacobian, r = twice(state.trial)
        cost, lengths = r @ r, jnp.sum(jacobian**2, axis=0)
        finite = jnp.isfinite(cost + lengths.sum())
        step = state.trial - state.x
        change = step @ state.slopes
        expected, achieved = -change @ (2 * state.residuals + change), state.cost - cost
        negligible = 4 * eps * cost + tolerance
        stalled = jnp.maximum(jnp.abs(expected), jnp.abs(achieved)) <= negligible
        still = state.scale @ step**2 <= tiny**2 * (state.scale @ (state.x**2 + tiny**2))
        converged = finite & (state.steps > 0) & (stalled | still)

        accepted = finite & (achieved >= -negligible)
        gain = jnp.where(expected > 0, achieved / expected, 1)
        shrink = jnp.clip(1 - (2 * gain - 1) ** 3, 0.1, 2)  # Nielsen (1999), falling faster
        damping = jnp.maximum(state.damping * jnp.where(accepted, shrink, 8), eps**1.5)
        proposed = (state.trial, cost, r, jacobian.T, jnp.maximum(lengths, state.scale / 2))
        x, cost, r, slopes, scale = (
            jnp.where(accepted, new, old) for new, old in zip(proposed, state[:5], strict=True)
        )

        gradient = slopes @ r
        pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        units = jnp.where(pressed | (scale == 0), 0, jax.lax.rsqrt(scale))
        trial = jnp.clip(x + units * _ridge_step(slopes * units[:, None], r, damping), lower, upper)
        return _State(x, cost, r, slopes, scale, damping, trial, state.steps + 1, converged)

    def unfinished(state: _State) -> Array:
        usable = (state.steps == 0) | jnp.isfinite(state.cost)
        return usable & ~state.converged & (state.steps <= max_steps)

    x, zeros = jnp.clip(start, lower, upper), jnp.zeros_like(start)
    r = jnp.zeros(jax.eval_shape(residuals, start).shape, dtype)
    cost, damping = jnp.asarray(jnp.inf, dtype), jnp.asarray(1e-3, dtype)
    first = _State(
        x, cost, r, jnp.outer(zeros, r), zeros, damping, x, jnp.int32(0), jnp.bool_(False)
    )
    return jax.lax.while_loop(unfinished, advance, first)


def _ridge_step(slopes: Array, r: Array, damping: Array) -> Array:
    """The d that minimises |r + J·d|² + damping·|d|², by modified Gram–Schmidt.

    Unlike the normal equations this does not square J's condition number, and under `vmap` it
    needs no LAPACK call a lane. Each vector carries its coefficients d in its last entries.
    """
    count = len(slopes)
    table = jnp.hstack([jnp.vstack([slopes, r]), jnp.eye(count + 1, count, dtype=r.dtype)])
    metric = jnp.append(jnp.ones_like(r), jnp.full(count, damping))

    def project_out(pivot: Array, table: Array) -> Array:
        products = jnp.sum(table * (metric * table[pivot]), axis=1)
        return table - (products / products[pivot])[:, None] * table[pivot]

    return jax.lax.fori_loop(0, count, project_out, table)[-1, -count:]
