"""Test inversion over a grid of nulls, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.draws import Draws
from mcjax.engine.gms import exceedances, to_pvalue

CHUNK = 512  # nulls whose statistics are computed together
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


class GridTest(NamedTuple):
    """A GMS test as functions of positions in a grid."""

    candidates: Shortlist  # the others are surely rejected
    statistics: Callable[[Array], Array]  # +∞ where the null is surely rejected
    roots: Callable[[Array], Array]  # `simulation_root`, with the nulls last
    equalities: int
    dtype: Any  # of the statistics


def simulate_pvalues(test: GridTest, draws: Draws) -> Array:
    """The p-value of each null from all the draws; zero where it is surely rejected."""
    size = len(test.candidates.positions)
    rejected = jnp.full(size, jnp.inf, test.dtype)
    statistics = test.candidates.update(rejected, test.statistics, min(CHUNK, size))

    def pvalues(positions: Array) -> Array:
        root, statistic = test.roots(positions), statistics[positions]
        counts = jax.lax.map(
            lambda block: exceedances(root, statistic, block, test.equalities), draws.blocks
        )
        return to_pvalue(counts.sum(axis=0), draws.count, statistic)

    open_nulls = Shortlist.of(statistics < jnp.inf)
    found = open_nulls.update(jnp.zeros_like(statistics), pvalues, min(BATCH, size))
    return jnp.where(jnp.isnan(statistics).any(), jnp.nan, found)


class _Queue(NamedTuple):
    """Nulls that await simulation, outermost first."""

    positions: Array
    statistics: Array
    length: Array
    examined: Array  # how many candidates have their statistic
    undefined: Array  # whether one of those was NaN


def outermost_accepted(test: GridTest, draws: Draws) -> tuple[Array, Array]:
    """The first and the last accepted null, or −1 for none; and whether a statistic was NaN.

    Each end is approached from outside, so the nulls between them need not even a statistic.
    """
    total = test.candidates.count

    def from_end(reverse: Array) -> tuple[Array, Array]:
        def refill(queue: _Queue) -> _Queue:
            offsets = jnp.arange(CHUNK, dtype=jnp.int32)
            ranks = queue.examined + offsets
            positions = test.candidates.take(jnp.where(reverse, total - 1 - ranks, ranks))
            statistics = test.statistics(positions)
            still_open = Shortlist.of((statistics < jnp.inf) & (ranks < total))
            kept = still_open.take(offsets)
            return _Queue(
                jax.lax.dynamic_update_slice(queue.positions, positions[kept], [queue.length]),
                jax.lax.dynamic_update_slice(queue.statistics, statistics[kept], [queue.length]),
                queue.length + still_open.count,
                queue.examined + CHUNK,
                queue.undefined | jnp.isnan(statistics).any(),
            )

        def next_batch(state: tuple[_Queue, Array]) -> tuple[_Queue, Array]:
            queue = jax.lax.while_loop(
                lambda queue: (queue.length < BATCH) & (queue.examined < total), refill, state[0]
            )
            size = jnp.minimum(queue.length, BATCH)
            front = jnp.clip(jnp.arange(BATCH), 0, jnp.maximum(size - 1, 0))
            positions, statistics = queue.positions[front], queue.statistics[front]
            rest = queue._replace(
                positions=jnp.roll(queue.positions, -BATCH),
                statistics=jnp.roll(queue.statistics, -BATCH),
                length=queue.length - size,
            )
            return rest, _first_accepted(test, draws, positions, statistics, size)

        room, zero = CHUNK + BATCH, jnp.int32(0)
        empty = _Queue(jnp.zeros(room, jnp.int32), jnp.zeros(room, test.dtype), zero, zero, False)
        queue, found = jax.lax.while_loop(
            lambda state: ((state[0].length > 0) | (state[0].examined < total)) & (state[1] < 0),
            next_batch,
            (empty, jnp.int32(-1)),
        )
        return found, queue.undefined

    ends, undefined = jax.lax.map(from_end, jnp.array([False, True]))
    return ends, undefined.any()


def _first_accepted(
    test: GridTest, draws: Draws, positions: Array, statistics: Array, size: Array
) -> Array:
    """Among the first `size` of a batch. A simulation stops once `draws` settles its outcome."""
    root = test.roots(positions).astype(draws.blocks.dtype)
    root = jnp.moveaxis(root.reshape(*root.shape[:2], -1, _GROUP), 2, 0)
    positions, statistic = positions.reshape(-1, _GROUP), statistics.reshape(-1, _GROUP)
    fresh = jnp.zeros(_GROUP, jnp.int32)

    def operands_of(group: Array, block: Array) -> tuple[Array, Array, Array]:
        # Carried by the loop: XLA does not vectorise a pass that has these slices fused in.
        return root[group], statistic[group].astype(root.dtype), draws.blocks[block]

    def next_block(state: PyTree) -> PyTree:
        group, block, counts, _, operands = state
        found = exceedances(operands[0], operands[1], operands[2], test.equalities)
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
