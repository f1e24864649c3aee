"""The GMS test of (α0, α1) on the fast path, and its inversion (DGJ17 Algorithms 3.1–3.2)."""

from functools import cached_property, partial

import numpy as np

from mcjax.engine import gms
from mcjax.engine.arrays import Array, Numeric, fresh_views, namespace, summed
from mcjax.engine.deferred import jax
from mcjax.engine.draws import Draws
from mcjax.engine.inversion import GridTest, every_pvalue, outermost_of_all
from mcjax.engine.loops import in_chunks, update
from mcjax.engine.outermost import outermost_accepted
from mcjax.methods.robust import inequalities, tails
from mcjax.methods.robust.equalities import EQUATIONS, Affine, Shifted, affine, given_rates
from mcjax.methods.robust.inequalities import Mixtures
from mcjax.methods.robust.loadings import Loadings
from mcjax.methods.robust.options import MomentChoice, Options
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.summaries.evidence import Evidence

_MOST_ENTRIES = 2**22  # of an array with an axis for the nulls
_CACHED_ENTRIES = 2**14  # of such an array that stays in the processor's cache


def first_stage_on_axes(evidence: Evidence, grid: RateGrid) -> Array:
    """(n_z, 2, ·): the first stage's t-ratios along the axis of α0 and along that of α1."""
    ratios = inequalities.first_stage_ratios(evidence.cells, *grid.axes)
    return ratios.reshape(evidence.cells.n_z, 2, -1)[:, ::-1]


class RateTest:
    """The test on one sample. Its methods take vectors of nulls."""

    def __init__(self, evidence: Evidence, moments: MomentChoice) -> None:
        self.evidence, self.moments = evidence, moments
        self.xp = namespace(evidence.cells)
        self.equalities = moments.equality_count(evidence.cells.n_z)
        if self.equalities:
            self.equations = EQUATIONS[moments.equalities]
            if self.xp is not np:  # a value first made inside a traced loop could not leave it
                _ = self.affine

    @cached_property
    def affine(self) -> Affine:
        cells, origin = self.evidence.cells, self.evidence.origin
        data = Shifted(cells, origin) if self.moments.printed else cells
        corrected = partial(given_rates, self.equations, data=data, n_z=cells.n_z)
        return affine(corrected, cells, 1, self.evidence.binary)

    def equality_statistic(self, alpha0: Array, alpha1: Array) -> Array:
        if not self.equalities:
            return self.xp.zeros_like(alpha0)
        mean, covariance, floors = self.affine.at(self.equations.shape(alpha0, alpha1))
        if self.moments.printed:
            terms = [gms.squared_ratios(m, covariance[j, j], floors[j]) for j, m in enumerate(mean)]
        else:
            terms = gms.wald_terms(mean, covariance, floors)
        return summed(terms)[0]

    def screen(self, grid: RateGrid) -> Array:
        """The statistic without the non-differential inequalities: a few flops a null."""
        return self._screen(grid, first_stage_on_axes(self.evidence, grid), np.inf)

    def _screen(self, grid: RateGrid, first_stage: Array, ceilings: Numeric) -> Array:
        """Above `ceilings`, it may be understated."""
        xp = self.xp
        total = grid.from_axes((xp.minimum(first_stage, 0) ** 2).sum(axis=0))
        if not self.equalities:
            return total

        def whole(at: Array | slice) -> Array:
            return total[at] + self.equality_statistic(grid.alpha0[at], grid.alpha1[at])

        if xp is np:
            chunk = max(_CACHED_ENTRIES // self.equalities**2, 256)
            return update(total, total <= ceilings, whole, chunk, False)
        chunk = _MOST_ENTRIES // self.equalities**2
        if len(total) <= chunk:
            return whole(slice(None))
        return in_chunks(whole, xp.arange(len(total)), chunk)

    def inequalities(self, alpha0: Array, alpha1: Array) -> tuple[list[Array], Mixtures | None]:
        """The t-ratios of the first stage and of any mixtures; +∞ marks one that is dropped."""
        ratios = [inequalities.first_stage_ratios(self.evidence.cells, alpha0, alpha1)]
        if not self.moments.nondifferential:
            return ratios, None
        mixed, found = self.mixtures(alpha0, alpha1)
        return [*ratios, mixed], found

    def mixtures(self, alpha0: Array, alpha1: Array) -> tuple[Array, Mixtures]:
        found = inequalities.mixtures(self.evidence, alpha0, alpha1)
        return inequalities.mixture_ratios(self.evidence, found, self.moments.printed), found

    def statistic(self, alpha0: Array, alpha1: Array) -> Array:
        violations = map(gms.violation, self.inequalities(alpha0, alpha1)[0])
        return sum(violations, self.equality_statistic(alpha0, alpha1))

    def covariance(self, alpha0: Array, alpha1: Array, mixtures: Mixtures | None) -> Array:
        """Of all the moments, equalities first; the nulls come last."""
        xp, cells = self.xp, self.evidence.cells
        blocks = [inequalities.first_stage_loadings(alpha0, alpha1, cells.n_z)]
        if self.equalities:
            on_powers = self.affine.coefficients_at(self.equations.shape(alpha0, alpha1))
            blocks.insert(0, Loadings(np.arange(-cells.powers.size, 0)[None], on_powers))
        gram = tails.gram(self.evidence) / 2
        halves = [block.times(gram) for block in blocks]
        if mixtures is not None:
            loadings, products = mixtures.linearised()
            blocks.append(loadings)
            halves.append(loadings.times(gram) + products)
        against_basis = xp.concatenate([half.swapaxes(0, 1) for half in halves], axis=1)
        rows = [block.times(against_basis) for block in blocks]
        if mixtures is not None:
            smooth = xp.zeros_like(rows[-1][:, : -len(products)])
            rows[-1] += xp.concatenate([smooth, mixtures.tail.raw_products() / 2], axis=1)
        half = xp.concatenate(rows)
        return half + half.swapaxes(0, 1)

    def roots(self, alpha0: Array, alpha1: Array) -> Array:
        ratios, mixtures = self.inequalities(alpha0, alpha1)
        keep = [self.xp.ones((self.equalities, len(alpha0)), bool)]
        keep += [gms.selected(part, self.evidence.cells.n) for part in ratios]
        return gms.simulation_root(
            self.covariance(alpha0, alpha1, mixtures),
            self.xp.concatenate(keep),
            0 if self.moments.printed else self.equalities,
        )

    @cached_property
    def most_roots(self) -> int:
        """How many nulls' covariances fit in memory at once."""
        cells, linked = self.evidence.cells, self.evidence.linked
        entries = self.moments.count(cells.n_z) * cells.powers.size
        if linked is not None:
            clusters = 0 if linked.pairs is None else len(linked.basis)
            entries = 4 * cells.n_z * max(entries // 4 * len(linked.gram) // 8, clusters)
        return max(_MOST_ENTRIES // entries, 1)

    def on_grid(self, grid: RateGrid, draws: Draws) -> GridTest:
        ceilings, n = draws.ceilings.astype(grid.alpha0.dtype), self.evidence.cells.n
        first_stage = first_stage_on_axes(self.evidence, grid)
        selected = grid.from_axes(gms.selected(first_stage, n).sum(axis=0))
        # With every mixture selected too.
        highest = ceilings[len(ceilings) - 1 - 2 * len(first_stage) :].take(selected)
        screened = self._screen(grid, first_stage, highest)

        def statistics(at: Array) -> tuple[Array, Array]:
            if not self.moments.nondifferential:
                return screened[at], highest[at]
            ratios, _ = self.mixtures(grid.alpha0[at], grid.alpha1[at])
            count = selected[at] + gms.count_selected(ratios, n)
            return screened[at] + gms.violation(ratios), ceilings[count]

        return GridTest(
            ~(screened > highest) & grid.real,
            statistics,
            lambda at: self.roots(grid.alpha0[at], grid.alpha1[at]),
            self.most_roots,
            self.equalities,
            screened.dtype,
        )

    def draws(self, options: Options, significance: float) -> Draws:
        """If the equalities turn out void, the inequalities get the draws they have alone."""
        draws = fresh_views(options.planned_draws(significance))
        if self.evidence.binary is None:
            return draws if self.xp is np else jax.tree.map(self.xp.asarray, draws)
        alone = fresh_views(options.with_equalities("inequalities").planned_draws(significance))
        blocks = np.pad(alone.blocks, [(0, 0), (self.equalities, 0), (0, 0)])
        both = zip(alone._replace(blocks=blocks), draws, strict=True)
        return Draws(*(self.xp.where(self.evidence.binary, a, b) for a, b in both))

    def at_null(self, alpha0: Numeric, alpha1: Numeric, options: Options) -> gms.GMSTest:
        """Algorithm 3.1."""
        xp, draws = self.xp, self.draws(options, options.half_significance)
        null = [xp.asarray(x, self.evidence.table.y.dtype).reshape(1) for x in (alpha0, alpha1)]
        statistic = self.statistic(*null)
        normals = draws.blocks.swapaxes(0, 1).reshape(draws.blocks.shape[1], -1)
        count = gms.exceedances(self.roots(*null), statistic, normals, self.equalities)
        return gms.GMSTest(statistic[0], gms.to_pvalue(count, options.draws, statistic)[0])

    def pvalues(self, grid: RateGrid, options: Options, significance: float) -> Array:
        """At each null; zero where it is surely below `significance`."""
        draws = self.draws(options, significance)
        return every_pvalue(self.on_grid(grid, draws), draws)

    def s_interval(self, grid: RateGrid, options: Options) -> Array:
        """Steps 1–2 of Algorithm 3.2: (+∞, −∞) if empty, and NaN if a statistic is undefined."""
        xp, draws = self.xp, self.draws(options, options.half_significance)
        search = outermost_of_all if options.static else outermost_accepted
        ends, failed = search(self.on_grid(grid, draws), draws)
        return xp.where(failed, np.nan, grid.s_range(ends, ends[0] >= 0))
