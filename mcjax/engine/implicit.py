"""Derivatives of a solver's answer by the implicit function theorem, not through its steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.deferred import jax, jnp

Function = Callable[[Array], PyTree]


class Solution(NamedTuple):
    x: Array
    cost: Array  # the sum of squared residuals
    converged: Array
    at_bound: Array  # for each entry of x


def solve_implicitly(
    function: Function,
    solve: Callable[[Function, Array, Array, Array], Solution],
    stationarity: Callable[[Function, Array], tuple[Array, Array]],
    start: Array,
    lower: Array,
    upper: Array,
) -> Solution:
    """`solve(function, start, lower, upper)`, differentiable in all that `function` closes over.

    `stationarity(function, x)` gives the cost, and a vector that is zero at the solution in each
    entry that is off its bound. Unlike `lax.custom_root`, this traces it only for a derivative.
    """
    point = jax.ShapeDtypeStruct(start.shape[-1:], start.dtype)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(point)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def given(inputs: list[Array]) -> Function:
        return lambda x: jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, inputs, x))

    @jax.custom_jvp
    def solution(inputs: list[Array], start: Array, lower: Array, upper: Array) -> Solution:
        return solve(given(inputs), start, lower, upper)

    @solution.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
        (inputs, _, lower, _), (d_inputs, _, d_lower, d_upper) = primals, tangents
        found = solution(*primals)
        x, held = found.x, found.at_bound

        def conditions(inputs: list[Array], x: Array) -> tuple[Array, Array]:
            return stationarity(given(inputs), x)

        cost_slope, slopes = jax.jacfwd(conditions, argnums=1)(inputs, x)
        d_cost, d_condition = jax.jvp(lambda i: conditions(i, x), (inputs,), (d_inputs,))[1]
        dx = jnp.linalg.solve(
            jnp.where(held[:, None], jnp.eye(len(x), dtype=x.dtype), slopes),
            jnp.where(held, jnp.where(x <= lower, d_lower, d_upper), -d_condition),
        )
        flags = (np.zeros(np.shape(flag), jax.dtypes.float0) for flag in found[2:])
        return found, Solution(dx, d_cost + cost_slope @ dx, *flags)

    return solution(list(traced.consts), start, lower, upper)
