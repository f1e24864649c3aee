"""A warm `effect` against a warm `robust_ci`, from formula and DataFrame to result."""

import statistics
from functools import partial

import numpy as np

import mcjax
from benchmarks.measure import Figure, draw, seconds


def effect(arguments):
    data = draw(0).assign(x=np.random.default_rng(1).normal(size=1000))
    for work, formula, options in [
        ("n = 1000", "y ~ [t ~ z]", {}),
        ("with a control", "y ~ x + [t ~ z]", {}),
        ("constant rates", "y ~ [t ~ z]", {"assume": "constant_rates"}),
    ]:
        calls = (
            partial(mcjax.effect, formula, data, **options),
            partial(mcjax.robust_ci, formula, data),
        )
        # In turns, so that the machine's drift cancels; the first turn is cold.
        turns = [[seconds(call) for call in calls] for _ in range(51)][1:]
        ours, robust = map(statistics.median, zip(*turns, strict=True))
        detail = f"{1e3 * ours:.1f} ms and {1e3 * robust:.1f} ms"
        yield Figure(f"effect / robust_ci, {work}", f"{ours / robust:.2f}×", detail)
