"""The grid of nulls for (α0, α1)."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array
from mcjax.methods.rate_limits import Range, RateLimits

_IMPLAUSIBLE = 10.0  # the root of a statistic that no critical value reaches


class RateGrid(NamedTuple):
    """Nulls in ascending order of α0 + α1. Entries past `count` are filler."""

    alpha0: Array
    alpha1: Array
    count: Array


def rate_grid(steps: int, limits: RateLimits) -> RateGrid:
    """Δ_N of DGJ17 Algorithm 3.2 within `limits`, whose own ends are on the grid too.

    The arrays' length depends on `steps` alone, so other limits compile nothing anew.
    """

    def axis(ends: Range) -> np.ndarray:
        points = np.arange(steps) / steps
        inside = points[(points > ends[0] + 1e-12) & (points < ends[1] - 1e-12)]
        return np.unique(np.concatenate([ends, inside]))

    return _from_axes(axis(limits.alpha0), axis(limits.alpha1), limits.symmetric, steps)


def _from_axes(alpha0: Array, alpha1: Array, symmetric: bool, steps: int) -> RateGrid:
    if not symmetric:
        alpha0, alpha1 = (x.ravel() for x in np.meshgrid(alpha0, alpha1))
    total = alpha0 + alpha1
    order = np.argsort(total.round(12), kind="stable")[: np.sum(total < 1 - 1e-9)]
    filler = (0, (steps + 2) * (steps + 3) // 2 - len(order))
    alpha0, alpha1 = (np.pad(rates[order], filler) for rates in (alpha0, alpha1))
    return RateGrid(alpha0, alpha1, np.int32(len(order)))


def finer_grid(grid: RateGrid, statistics: Array, steps: int, symmetric: bool) -> RateGrid | None:
    """A finer grid around the plausible nulls, if a confidence set could slip through `grid`.

    That is so where the root of the statistic moves by more than 1 from one null to the next.
    """
    count = int(grid.count)
    axes, places = zip(*(np.unique(x[:count], return_inverse=True) for x in grid[:2]), strict=True)
    roots = np.full([len(axis) + 2 for axis in axes], np.nan)
    i, j = places[0] + 1, places[1] + 1
    here = roots[i, j] = np.sqrt(np.minimum(statistics[:count], 1e12))
    moves = [(1, 1), (-1, -1)] if symmetric else [(1, 0), (-1, 0), (0, 1), (0, -1)]
    change = np.fmax.reduce([np.abs(roots[i + di, j + dj] - here) for di, dj in moves], initial=0)
    plausible = here - change <= _IMPLAUSIBLE
    steepest = change[np.argmin(here)]
    if not plausible.any() or steepest <= 1:
        return None
    finer = []
    for axis, place in zip(axes, places, strict=True):
        first, last = (
            max(place[plausible].min() - 1, 0),
            min(place[plausible].max() + 1, len(axis) - 1),
        )
        # Aim at half of that change; more nulls would only cost more p-values.
        points = min(int(2 * steepest * (last - first)) + 2, int(0.7 * steps))
        finer.append(np.unique(np.linspace(axis[first], axis[last], points)))
    spacings = [np.diff(axis).max(initial=0) for axis in (*axes, *finer)]
    if max(spacings[2:]) > 0.7 * max(spacings[:2]):
        return None
    return _from_axes(finer[0], finer[1], symmetric, steps)
