"""The conditional interval: test (θ1, α0, α1) together, and keep β = s·θ1 of what survives.

docs/robust-inference.md gives the argument for its coverage.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine import gms
from mcjax.engine.arrays import Array
from mcjax.engine.chi_square import weighted_critical_values
from mcjax.engine.inversion import Shortlist
from mcjax.models import inequalities
from mcjax.models.equalities import MODELS, affine, given_rates_and_theta1
from mcjax.models.inequalities import Evidence
from mcjax.models.linear import LinearFit
from mcjax.models.rate_grid import RateGrid
from mcjax.models.rate_test import CHUNK, Moments

INEQUALITY_SHARE = 0.1  # of the size δ
SLICES = 32  # values of θ1; the set's ends are interpolated between them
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


def conditional_set(
    evidence: Evidence, linear: LinearFit, grid: RateGrid, critical: Thresholds, *, moments: Moments
) -> Slices:
    """In the units of the standardised y. NaN marks an undefined statistic."""
    cells, dtype = evidence.cells, evidence.table.y.dtype
    grid = RateGrid(jnp.asarray(grid.alpha0, dtype), jnp.asarray(grid.alpha1, dtype), grid.count)
    least, largest = (jnp.asarray(values, dtype) for values in critical)
    allowed = _allowed_rates(evidence, grid, least, moments)

    # θ1 = centre + spread·tan(angle) reaches any set, bounded or not, in a finite range of angles.
    centre = jnp.clip(jnp.nan_to_num(linear.iv), -_LARGEST, _LARGEST)
    spread = jnp.clip(jnp.nan_to_num(jnp.sqrt(linear.iv_variance), nan=1.0), 1e-9, _LARGEST)
    near = jnp.abs(centre) + spread < _LARGEST / 100
    centre, spread = jnp.where(near, centre, 0), jnp.where(near, spread, 10)
    widest = jnp.arctan(_LARGEST / spread)

    def first_equation(angle: Array) -> tuple[Array, Array, Array, Array]:
        theta1 = centre + spread * jnp.tan(angle)
        weight = higher_weight(theta1, cells.n)
        limit = jnp.interp(weight, _WEIGHTS.astype(dtype), largest)
        return theta1, anderson_rubin(linear, theta1), weight, limit

    scan = widest * np.linspace(-1, 1, _SCAN, dtype=dtype)
    _, first, _, limit = first_equation(scan)
    inside, step = first <= limit, scan[1] - scan[0]
    low = jnp.maximum(jnp.where(inside, scan, widest).min() - step, -widest)
    high = jnp.minimum(jnp.where(inside, scan, -widest).max() + step, widest)
    angle = low + (high - low) * np.linspace(0, 1, SLICES, dtype=dtype)
    theta1, first, weight, limit = (x[:, None] for x in first_equation(angle))

    model = MODELS.get(moments.equalities)
    if model is not None:
        equalities = jax.vmap(
            lambda at: affine(
                lambda shape: given_rates_and_theta1(model, shape, cells, cells.n_z, at), cells
            )
        )(theta1[:, 0])

    def margins(alpha0: Array, alpha1: Array) -> Array:
        """(slices, nulls), at most zero where the equalities hold. Roots make it nearly linear."""
        rest = jnp.zeros_like(alpha0)
        if model is not None:
            shape = model.shape(alpha0, alpha1)
            rest = jax.vmap(
                lambda e: sum(x**2 for x in gms.whiten(*e.at(shape), e.floor)[cells.n_z - 1 :])
            )(equalities)
        return jnp.sqrt(first + weight * jnp.minimum(rest, 1e30)) - jnp.sqrt(limit)

    sin, cos = jnp.sin(angle)[:, None], jnp.cos(angle)[:, None]

    def widen(state: tuple[Slices, Array], at: Array) -> tuple[Slices, Array]:
        found, failed = state
        alpha0, alpha1 = grid.alpha0[at], grid.alpha1[at]
        margin = margins(alpha0, alpha1)
        accepted, left, right = margin <= 0, margin[:-1], margin[1:]
        # The root of the margin between two slices, as a weighted mean of their directions.
        crossing = centre + spread * (sin[:-1] * right - sin[1:] * left) / (
            cos[:-1] * right - cos[1:] * left
        )
        beyond = jnp.full_like(margin[:1], jnp.inf)
        below = jnp.concatenate([-beyond, jnp.where(accepted[:-1], theta1[1:], crossing)])
        above = jnp.concatenate([jnp.where(accepted[1:], theta1[:-1], crossing), beyond])
        below, above = jnp.where(accepted, below, jnp.inf), jnp.where(accepted, above, -jnp.inf)

        def hull(ends: Array, factor: Array) -> Array:
            lower = jnp.minimum(ends[0], (factor * below).min(axis=1))
            return jnp.stack([lower, jnp.maximum(ends[1], (factor * above).max(axis=1))])

        smallest = margin.min(axis=0)
        wider = Slices(
            hull(found.beta, 1 - (alpha0 + alpha1)),
            hull(found.theta1, 1),
            found.accepted.at[at].set(smallest <= 0),
        )
        return wider, failed | jnp.isnan(smallest).any()

    nothing = jnp.array([[jnp.inf], [-jnp.inf]], dtype).repeat(SLICES, axis=1)
    start = (Slices(nothing, nothing, jnp.zeros(len(allowed), bool)), jnp.isnan(allowed).any())
    chunk = min(max(1024 // cells.n_z**2, 8), len(allowed))
    found, failed = Shortlist.of((allowed >= 0) & inside.any()).fold(widen, start, chunk)
    return found._replace(beta=jnp.where(failed | jnp.isnan(first).any(), jnp.nan, found.beta))
