"""The GMS test of (α0, α1) on the fast path, and its inversion (DGJ17 Algorithms 3.1–3.2)."""

from typing import NamedTuple

import jax.numpy as jnp

from mcjax.engine import gms
from mcjax.engine.arrays import Array
from mcjax.engine.draws import Draws
from mcjax.engine.inversion import (
    GridTest,
    Shortlist,
    invert,
    outermost_accepted,
    simulate_pvalues,
)
from mcjax.methods.robust import inequalities
from mcjax.methods.robust.equalities import MODELS, Shifted, affine, given_rates
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.tails import linearise, raw_products
from mcjax.summaries.evidence import Evidence

_MOST_ENTRIES = 2**22  # of the equalities' covariance matrices, held at once


class Moments(NamedTuple):
    """Which moments the test uses, and how."""

    equalities: str = "higher"  # or "exogenous", or "inequalities" for none
    nondifferential: bool = True
    printed: bool = False  # the statistic as DGJ17 print it, which depends on y's zero

    def equality_count(self, n_z: int) -> int:
        return MODELS[self.equalities].count(n_z) if self.equalities in MODELS else 0

    def count(self, n_z: int) -> int:
        return self.equality_count(n_z) + (6 if self.nondifferential else 2) * n_z


def _contract(left: Array, right: Array) -> Array:
    return jnp.einsum("fin,fjn->ijn", left, right)


class RateTest:
    """The test on one sample. Its methods take vectors of nulls."""

    def __init__(self, evidence: Evidence, moments: Moments) -> None:
        self.evidence, self.moments = evidence, moments
        cells = evidence.cells
        self.equalities = moments.equality_count(cells.n_z)
        if self.equalities:
            self.model = MODELS[moments.equalities]
            data = Shifted(cells, evidence.origin) if moments.printed else cells
            self.affine = affine(lambda at: given_rates(self.model, at, data, cells.n_z), cells)

    def screen(self, alpha0: Array, alpha1: Array) -> Array:
        """The statistic without the non-differential inequalities: a few flops a null."""
        total = gms.violation(inequalities.first_stage_ratios(self.evidence, alpha0, alpha1))
        if not self.equalities:
            return total
        mean, covariance = self.affine.at(self.model.shape(alpha0, alpha1))
        floor = self.affine.floor
        if self.moments.printed:
            gaps = [gms.t_ratios(m, covariance[j, j], floor, 0.0) for j, m in enumerate(mean)]
        else:
            gaps = gms.whiten(mean, covariance, floor)
        return total + sum(gap**2 for gap in gaps)

    def inequality_ratios(self, alpha0: Array, alpha1: Array) -> Array:
        return inequalities.ratios(
            self.evidence, alpha0, alpha1, self.moments.nondifferential, self.moments.printed
        )

    def covariance(self, alpha0: Array, alpha1: Array) -> Array:
        """Of all the moments, equalities first; the nulls come last."""
        cells, table, linked, _ = self.evidence
        blocks = [inequalities.first_stage_coefficients(alpha0, alpha1, cells.n_z)]
        if self.equalities:
            blocks.insert(0, self.affine.coefficients_at(self.model.shape(alpha0, alpha1)))
        if not self.moments.nondifferential:
            loadings = jnp.concatenate(blocks, axis=1)
            return _contract(jnp.tensordot(cells.powers_covariance, loadings, 1), loadings)
        found = inequalities.mixtures(self.evidence, alpha0, alpha1)
        gram, tail_loadings, products = linearise(found.tail, table, cells, linked)
        blocks.append(inequalities.mixture_coefficients(found, cells.n_z))
        on_powers = jnp.concatenate(blocks, axis=1)
        smooth, whole = (on_powers.shape[1] - products.shape[1], 0), (0, 0)  # no tail term
        loadings = jnp.concatenate([jnp.pad(tail_loadings, [whole, smooth, whole]), on_powers])
        half = _contract(jnp.tensordot(gram / 2, loadings, 1), loadings)
        half += jnp.pad(_contract(products, loadings), [smooth, whole, whole])
        raw = jnp.pad(raw_products(found.tail, table, linked), [smooth, smooth, whole])
        return half + half.swapaxes(0, 1) + raw

    def roots(self, alpha0: Array, alpha1: Array) -> Array:
        binding = gms.selected(self.inequality_ratios(alpha0, alpha1), self.evidence.cells.n)
        keep = jnp.pad(binding, [(self.equalities, 0), (0, 0)], constant_values=True)
        whitened = 0 if self.moments.printed else self.equalities
        return gms.simulation_root(self.covariance(alpha0, alpha1), keep, whitened)

    def statistic(self, screened: Array, ratios: Array) -> Array:
        return screened + gms.violation(ratios[2 * self.evidence.cells.n_z :])

    def screen_grid(self, grid: RateGrid) -> Array:
        alpha0, alpha1, _ = grid
        if len(alpha0) * self.equalities**2 <= _MOST_ENTRIES:
            return self.screen(alpha0, alpha1)
        nulls = (alpha0[:, None], alpha1[:, None])
        return invert(
            lambda null: self.screen(*null)[0], nulls, _MOST_ENTRIES // self.equalities**2
        )

    def on_grid(self, grid: RateGrid, draws: Draws) -> GridTest:
        alpha0, alpha1, count = grid
        screened = self.screen_grid(grid)
        ceilings = draws.ceilings.astype(screened.dtype)

        def unless_settled(at: Array) -> Array:
            ratios = self.inequality_ratios(alpha0[at], alpha1[at])
            statistic = self.statistic(screened[at], ratios)
            ceiling = ceilings[gms.count_selected(ratios, self.evidence.cells.n)]
            return jnp.where(statistic > ceiling, jnp.inf, statistic)

        return GridTest(
            Shortlist.of(~(screened > ceilings[-1]) & (jnp.arange(len(alpha0)) < count)),
            unless_settled,
            lambda at: self.roots(alpha0[at], alpha1[at]),
            self.equalities,
            screened.dtype,
        )


def single_test(
    evidence: Evidence, alpha0: Array, alpha1: Array, normals: Array, *, moments: Moments
) -> gms.GMSTest:
    """Algorithm 3.1 at one null. `normals` is (moments, draws)."""
    test = RateTest(evidence, moments)
    null = [jnp.asarray(rate, evidence.table.y.dtype).reshape(1) for rate in (alpha0, alpha1)]
    statistic = test.statistic(test.screen(*null), test.inequality_ratios(*null))[0]
    count = gms.exceedances(test.roots(*null)[..., 0], statistic, normals, test.equalities)
    return gms.GMSTest(statistic, gms.to_pvalue(count, normals.shape[1], statistic))


def screen_surface(evidence: Evidence, grid: RateGrid, *, moments: Moments) -> Array:
    return RateTest(evidence, moments).screen_grid(grid)


def _on_device(evidence: Evidence, grid: RateGrid, draws: Draws) -> tuple[RateGrid, Draws]:
    dtype = evidence.table.y.dtype
    grid = RateGrid(jnp.asarray(grid.alpha0, dtype), jnp.asarray(grid.alpha1, dtype), grid.count)
    return grid, Draws(*map(jnp.asarray, draws))


def pvalue_surface(evidence: Evidence, grid: RateGrid, draws: Draws, *, moments: Moments) -> Array:
    """The p-value at each null; zero where it is surely below the size that `draws` is for."""
    grid, draws = _on_device(evidence, grid, draws)
    return simulate_pvalues(RateTest(evidence, moments).on_grid(grid, draws), draws)


def s_interval(evidence: Evidence, grid: RateGrid, draws: Draws, *, moments: Moments) -> Array:
    """The ends of the confidence interval for s = 1 − α0 − α1.

    They are (+∞, −∞) if the set is empty, and NaN if a statistic is undefined.
    """
    grid, draws = _on_device(evidence, grid, draws)
    ends, failed = outermost_accepted(RateTest(evidence, moments).on_grid(grid, draws), draws)
    s = 1 - (grid.alpha0[ends[::-1]] + grid.alpha1[ends[::-1]])
    return jnp.where(
        failed, jnp.nan, jnp.where(ends < 0, jnp.array([jnp.inf, -jnp.inf], s.dtype), s)
    )
