"""Sampling covariances of moments that hold a tail term, (q − y)₊·1(cell).

Each unit's error in such a moment is its raw total of the tail term, plus a linear combination of
a fixed basis: the unit's share of the weights, its error in ψ̂, and its errors in the cell powers.
Running sums give the products of the raw totals with that basis at any q.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, blocks
from mcjax.engine.observations import Rows
from mcjax.models.cells import CellMoments, ControlNoise, cell_codes, power_errors
from mcjax.models.sorted_cells import SortedCells, aligned_zeros, extend_running, padded


class Tail(NamedTuple):
    """Tail terms on the first axis, two for each cell, and nulls on the last."""

    cell: np.ndarray  # (terms, 1)
    q: Array
    end: Array  # where the cell's rows up to q end

    def between(self, running: Array, table: SortedCells) -> Array:
        """The sum over the tail's rows, from running sums along the first axis."""
        return running[self.end] - running[table.starts[self.cell]]

    def mass(self, table: SortedCells, power: int) -> Array:
        return table.mass(power, self.end) - table.mass(power, table.starts[self.cell])

    def mean(self, table: SortedCells) -> Array:
        return self.q * self.mass(table, 0) - self.mass(table, 1)

    def power_sums(self, table: SortedCells) -> Array:
        """The sums of share²·y^j over the tail, with j on the first axis."""
        return table.squared[:, self.end] - table.squared[:, table.starts[self.cell]]


class Dependence(NamedTuple):
    """Running sums, in the order of `SortedCells`, for clustered rows or estimated controls."""

    gram: Array  # of the basis
    by_share: Array  # of share · the basis of the row's unit
    by_outcome: Array  # the same times y
    controls: Array  # of share · controls
    pairs: Array = None  # (3, rows + 1): of the cluster totals of share·(1, y), multiplied pairwise
    slots: Array = None  # each row's (cluster, cell) as one code
    clusters: Array = None  # a zero for each cluster, which tells compiled code how many to hold


def dependence(
    data: Rows, n_z: int, noise: ControlNoise | None, order: np.ndarray, capacity: int
) -> Dependence:
    """One pass over NumPy rows, in the order of `cell_order`."""
    shares = data.weighted(np.ones_like(data.rows.y))
    first = [data.unit_totals(shares)[:, None], *([] if noise is None else [noise.errors])]
    basis = np.concatenate([*first, power_errors(data, n_z, 1, 3, noise)], axis=1)
    shares, y = shares[order], data.rows.y[order]
    unit = order if data.cluster is None else data.cluster[order]

    controls = np.empty((data.size, 0)) if noise is None else noise.controls
    found = Dependence(
        basis.T @ basis,
        *(aligned_zeros((capacity + 1, x.shape[1])) for x in (basis, basis, controls)),
    )
    for part in blocks(data.size, basis.shape[1]):
        terms = basis.take(unit[part], axis=0) * shares[part, None]
        extend_running(found.by_share, part, terms)
        extend_running(found.by_outcome, part, terms * y[part, None])
        extend_running(found.controls, part, controls[order[part]] * shares[part, None])
    if data.cluster is None:
        return found
    slots = unit * (2 * n_z) + cell_codes(data.rows)[order]
    a, b = shares, shares * y
    a_before, b_before = _earlier_in_group(slots, a, b)
    steps = [a * (2 * a_before + a), a * b_before + b * a_before + a * b, b * (2 * b_before + b)]
    pairs = aligned_zeros((3, capacity + 1))
    for running, terms in zip(pairs, steps, strict=True):
        extend_running(running, slice(0, data.size), terms)
    return found._replace(
        pairs=pairs,
        slots=padded(slots.astype(np.int32), capacity),
        clusters=np.zeros(max(64, 1 << (len(basis) - 1).bit_length()), np.int8),
    )


def _earlier_in_group(groups: np.ndarray, *columns: np.ndarray) -> Iterator[np.ndarray]:
    """For each column, each row's sum over the earlier rows of its group."""
    # With the position in the low bits, a plain sort is stable, and far faster than `argsort`.
    keys = np.sort((groups.astype(np.int64) << 32) + np.arange(len(groups)))
    order, opens = keys & (2**32 - 1), np.diff(keys >> 32, prepend=-1) != 0
    group = np.cumsum(opens) - 1
    for column in columns:
        terms, earlier = column[order], np.empty_like(column)
        before = np.cumsum(terms) - terms
        earlier[order] = before - before[opens][group]
        yield earlier


class Linearised(NamedTuple):
    """Tail terms against the basis. Arrays are (basis, terms, nulls)."""

    gram: Array
    loadings: Array  # on the part of the basis that precedes the cell powers
    products: Array  # raw totals times the basis, summed over units


def linearise(
    tail: Tail, table: SortedCells, cells: CellMoments, linked: Dependence | None
) -> Linearised:
    centring = -tail.mean(table)[None]
    if linked is not None:
        by_share, by_outcome, slopes = (
            jnp.moveaxis(tail.between(sums, table), -1, 0)
            for sums in (linked.by_share, linked.by_outcome, linked.controls)
        )
        loadings = jnp.concatenate([centring, slopes])
        return Linearised(linked.gram, loadings, tail.q * by_share - by_outcome)
    powers = cells.powers.reshape(-1)
    totals = jnp.diff(table.squared[:4, table.starts], axis=1).T
    concentration = totals[:, 0].sum()
    cross = totals.reshape(-1) - concentration * powers
    gram = jnp.block([[concentration, cross], [cross[:, None], cells.powers_covariance]])
    sums = tail.power_sums(table)
    own = tail.q * sums[:4] - sums[1:]
    in_cell = np.arange(len(totals))[:, None, None, None] == tail.cell
    products = (in_cell * own).reshape(-1, *tail.q.shape) - own[0] * powers[:, None, None]
    return Linearised(gram, centring, jnp.concatenate([own[:1], products]))


def raw_squares(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """The squared raw totals of each tail term, summed over units."""
    pairs = table.squared if linked is None or linked.pairs is None else linked.pairs
    aa, ab, bb = (tail.between(pairs[j], table) for j in range(3))
    return (aa * tail.q - 2 * ab) * tail.q + bb


def raw_products(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """(terms, terms, nulls): products of the raw totals, summed over units."""
    if linked is None or linked.slots is None:
        # Independent rows meet only themselves: in one cell, and below the lower of two cuts.
        first, second, sums = tail.q[:, None], tail.q, tail.power_sums(table)
        shorter = tail.end[:, None] <= tail.end
        s0, s1, s2 = (jnp.where(shorter, x[:, None], x) for x in sums[:3])
        same_cell = tail.cell[:, None] == tail.cell
        return same_cell * (first * second * s0 - (first + second) * s1 + s2)
    count, rows = len(table.starts) - 1, jnp.arange(len(table.y))
    shares = jnp.where(rows < table.starts[-1], table.mass(0, rows + 1) - table.mass(0, rows), 0)
    slots, clusters = linked.slots, len(linked.clusters)

    def one_null(q: Array) -> Array:
        cuts = q.reshape(count, 2)[slots % count]
        terms = shares[:, None] * jnp.maximum(cuts - table.y[:, None], 0)
        totals = jax.ops.segment_sum(terms, slots, clusters * count).reshape(clusters, -1)
        return totals.T @ totals

    return jnp.moveaxis(jax.lax.map(one_null, tail.q.T), 0, -1)
