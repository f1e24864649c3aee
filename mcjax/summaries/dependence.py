"""Running sums over `SortedCells` for rows that clusters or estimated controls tie together.

A unit is a cluster, or else a row. Its basis is that of `tails`.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, blocks
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import ControlNoise, power_errors
from mcjax.summaries.running_sums import (
    STRIDE,
    aligned_zeros,
    extend_running,
    padded,
    past_stride,
)
from mcjax.summaries.sorted_cells import SortedCells

_STEP = 256  # rows by which a tail's end moves at once


class Dependence(NamedTuple):
    basis: Array  # a row for each unit
    gram: Array  # of the basis
    units: Array  # of the sorted rows, as are the next two
    shares: Array
    controls: Array
    marks: tuple[Array, ...]  # `before`, at the multiples of the stride
    pairs: Array = None  # (3, rows + 1): of the cluster totals of share·(1, y), multiplied pairwise

    def before(self, position: Array, y: Array) -> tuple[Array, ...]:
        """Sums of share·basis, share·y·basis and share·controls over the rows before `position`."""
        mark, rows, wanted = past_stride(position)
        shares = jnp.where(wanted, self.shares[rows], 0)
        rest = _weighted_sums(shares, y[rows], self.basis[self.units[rows]], self.controls[rows])
        return tuple(sums[mark] + more for sums, more in zip(self.marks, rest, strict=True))


def _weighted_sums(shares: Array, y: Array, basis: Array, controls: Array) -> list[Array]:
    """Over the last axis of `shares`."""
    terms = [(shares, basis), (shares * y, basis), (shares, controls)]
    return [(weights[..., None, :] @ columns)[..., 0, :] for weights, columns in terms]


def dependence(
    data: Rows, n_z: int, noise: ControlNoise | None, order: Array, table: SortedCells
) -> Dependence:
    """From NumPy rows, their `cell_order` and their `table`."""
    shares, y, room = data.weighted(np.ones_like(data.rows.y)), table.y, len(table.y)
    first = [data.unit_totals(shares)[:, None], *([] if noise is None else [noise.errors])]
    columns = [*first, power_errors(data, n_z, 1, 3, noise)]
    count = len(first[0])
    # Padded to a few sizes, so that samples with about as many units share compiled code.
    held = room if data.cluster is None else max(64, 1 << (count - 1).bit_length())
    basis = aligned_zeros((held, sum(block.shape[1] for block in columns)))
    np.concatenate(columns, axis=1, out=basis[:count])

    shares = padded(shares, room, order)
    if data.cluster is None:
        units = padded(order.astype(np.int32), room)
    else:
        units = padded(data.cluster.astype(np.int32), room, order)
    controls = np.empty((room, 0)) if noise is None else padded(noise.controls, room, order)

    marks = [aligned_zeros((room // STRIDE + 1, x.shape[1])) for x in (basis, basis, controls)]
    for part in blocks(data.size // STRIDE, STRIDE * basis.shape[1]):
        rows = slice(part.start * STRIDE, part.stop * STRIDE)
        found = (shares[rows], y[rows], basis.take(units[rows], axis=0), controls[rows])
        strides = (x.reshape(part.stop - part.start, STRIDE, *x.shape[1:]) for x in found)
        for running, terms in zip(marks, _weighted_sums(*strides), strict=True):
            extend_running(running, part, terms)
    pairs = None if data.cluster is None else _running_pairs(table, units, shares, count)
    gram = basis[:count].T @ basis[:count]
    return Dependence(basis, gram, units, shares, controls, tuple(marks), pairs)


def _running_pairs(table: SortedCells, units: Array, shares: Array, count: int) -> np.ndarray:
    """The totals of the `count` clusters start afresh in each cell."""
    y, pairs = table.y, aligned_zeros((3, len(table.y) + 1))
    for start, end in pairwise(table.starts.tolist()):
        totals = np.zeros((2, count))
        for block in blocks(end - start, 4):
            part = slice(start + block.start, start + block.stop)
            a, b = terms = np.stack([shares[part], shares[part] * y[part]])
            a0, b0 = _accumulate(totals, units[part], terms)
            steps = [a * (2 * a0 + a), a * b0 + b * a0 + a * b, b * (2 * b0 + b)]
            for running, step in zip(pairs, steps, strict=True):
                extend_running(running, part, step)
    return pairs


def _accumulate(totals: np.ndarray, units: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Add each row's `terms` to its unit's `totals`, and return the totals just before."""
    # With the position in the low bits, a plain sort is stable, and far faster than `argsort`.
    keys = np.sort((units.astype(np.int64) << 32) + np.arange(len(units)))
    order, units = keys & (2**32 - 1), keys >> 32
    opens = np.diff(units, prepend=-1) != 0
    opener = np.flatnonzero(opens)[np.cumsum(opens) - 1]
    earlier = np.empty_like(terms)
    for total, column, result in zip(totals, terms.take(order, axis=1), earlier, strict=True):
        before = np.cumsum(column) - column
        result[order] = before - before[opener] + total[units]
        np.add.at(total, units, column)
    return earlier


def cluster_products(linked: Dependence, y: Array, starts: Array, ends: Array, q: Array) -> Array:
    """Products of the clusters' totals of share·(q − y) over rows [start, end), summed.

    `ends` and `q` are (terms, nulls), and the result is (terms, terms, nulls). Neighbouring nulls
    cut near each other, so each takes over the last one's totals and visits only the rows between.
    """
    term, offsets = np.arange(len(starts))[:, None], np.arange(_STEP, dtype=np.int32)

    def one_null(state: tuple[Array, Array], null: tuple[Array, Array]) -> tuple[Array, Array]:
        target, cuts = null

        def move(state: tuple[Array, Array]) -> tuple[Array, Array]:
            at, totals = state
            step = jnp.clip(target - at, -_STEP, _STEP)[:, None]
            rows = at[:, None] + jnp.minimum(step, 0) + offsets
            shares = jnp.where(offsets < abs(step), jnp.sign(step) * linked.shares[rows], 0)
            terms = jnp.stack([shares, shares * y[rows]], axis=-1)
            return at + step[:, 0], totals.at[term, linked.units[rows]].add(terms)

        state = jax.lax.while_loop(lambda state: (state[0] != target).any(), move, state)
        totals = cuts[:, None] * state[1][..., 0] - state[1][..., 1]
        return state, totals @ totals.T

    nothing = jnp.zeros((len(starts), len(linked.basis), 2), y.dtype)
    _, products = jax.lax.scan(one_null, (starts, nothing), (ends.T.astype(starts.dtype), q.T))
    return jnp.moveaxis(products, 0, -1)
