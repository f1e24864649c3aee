"""Loops that run in Python on NumPy arrays, and are traced on JAX arrays.

A traced loop stops as soon as it is done. With `static` it makes a fixed number of trips instead,
so that an accelerator never waits for the host to read a condition.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, PyTree, keep_freed_pages, namespace
from mcjax.engine.deferred import jax, jnp


def put(array: Array, at: Array, values: Array) -> Array:
    """`array` with `values` written `at` some positions; in place, in NumPy."""
    if namespace(array, at, values) is not np:
        return jnp.asarray(array).at[at].set(values)
    array[at] = values
    return array


def choose(condition: Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`compute()` if `condition` holds, and else `otherwise`, which has the same shapes."""
    if namespace(condition) is np:
        return compute() if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), compute(), otherwise)


def repeat(times: int, step: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    if namespace(state) is not np:
        return jax.lax.fori_loop(0, times, lambda _, state: step(state), state)
    for _ in range(times):
        state = step(state)
    return state


def repeat_while(
    condition: Callable[[PyTree], Array],
    step: Callable[[PyTree], PyTree],
    state: PyTree,
    most: int,
    static: bool,
) -> PyTree:
    """Apply `step` while `condition` holds, at most `most` times."""
    if namespace(state) is np:
        for _ in range(most):
            state = step(state) if condition(state) else state
        return state
    if static:
        return repeat(most, lambda old: choose(condition(old), lambda: step(old), old), state)
    return jax.lax.while_loop(
        lambda counted: (counted[0] < most) & condition(counted[1]),
        lambda counted: (counted[0] + 1, step(counted[1])),
        (0, state),
    )[1]


def in_chunks(function: Callable[[Array], Array], positions: Array, chunk: int) -> Array:
    """`function`, which maps a vector of positions to a vector, on `chunk` of them at a time."""
    if len(positions) <= chunk:
        return function(positions)
    if namespace(positions) is np:
        starts = range(0, len(positions), chunk)
        return np.concatenate([function(positions[at : at + chunk]) for at in starts])
    chunks = jnp.pad(positions, (0, -len(positions) % chunk), "edge").reshape(-1, chunk)
    return jax.lax.map(function, chunks).reshape(-1)[: len(positions)]


class Shortlist(NamedTuple):
    """Positions in a traced vector, in ascending order. Entries past `count` are filler."""

    positions: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def of(cls, keep: Array) -> "Shortlist":
        # On a CPU, XLA sorts integers several times faster than it runs `nonzero`.
        positions = jnp.where(keep, jnp.arange(len(keep), dtype=jnp.int32), len(keep))
        return cls(jax.lax.sort(positions, is_stable=False), keep.sum(dtype=jnp.int32))

    def take(self, ranks: Array) -> Array:
        """Ranks past either end repeat that end's entry."""
        found = self.positions[jnp.clip(ranks, 0, jnp.maximum(self.count - 1, 0))]
        return jnp.minimum(found, len(self.positions) - 1)


def fold(
    keep: Array, step: Callable[[PyTree, Array], PyTree], state: PyTree, chunk: int, static: bool
) -> PyTree:
    """`step(state, positions)` over the positions to `keep`. The last one may be repeated."""
    if namespace(keep) is np:
        keep_freed_pages()
        positions = np.flatnonzero(keep)
        for start in range(0, len(positions), chunk):
            state = step(state, positions[start : start + chunk])
        return state
    listed, chunk = Shortlist.of(keep), min(chunk, len(keep))
    offsets = jnp.arange(chunk, dtype=jnp.int32)
    trips = ((len(keep) if static else listed.count) + chunk - 1) // chunk
    found = jax.lax.fori_loop(
        0, trips, lambda i, state: step(state, listed.take(i * chunk + offsets)), state
    )
    return choose(listed.count > 0, lambda: found, state) if static else found


def update(
    values: Array, keep: Array, function: Callable[[Array], Array], chunk: int, static: bool
) -> Array:
    """`values` with `function(positions)` written at the positions to `keep`."""
    return fold(keep, lambda values, at: put(values, at, function(at)), values, chunk, static)
