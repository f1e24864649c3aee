"""Residuals on the dummies of factors with any number of levels. NumPy only.

Demeaning within the factor with the most levels removes it exactly. The other factors' effects
then solve a sparse system with one equation a level, by preconditioned conjugate gradients.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows, pair_codes
from mcjax.errors import DataError
from mcjax.summaries.residuals import clusterings, least_hidden, share_of

TOLERANCE = 1e-12  # of the normal equations, relative to the column's length
MAX_STEPS = 20_000
SLOW_STEPS = 30  # well-connected levels need fewer


class Absorber:
    """Weighted least squares on `factors`, each an array of codes 0, 1, … with none unused."""

    def __init__(self, factors: Sequence[np.ndarray], weights: np.ndarray | None = None) -> None:
        self.weights = None if weights is None else weights / weights.mean()
        self.factors: list[np.ndarray] = []  # without those that a finer one implies
        for codes in sorted(factors, key=lambda codes: -int(codes.max())):
            if not any(is_nested(finer, codes) for finer in self.factors):
                self.factors.append(codes.astype(np.intp))
        self.masses = [np.bincount(codes, self.weights) for codes in self.factors]
        self._system = _System(self) if len(self.factors) > 1 else None

    @property
    def n_effects(self) -> int:
        """The rank of the dummies, if shared rows connect all levels, and else a little more."""
        return sum(len(mass) - 1 for mass in self.masses) + 1

    def __call__(self, columns: Array) -> np.ndarray:
        """The residuals of one column (rows,) or of many (rows, k)."""
        net = np.array(columns.T, float, order="C", ndmin=2)
        for column in net:
            if self._system is not None:
                self._remove_others(column, self._system)
            self._demean(column)
        return net.T.reshape(columns.shape)

    def hidden_shares(self, rows: Rows, index: Array) -> list[Array]:
        """`Residualiser.hidden_share` for the dummies of each factor."""
        weighted, found = self._weighted(index), []

        def within(codes: np.ndarray, mass: np.ndarray, cluster: Array) -> Array:
            pairs = pair_codes(codes, cluster)
            fitted = np.bincount(
                cluster, weighted * np.bincount(pairs, weighted)[pairs] / mass[codes]
            )
            return share_of(fitted, np.bincount(cluster, weighted * index))[cluster]

        ways = [cluster for cluster, _ in clusterings(rows)]
        for codes, mass in zip(self.factors, self.masses, strict=True):
            if not ways:
                found.append(self._weighted(1 / mass.take(codes)))
            elif not any(is_nested(codes, cluster) for cluster in ways):
                found.append(least_hidden(rows, [within(codes, mass, way) for way in ways]))
        return found

    def _weighted(self, column: Array) -> Array:
        return column if self.weights is None else column * self.weights

    def _demean(self, column: np.ndarray) -> None:
        codes = self.factors[0]
        column -= (np.bincount(codes, self._weighted(column)) / self.masses[0]).take(codes)

    def _remove_others(self, column: np.ndarray, system: "_System") -> None:
        rounding = 1e-32 * np.einsum("i,i", self._weighted(column), column)
        self._demean(column)
        length = np.einsum("i,i", self._weighted(column), column)
        if length < 1e28 * rounding:  # the means' own rounding would leave no exact solution
            self._demean(column)
        others, weighted = self.factors[1:], self._weighted(column)
        totals = np.concatenate([np.bincount(codes, weighted) for codes in others])
        effects = system.solve(totals, TOLERANCE**2 * length + rounding)
        for codes, start in zip(others, system.starts, strict=False):
            column -= effects[start:].take(codes)


class _System:
    """The normal equations of the other factors' effects, once the first factor is removed."""

    def __init__(self, absorber: Absorber) -> None:
        from scipy import sparse  # slow to import, and one factor does not need it

        first, *others = absorber.factors
        weights = np.ones(len(first)) if absorber.weights is None else absorber.weights
        self.starts = np.cumsum([0, *map(len, absorber.masses[1:])])

        def table(left: np.ndarray, right: np.ndarray) -> Any:
            if left is right:
                return sparse.diags_array(np.bincount(left, weights), format="csr")
            return sparse.csr_array((weights, (left.astype(np.int32), right.astype(np.int32))))

        self.own = sparse.block_array([[table(a, b) for b in others] for a in others], format="csr")
        self.cross: Any = sparse.hstack([table(first, codes) for codes in others], format="csr")
        self.cross.data /= np.repeat(np.sqrt(absorber.masses[0]), np.diff(self.cross.indptr))
        self.back = self.cross.T
        self.masses = np.concatenate(absorber.masses[1:])
        diagonal = self.masses - np.bincount(
            self.cross.indices, self.cross.data**2, len(self.masses)
        )
        # A level that the first factor implies has no equation.
        self.preconditioner = 1 / np.where(diagonal > 1e-10 * self.masses, diagonal, np.inf)

    def _multiply_out(self) -> None:
        """Where few rows connect the levels, the product is far sparser than its two factors."""
        if self.cross is not None:
            work = np.sum(np.diff(self.cross.indptr).astype(float) ** 2)
            if work <= SLOW_STEPS * self.cross.nnz:
                self.own, self.cross = (self.own - self.back @ self.cross).tocsr(), None

    def solve(self, totals: np.ndarray, tolerance: float) -> np.ndarray:
        effects, direction = np.zeros_like(totals), np.zeros_like(totals)
        misfit, previous = totals * (self.preconditioner > 0), 1.0
        for count in range(MAX_STEPS):
            if count == SLOW_STEPS:
                self._multiply_out()
            if misfit @ (misfit / self.masses) <= tolerance:
                return effects
            step = self.preconditioner * misfit
            progress = misfit @ step
            direction = step + progress / previous * direction
            moved = self.own @ direction
            if self.cross is not None:
                moved -= self.back @ (self.cross @ direction)
            if not (curvature := direction @ moved) > 0:
                break
            effects += progress / curvature * direction
            misfit = misfit - progress / curvature * moved
            previous = progress
        raise DataError(
            "Absorbing the fixed effects did not converge: too few rows connect their levels, or "
            "the weights are very uneven. Drop or coarsen one of the factors."
        )


def is_nested(inner: np.ndarray, outer: Array) -> bool:
    """Whether all rows that share a code of `inner` also share one of `outer`."""
    example = np.empty(int(inner.max()) + 1, outer.dtype)
    example[inner] = outer
    return bool((example.take(inner) == outer).all())
