"""Simulate neighbouring nulls together in NumPy, skipping the draws that exceed at none of them.

Neighbours have nearly the same roots. One bound on all their simulated statistics therefore rules
out most draws, and the counts from the rest are exact.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.draws import BLOCK, Draws
from mcjax.engine.gms import exceedances

NEIGHBOURS = 64  # nulls that share a bound
_CACHED = 2**17  # float32 entries that stay in the processor's cache
_ROUNDING = 1e-4  # of a simulated moment, relative to the normals in it


class Neighbours:
    """Some nulls of a GMS test: their `simulation_root`, with the nulls last, and statistics."""

    def __init__(self, roots: Array, statistics: Array, draws: Draws, equalities: int) -> None:
        # One moment stays even where no null keeps any, so that no array is empty.
        self._moments = np.flatnonzero(roots.any(axis=(1, 2))) if roots.any() else np.arange(1)
        self._roots = np.take(np.take(roots, self._moments, axis=0), self._moments, axis=1)
        self._equalities = int(self._moments.searchsorted(equalities))
        self._statistics, self._draws = statistics, draws

    def counts(self) -> np.ndarray:
        """`exceedances` over all the draws."""
        counts, nulls = np.zeros(len(self._statistics), int), np.arange(len(self._statistics))
        for normals, _ in self._stretches():
            for few, found in self._simulate(nulls, normals):
                counts[few] += found
        return counts

    def first_accepted(self) -> int:
        """The index of the first null that the draws accept, or −1."""
        needed, alive = self._draws.needed, np.arange(len(self._statistics))
        counts = np.where(self._statistics > 0, 0, needed)
        for normals, hopeless in self._stretches():
            for few, found in self._simulate(alive, normals):
                counts[few] += found
                if len(accepted := few[counts[few] >= needed]):
                    alive = alive[alive <= accepted[0]]
                    break
            alive = alive[counts[alive] > hopeless]
            if not len(alive):
                return -1
            if counts[alive[0]] >= needed:
                break
        return int(alive[0])

    def _simulate(
        self, nulls: np.ndarray, normals: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Array]]:
        chunk = max(_CACHED // (normals.size or 1), 8)
        for start in range(0, len(nulls), chunk):
            few = nulls[start : start + chunk]
            own = self._roots.take(few, axis=2), self._statistics[few]
            yield few, exceedances(*own, normals, self._equalities).astype(int)

    def _stretches(self) -> Iterator[tuple[np.ndarray, Array]]:
        """The draws that can exceed, about a block at a time, and `hopeless` after those."""
        draws, least = self._draws, np.fmin.reduce(self._statistics)
        step = max(_CACHED // (BLOCK * len(self._moments)), 1)
        for start in range(0, len(draws.blocks), step):
            blocks = np.swapaxes(draws.blocks[start : start + step], 0, 1)
            normals = blocks[self._moments].reshape(len(self._moments), -1)
            near, count = self._bound(normals) > least, blocks.shape[1]
            together = max(len(near) // (int(np.count_nonzero(near)) or 1), 1)
            for first in range(0, count, together):
                end = min(first + together, count)
                part = slice(first * BLOCK, end * BLOCK)
                yield normals[:, part].compress(near[part], axis=1), draws.hopeless[start + end - 1]

    def _bound(self, normals: np.ndarray) -> np.ndarray:
        """For each draw, a bound on every null's simulated statistic, by interval arithmetic."""
        middle, radius = self._envelope
        lowest = middle @ normals
        lowest[: self._equalities] = -np.abs(lowest[: self._equalities])  # either sign violates
        lowest -= radius @ np.abs(normals)
        np.minimum(lowest, np.zeros_like(lowest[0]), out=lowest)
        return np.einsum("ji,ji->i", lowest, lowest)

    @cached_property
    def _envelope(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the radius of each entry, over the roots that keep its row."""
        dropped = ~self._roots.any(axis=1, keepdims=True)
        high = np.where(dropped, -1, self._roots).max(axis=2)
        low = np.minimum(np.where(dropped, 1, self._roots).min(axis=2), high)
        return (high + low) / 2, (high - low) / 2 + _ROUNDING
