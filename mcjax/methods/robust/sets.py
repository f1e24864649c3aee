"""What the three methods find, in the units of the standardised y."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace


class Sets(NamedTuple):
    """A piece is (lower, upper). An empty one is (+∞, −∞), and NaN marks a failure."""

    beta: Array  # (pieces, 2)
    theta1: Array  # (pieces, 2)
    s: Array  # one piece
    accepted: Array | None = None  # for each null of the grid, where the method has that at no cost

    @property
    def is_empty(self) -> Array:
        return self.s[0] > self.s[1]


def nothing(like: Array, *shape: int) -> Array:
    """Empty pieces."""
    return namespace(like).zeros((*shape, 2), like.dtype) + np.array([np.inf, -np.inf], like.dtype)


def hull(pieces: Array) -> Array:
    return namespace(pieces).stack([pieces[:, 0].min(), pieces[:, 1].max()])


def products(s: Array, theta1: Array) -> Array:
    """The range of s·θ1 over each piece of θ1, for s > 0."""
    xp, empty = namespace(s, theta1), s[0] > s[1]
    corners = xp.where(empty, 1, s)[:, None, None] * theta1
    ends = xp.stack([corners[..., 0].min(axis=0), corners[..., 1].max(axis=0)], axis=1)
    return xp.where(empty, s, ends)
