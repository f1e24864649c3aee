"""Identification-robust inference as pure functions of the rows, for `jit`, `vmap` and `lax.map`.

Intervals are arrays (lower, upper). An empty one is (+∞, −∞), and NaN marks a failure.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.draws import Draws, normal_draws, plan_draws
from mcjax.engine.gms import GMSTest
from mcjax.engine.observations import Rows
from mcjax.methods.rate_limits import RateLimits
from mcjax.methods.robust.conditional import Thresholds, conditional_set, thresholds
from mcjax.methods.robust.rate_grid import RateGrid, rate_grid
from mcjax.methods.robust.rate_test import Moments, s_interval, single_test
from mcjax.summaries.cells import Row, cell_moments
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.linear import LinearFit, centred, linear_fit
from mcjax.summaries.sorted_cells import sort_cells


@dataclass(frozen=True)
class Options:
    """The choices of `mcjax.robust_ci`. Arrays derived from them are cached."""

    n_z: int = 2
    moments: Moments = field(default_factory=Moments)
    level: float = 0.95
    grid: int = 200
    draws: int = 5000
    seed: int = 0
    limits: RateLimits = field(default_factory=RateLimits)
    homoskedastic: bool = False  # errors for θ1's interval, as in DGJ17's tables

    @property
    def half_size(self) -> float:
        """δ1 = δ2 of Algorithm 3.2."""
        return (1 - self.level) / 2

    def normals(self) -> np.ndarray:
        return normal_draws(self.seed, self.moments.count(self.n_z), self.draws)

    def nulls(self) -> RateGrid:
        return _nulls(self.grid, self.limits)

    def planned_draws(self, size: float) -> Draws:
        return _planned_draws(self.n_z, self.moments, self.draws, self.seed, size)

    def thresholds(self) -> Thresholds:
        return _thresholds(1 - self.level, self.n_z, self.moments)


_nulls = lru_cache(maxsize=8)(rate_grid)
_thresholds = lru_cache(maxsize=32)(thresholds)


@lru_cache(maxsize=4)
def _planned_draws(n_z: int, moments: Moments, draws: int, seed: int, size: float) -> Draws:
    normals = normal_draws(seed, moments.count(n_z), draws)
    return plan_draws(normals, size, moments.equality_count(n_z), not moments.printed)


class Intervals(NamedTuple):
    beta: Array
    s: Array
    theta1: Array


def bonferroni(s: Array, linear: LinearFit, options: Options) -> Intervals:
    """Steps 3–4 of Algorithm 3.2, whose last step takes a maximum, not the printed minimum."""
    xp = namespace(s, linear)
    variance = linear.iv_variance_homoskedastic if options.homoskedastic else linear.iv_variance
    margin = -NormalDist().inv_cdf(options.half_size / 2) * xp.sqrt(variance)
    theta1 = xp.stack([linear.iv - margin, linear.iv + margin])
    empty = s[0] > s[1]
    corners = xp.where(empty, 1, s) * theta1[:, None]
    return Intervals(xp.where(empty, s, xp.stack([corners.min(), corners.max()])), s, theta1)


def hybrid(robust: Array, wald: Array) -> Array:
    """DGJ17 section 4.2: the GMM interval if it exists and lies inside the robust one."""
    inside = (wald[0] >= robust[0]) & (wald[1] <= robust[1])
    return namespace(robust, wald).where(inside, wald, robust)


def _reduce(row: Row, options: Options) -> tuple[Evidence, LinearFit, Array]:
    center, scale = row.y.mean(), row.y.std()
    data = Rows(Row((row.y - center) / scale, row.t, row.z))
    cells = cell_moments(data, options.n_z)
    table = sort_cells(data, options.n_z, ties=options.moments.printed)
    linear = linear_fit(cells, centred(cells, options.n_z))
    return Evidence(cells, table, None, center / scale), linear, scale


def gms_pvalue(row: Row, alpha0: Array, alpha1: Array, options: Options) -> GMSTest:
    """Algorithm 3.1. `row` holds the raw y, T and codes of z, one entry an observation."""
    evidence, _, _ = _reduce(row, options)
    return single_test(evidence, alpha0, alpha1, options.normals(), moments=options.moments)


def bonferroni_interval(row: Row, options: Options) -> Intervals:
    """Algorithm 3.2."""
    evidence, linear, scale = _reduce(row, options)
    draws = options.planned_draws(options.half_size)
    s = s_interval(evidence, options.nulls(), draws, moments=options.moments)
    beta, s, theta1 = bonferroni(s, linear, options)
    return Intervals(beta * scale, s, theta1 * scale)


def conditional_interval(row: Row, options: Options) -> Intervals:
    """The hulls of the conditional set's projections."""
    evidence, linear, scale = _reduce(row, options)
    nulls = options.nulls()
    found = conditional_set(evidence, linear, nulls, options.thresholds(), moments=options.moments)
    s = jnp.asarray(1 - (nulls.alpha0 + nulls.alpha1), scale.dtype)
    s_ends = jnp.where(found.accepted, s, jnp.array([[jnp.inf], [-jnp.inf]], s.dtype))

    def hull(ends: Array) -> Array:
        return jnp.stack([ends[0].min(), ends[1].max()])

    return Intervals(hull(found.beta) * scale, hull(s_ends), hull(found.theta1) * scale)
