"""Test inversion over a grid of nulls, in bounded memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.deferred import jax
from mcjax.engine.draws import BLOCK, Draws
from mcjax.engine.gms import exceedances, mean_square, to_pvalue
from mcjax.engine.loops import in_chunks, update

_MOST_SIMULATED = 2**23  # moments × nulls × draws that an accelerator holds at once


def invert(test: Callable[[PyTree], PyTree], nulls: PyTree, chunk: int = 256) -> PyTree:
    """`test` at every null along the first axis of `nulls`, `chunk` of them at a time."""
    return jax.lax.map(test, nulls, batch_size=chunk)


class GridTest(NamedTuple):
    """A GMS test as functions of positions in a grid."""

    candidates: Array  # a flag for each null; the others are surely rejected
    statistics: Callable[[Array], tuple[Array, Array]]  # with a ceiling that surely rejects
    roots: Callable[[Array], Array]  # `simulation_root`, with the nulls last
    most_roots: int  # that fit in memory at once
    equalities: int
    dtype: Any  # of the statistics

    def open_roots(self, at: Array, statistics: Array, draws: Draws) -> tuple[Array, Array]:
        """The roots, and which nulls lie below the ceiling that their own correlations give."""
        roots = self.roots(at).astype(draws.blocks.dtype)
        limit = draws.stretch**2 * mean_square(roots, self.equalities)
        return roots, statistics**2 <= 1.001 * limit  # that is, despite rounding


def every_pvalue(test: GridTest, draws: Draws) -> Array:
    """The p-value of each null from all the draws; zero where it is surely rejected.

    Traced, this does the same work at every null, so that no loop depends on the data.
    """
    xp, moments = namespace(test.candidates), draws.blocks.shape[1]

    def simulated(at: Array, statistics: Array) -> Array:
        roots = test.roots(at)

        def count(block: Array) -> Array:
            return exceedances(roots, statistics, block, test.equalities)

        counts = (
            sum(map(count, draws.blocks)) if xp is np else jax.lax.map(count, draws.blocks).sum(0)
        )
        return to_pvalue(counts, draws.count, statistics)

    def pvalues(at: Array) -> Array:
        statistics, ceilings = test.statistics(at)
        open_nulls = ~(statistics > ceilings) & test.candidates[at]
        if xp is not np:
            return xp.where(open_nulls, simulated(at, statistics), 0)
        few = min(32, test.most_roots)
        found = np.zeros_like(statistics)
        return update(found, open_nulls, lambda j: simulated(at[j], statistics[j]), few, False)

    if xp is np:
        return update(
            np.zeros(len(test.candidates), test.dtype), test.candidates, pvalues, 1024, False
        )
    chunk = max(min(_MOST_SIMULATED // (moments * BLOCK), test.most_roots), 1)
    return in_chunks(pvalues, xp.arange(len(test.candidates), dtype=np.int32), chunk)


def is_accepted(pvalues: Array, draws: Draws) -> Array:
    return pvalues * draws.count > draws.needed - 0.5


def outermost_of_all(test: GridTest, draws: Draws) -> tuple[Array, Array]:
    """The first and the last accepted null, or −1 for none; and whether a statistic was NaN."""
    pvalues = every_pvalue(test, draws)
    xp, accepted = namespace(pvalues), is_accepted(pvalues, draws)
    ends = xp.stack([xp.argmax(accepted), len(accepted) - 1 - xp.argmax(accepted[::-1])])
    return xp.where(accepted.any(), ends, -1), xp.isnan(pvalues).any()
