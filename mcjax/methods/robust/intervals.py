"""The robust intervals from a sample's summaries, for formulas, arrays and studies alike."""

from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.deferred import jax
from mcjax.methods.robust import conditional
from mcjax.methods.robust.options import Options
from mcjax.methods.robust.rate_grid import RateGrid
from mcjax.methods.robust.rate_test import RateTest
from mcjax.methods.robust.resolution import Resolved, resolved_sets
from mcjax.methods.robust.sets import Sets, nothing, products
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.linear import LinearFit


@np.errstate(all="ignore")
def robust_sets(evidence: Evidence, linear: LinearFit, method: str, options: Options) -> Resolved:
    """The conditional method's sets, or else Bonferroni's, from which the hybrid starts."""
    y, test = evidence.table.y, RateTest(evidence, options.moments)
    if method == "conditional":
        pieces = nothing(y, conditional.PIECES)
        blank = Sets(pieces, pieces, nothing(y), test.xp.zeros(len(options.nulls().real), bool))
    else:
        blank = Sets(nothing(y, 1), nothing(y, 1), nothing(y))

    def by(inversion: str | None) -> Resolved:
        chosen = replace(options, inversion=inversion)

        def search(grid: RateGrid) -> Sets:
            if method == "conditional":
                return conditional.conditional_sets(test, linear, grid, chosen)
            return bonferroni(test.s_interval(grid, chosen), linear, chosen)

        return resolved_sets(search, blank, test.screen, evidence, chosen)

    if test.xp is np or options.inversion is not None:
        return by(options.inversion)
    return jax.lax.platform_dependent(cpu=partial(by, "search"), default=partial(by, "static"))


def bonferroni(s: Array, linear: LinearFit, options: Options) -> Sets:
    """Steps 3–4 of Algorithm 3.2, whose last step takes a maximum, not the printed minimum."""
    variance = linear.iv_variance_homoskedastic if options.homoskedastic else linear.iv_variance
    theta1 = wald(linear.iv, variance, 1 - options.half_significance)[None].astype(s.dtype)
    return Sets(products(s, theta1), theta1, s)


def wald(estimate: Array, variance: Array, level: float) -> Array:
    xp = namespace(estimate, variance)
    margin = -NormalDist().inv_cdf((1 - level) / 2) * xp.sqrt(variance)
    return xp.stack([estimate - margin, estimate + margin])


def hybrid(robust: Array, of_gmm: Array) -> Array:
    """DGJ17 section 4.2: the GMM interval if it exists and lies inside the robust one."""
    inside = (of_gmm[0] >= robust[0]) & (of_gmm[1] <= robust[1])
    return namespace(robust, of_gmm).where(inside, of_gmm, robust)
