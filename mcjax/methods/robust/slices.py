"""A set of θ1 that may be unbounded, found from a margin at a few of its values, the slices."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.summaries.linear import LinearFit

LARGEST = 1e4  # a θ1 of this many standard deviations of y stands for infinity


class Angles(NamedTuple):
    """θ1 = centre + spread·tan(angle), which reaches any set in a finite range of angles."""

    centre: Array
    spread: Array

    @classmethod
    def around(cls, linear: LinearFit) -> "Angles":
        xp = namespace(linear)
        centre, spread = linear.iv, xp.maximum(xp.sqrt(linear.iv_variance), 1e-9)
        near = abs(centre) + spread < LARGEST / 100  # false without a first stage
        return cls(xp.where(near, centre, 0), xp.where(near, spread, 10))

    def theta1(self, angle: Array) -> Array:
        return self.centre + self.spread * namespace(angle).tan(angle)

    def extent(self, angle: Array, margin: Array) -> tuple[Array, Array]:
        """How far down and up in θ1 each accepted (slice, null) reaches; ±∞ past the last slice."""
        xp = namespace(margin)
        theta1, sin, cos = (x[:, None] for x in (self.theta1(angle), xp.sin(angle), xp.cos(angle)))
        accepted, left, right = margin <= 0, margin[:-1], margin[1:]
        # The root of the margin between two slices, as a weighted mean of their directions.
        tangent = (sin[:-1] * right - sin[1:] * left) / (cos[:-1] * right - cos[1:] * left)
        crossing, beyond = self.centre + self.spread * tangent, xp.full_like(margin[:1], np.inf)
        below = xp.concatenate([-beyond, xp.where(accepted[:-1], theta1[1:], crossing)])
        above = xp.concatenate([xp.where(accepted[1:], theta1[:-1], crossing), beyond])
        return xp.where(accepted, below, np.inf), xp.where(accepted, above, -np.inf)


def span(points: Array, keep: Array) -> Array:
    """From the point before the first kept one to the point after the last."""
    xp = namespace(keep)
    first, last = xp.argmax(keep), len(keep) - 1 - xp.argmax(keep[::-1])
    return points[xp.clip(xp.stack([first - 1, last + 1]), 0, len(keep) - 1)]


def runs(ends: Array) -> Array:
    """One piece for each run of neighbouring slices that accept something; the rest are empty."""
    xp, filled = namespace(ends), ends[:, 0] <= ends[:, 1]
    opens = filled & ~xp.concatenate([xp.zeros(1, bool), filled[:-1]])
    member = filled & (xp.cumsum(opens) - 1 == np.arange(len(ends) // 2)[:, None])
    lower = xp.where(member, ends[:, 0], np.inf).min(axis=1)
    return xp.stack([lower, xp.where(member, ends[:, 1], -np.inf).max(axis=1)], axis=1)
