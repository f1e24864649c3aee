"""A set of θ1 that may be unbounded, found from a margin at a few of its values, the slices."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, first_and_last, namespace
from mcjax.engine.deferred import jnp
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


class Accepted(NamedTuple):
    """What some nulls of the rates accept among the slices."""

    # (2, 2, gaps): in each gap between slices, the least lower end of β and of θ1 among the
    # nulls' accepted ranges, and then the least of their upper ends negated.
    reach: Array
    nulls: Array  # for each null, whether some slice accepts it
    closest: Array  # for each slice, the least margin of any null; at most zero if it is accepted


class Slices(NamedTuple):
    """Ascending values of θ1, and the largest statistic that is accepted at each.

    A margin is the root of the statistic less that of its limit, and so nearly linear in θ1.
    """

    angles: Angles
    angle: Array
    limit: Array

    def accepted(self, statistic: Array, s: Array) -> Accepted:
        """`statistic` is (slices, nulls), and `s` is each null's."""
        if namespace(statistic) is np:
            return self._at_crossings(statistic, s)
        margin = jnp.sqrt(statistic) - jnp.sqrt(self.limit)[:, None]
        left, right, inside = margin[:-1], margin[1:], margin <= 0
        end = self._crossing(np.arange(len(left))[:, None], left, right)
        lower = jnp.where(inside[1:] & ~inside[:-1], end, np.inf)
        upper = jnp.where(inside[:-1] & ~inside[1:], -end, np.inf)
        reach = jnp.array([[(s * x).min(axis=1), x.min(axis=1)] for x in (lower, upper)])
        return Accepted(reach, margin.min(axis=0) <= 0, margin.min(axis=1))

    def _at_crossings(self, statistic: Array, s: Array) -> Accepted:
        """The same in NumPy. A null has about two ends, so most gaps need no arithmetic."""
        inside, root = statistic <= self.limit[:, None], np.sqrt(self.limit)
        at, gaps = np.flatnonzero(inside[:-1] != inside[1:]), len(root) - 1
        gap, upper = at // len(s), inside.take(at)
        left, right = (np.sqrt(statistic[j:].take(at)) - root[j:].take(gap) for j in (0, 1))
        end = self._crossing(gap, left, right) * (1 - 2.0 * upper)
        reach, group = np.full((2, 2 * gaps), np.inf, statistic.dtype), gap + gaps * upper
        np.minimum.at(reach[0], group, s.take(at - gap * len(s)) * end)
        np.minimum.at(reach[1], group, end)
        nulls, closest = np.asarray(inside.any(axis=0)), np.sqrt(statistic.min(axis=1)) - root
        return Accepted(reach.reshape(2, 2, gaps).swapaxes(0, 1), nulls, closest)

    def _crossing(self, gap: Array, left: Array, right: Array) -> Array:
        """The θ1 between two margins where it is zero, as a weighted mean of their directions."""
        xp = namespace(left)
        sin, cos = xp.sin(self.angle), xp.cos(self.angle)
        rise, run = (x[gap] * right - x[1:][gap] * left for x in (sin, cos))
        return self.angles.centre + self.angles.spread * (rise / run)


def span(points: Array, keep: Array) -> Array:
    """From the point before the first kept one to the point after the last."""
    return points.take(first_and_last(keep) + np.array([-1, 1]), mode="clip")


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
