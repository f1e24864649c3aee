"""Test inversion over a grid of nulls, in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.draws import Draws
from mcjax.engine.gms import exceedances, to_pvalue

BATCH = 32  # nulls whose covariance matrices are formed together
_GROUP = 4  # nulls that are simulated together


def invert(test: Callable[[PyTree], PyTree], nulls: PyTree, chunk: int = 256) -> PyTree:
    """`test` at every null along the first axis of `nulls`, `chunk` of them at a time."""
    return jax.lax.map(test, nulls, batch_size=chunk)


class Shortlist(NamedTuple):
    """Positions in a grid, in ascending order. Entries past `count` are filler."""

    positions: Array
    count: Array

    @classmethod
    def of(cls, keep: Array) -> "Shortlist":
        # On a CPU, XLA sorts integers several times faster than it runs `nonzero`.
        size = len(keep)
        positions = jnp.where(keep, jnp.arange(size, dtype=jnp.int32), size)
        return cls(jax.lax.sort(positions, is_stable=False), keep.sum(dtype=jnp.int32))

    def take(self, ranks: Array) -> Array:
        """Ranks past either end repeat that end's entry."""
        found = self.positions[jnp.clip(ranks, 0, jnp.maximum(self.count - 1, 0))]
        return jnp.minimum(found, len(self.positions) - 1)

    def fold(self, step: Callable[[PyTree, Array], PyTree], state: PyTree, chunk: int) -> PyTree:
        """`step(state, positions)` over the list; the last chunk repeats the last position."""
        offsets = jnp.arange(chunk, dtype=jnp.int32)
        return jax.lax.fori_loop(
            0,
            (self.count + chunk - 1) // chunk,
            lambda i, state: step(state, self.take(i * chunk + offsets)),
            state,
        )

    def update(self, grid: Array, function: Callable[[Array], Array], chunk: int) -> Array:
        """`grid` with `function(positions)` written at the listed positions."""
        return self.fold(lambda grid, at: grid.at[at].set(function(at)), grid, chunk)


Roots = Callable[[Array], Array]  # positions -> `simulation_root`, with the nulls last


def simulate_pvalues(
    statistics: Array, open_nulls: Shortlist, roots: Roots, draws: Draws, equalities: int
) -> Array:
    """The p-value of each open null from all the draws, and zero for the other nulls."""

    def pvalues(positions: Array) -> Array:
        root, statistic = roots(positions), statistics[positions]
        counts = jax.lax.map(lambda b: exceedances(root, statistic, b, equalities), draws.blocks)
        return to_pvalue(counts.sum(axis=0), draws.count, statistic)

    chunk = min(BATCH, len(statistics))
    return open_nulls.update(jnp.zeros_like(statistics), pvalues, chunk)


def outermost_accepted(
    statistics: Array, open_nulls: Shortlist, roots: Roots, draws: Draws, equalities: int
) -> Array:
    """The first and the last open null that the GMS test accepts, or −1 if it accepts none.

    Each end is approached from outside, so no null between them needs a p-value, and a null's
    simulation stops as soon as `draws` says that its outcome is settled.
    """
    offsets = jnp.arange(BATCH, dtype=jnp.int32)

    def first_in_batch(positions: Array, size: Array) -> Array:
        root = roots(positions).astype(draws.blocks.dtype)
        root = jnp.moveaxis(root.reshape(*root.shape[:2], -1, _GROUP), 2, 0)
        positions = positions.reshape(-1, _GROUP)
        statistic = statistics[positions]
        fresh = jnp.zeros(_GROUP, jnp.int32)

        def operands_of(group: Array, block: Array) -> tuple[Array, Array, Array]:
            # Carried by the loop: XLA does not vectorise a pass that has these slices fused in.
            return root[group], statistic[group].astype(root.dtype), draws.blocks[block]

        def next_block(state: PyTree) -> PyTree:
            group, block, counts, _, operands = state
            found = exceedances(operands[0], operands[1], operands[2], equalities)
            counts = jnp.where(statistic[group] > 0, counts + found.astype(jnp.int32), draws.needed)
            alive = counts > draws.hopeless[block]
            first, rejected = jnp.argmax(alive), ~alive.any()
            accepted = jnp.where(counts[first] >= draws.needed, positions[group, first], -1)
            block, counts = jnp.where(rejected, 0, block + 1), jnp.where(rejected, fresh, counts)
            group += rejected
            return group, block, counts, accepted, operands_of(group, block)

        return jax.lax.while_loop(
            lambda state: (state[0] * _GROUP < size) & (state[3] < 0),
            next_block,
            (jnp.int32(0), jnp.int32(0), fresh, jnp.int32(-1), operands_of(0, 0)),
        )[3]

    def from_end(reverse: Array) -> Array:
        def next_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
            ranks = state[0] + offsets
            positions = open_nulls.take(jnp.where(reverse, open_nulls.count - 1 - ranks, ranks))
            size = jnp.minimum(open_nulls.count - state[0], BATCH)
            return state[0] + BATCH, first_in_batch(positions, size)

        return jax.lax.while_loop(
            lambda state: (state[0] < open_nulls.count) & (state[1] < 0),
            next_batch,
            (jnp.int32(0), jnp.int32(-1)),
        )[1]

    return jax.lax.map(from_end, jnp.array([False, True]))
