"""The grid of nulls for (α0, α1)."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, fresh_views, namespace
from mcjax.engine.loops import choose, put
from mcjax.methods.rate_limits import Range, RateLimits
from mcjax.methods.robust.sets import nothing

_IMPLAUSIBLE = 10.0  # the root of a statistic that no critical value reaches


class RateGrid(NamedTuple):
    """Nulls in ascending order of α0 + α1. Their number varies, but the arrays' lengths do not."""

    axes: Array  # (2, ·): the ascending values of α0 and of α1, each padded with its last
    places: Array  # (2, nulls): each null's position on the axes
    alpha0: Array
    alpha1: Array
    real: Array  # false for the filler at the end

    def like(self, array: Array) -> "RateGrid":
        """In the library and the dtype of `array`."""
        xp, dtypes = namespace(array), {"f": array.dtype, "i": _index_type(array)}
        return RateGrid(*(xp.asarray(x, dtypes.get(x.dtype.kind)) for x in fresh_views(self)))

    def from_axes(self, values: Array) -> Array:
        """For each null, the value at its α0 plus that at its α1. `values` is shaped as `axes`."""
        return values[0].take(self.places[0]) + values[1].take(self.places[1])

    def s_range(self, ends: Array, found: Flag) -> Array:
        """The least and the greatest s = 1 − α0 − α1, from the first and last accepted nulls."""
        s = 1 - (self.alpha0[ends[::-1]] + self.alpha1[ends[::-1]])
        return namespace(s).where(found, s, nothing(s))


def _index_type(like: Array) -> type:
    """NumPy converts any other index on each use."""
    return np.intp if namespace(like) is np else np.int32


def rate_grid(steps: int, limits: RateLimits) -> RateGrid:
    """Δ_N of DGJ17 Algorithm 3.2 within `limits`, whose own ends are on the grid too."""

    def axis(ends: Range) -> np.ndarray:
        points = np.arange(steps) / steps
        inside = points[(points > ends[0] + 1e-12) & (points < ends[1] - 1e-12)]
        return np.concatenate([ends[:1], inside, np.full(steps + 1 - len(inside), ends[1])])

    axes = np.stack([axis(limits.alpha0), axis(limits.alpha1)])
    return _spanned_by(axes, steps + 2, limits.symmetric)


def _spanned_by(axes: Array, most_points: int, symmetric: bool) -> RateGrid:
    xp, room = namespace(axes), axes.shape[1] * (axes.shape[1] + 1) // 2
    points: np.ndarray = np.arange(most_points, dtype=_index_type(axes))
    places = xp.asarray(
        [points] * 2 if symmetric else np.reshape(np.meshgrid(points, points), (2, -1))
    )
    distinct = xp.diff(axes, prepend=-1) > 0
    total = axes[0][places[0]] + axes[1][places[1]]
    below_one = total < 1 - max(1e-9, 4 * float(np.finfo(axes.dtype).eps))
    valid = distinct[0][places[0]] & distinct[1][places[1]] & below_one
    order = xp.argsort(xp.where(valid, total.round(12), np.inf), stable=True)[:room]
    real = xp.arange(room) < valid.sum()
    places = real * xp.pad(places[:, order], [(0, 0), (0, room - len(order))])
    return RateGrid(axes, places, axes[0][places[0]], axes[1][places[1]], real)


def finer_grid(grid: RateGrid, statistics: Array, symmetric: bool) -> tuple[RateGrid, Array]:
    """A finer grid around the plausible nulls if a confidence set could slip through, and whether.

    That is so where the root of the statistic moves by more than 1 from one null to the next.
    """
    xp, (axes, places, _, _, real) = namespace(statistics), grid
    length, here = axes.shape[1], xp.where(real, xp.sqrt(xp.minimum(statistics, 1e12)), np.nan)
    side = length + 2
    flat = real * ((places[0] + 1) * side + places[1] + 1)  # the filler goes to the border
    roots = put(xp.full(side * side, np.nan, here.dtype), flat, here)
    change = xp.zeros_like(here)
    for move in (side + 1, -side - 1) if symmetric else (side, -side, 1, -1):
        change = xp.fmax(change, abs(roots[flat + move] - here))
    plausible = here - change <= _IMPLAUSIBLE
    steepest = change[xp.argmin(xp.where(real, here, np.inf))]

    used = places.max(axis=1)
    first = xp.maximum(xp.where(plausible, places, length).min(axis=1) - 1, 0)
    last = xp.minimum(xp.where(plausible, places, -1).max(axis=1) + 1, used)
    low, high = (axes[np.arange(2), ends][:, None] for ends in (first, last))
    # Aim at half of that change; more nulls would only cost more p-values.
    most = int(0.7 * (length - 2))
    gaps = xp.clip(xp.floor(2 * steepest * (last - first)) + 1, 1, most - 1)[:, None]
    step, points = ((high - low) / gaps).astype(axes.dtype), np.arange(length, dtype=axes.dtype)
    finer = xp.where(points < gaps, points * step + low, high)
    spacing = xp.where(points[1:] <= used[:, None], xp.diff(axes), 0).max()
    worthwhile = plausible.any() & (steepest > 1) & (step.max() <= 0.7 * spacing)
    return choose(worthwhile, lambda: _spanned_by(finer, most, symmetric), grid), worthwhile
