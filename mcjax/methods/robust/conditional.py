"""The conditional interval: test (θ1, α0, α1) together, and keep β = s·θ1 of what survives.

docs/maths/conditional.md gives the argument for its coverage.
"""

from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.engine import gms
from mcjax.engine.arrays import Array, Numeric, first_and_last, namespace, summed
from mcjax.engine.chi_square import weighted_critical_values
from mcjax.engine.loops import fold, put, repeat_while, update
from mcjax.methods.robust.equalities import affine, given_rates_and_theta1
from mcjax.methods.robust.options import MomentChoice, Options
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.rate_test import RateTest, first_stage_on_axes
from mcjax.methods.robust.sets import Sets
from mcjax.methods.robust.slices import LARGEST, Accepted, Angles, Slices, runs, span
from mcjax.summaries.linear import LinearFit
from mcjax.summaries.sorted_cells import SortedCells

INEQUALITY_SHARE = 0.1  # of the significance δ
SLICES = 32  # values of θ1; the set's ends are interpolated between them
PIECES = SLICES // 2  # the most runs of slices that there can be
_ENOUGH_SLICES, _PASSES = 4, 3
_AMPLE_ROWS = 400
_SCAN = np.linspace(-1, 1, 1025)  # angles that locate the Anderson–Rubin set
_STEPS = np.linspace(0, 1, SLICES)
_WEIGHTS = np.linspace(0, 1, 33)


class Thresholds(NamedTuple):
    inequality: Array  # for the smallest t-ratio, by the number of selected inequalities
    equality: Array  # for the weighted statistic, at each of `_WEIGHTS`


@lru_cache(maxsize=32)
def thresholds(significance: float, n_z: int, moments: MomentChoice) -> Thresholds:
    equalities, share = moments.equality_count(n_z), INEQUALITY_SHARE * significance
    counts = range(moments.count(n_z) - equalities + 1)
    smallest = [NormalDist().inv_cdf(share / max(count, 1)) for count in counts]
    rest = (1 - INEQUALITY_SHARE) * significance
    return Thresholds(
        np.array(smallest), weighted_critical_values(n_z - 1, equalities, _WEIGHTS, rest)
    )


def higher_weight(theta1: Array, n: Numeric) -> Array:
    """λ, the weight on the equalities past the first, for a standardised y.

    Their information on the rates grows as n·θ1⁴. Any such rule keeps the coverage; the constant
    was chosen by simulation, for width.
    """
    information = n * (theta1**2) ** 2
    return information / (information + 2441)


def few_rows_discount(table: SortedCells) -> Array:
    """Q2 exceeds its χ² limit where an instrument value has few rows, so it is scaled down."""
    xp = namespace(table.y)
    fewest = xp.diff(table.starts[::2]).min().astype(table.y.dtype)
    return xp.sqrt(xp.minimum(fewest / _AMPLE_ROWS, 1))


def anderson_rubin(linear: LinearFit, theta1: Array) -> Array:
    """The robust Wald statistic of the instrument in a regression of y − θ1·T, for each θ1."""
    k, v = len(linear.first_stage), linear.covariance[..., None]
    mean = linear.reduced_form[:, None] - theta1 * linear.first_stage[:, None]
    covariance = v[:k, :k] - theta1 * (v[:k, k:] + v[k:, :k]) + theta1**2 * v[k:, k:]
    return summed(gms.wald_terms(mean, covariance))


def _allowed_rates(test: RateTest, grid: RateGrid, least: Array, static: bool) -> Array:
    """A GMS test with the smallest t-ratio as its statistic, and Bonferroni's critical value.

    The result is at least zero where a null passes.
    """
    xp, on_axes = test.xp, first_stage_on_axes(test.evidence, grid).min(axis=0)
    fails = grid.from_axes(on_axes < least[-1])

    def margin(at: Array) -> Array:
        ratios = xp.concatenate(test.inequalities(grid.alpha0[at], grid.alpha1[at])[0])
        return ratios.min(axis=0) - least[gms.count_selected(ratios, test.evidence.cells.n)]

    chunk = 2048 if xp is np and test.evidence.linked is None else 512
    return update(xp.full_like(grid.alpha0, -1), grid.real & ~fails, margin, chunk, static)


def _higher_statistic(test: RateTest, theta1: Array) -> Callable[[Array, Array], Array]:
    """Q2 as a function of vectors of rates, with a row for each θ1."""
    if not test.equalities:
        return lambda alpha0, alpha1: test.xp.zeros_like(alpha0)
    cells, equations = test.evidence.cells, test.equations
    equalities = affine(
        lambda shape: given_rates_and_theta1(equations, shape, theta1.repeat(3), cells, cells.n_z),
        cells,
        len(theta1),
        test.evidence.binary,
        given=cells.n_z - 1,
    )

    def past_the_first(alpha0: Array, alpha1: Array) -> Array:
        terms = gms.wald_terms(*equalities.at(equations.shape(alpha0, alpha1)))
        return summed(terms).clip(-np.inf, 1e30)  # NumPy's `minimum` with a number is slower

    return past_the_first


def conditional_sets(test: RateTest, linear: LinearFit, grid: RateGrid, options: Options) -> Sets:
    xp, evidence, like = test.xp, test.evidence, grid.alpha0

    def critical(moments: MomentChoice) -> list[Array]:
        found = thresholds(1 - options.level, options.n_z, moments)
        return [xp.asarray(values.astype(like.dtype)) for values in found]

    least, largest = critical(options.moments)
    if evidence.binary is not None:
        of_first = critical(options.with_equalities("inequalities").moments)[1]
        largest = xp.where(evidence.binary, of_first, largest)
    allowed, angles = _allowed_rates(test, grid, least, options.static), Angles.around(linear)

    def first_equation(angle: Array) -> tuple[Array, Array, Array]:
        theta1 = angles.theta1(angle)
        weight = higher_weight(theta1, evidence.cells.n)
        limit = xp.interp(weight, _WEIGHTS.astype(like.dtype), largest).astype(like.dtype)
        return anderson_rubin(linear, theta1), weight, limit

    scan = xp.arctan(LARGEST / angles.spread) * _SCAN.astype(like.dtype)
    scanned, _, limit = first_equation(scan)
    candidates = (allowed >= 0) & (scanned <= limit).any()
    discount = few_rows_discount(evidence.table)

    def empty() -> Accepted:
        far = xp.full((2, 2, SLICES), np.inf, like.dtype)
        return Accepted(far[..., 1:], xp.zeros(len(allowed), bool), far[0, 0])

    def slice_range(state: tuple[Array, Accepted]) -> tuple[Array, Accepted]:
        low, high = state[0]
        angle = low + (high - low) * _STEPS.astype(like.dtype)
        first, weight, limit = first_equation(angle)
        higher = _higher_statistic(test, angles.theta1(angle))
        slices = Slices(angles, angle, limit)

        def widen(found: Accepted, at: Array) -> Accepted:
            alpha0, alpha1 = grid.alpha0[at], grid.alpha1[at]
            statistic = (discount * weight)[:, None] * higher(alpha0, alpha1)
            statistic += first[:, None]
            new = slices.accepted(statistic, 1 - (alpha0 + alpha1))
            return Accepted(
                xp.minimum(found.reach, new.reach),
                put(found.nulls, at, new.nulls),
                xp.minimum(found.closest, new.closest),
            )

        chunk = max((3072 if xp is np else 1024) // options.n_z**2, 8)
        found = fold(candidates, widen, empty(), chunk, options.static)
        return span(angle, found.closest <= xp.maximum(found.closest.min(), 0)), found

    # Given the rates, Q2 can fix θ1 to less than a slice: then slice that part again.
    _, found = repeat_while(
        lambda state: candidates.any() & ((state[1].closest <= 0).sum() < _ENOUGH_SLICES),
        slice_range,
        (span(scan, scanned <= limit), empty()),
        _PASSES,
        options.static,
    )
    failed = xp.isnan(allowed).any() | xp.isnan(scanned).any() | xp.isnan(found.closest).any()
    s = grid.s_range(first_and_last(found.nulls), found.nulls.any())
    ends = (*runs(found.reach, found.closest <= 0), s)
    beta, theta1, s = (xp.where(failed, np.nan, x) for x in ends)
    return Sets(beta, theta1, s, found.nulls)
