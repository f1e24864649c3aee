"""Running sums over `SortedCells` for rows that clusters or estimated controls tie together.

A unit is a cluster, or else a row. Its basis is that of `methods.robust.tails`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, blocks, group_sums, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.loops import put
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import ControlNoise, power_errors
from mcjax.summaries.running_sums import STRIDE, extend_running, past_stride, pick, running
from mcjax.summaries.sorted_cells import SortedCells

_MOST_UNSTRIDED = 2**21  # entries of a running sum of the basis


class Dependence(NamedTuple):
    basis: Array  # a row for each unit
    gram: Array  # of the basis
    units: Array  # of the sorted rows, as are the next two
    shares: Array
    controls: Array
    marks: tuple[Array, ...]  # `before`, at every row or at every stride
    pairs: Array | None = None  # (3, rows + 1): of products of the cluster totals of share·(1, y)

    def before(self, position: Array, y: Array) -> tuple[Array, ...]:
        """Sums of share·basis, share·y·basis and share·controls over the rows before `position`."""
        if len(self.marks[0]) > len(y):
            return tuple(pick(sums, position) for sums in self.marks)
        # Neighbouring nulls cut at many of the same rows.
        distinct, back = np.unique(position, return_inverse=True)
        mark, rows, wanted = past_stride(distinct)
        rows = np.minimum(rows, len(y) - 1)
        shares = np.where(wanted, self.shares[rows], 0)
        rest = _weighted_sums(shares, y[rows], self.basis[self.units[rows]], self.controls[rows])
        return tuple((sums[mark] + more)[back] for sums, more in zip(self.marks, rest, strict=True))


def _weighted_sums(shares: Array, y: Array, basis: Array, controls: Array) -> list[Array]:
    """Over the last axis of `shares`."""
    terms = [(shares, basis), (shares * y, basis), (shares, controls)]
    return [(weights[..., None, :] @ columns)[..., 0, :] for weights, columns in terms]


def dependence(
    data: Rows, n_z: int, noise: ControlNoise | None, order: Array, table: SortedCells
) -> Dependence:
    """From rows, their `cell_order` and their `table`."""
    xp, y = namespace(data), table.y
    shares = data.weighted(xp.ones_like(y))
    first = [data.unit_totals(shares)[:, None], *([] if noise is None else [noise.errors])]
    basis = xp.concatenate([*first, power_errors(data, n_z, 1, 3, noise)], axis=1)
    shares, units = shares[order], order if data.cluster is None else data.cluster[order]
    controls = xp.zeros((len(y), 0), y.dtype) if noise is None else noise.controls[order]
    if xp is np and len(y) * basis.shape[1] > _MOST_UNSTRIDED:
        marks = _strided_marks(shares, y, basis, units, controls)
    else:
        by_share = shares[:, None] * basis[units]
        marks = [running(x) for x in (by_share, y[:, None] * by_share, shares[:, None] * controls)]
    pairs = None if data.cluster is None else _running_pairs(table, units, shares, len(basis))
    return Dependence(basis, basis.T @ basis, units, shares, controls, tuple(marks), pairs)


def _strided_marks(
    shares: Array, y: Array, basis: Array, units: Array, controls: Array
) -> Sequence[Array]:
    count = len(y) // STRIDE
    marks = [np.zeros((count + 1, x.shape[1]), y.dtype) for x in (basis, basis, controls)]
    for part in blocks(count, STRIDE * basis.shape[1]):
        rows = slice(part.start * STRIDE, part.stop * STRIDE)
        found = (shares[rows], y[rows], basis.take(units[rows], axis=0), controls[rows])
        strides = (x.reshape(part.stop - part.start, STRIDE, *x.shape[1:]) for x in found)
        for sums, terms in zip(marks, _weighted_sums(*strides), strict=True):
            extend_running(sums, part, terms)
    return marks


def _running_pairs(table: SortedCells, units: Array, shares: Array, count: int) -> Array:
    """The totals of the `count` clusters start afresh in each cell."""
    xp, y = namespace(table.y), table.y

    def steps(terms: Array, earlier: Array) -> list[Array]:
        (a, b), (a0, b0) = terms, earlier
        return [a * (2 * a0 + a), a * b0 + b * a0 + a * b, b * (2 * b0 + b)]

    if xp is not np:
        cells = jnp.sum(jnp.arange(len(y))[:, None] >= table.starts[1:], axis=1, dtype=units.dtype)
        terms: Array = jnp.stack([shares, shares * y])
        return running(jnp.stack(steps(terms, _earlier(cells * count + units, terms))), axis=1)
    pairs = np.zeros((3, len(y) + 1), y.dtype)
    for start, end in pairwise(table.starts.tolist()):
        totals = np.zeros((2, count))
        for block in blocks(end - start, 4):
            part = slice(start + block.start, start + block.stop)
            terms = np.stack([shares[part], shares[part] * y[part]])
            earlier = _earlier(units[part], terms) + totals[:, units[part]]
            for total, column in zip(totals, terms, strict=True):
                np.add.at(total, units[part], column)
            for sums, step in zip(pairs, steps(terms, earlier), strict=True):
                extend_running(sums, part, step)
    return pairs


def _earlier(units: Array, terms: Array) -> Array:
    """For each row, the sums of `terms` (·, rows) over the earlier rows of its unit."""
    xp = namespace(units, terms)
    rows = xp.arange(len(units))
    if xp is np:  # with the position in the low bits, a plain sort is stable, and far faster
        order = np.sort((units.astype(np.int64) << 32) + rows) & (2**32 - 1)
    else:
        order = jnp.argsort(units, stable=True)
    opens = xp.diff(units[order], prepend=-1) != 0
    latest = np.maximum.accumulate if xp is np else jax.lax.cummax
    before = running(terms[:, order], axis=1)[:, :-1]
    within = before - before[:, latest(xp.where(opens, rows, 0))]
    return within[:, put(xp.zeros_like(order), order, rows.astype(order.dtype))]


def cluster_products(linked: Dependence, y: Array, starts: Array, ends: Array, q: Array) -> Array:
    """Products of the clusters' totals of share·(q − y) over rows [start, end), summed.

    `starts` is (terms, 1), `ends` and `q` are (terms, nulls), and the result is (terms, terms,
    nulls). One pass over the rows serves all the nulls.
    """
    xp, count = namespace(y, q), len(linked.basis)
    cuts = xp.concatenate([starts, ends], axis=1)
    ascending = xp.sort(cuts.ravel())
    passed = xp.cumsum(group_sums(xp.ones_like(ascending), ascending, len(y) + 1))[:-1]
    codes = passed.astype(cuts.dtype) * count + linked.units
    ranks = xp.searchsorted(ascending, cuts)

    def totals(terms: Array) -> Array:
        between = group_sums(terms, codes, (cuts.size + 1) * count).reshape(-1, count)
        before = xp.cumsum(between, axis=0)[ranks.T]
        return before[1:] - before[:1]

    tails = q.T[..., None] * totals(linked.shares) - totals(linked.shares * y)
    return xp.moveaxis(tails @ tails.swapaxes(1, 2), 0, -1).astype(y.dtype)
