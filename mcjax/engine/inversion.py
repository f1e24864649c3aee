"""Test inversion over a grid of nulls, in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, PyTree, first_and_last, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.draws import BLOCK, Draws
from mcjax.engine.gms import exceedances, mean_square, to_pvalue
from mcjax.engine.loops import in_chunks, update
from mcjax.engine.neighbours import NEIGHBOURS, Neighbours

_MOST_SIMULATED = 2**23  # moments × nulls × draws that an accelerator holds at once


def invert(test: Callable[[PyTree], PyTree], nulls: PyTree, chunk: int = 256) -> PyTree:
    """Any test at every null of a grid, in bounded memory.

    Parameters
    ----------
    test : callable
        A JAX function of one null, which returns any pytree.
    nulls : pytree of arrays
        The nulls, along the first axis.
    chunk : int
        How many are tested at a time.

    Returns
    -------
    pytree
        The results of `test`, stacked on a leading axis.

    Raises
    ------
    ValueError
        If the arrays of `nulls` differ in length.

    Examples
    --------
    >>> import numpy as np
    >>> from mcjax.engine import invert
    >>> print(invert(lambda null: abs(null - 1) < 0.5, np.arange(3.0), chunk=3))
    [False  True False]
    """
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
    if namespace(test.candidates) is np:
        return _pvalues_of_open_nulls(test, draws)

    def pvalues(at: Array) -> Array:
        statistics, ceilings = test.statistics(at)
        count = partial(exceedances, test.roots(at), statistics, equalities=test.equalities)
        found = to_pvalue(jax.lax.map(count, draws.blocks).sum(0), draws.count, statistics)
        return jnp.where(~(statistics > ceilings) & test.candidates[at], found, 0)

    chunk = max(min(_MOST_SIMULATED // (draws.blocks.shape[1] * BLOCK), test.most_roots), 1)
    return in_chunks(pvalues, jnp.arange(len(test.candidates), dtype=np.int32), chunk)


def _pvalues_of_open_nulls(test: GridTest, draws: Draws) -> Array:
    def simulated(at: Array, statistics: Array) -> Array:
        roots = test.roots(at).astype(draws.blocks.dtype)

        def counts(few: Array) -> Array:
            return Neighbours(roots[..., few], statistics[few], draws, test.equalities).counts()

        found = in_chunks(counts, np.arange(len(at)), NEIGHBOURS)
        return to_pvalue(found, draws.count, statistics)

    def pvalues(at: Array) -> Array:
        statistics, ceilings = test.statistics(at)
        found, batch = np.zeros_like(statistics), min(512, test.most_roots)
        still_open = ~(statistics > ceilings)
        return update(found, still_open, lambda j: simulated(at[j], statistics[j]), batch, False)

    return update(np.zeros(len(test.candidates), test.dtype), test.candidates, pvalues, 2048, False)


def is_accepted(pvalues: Array, draws: Draws) -> Array:
    return pvalues * draws.count > draws.needed - 0.5


def outermost_of_all(test: GridTest, draws: Draws) -> tuple[Array, Array]:
    """The first and the last accepted null, or −1 for none; and whether a statistic was NaN."""
    pvalues = every_pvalue(test, draws)
    xp, accepted = namespace(pvalues), is_accepted(pvalues, draws)
    return xp.where(accepted.any(), first_and_last(accepted), -1), xp.isnan(pvalues).any()
