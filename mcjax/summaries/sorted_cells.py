"""y sorted within each (z, T) cell, with running sums: a quantile or a tail mean costs O(1)."""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, blocks, namespace
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import Row, cell_codes
from mcjax.summaries.running_sums import (
    aligned_zeros,
    padded,
    past_stride,
    running_powers,
    strided_powers,
)

_LONG = 2**16  # rows beyond which strided sums are the faster ones


class SortedCells(NamedTuple):
    """Running sums start at 0, and a row's share is its weight over all weights.

    Arrays may be padded past `starts[-1]`, the number of rows.
    """

    y: Array
    starts: Array  # where each cell begins, and where the last one ends
    marks: Array  # (5, ·): running sums of share²·y^j, at every row or at every stride
    weighted: Array = None  # (2, rows + 1): of share·y^j; None without weights
    tie_ends: Array = None  # for each row, where the rows equal to it end

    def squared(self, power: int, position: Array) -> Array:
        """The sum of share²·y^power over the rows before `position`."""
        if self.marks.shape[1] > len(self.y):
            return self.marks[power][position]
        mark, rows, wanted = past_stride(position)
        rest = jnp.where(wanted, _at(self.y, rows) ** power, 0).sum(axis=-1)
        return self.marks[power][mark] + rest / self.starts[-1].astype(self.y.dtype) ** 2

    def squared_by_cell(self, powers: int) -> Array:
        """(powers, cells): the sums of share²·y^j."""
        return jnp.diff(jnp.stack([self.squared(j, self.starts) for j in range(powers)]), axis=1)

    def mass(self, power: int, position: Array) -> Array:
        """The sum of share·y^power over the rows before `position`."""
        if self.weighted is None:
            return self.squared(power, position) * self.starts[-1].astype(self.y.dtype)
        return self.weighted[power][position]

    def quantile(self, cell: Array, probability: Array) -> tuple[Array, Array]:
        """The cell's quantile, and where the rows up to it end (with its ties, given `tie_ends`).

        Without weights this is NumPy's default, linear interpolation. That equals the mean of the
        step quantile function over a window one row wide, which is how it extends to weights.
        """
        start = self.starts[cell]
        end = jnp.maximum(self.starts[cell + 1], start + 1)
        if self.weighted is None:
            place = probability * (end - start - 1)
            whole = jnp.floor(place)
            row = start + whole.astype(start.dtype)
            below, above = _at(self.y, row), _at(self.y, jnp.minimum(row + 1, end - 1))
            past = row + 1 if self.tie_ends is None else _at(self.tie_ends, row)
            return below + (place - whole) * (above - below), past
        shares, totals = self.weighted
        whole = _at(shares, end) - _at(shares, start)
        window = whole / (end - start)
        edge = _at(shares, start) + probability * (whole - window)
        edges = jnp.stack([edge, edge + window])
        rows = _first_above(shares, edges, start + 1, end) - 1
        y = _at(self.y, rows)
        areas = _at(totals, rows) + y * (edges - _at(shares, rows))
        value = jnp.clip((areas[1] - areas[0]) / jnp.where(window > 0, window, 1), y[0], y[1])
        return value, _first_above(self.y, value, start, end)


def _at(array: Array, index: Array) -> Array:
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def _first_above(ascending: Array, value: Array, low: Array, high: Array) -> Array:
    """The first position in [low, high) whose entry exceeds `value`, or `high`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        right = (middle < high) & (_at(ascending, middle) <= value)
        return jnp.where(right, middle + 1, low), jnp.where(right, high, middle)

    ends = (jnp.broadcast_to(low, value.shape), jnp.broadcast_to(high, value.shape))
    return jax.lax.fori_loop(0, len(ascending).bit_length(), halve, ends)[0]


def cell_order(data: Rows) -> Array:
    """The rows' order by cell, then by y."""
    y, cells = data.rows.y, cell_codes(data.rows)
    if namespace(data) is jnp:
        return jnp.lexsort((y, cells))
    members = (np.flatnonzero(cells == cell) for cell in range(cells.max() + 1))
    return np.concatenate([rows[np.argsort(y[rows])] for rows in members])


def sort_cells(
    data: Rows, n_z: int, *, ties: bool = False, capacity: int | None = None, order: Array = None
) -> SortedCells:
    """Sort `data`, whose rows are a `Row` without V.

    NumPy input is padded to `capacity` rows, so that compiled code serves many sample sizes.
    `order` is `cell_order(data)`, if the caller has it.
    """
    size, room = data.size, capacity or data.size
    if order is None and data.weights is not None:
        order = cell_order(data)
    if namespace(data) is np:
        y, starts = _sort_on_host(data.rows, 2 * n_z, order, room)
    else:
        cells = cell_codes(data.rows)
        y = _sort_on_device(data.rows.y, cells) if order is None else data.rows.y[order]
        starts = jnp.sum(cells[:, None] < np.arange(2 * n_z + 1), axis=0, dtype=np.int32)
    weights, real = data.weights, y[:size]
    shares = y.dtype.type(1 / size) if weights is None else weights[order] / weights.sum()
    strided = capacity is not None and capacity > _LONG and weights is None
    return SortedCells(
        y,
        starts,
        strided_powers(real, 5, room) if strided else running_powers(real, shares**2, 5, room),
        None if weights is None else running_powers(real, shares, 2, room),
        padded(_tie_ends(real, starts), room) if ties else None,
    )


def _sort_on_host(row: Row, count: int, order: Array, room: int) -> tuple[Array, Array]:
    def cells_of(part: slice) -> np.ndarray:
        return cell_codes(Row(None, row.t[part], row.z[part]))

    size = len(row.y)
    counts = sum(np.bincount(cells_of(part), minlength=count) for part in blocks(size))
    starts = np.append(0, np.cumsum(counts)).astype(np.int32)
    if order is not None:
        return padded(row.y, room, order), starts
    y, ends = aligned_zeros((room,), row.y.dtype), starts[:-1].copy()
    for part in blocks(size):
        cells = cells_of(part)
        for cell in range(count):
            values = row.y[part].compress(cells == cell)
            y[ends[cell] : ends[cell] + len(values)] = values
            ends[cell] += len(values)
    for start, end in pairwise(starts):
        y[start:end].sort()
    return y, starts


def _tie_ends(y: Array, starts: Array) -> Array:
    xp = namespace(y)
    after = xp.arange(1, len(y) + 1, dtype=np.int32)
    last = (y != xp.roll(y, -1)) | xp.isin(after, starts)
    ends = xp.where(last, after, len(y))
    return (
        np.minimum.accumulate(ends[::-1])[::-1] if xp is np else jax.lax.cummin(ends, reverse=True)
    )


def _sort_on_device(y: Array, cells: Array) -> Array:
    if y.dtype != jnp.float64:
        return jax.lax.sort((cells, y), num_keys=2)[1]

    # One integer key sorts twenty times faster than two keys. The cell takes the top seven bits,
    # which costs y its last seven: a relative error of 3e-14.
    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ (2**63 - 1), bits)

    fraction = ordered(jax.lax.bitcast_convert_type(y, jnp.int64)) >> 7
    keys = jax.lax.sort((cells.astype(jnp.int64) << 57) + fraction, is_stable=False)
    return jax.lax.bitcast_convert_type(ordered(keys << 7), y.dtype)
