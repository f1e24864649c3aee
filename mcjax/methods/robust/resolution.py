"""Keep the grid of rates from shaving, or missing, a very precise confidence set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.loops import choose, repeat_while
from mcjax.methods.robust.options import DEFAULT_GRID, Options
from mcjax.methods.robust.rate_grid import RateGrid, finer_grid
from mcjax.methods.robust.sets import Sets, products
from mcjax.summaries.evidence import Evidence

_MOST_REFINEMENTS = 4


class Resolved(NamedTuple):
    sets: Sets
    grid: RateGrid  # that they came from
    refined: Array  # whether it is finer than the user's


def resolved_sets(
    search: Callable[[RateGrid], Sets],
    blank: Sets,
    screen: Callable[[RateGrid], Array],
    evidence: Evidence,
    options: Options,
) -> Resolved:
    """`search` on a grid that is fine enough. `blank` is an empty result of it.

    With equalities, the grid is refined for a large sample, or else if the set comes out empty.
    Without, the lower end of a large sample's s is rounded outwards.
    """
    xp, grid = namespace(evidence.cells), options.nulls().like(evidence.table.y)
    no = xp.asarray(False)
    if options.grid < DEFAULT_GRID or not options.refine:
        return Resolved(search(grid), grid, no)
    large = evidence.table.starts[-1] > (options.grid / 2) ** 2
    if options.moments.equalities == "inequalities":
        return Resolved(_rounded_outwards(search(grid), large, options), grid, no)
    void = no if evidence.binary is None else evidence.binary

    def refine(state: tuple[RateGrid, Array, Array]) -> tuple[RateGrid, Array, Array]:
        grid, refined, _ = state
        grid, changed = finer_grid(grid, screen(grid), options.limits.symmetric)
        return grid, refined | changed, changed

    def attempt(state: tuple[Resolved, Array]) -> tuple[Resolved, Array]:
        found, again = state
        grid, refined, _ = repeat_while(
            lambda state: state[2],
            refine,
            (found.grid, no, (large | again) & ~void),
            _MOST_REFINEMENTS,
            options.static,
        )
        # The same grid would give the same empty set, which no nulls at all give sooner.
        return Resolved(
            search(grid._replace(real=grid.real & (refined | ~again))), grid, refined
        ), ~no

    found, _ = repeat_while(
        lambda state: ~state[1] | (state[0].sets.is_empty & ~large & ~void),
        attempt,
        (Resolved(blank, grid, no), no),
        2,
        options.static,
    )
    return found._replace(sets=_rounded_outwards(found.sets, large & void, options))


def _rounded_outwards(sets: Sets, wanted: Array, options: Options) -> Sets:
    """Rates that meet the inequalities can lie up to a step each past the last accepted null."""

    def rounded() -> Sets:
        xp, known = namespace(sets), options.limits
        steps = sum(lower < upper for lower, upper in known[:2])
        lowest = max(1 - known.alpha0[1] - known.alpha1[1], 1e-12)
        s = xp.stack([xp.maximum(sets.s[0] - steps / options.grid, lowest), sets.s[1]])
        return sets._replace(s=s, beta=products(s, sets.theta1))

    return choose(wanted & (sets.s[0] < np.inf), rounded, sets)
