"""Sampling covariances of moments that hold a tail term, (q − y)₊·1(cell).

Each unit's error in such a moment is its raw total of the tail term, plus a linear combination of
a fixed basis: the unit's share of the weights, its error in ψ̂, and its errors in the cell powers.
Running sums give the products of the raw totals with that basis at any q.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.dependence import Dependence, cluster_products
from mcjax.summaries.sorted_cells import SortedCells


class Tail(NamedTuple):
    """Tail terms on the first axis, two for each cell, and nulls on the last."""

    cell: np.ndarray  # (terms, 1)
    q: Array
    end: Array  # where the cell's rows up to q end

    def mass(self, table: SortedCells, power: int) -> Array:
        return table.mass(power, self.end) - table.mass(power, table.starts[self.cell])

    def mean(self, table: SortedCells) -> Array:
        return self.q * self.mass(table, 0) - self.mass(table, 1)

    def squared(self, table: SortedCells, power: int) -> Array:
        return table.squared(power, self.end) - table.squared(power, table.starts[self.cell])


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
        ends = (linked.before(at, table.y) for at in (table.starts[tail.cell], tail.end))
        by_share, by_outcome, slopes = (
            jnp.moveaxis(last - first, -1, 0) for first, last in zip(*ends, strict=True)
        )
        loadings = jnp.concatenate([centring, slopes])
        return Linearised(linked.gram, loadings, tail.q * by_share - by_outcome)
    powers = cells.powers.reshape(-1)
    totals = table.squared_by_cell(4).T
    concentration = totals[:, 0].sum()
    cross = totals.reshape(-1) - concentration * powers
    gram = jnp.block([[concentration, cross], [cross[:, None], cells.powers_covariance]])
    sums = jnp.stack([tail.squared(table, power) for power in range(5)])
    own = tail.q * sums[:4] - sums[1:]
    in_cell = np.arange(len(totals))[:, None, None, None] == tail.cell
    products = (in_cell * own).reshape(-1, *tail.q.shape) - own[0] * powers[:, None, None]
    return Linearised(gram, centring, jnp.concatenate([own[:1], products]))


def raw_squares(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """The squared raw totals of each tail term, summed over units."""
    if linked is None or linked.pairs is None:
        aa, ab, bb = (tail.squared(table, power) for power in range(3))
    else:
        aa, ab, bb = (sums[tail.end] - sums[table.starts[tail.cell]] for sums in linked.pairs)
    return (aa * tail.q - 2 * ab) * tail.q + bb


def raw_products(tail: Tail, table: SortedCells, linked: Dependence | None) -> Array:
    """(terms, terms, nulls): products of the raw totals, summed over units."""
    if linked is None or linked.pairs is None:
        # Independent rows meet only themselves: in one cell, and below the lower of two cuts.
        first, second = tail.q[:, None], tail.q
        sums = [tail.squared(table, power) for power in range(3)]
        shorter = tail.end[:, None] <= tail.end
        s0, s1, s2 = (jnp.where(shorter, x[:, None], x) for x in sums)
        same_cell = tail.cell[:, None] == tail.cell
        return same_cell * (first * second * s0 - (first + second) * s1 + s2)
    return cluster_products(linked, table.y, table.starts[tail.cell[:, 0]], tail.end, tail.q)
