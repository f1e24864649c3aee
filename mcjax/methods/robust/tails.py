"""Sampling covariances of moments that hold a tail term, (q − y)₊·1(cell).

Each unit's error in such a moment is its raw total of the tail term, plus a linear combination of
a fixed basis: the unit's share of the weights, its error in ψ̂, and its errors in the cell powers.
Running sums give the products of the raw totals with that basis at any q.

These formulas are derived by hand, so that a null costs no pass over the rows. The test
`test_fast_path_is_the_general_engine` ties them to `inequalities.inequality_moments`, which it
evaluates row by row and differentiates by autodiff, with weights, clusters and controls.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.summaries.dependence import cluster_products
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.running_sums import pick


class Linearised(NamedTuple):
    """Tail terms against the basis."""

    loadings: Array  # (terms, ·, nulls): on the part of the basis that precedes the cell powers
    products: Array  # (terms, basis, nulls): raw totals times the basis, summed over units


def gram(evidence: Evidence) -> Array:
    """The products of the basis with itself, summed over units."""
    cells, table, linked = evidence[:3]
    if linked is not None:
        return linked.gram
    xp, totals = namespace(table.y), table.squared_by_cell(4).T
    concentration = totals[:, 0].sum()
    cross = totals.reshape(-1) - concentration * cells.powers.reshape(-1)
    rest = xp.concatenate([cross[:, None], cells.powers_covariance], axis=1)
    return xp.concatenate([xp.append(concentration, cross)[None], rest])


class Tail:
    """Tail terms on the first axis, two for each cell, and nulls on the last.

    `cell` is (terms, 1), and `end` is where the cell's rows up to `q` end.
    """

    def __init__(self, evidence: Evidence, cell: np.ndarray, q: Array, end: Array) -> None:
        self.cells, self.table, self.linked = evidence[:3]
        self.cell, self.q, self.end = cell, q, end
        self.start, self.xp = self.table.starts[cell], namespace(q)

    def _squared(self, powers: int) -> list[Array]:
        ends = (self.table.squared(powers, at) for at in (self.start, self.end))
        return [last - first for first, last in zip(*ends, strict=True)]

    @cached_property
    def squared(self) -> list[Array]:
        """The sums of share²·(1, y, y²) over the rows up to q."""
        return self._squared(3)

    @cached_property
    def mass(self) -> list[Array]:
        """The sums of share·(1, y) over the rows up to q."""
        if self.table.weighted is None:
            return [sums * self.table.n_rows for sums in self.squared[:2]]
        ends = (self.table.mass(at) for at in (self.start, self.end))
        return [last - first for first, last in zip(*ends, strict=True)]

    @cached_property
    def mean(self) -> Array:
        return self.q * self.mass[0] - self.mass[1]

    def linearised(self) -> Linearised:
        xp, q, centring = self.xp, self.q[:, None], -self.mean[:, None]
        if self.linked is not None:
            ends = (self.linked.before(at, self.table.y) for at in (self.start, self.end))
            by_share, by_outcome, slopes = (
                (last - first).swapaxes(1, 2) for first, last in zip(*ends, strict=True)
            )
            return Linearised(xp.concatenate([centring, slopes], axis=1), q * by_share - by_outcome)
        powers, sums = self.cells.powers.reshape(-1, 1), xp.stack(self._squared(5), axis=1)
        own = q * sums[:, :4] - sums[:, 1:]
        in_cell = (self.cell == np.arange(len(powers) // 4))[..., None, None]
        products = (in_cell * own[:, None]).reshape(len(q), len(powers), -1) - own[:, :1] * powers
        return Linearised(centring, xp.concatenate([own[:, :1], products], axis=1))

    def raw_squares(self) -> Array:
        """The squared raw totals of each term, summed over units."""
        if self.linked is None or self.linked.pairs is None:
            aa, ab, bb = self.squared
        else:
            aa, ab, bb = (pick(x, self.end) - pick(x, self.start) for x in self.linked.pairs)
        return (aa * self.q - 2 * ab) * self.q + bb

    def raw_products(self) -> Array:
        """(terms, terms, nulls): products of the raw totals, summed over units."""
        if self.linked is not None and self.linked.pairs is not None:
            return cluster_products(self.linked, self.table.y, self.start, self.end, self.q)
        # Independent rows meet only themselves: in one cell, and below the lower of two cuts.
        terms = np.arange(len(self.q))
        other = terms ^ 1
        q, shorter = self.q, self.end <= self.end[other]
        s0, s1, s2 = (self.xp.where(shorter, x, x[other]) for x in self.squared)
        across = q * q[other] * s0 - (q + q[other]) * s1 + s2
        same, paired = ((x[:, None] == terms)[..., None] for x in (terms, other))
        return same * self.raw_squares() + paired * across
