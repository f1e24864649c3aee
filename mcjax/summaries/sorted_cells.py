"""y sorted within each (z, T) cell, with running sums: a quantile or a tail mean costs O(1)."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, blocks, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import Row, cell_codes, power_terms
from mcjax.summaries.running_sums import past_stride, pick, running_powers, strided_powers

_LONG = 2**16  # rows beyond which strided sums are the faster ones


class SortedCells(NamedTuple):
    """Running sums start at 0, and a row's share is its weight over all weights.

    Rows past `starts[-1]` belong to no cell, and have no weight.
    """

    y: Array
    starts: Array  # where each cell begins, and where the last one ends
    marks: Array  # (5, ·): running sums of share²·y^j, at every row or at every stride
    weighted: Array | None = None  # (2, rows + 1): of share·y^j; None without weights
    tie_ends: Array | None = None  # for each row, where the rows equal to it end; None with weights

    @property
    def n_rows(self) -> Array:
        return self.starts[-1].astype(self.y.dtype)

    def squared(self, powers: int, position: Array) -> list[Array]:
        """For each j below `powers`, the sum of share²·y^j over the rows before `position`."""
        if self.marks.shape[1] > len(self.y):
            return [pick(self.marks[j], position) for j in range(powers)]
        mark, rows, wanted = past_stride(position)
        rest = power_terms(pick(self.y, rows), wanted / self.n_rows**2, powers)
        return [self.marks[j][mark] + np.einsum("...i->...", rest[j]) for j in range(powers)]

    def squared_by_cell(self, powers: int) -> Array:
        """(powers, cells): the sums of share²·y^j."""
        sums = namespace(self.y).stack(self.squared(powers, self.starts))
        return sums[:, 1:] - sums[:, :-1]

    def mass(self, position: Array) -> list[Array]:
        """The sums of share and of share·y over the rows before `position`."""
        if self.weighted is None:
            return [sums * self.n_rows for sums in self.squared(2, position)]
        return [pick(sums, position) for sums in self.weighted]

    def lowest_total(self, cell: Array, mass: Array) -> Array:
        """The sum of share·y over the cell's lowest rows, whose shares sum to `mass`."""
        xp, start = namespace(self.y, mass), self.starts[cell]
        end = xp.maximum(self.starts[cell + 1], start + 1)
        before = self.mass(start)
        if self.weighted is None:
            row = xp.clip(start + (mass * self.n_rows).astype(start.dtype), start, end - 1)
        else:
            row = _first_above(self.weighted[0], before[0] + mass, start + 1, end) - 1
        shares, totals = self.mass(row)
        return totals - before[1] + pick(self.y, row) * (before[0] + mass - shares)

    def quantile(self, cell: Array, probability: Array) -> tuple[Array, Array]:
        """The cell's quantile, and where the rows up to it end (with its ties, given `tie_ends`).

        Without weights this is NumPy's default, linear interpolation. That equals the mean of the
        step quantile function over a window one row wide, which is how it extends to weights.
        """
        xp, start, dtype = namespace(self.y), self.starts[cell], self.y.dtype
        end = xp.maximum(self.starts[cell + 1], start + 1)
        count = (end - start).astype(dtype)
        if self.weighted is None:
            place = probability * (count - 1)
            whole = xp.floor(place)
            row = start + whole.astype(start.dtype)
            below, following = pick(self.y, row), row + 1
            past = following if self.tie_ends is None else pick(self.tie_ends, row)
            return below + (place - whole) * (pick(self.y, following) - below), past
        shares, totals = self.weighted
        whole = pick(shares, end) - pick(shares, start)
        window = whole / count
        edge = pick(shares, start) + probability * (whole - window)
        edges = xp.stack([edge, edge + window], axis=-1)
        rows = _first_above(shares, edges, start[..., None] + 1, end[..., None]) - 1
        y = pick(self.y, rows)
        areas = pick(totals, rows) + y * (edges - pick(shares, rows))
        mean = (areas[..., 1] - areas[..., 0]) / xp.where(window > 0, window, 1)
        value = xp.clip(mean, y[..., 0], y[..., 1])
        return value, _first_above(self.y, value, start, end)


def _first_above(ascending: Array, value: Array, low: Array, high: Array) -> Array:
    """The first position in [low, high) whose entry exceeds `value`, or `high`.

    `low` and `high` vary along the first axis only.
    """
    if namespace(ascending, value) is np:
        ranges = zip(value, low.ravel(), high.ravel(), strict=True)
        return np.stack([a + np.searchsorted(ascending[a:b], x, "right") for x, a, b in ranges])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) // 2
        right = (middle < high) & (pick(ascending, middle) <= value)
        return jnp.where(right, middle + 1, low), jnp.where(right, high, middle)

    ends = (jnp.broadcast_to(low, value.shape), jnp.broadcast_to(high, value.shape))
    return jax.lax.fori_loop(0, len(ascending).bit_length(), halve, ends)[0]


def cell_order(data: Rows) -> Array:
    """The rows' order by cell, then by y."""
    y, cells = data.rows.y, cell_codes(data.rows)
    if namespace(data) is not np:
        return jnp.lexsort((frozen(y), cells)).astype(np.int32)
    members = (np.flatnonzero(cells == cell) for cell in range(cells.max() + 1))
    return np.concatenate([rows[np.argsort(y[rows])] for rows in members])


def sort_cells(
    data: Rows, n_z: int, *, ties: bool = False, order: Array | None = None
) -> SortedCells:
    """Sort `data`, whose rows are a `Row` without V.

    `order` is `cell_order(data)`, if the caller has it. Only with it, or with weights, can the
    table be differentiated.
    """
    xp, weights = namespace(data), data.weights
    if order is None and weights is not None:
        order = cell_order(data)
    if xp is np:
        y, starts = _sort_on_host(data.rows, 2 * n_z, order)
    else:
        cells = cell_codes(data.rows)
        y = _sort_on_device(data.rows.y, cells) if order is None else data.rows.y[order]
        starts = jnp.sum(cells[:, None] < np.arange(2 * n_z + 1), axis=0, dtype=np.int32)
    shares = y.dtype.type(1 / len(y)) if weights is None else weights[order] / weights.sum()
    strided = xp is np and len(y) > _LONG and weights is None
    return SortedCells(
        y,
        starts,
        strided_powers(y, 5) if strided else running_powers(y, shares**2, 5),
        None if weights is None else running_powers(y, shares, 2),
        _tie_ends(y, starts) if ties and weights is None else None,
    )


def _sort_on_host(row: Row, count: int, order: Array | None) -> tuple[Array, Array]:
    def cells_of(part: slice) -> Array:
        return cell_codes(row._replace(t=row.t[part], z=row.z[part], v=None))

    n_rows = len(row.y)
    counts = sum(np.bincount(cells_of(part), minlength=count) for part in blocks(n_rows))
    starts = np.append(0, np.cumsum(counts))
    if order is not None:
        return row.y[order], starts
    y, ends = np.empty_like(row.y), starts[:-1].copy()
    for part in blocks(n_rows):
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
        return jax.lax.sort((jnp.asarray(cells), jnp.asarray(y)), num_keys=2)[1]

    # One integer key sorts twenty times faster than two keys. The cell takes the top seven bits,
    # which costs y its last seven: a relative error of 3e-14.
    def ordered(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ (2**63 - 1), bits)

    fraction = ordered(jax.lax.bitcast_convert_type(y, jnp.int64)) >> 7
    keys = jax.lax.sort((cells.astype(jnp.int64) << 57) + fraction, is_stable=False)
    return jax.lax.bitcast_convert_type(ordered(keys << 7), y.dtype)
