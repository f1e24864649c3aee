"""Keep the grid of rates from shaving, or missing, a very precise confidence set."""

from collections.abc import Callable
from typing import Any

from mcjax.methods.robust.intervals import Options
from mcjax.methods.robust.rate_grid import RateGrid, finer_grid
from mcjax.methods.robust.rate_test import screen_surface
from mcjax.results.interval import Interval
from mcjax.runtime.compiling import compiled
from mcjax.summaries.evidence import Evidence

DEFAULT_GRID = 200  # a coarser grid is the user's choice, and is used as it is
Sets = dict[str, Any]  # the intervals beta, s and theta1, with whatever else the search found

_screen_surface = compiled(screen_surface)


def resolved_sets(
    search: Callable[[RateGrid, Options], Sets],
    evidence: Evidence,
    options: Options,
    notes: list[str],
) -> tuple[RateGrid, Sets]:
    """The result of `search`, with the nulls that it came from."""
    nulls = options.nulls()
    if options.grid < DEFAULT_GRID:
        return nulls, search(nulls, options)
    large = evidence.table.starts[-1] > (options.grid / 2) ** 2
    if options.moments.equalities == "inequalities":
        sets = search(nulls, options)
        return nulls, _rounded_outwards(sets, options) if large else sets
    if not large and not (sets := search(nulls, options))["beta"].is_empty:
        return nulls, sets
    finer = _refined(nulls, evidence, options)
    if finer is not nulls:
        notes.append("The rates are so well determined that a finer grid was laid around them.")
    return finer, search(finer, options) if large or finer is not nulls else sets


def _refined(nulls: RateGrid, evidence: Evidence, options: Options) -> RateGrid:
    for _ in range(4):
        statistics = _screen_surface(evidence, nulls, moments=options.moments)
        finer = finer_grid(nulls, statistics, options.grid, options.limits.symmetric)
        if finer is None:
            break
        nulls = finer
    return nulls


def _rounded_outwards(sets: Sets, options: Options) -> Sets:
    """Rates that meet the inequalities can lie up to a step each past the last accepted null."""
    if sets["s"].is_empty:
        return sets
    steps = sum(lower < upper for lower, upper in options.limits[:2])
    lowest = max(1 - options.limits.alpha0[1] - options.limits.alpha1[1], 1e-12)
    s = (max(sets["s"].lower - steps / options.grid, lowest), sets["s"].upper)
    products = (
        (min(end * lower for end in s), max(end * upper for end in s))
        for lower, upper in sets["theta1"].pieces
    )
    return {**sets, "s": Interval(*s), "beta": Interval.union(products)}
