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


class Slices(NamedTuple):
    """Ascending values of θ1, and the largest statistic that is accepted at each."""

    angles: Angles
    angle: Array
    limit: Array

    def reach(self, statistic: Array, s: Array) -> Array:
        """(2, 2, gaps): how far the nulls' accepted ranges reach into each gap between slices.

        These are the least lower end of β and of θ1, and then the least of their upper ends
        negated. `statistic` is (slices, nulls).
        """
        xp, accepted = namespace(statistic), statistic <= self.limit[:, None]
        changes, gaps = accepted[:-1] != accepted[1:], len(accepted) - 1
        if xp is not np:
            end = self._crossing(np.arange(gaps)[:, None], statistic[:-1], statistic[1:])
            sides = (changes & accepted[1:], end), (changes & accepted[:-1], -end)
            return xp.array(
                [[xp.where(at, x, np.inf).min(axis=1) for x in (s * y, y)] for at, y in sides]
            )
        # A null has about two ends, so most gaps need no arithmetic.
        at = np.flatnonzero(changes)
        gap, upper = at // len(s), accepted.take(at)
        end = self._crossing(gap, statistic.take(at), statistic[1:].take(at)) * (1 - 2.0 * upper)
        found, group = np.full((2, 2 * gaps), np.inf, statistic.dtype), gap + gaps * upper
        np.minimum.at(found[0], group, s.take(at - gap * len(s)) * end)
        np.minimum.at(found[1], group, end)
        return found.reshape(2, 2, gaps).swapaxes(0, 1)

    def _crossing(self, gap: Array, before: Array, after: Array) -> Array:
        """The θ1 where the `margin` is zero, as a weighted mean of two slices' directions."""
        xp, following = namespace(before), gap + 1
        sin, cos = xp.sin(self.angle), xp.cos(self.angle)
        left, right = self.margin(before, gap), self.margin(after, following)
        tangent = (sin[gap] * right - sin[following] * left) / (
            cos[gap] * right - cos[following] * left
        )
        return self.angles.centre + self.angles.spread * tangent

    def margin(self, statistic: Array, at: Array | slice = slice(None)) -> Array:
        """At most zero where the slices `at` accept. The roots make it nearly linear in θ1."""
        xp = namespace(statistic)
        return xp.sqrt(statistic) - xp.sqrt(self.limit)[at]


def span(points: Array, keep: Array) -> Array:
    """From the point before the first kept one to the point after the last."""
    xp = namespace(keep)
    first, last = keep.argmax(), len(keep) - 1 - keep[::-1].argmax()
    return points.take(xp.asarray([first - 1, last + 1]), mode="clip")


def runs(reach: Array, filled: Array) -> tuple[Array, Array]:
    """β and θ1, with a piece for each run of neighbouring `filled` slices; the rest are empty.

    A run that holds an outermost slice has no end on that side.
    """
    xp = namespace(reach)
    opens = filled & ~xp.concatenate([xp.zeros(1, bool), filled[:-1]])
    member = filled & (opens.cumsum() - 1 == np.arange(len(filled) // 2)[:, None])
    beyond = xp.full((2, 1), -np.inf, reach.dtype)
    sides = xp.concatenate([beyond, reach[0]], axis=1), xp.concatenate([reach[1], beyond], axis=1)
    lower, upper = (xp.where(member, side[:, None], np.inf).min(axis=2) for side in sides)
    beta, theta1 = xp.stack([lower, -upper], axis=-1)
    return beta, theta1
