"""A forked pool never hangs."""

import os

import pytest
from support import python


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_pool_works_or_says_to_spawn():
    printed = python("""
        import multiprocessing

        import numpy as np

        import mcjax
        from support import FORMULA, draw

        data, three = draw(0), draw(0, take_up=(0.2, 0.5, 0.8))

        def effect():
            return mcjax.effect(FORMULA, data).beta, mcjax.pure.effect(data.y, data.t, data.z).lower

        def lewbel():
            return mcjax.lewbel(FORMULA, three).params["beta"]

        def on_arrays():
            return mcjax.pure.lewbel(three.y, three.t, three.z)

        def engine():
            return mcjax.engine.least_squares(lambda x: x - 1, np.zeros(1))

        def forked(job):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                try:
                    return pool.apply_async(job).get(120)
                except RuntimeError as error:
                    return error

        print(effect() == forked(effect), forked(lewbel) == lewbel())  # `effect` starts no XLA
        print(effect() == forked(effect), *map(forked, (lewbel, on_arrays, engine)), sep="\\n")
    """)
    before, on_numpy, *refusals = printed.splitlines()
    assert (before, on_numpy) == ("True True", "True")
    assert ['get_context("spawn")' in text for text in refusals] == [True] * 3
