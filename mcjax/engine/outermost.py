"""The outermost accepted nulls of a grid, found with as little simulation as possible.

Each end is approached from outside, so the nulls between them need not even a statistic. A null
meets three hurdles: a ceiling for any correlations, one for its own, and then blocks of draws until
they settle its outcome. NumPy takes as many nulls at once as are open; traced code, a fixed number.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, PyTree, keep_freed_pages, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.draws import Draws
from mcjax.engine.gms import exceedances
from mcjax.engine.inversion import GridTest
from mcjax.engine.loops import Shortlist
from mcjax.engine.neighbours import NEIGHBOURS, Neighbours

_CHUNK = 512  # nulls whose statistics are computed together
_BATCH = 32  # nulls whose covariance matrices are formed together
_GROUP = 4  # nulls that traced code simulates together
_LIKELY = 0.4  # a statistic below this share of its ceiling is usually accepted


def outermost_accepted(test: GridTest, draws: Draws) -> tuple[Array, Flag]:
    """The same as `outermost_of_all`, but for the chance `RISK` at each null."""
    if namespace(test.candidates) is not np:
        listed = Shortlist.of(test.candidates)
        ends, undefined = jax.lax.map(
            lambda reverse: _traced_search(test, draws, listed, reverse), jnp.array([False, True])
        )
        return ends, undefined.any()
    try:
        return _search(test, draws), np.False_
    except FloatingPointError:
        return np.array([-1, -1]), np.True_


def _search(test: GridTest, draws: Draws) -> np.ndarray:
    """In NumPy. The two ends share each call for roots, whose fixed cost is that of 200 nulls."""
    keep_freed_pages()
    positions, ends = np.flatnonzero(test.candidates), np.array([-1, -1])
    sides = [_open_batches(test, draws, ordered) for ordered in (positions, positions[::-1])]
    while (ends < 0).any():
        searching = np.flatnonzero(ends < 0)
        batches = [batch for side in searching for batch in islice(sides[side], 1)]
        if len(batches) < len(searching):  # one side has rejected every null
            break
        at, statistics = map(np.concatenate, zip(*batches, strict=True))
        owner = searching.repeat([len(batch[0]) for batch in batches])
        roots, still_open = test.open_roots(at, statistics, draws)
        for side in searching:
            own = np.flatnonzero(still_open & (owner == side))
            ends[side] = _simulate(test, draws, at[own], statistics[own], roots[..., own])
    return ends if ends.min() >= 0 else np.full(2, ends.max())


def _simulate(
    test: GridTest, draws: Draws, at: np.ndarray, statistics: np.ndarray, roots: Array
) -> int:
    """The first accepted null `at` these positions, or −1."""
    for start in range(0, len(at), NEIGHBOURS):
        few = slice(start, start + NEIGHBOURS)
        found = Neighbours(
            roots[..., few], statistics[few], draws, test.equalities
        ).first_accepted()
        if found >= 0:
            return at[few][found]
    return -1


def _open_batches(
    test: GridTest, draws: Draws, positions: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The nulls below their ceilings, with their statistics. One batch stops at a likely end."""
    at, statistics = positions[:0], np.empty(0, test.dtype)
    examined, guessed, most = 0, False, min(8 * _BATCH, test.most_roots // 2 or 1)
    while examined < len(positions):
        chunk = positions[examined : examined + 3 * _CHUNK]
        examined += len(chunk)
        found, ceilings = test.statistics(chunk)
        if np.isnan(found).any():
            raise FloatingPointError
        still_open = found <= ceilings
        chunk, found, ceilings = chunk[still_open], found[still_open], ceilings[still_open]
        likely = np.flatnonzero(found <= np.maximum(_LIKELY * ceilings, draws.ceilings[0]))
        ready = len(at) + likely[0] + 1 if len(likely) and not guessed else 0
        guessed |= ready > 0
        at, statistics = np.append(at, chunk), np.append(statistics, found)
        while len(at) and (ready or guessed or len(at) >= most or examined == len(positions)):
            count = min(ready or (NEIGHBOURS if guessed else most), most)
            yield at[:count], statistics[:count]
            at, statistics, ready = at[count:], statistics[count:], max(ready - count, 0)


class _Queue(NamedTuple):
    """Nulls that await simulation, outermost first."""

    positions: Array
    statistics: Array
    length: Array
    examined: Array  # how many candidates have their statistic
    undefined: Flag  # whether one of those was NaN


def _traced_search(
    test: GridTest, draws: Draws, listed: Shortlist, reverse: Array
) -> tuple[Array, Flag]:
    batch = max(min(_BATCH, test.most_roots) // _GROUP, 1) * _GROUP

    def refill(queue: _Queue) -> _Queue:
        offsets = jnp.arange(_CHUNK, dtype=jnp.int32)
        ranks = queue.examined + offsets
        positions = listed.take(jnp.where(reverse, listed.count - 1 - ranks, ranks))
        statistics, ceilings = test.statistics(positions)
        still_open = Shortlist.of((statistics <= ceilings) & (ranks < listed.count))
        kept = still_open.take(offsets)
        return _Queue(
            jax.lax.dynamic_update_slice(queue.positions, positions[kept], [queue.length]),
            jax.lax.dynamic_update_slice(queue.statistics, statistics[kept], [queue.length]),
            queue.length + still_open.count,
            queue.examined + _CHUNK,
            queue.undefined | jnp.isnan(statistics).any(),
        )

    def next_batch(state: tuple[_Queue, Array]) -> tuple[_Queue, Array]:
        queue = jax.lax.while_loop(
            lambda queue: (queue.length < batch) & (queue.examined < listed.count), refill, state[0]
        )
        count = jnp.minimum(queue.length, batch)
        front = jnp.clip(jnp.arange(batch), 0, jnp.maximum(count - 1, 0))
        positions, statistics = queue.positions[front], queue.statistics[front]
        rest = queue._replace(
            positions=jnp.roll(queue.positions, -batch),
            statistics=jnp.roll(queue.statistics, -batch),
            length=queue.length - count,
        )
        return rest, _first_accepted(test, draws, positions, statistics, count)

    room, zero = _CHUNK + batch, jnp.int32(0)
    empty = _Queue(jnp.zeros(room, jnp.int32), jnp.zeros(room, test.dtype), zero, zero, False)
    queue, found = jax.lax.while_loop(
        lambda state: ((state[0].length > 0) | (state[0].examined < listed.count)) & (state[1] < 0),
        next_batch,
        (empty, jnp.int32(-1)),
    )
    return found, queue.undefined


def _first_accepted(
    test: GridTest, draws: Draws, positions: Array, statistics: Array, count: Array
) -> Array:
    """Among the first `count` of a batch."""
    roots, still_open = test.open_roots(positions, statistics, draws)
    ranks = jnp.arange(len(positions))
    listed = Shortlist.of(still_open & (ranks < count))
    groups = listed.take(ranks).reshape(-1, _GROUP)
    roots = jnp.moveaxis(roots[..., groups], 2, 0)
    positions, statistic = positions[groups], statistics[groups]
    fresh = jnp.zeros(_GROUP, jnp.int32)

    def operands_of(group: Array | int, block: Array | int) -> tuple[Array, Array, Array]:
        # Carried by the loop: XLA does not vectorise a pass that has these slices fused in.
        return roots[group], statistic[group].astype(roots.dtype), draws.blocks[block]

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
        lambda state: (state[0] * _GROUP < listed.count) & (state[3] < 0),
        next_block,
        (jnp.int32(0), jnp.int32(0), fresh, jnp.int32(-1), operands_of(0, 0)),
    )[3]
