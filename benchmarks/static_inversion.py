"""What the inversion for accelerators costs, by XLA's count for the CPU. Nothing is timed."""

from functools import partial

import mcjax
from benchmarks.measure import FORMULA, Figure, draw
from mcjax.data.load import load
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.gms import exceedances
from mcjax.fitting.prepare import Prepared
from mcjax.methods.robust.options import Options
from mcjax.methods.robust.rate_test import RateTest

CHUNK = 512  # nulls


def static(arguments):
    data, options = draw(0), Options()
    draws, grid = options.planned_draws(options.half_significance), options.nulls()

    def chunk(evidence, alpha0, alpha1, blocks):
        """With no loop over the blocks, because XLA counts a loop's body once."""
        test = RateTest(evidence, options.moments)
        statistics, roots = test.statistic(alpha0, alpha1), test.roots(alpha0, alpha1)
        return sum(exceedances(roots, statistics, block, test.equalities) for block in blocks)

    with jax.enable_x64(True):
        rates, evidence = jnp.zeros(CHUNK), Prepared(load(FORMULA, data)).evidence()
        cost = jax.jit(chunk).lower(evidence, rates, rates, draws.blocks).compile().cost_analysis()
        whole = jax.jit(partial(mcjax.pure.robust_ci, inversion="static"))
        memory = whole.lower(*(data[name].to_numpy() for name in "ytz")).compile().memory_analysis()
    chunks = -(-len(grid.real) // CHUNK)
    yield Figure("one pass over the grid", f"{chunks * cost['flops'] / 1e9:.1f} GFLOP")
    yield Figure("its reads and writes", f"{chunks * cost['bytes accessed'] / 1e9:.1f} GB")
    yield Figure("working memory of an interval", f"{memory.temp_size_in_bytes / 1e6:.0f} MB")
