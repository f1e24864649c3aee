"""The conditional interval: test (θ1, α0, α1) together, and keep β = s·θ1 of what survives.

docs/maths/conditional.md gives the argument for its coverage.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine import gms
from mcjax.engine.arrays import Array
from mcjax.engine.chi_square import weighted_critical_values
from mcjax.engine.inversion import CHUNK, Shortlist
from mcjax.methods.robust import inequalities
from mcjax.methods.robust.equalities import MODELS, Affine, affine, given_rates_and_theta1
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.rate_test import Moments
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.linear import LinearFit
from mcjax.summaries.sorted_cells import SortedCells

INEQUALITY_SHARE = 0.1  # of the size δ
SLICES = 32  # values of θ1; the set's ends are interpolated between them
_ENOUGH_SLICES, _PASSES = 4, 3
_AMPLE_ROWS = 400
_SCAN = 1025  # values of θ1 that locate the Anderson–Rubin set
_LARGEST = 1e4  # a θ1 of this many standard deviations of y stands for infinity
_WEIGHTS = np.linspace(0, 1, 33)


class Thresholds(NamedTuple):
    inequality: Array  # for the smallest t-ratio, by the number of selected inequalities
    equality: Array  # for the weighted statistic, at each of `_WEIGHTS`


def thresholds(size: float, n_z: int, moments: Moments) -> Thresholds:
    equalities = moments.equality_count(n_z)
    counts = range(moments.count(n_z) - equalities + 1)
    smallest = [NormalDist().inv_cdf(INEQUALITY_SHARE * size / max(count, 1)) for count in counts]
    rest = (1 - INEQUALITY_SHARE) * size
    return Thresholds(
        np.array(smallest), weighted_critical_values(n_z - 1, equalities, _WEIGHTS, rest)
    )


def higher_weight(theta1: Array, n: Array) -> Array:
    """λ, the weight on the equalities past the first, for a standardised y.

    Their information on the rates grows as n·θ1⁴. Any such rule keeps the coverage; the constant
    was chosen by simulation, for width.
    """
    information = n * theta1**4
    return information / (information + 2441)


def small_group_discount(table: SortedCells) -> Array:
    """Q2 exceeds its χ² limit where an instrument value has few rows, so it is scaled down."""
    fewest = jnp.diff(table.starts[::2]).min().astype(table.y.dtype)
    return jnp.sqrt(jnp.minimum(fewest / _AMPLE_ROWS, 1))


def anderson_rubin(linear: LinearFit, theta1: Array) -> Array:
    """The robust Wald statistic of the instrument in a regression of y − θ1·T, for each θ1."""
    k, v = len(linear.first_stage), linear.covariance[..., None]
    mean = linear.reduced_form[:, None] - theta1 * linear.first_stage[:, None]
    covariance = v[:k, :k] - theta1 * (v[:k, k:] + v[k:, :k]) + theta1**2 * v[k:, k:]
    return sum(ratio**2 for ratio in gms.whiten(mean, covariance))


class Slices(NamedTuple):
    """The accepted set around each of the ascending values of θ1; (+∞, −∞) where there is none."""

    beta: Array  # (2, slices): lower and upper ends
    theta1: Array  # (2, slices)
    accepted: Array  # for each null of the grid, whether some θ1 accepts it


def _allowed_rates(evidence: Evidence, grid: RateGrid, least: Array, moments: Moments) -> Array:
    """A GMS test with the smallest t-ratio as its statistic, and Bonferroni's critical value."""
    alpha0, alpha1, count = grid
    first_stage = inequalities.first_stage_ratios(evidence, alpha0, alpha1).min(axis=0)

    def margin(at: Array) -> Array:
        ratios = inequalities.ratios(evidence, alpha0[at], alpha1[at], moments.nondifferential)
        return ratios.min(axis=0) - least[gms.count_selected(ratios, evidence.cells.n)]

    passed = Shortlist.of(~(first_stage < least[-1]) & (jnp.arange(len(alpha0)) < count))
    return passed.update(jnp.full_like(alpha0, -1), margin, min(CHUNK, len(alpha0)))


class _Angles(NamedTuple):
    """θ1 = centre + spread·tan(angle), which reaches any set in a finite range of angles."""

    centre: Array
    spread: Array

    @classmethod
    def around(cls, linear: LinearFit) -> "_Angles":
        centre, spread = linear.iv, jnp.maximum(jnp.sqrt(linear.iv_variance), 1e-9)
        near = jnp.abs(centre) + spread < _LARGEST / 100  # false without a first stage
        return cls(jnp.where(near, centre, 0), jnp.where(near, spread, 10))

    def theta1(self, angle: Array) -> Array:
        return self.centre + self.spread * jnp.tan(angle)

    def extent(self, angle: Array, margin: Array) -> tuple[Array, Array]:
        """How far down and up in θ1 each accepted (slice, null) reaches; ±∞ past the last slice."""
        theta1, sin, cos = (
            x[:, None] for x in (self.theta1(angle), jnp.sin(angle), jnp.cos(angle))
        )
        accepted, left, right = margin <= 0, margin[:-1], margin[1:]
        # The root of the margin between two slices, as a weighted mean of their directions.
        tangent = (sin[:-1] * right - sin[1:] * left) / (cos[:-1] * right - cos[1:] * left)
        crossing, beyond = self.centre + self.spread * tangent, jnp.full_like(margin[:1], jnp.inf)
        below = jnp.concatenate([-beyond, jnp.where(accepted[:-1], theta1[1:], crossing)])
        above = jnp.concatenate([jnp.where(accepted[1:], theta1[:-1], crossing), beyond])
        return jnp.where(accepted, below, jnp.inf), jnp.where(accepted, above, -jnp.inf)


def _higher_statistic(cells: CellMoments, moments: Moments, theta1: Array) -> Callable[..., Array]:
    """Q2 as a function of vectors of rates, with a row for each θ1."""
    model = MODELS.get(moments.equalities)
    if model is None:
        return lambda alpha0, alpha1: jnp.zeros_like(alpha0)

    def equalities(at: Array) -> Affine:
        return affine(
            lambda shape: given_rates_and_theta1(model, shape, cells, cells.n_z, at), cells
        )

    def past_the_first(found: Affine, shape: Array) -> Array:
        return sum(x**2 for x in gms.whiten(*found.at(shape), found.floor)[cells.n_z - 1 :])

    slices = jax.vmap(equalities)(theta1)
    return lambda *rates: jax.vmap(past_the_first, (0, None))(slices, model.shape(*rates))


def conditional_set(
    evidence: Evidence, linear: LinearFit, grid: RateGrid, critical: Thresholds, *, moments: Moments
) -> Slices:
    """In the units of the standardised y. NaN marks an undefined statistic."""
    cells, dtype = evidence.cells, evidence.table.y.dtype
    grid = RateGrid(jnp.asarray(grid.alpha0, dtype), jnp.asarray(grid.alpha1, dtype), grid.count)
    least, largest = (jnp.asarray(values, dtype) for values in critical)
    allowed, angles = _allowed_rates(evidence, grid, least, moments), _Angles.around(linear)

    def first_equation(angle: Array) -> tuple[Array, Array, Array]:
        theta1 = angles.theta1(angle)
        weight = higher_weight(theta1, cells.n)
        limit = jnp.interp(weight, _WEIGHTS.astype(dtype), largest)
        return anderson_rubin(linear, theta1), weight, limit

    scan = jnp.arctan(_LARGEST / angles.spread) * np.linspace(-1, 1, _SCAN, dtype=dtype)
    scanned, _, limit = first_equation(scan)
    candidates = Shortlist.of((allowed >= 0) & (scanned <= limit).any())
    discount = small_group_discount(evidence.table)
    nothing = jnp.array([[jnp.inf], [-jnp.inf]], dtype).repeat(SLICES, axis=1)
    empty = Slices(nothing, nothing, jnp.zeros(len(allowed), bool))

    def slice_range(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high = state[0]
        angle = low + (high - low) * np.linspace(0, 1, SLICES, dtype=dtype)
        first, weight, limit = (x[:, None] for x in first_equation(angle))
        higher = _higher_statistic(cells, moments, angles.theta1(angle))

        def widen(so_far: tuple[Slices, Array], at: Array) -> tuple[Slices, Array]:
            (found, closest), alpha0, alpha1 = so_far, grid.alpha0[at], grid.alpha1[at]
            # At most zero where the equalities hold. The roots make it nearly linear in θ1.
            total = first + discount * weight * jnp.minimum(higher(alpha0, alpha1), 1e30)
            margin = jnp.sqrt(total) - jnp.sqrt(limit)
            below, above = angles.extent(angle, margin)

            def hull(ends: Array, factor: Array) -> Array:
                lower = jnp.minimum(ends[0], (factor * below).min(axis=1))
                return jnp.stack([lower, jnp.maximum(ends[1], (factor * above).max(axis=1))])

            accepted = found.accepted.at[at].set(margin.min(axis=0) <= 0)
            wider = Slices(hull(found.beta, 1 - (alpha0 + alpha1)), hull(found.theta1, 1), accepted)
            return wider, jnp.minimum(closest, margin.min(axis=1))

        chunk = min(max(1024 // cells.n_z**2, 8), len(allowed))
        found, closest = candidates.fold(widen, (empty, nothing[0]), chunk)
        return _span(angle, closest <= jnp.maximum(closest.min(), 0)), state[1] + 1, found, closest

    # Given the rates, Q2 can fix θ1 to less than a slice: then slice that part again.
    _, _, found, closest = jax.lax.while_loop(
        lambda state: (state[1] < _PASSES) & (jnp.sum(state[3] <= 0) < _ENOUGH_SLICES),
        slice_range,
        (_span(scan, scanned <= limit), 0, empty, nothing[0]),
    )
    failed = jnp.isnan(allowed).any() | jnp.isnan(scanned).any() | jnp.isnan(closest).any()
    return found._replace(beta=jnp.where(failed, jnp.nan, found.beta))


def _span(points: Array, keep: Array) -> Array:
    """From the point before the first kept one to the point after the last."""
    first, last = jnp.argmax(keep), len(keep) - 1 - jnp.argmax(keep[::-1])
    return points[jnp.clip(jnp.stack([first - 1, last + 1]), 0, len(keep) - 1)]
