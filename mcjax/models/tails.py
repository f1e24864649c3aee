"""Sampling covariances of moments that hold a tail term, (q − y)₊·1(cell).

Each unit's error in such a moment is its raw total of the tail term, plus a linear combination of
a fixed basis: the unit's share of the weights, its error in ψ̂, and its errors in the cell powers.
Running sums give the products of the raw totals with that basis at any q.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows
from mcjax.models.cells import CellMoments, ControlNoise, cell_codes, power_errors
from mcjax.models.sorted_cells import SortedCells, padded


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

    def squared(self, table: SortedCells, power: int) -> Array:
        """The sum of share²·(q − y)·y^power over the tail."""
        lower, higher = (self.between(table.squared[j], table) for j in (power, power + 1))
        return self.q * lower - higher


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

    def running(terms: np.ndarray) -> np.ndarray:
        sums = np.zeros((capacity + 1, terms.shape[1]))
        np.cumsum(terms, axis=0, out=sums[1 : len(terms) + 1])
        return sums

    terms = basis[unit] * shares[:, None]
    controls = terms[:, :0] if noise is None else noise.controls[order] * shares[:, None]
    found = Dependence(
        basis.T @ basis, running(terms), running(terms * y[:, None]), running(controls)
    )
    if data.cluster is None:
        return found
    slots = unit * (2 * n_z) + cell_codes(data.rows)[order]
    a, b = shares, shares * y
    a_before, b_before = _earlier_in_group(np.stack([a, b], axis=1), slots).T
    steps = [a * (2 * a_before + a), a * b_before + b * a_before + a * b, b * (2 * b_before + b)]
    return found._replace(
        pairs=running(np.stack(steps, axis=1)).T,
        slots=padded(slots.astype(np.int32), capacity),
        clusters=np.zeros(max(64, 1 << (len(basis) - 1).bit_length()), np.int8),
    )


def _earlier_in_group(terms: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the sum of the terms of the earlier rows in its group."""
    order = np.argsort(groups, kind="stable")
    before = np.cumsum(terms[order], axis=0) - terms[order]
    opens = np.diff(groups[order], prepend=-1) != 0
    earlier = np.empty_like(terms)
    earlier[order] = before - before[opens][np.cumsum(opens) - 1]
    return earlier


class Linearised(NamedTuple):
    """Tail terms against the basis, with the nulls first."""

    gram: Array
    loadings: Array  # (nulls, terms, basis before the cell powers)
    products: Array  # (nulls, terms, basis): raw totals times the basis, summed over units


def linearise(
    tail: Tail, table: SortedCells, cells: CellMoments, linked: Dependence | None
) -> Linearised:
    centring = -tail.mean(table).T[..., None]
    if linked is not None:
        by_share, by_outcome, slopes = (
            tail.between(sums, table).swapaxes(0, 1)
            for sums in (linked.by_share, linked.by_outcome, linked.controls)
        )
        products = tail.q.T[..., None] * by_share - by_outcome
        return Linearised(linked.gram, jnp.concatenate([centring, slopes], axis=-1), products)
    powers = cells.powers.reshape(-1)
    totals = jnp.diff(table.squared[:4, table.starts], axis=1).T
    concentration = totals[:, 0].sum()
    cross = totals.reshape(-1) - concentration * powers
    gram = jnp.block([[concentration, cross], [cross[:, None], cells.powers_covariance]])
    own = jnp.stack([tail.squared(table, power).T for power in range(4)], axis=-1)
    in_cell = np.repeat(tail.cell == np.arange(len(totals)), 4, axis=1)
    products = in_cell * jnp.tile(own, len(totals)) - own[..., :1] * powers
    return Linearised(gram, centring, jnp.concatenate([own[..., :1], products], axis=-1))


def raw_squares(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """The squared raw totals of each tail term, summed over units."""
    pairs = table.squared if linked is None or linked.pairs is None else linked.pairs
    aa, ab, bb = (tail.between(pairs[j], table) for j in range(3))
    return (aa * tail.q - 2 * ab) * tail.q + bb


def raw_products(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """(nulls, terms, terms): products of the raw totals, summed over units."""
    if linked is None or linked.slots is None:
        # Independent rows meet only themselves: in one cell, and below the lower of two cuts.
        first, second = tail.q.T[:, :, None], tail.q.T[:, None, :]
        sums = [tail.between(table.squared[j], table).T for j in range(3)]
        shorter = tail.end.T[:, :, None] <= tail.end.T[:, None, :]
        s0, s1, s2 = (jnp.where(shorter, x[:, :, None], x[:, None, :]) for x in sums)
        return (tail.cell == tail.cell.T) * (first * second * s0 - (first + second) * s1 + s2)
    count, rows = len(table.starts) - 1, jnp.arange(len(table.y))
    shares = jnp.where(rows < table.starts[-1], table.mass(0, rows + 1) - table.mass(0, rows), 0)
    slots, clusters = linked.slots, len(linked.clusters)

    def one_null(q: Array) -> Array:
        cuts = q.reshape(count, 2)[slots % count]
        terms = shares[:, None] * jnp.maximum(cuts - table.y[:, None], 0)
        totals = jax.ops.segment_sum(terms, slots, clusters * count).reshape(clusters, -1)
        return totals.T @ totals

    return jax.lax.map(one_null, tail.q.T)
