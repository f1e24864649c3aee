"""The grid of nulls for (α0, α1)."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array

Range = tuple[float, float]
ANY_RATE: Range = (0.0, 1.0)
RESTRICTIONS = (None, "alpha0=0", "alpha1=0", "symmetric")


class RateLimits(NamedTuple):
    """What is known of the rates beforehand."""

    alpha0: Range = ANY_RATE
    alpha1: Range = ANY_RATE
    symmetric: bool = False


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

    if limits.symmetric:
        alpha0 = alpha1 = axis(limits.alpha0)
    else:
        alpha0, alpha1 = (x.ravel() for x in np.meshgrid(axis(limits.alpha0), axis(limits.alpha1)))
    total = alpha0 + alpha1
    order = np.argsort(total.round(12), kind="stable")[: np.sum(total < 1 - 1e-9)]
    filler = (0, (steps + 1) * (steps + 2) // 2 - len(order))
    return RateGrid(
        np.pad(alpha0[order], filler), np.pad(alpha1[order], filler), np.int32(len(order))
    )
