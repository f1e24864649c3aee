"""The identified set for (α0, α1): DGJ17 Theorem 2.1 and Corollary 2.2, and DGJ18 Theorem 2.2."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.loops import repeat
from mcjax.methods.rate_limits import RateLimits
from mcjax.methods.robust.inequalities import treated_share
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.sorted_cells import SortedCells

_ROUNDING = 1e-9  # in standard deviations of y
_FRONTIER = 129


class RateSet(NamedTuple):
    """The rates from `least` up to a frontier. Lowering a feasible rate keeps it feasible."""

    least: Array  # (α0, α1)
    frontier: Array  # (2, points)
    exists: Array  # if not, the rest means nothing


def weak_set(cells: CellMoments, limits: RateLimits) -> RateSet:
    """α0 ≤ p_k ≤ 1 − α1 for every k, within `limits`."""
    xp, mass = namespace(cells), cells.powers[:, 0, :, 0]
    take_up = mass[:, 1] / mass.sum(axis=1)
    least, most = xp.asarray(limits[:2], mass.dtype).T
    most = xp.minimum(most, xp.stack([take_up.min(), 1 - take_up.max()]))
    if limits.symmetric:
        most = xp.full(2, most.min())
    return RateSet(least, most[:, None], (least <= most).all())


def mixture_slack(table: SortedCells) -> Callable[[Array], Array]:
    """For rates (2, points), how far each cell's truly treated are from an impossible mean.

    Their total of y lies between those of the cell's lowest and highest rows of the same mass.
    """
    xp, cell = namespace(table), np.arange(len(table.starts) - 1)[:, None]
    sums = xp.diff(xp.stack(table.mass(table.starts)))[..., None]
    by_report = [sums[:, reported::2].repeat(2, axis=1) for reported in (0, 1)]
    t, twice = (cell % 2).astype(sums.dtype), np.vstack([cell, cell])

    def slack(rates: Array) -> Array:
        parts = [treated_share(rates[0], rates[1], t, r) * by_report[r] for r in (0, 1)]
        treated = parts[0] + parts[1]
        # The treated are no higher than the highest rows if the rest are no lower than the lowest.
        mass, total = xp.concatenate([treated, sums - treated], axis=1)
        return total - table.lowest_total(twice, mass)

    return slack


def sharp_set(table: SortedCells, weak: RateSet, symmetric: bool) -> RateSet:
    """The part of `weak` that non-differential misreporting allows."""
    xp, slack = namespace(table), mixture_slack(table)
    least, most = weak.least[:, None], weak.frontier
    rounding = max(_ROUNDING, 4 * float(np.finfo(most.dtype).eps))

    def feasible(rates: Array) -> Array:
        return xp.all(slack(rates) >= -rounding, axis=0)

    exists = weak.exists & feasible(least)[0]
    if symmetric:
        return RateSet(weak.least, _bisect(feasible, least, most), exists)

    def zoom(ends: Array) -> tuple[Array, Array, Array]:
        """The frontier over a range of α0; its largest α0 + α1; and the range around that."""
        alpha0 = xp.linspace(ends[0], ends[1], _FRONTIER, dtype=most.dtype)
        segments = (xp.stack([alpha0, alpha1 + 0 * alpha0]) for alpha1 in (least[1], most[1]))
        frontier = _bisect(feasible, *segments)
        best = xp.argmax(frontier.sum(axis=0))
        around = alpha0[xp.clip(best + np.array([-1, 1]), 0, _FRONTIER - 1)]
        return frontier, frontier[:, best], around

    highest = _bisect(feasible, least, xp.stack([most[0], least[1]]))[0, 0]
    first = zoom(xp.stack([least[0, 0], highest]))
    _, best, _ = repeat(2, lambda found: zoom(found[2]), first)
    frontier = xp.concatenate([first[0], best[:, None]], axis=1)
    return RateSet(weak.least, frontier[:, xp.argsort(frontier[0], stable=True)], exists)


def _bisect(feasible: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """The last feasible point on each segment from `inside`."""
    xp = namespace(inside, outside)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = feasible(middle)
        return xp.where(holds, middle, ends[0]), xp.where(holds, ends[1], middle)

    return repeat(32, halve, (xp.where(feasible(outside), outside, inside), outside))[0]


def breakdown_point(beta: float, theta1: Array) -> Array:
    """The α0 + α1 at which s·θ1 has come down to `beta`: 0 if it is there, 1 if never."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(np.where(theta1 == beta, 0, 1 - beta / theta1), 0, 1)
