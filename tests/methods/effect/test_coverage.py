"""Simulated coverage, mostly with the truth on an end of the bounds, where it is lowest."""

from functools import partial

import effect_designs as designs
import numpy as np
import pytest

import mcjax

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")

PLAIN, ABSORBED, TWO = "y ~ [t ~ z]", "y ~ 1 | g | t ~ z", "y ~ [t ~ z + z2]"
RATES, CONSTANT = (0.1, 0.2), {"assume": "constant_rates"}
CASES = {
    "nobody misreports": (designs.discrete, PLAIN, {}),
    "weak instrument": (partial(designs.discrete, take_up=(0.4, 0.45)), PLAIN, {}),
    "three values": (partial(designs.discrete, take_up=(0.05, 0.4, 0.95)), PLAIN, {}),
    "censored": (designs.censored, PLAIN, CONSTANT),
    "zero": (designs.zero, PLAIN, {}),
    "skewed": (designs.skewed, PLAIN, {}),
    "weights": (designs.weighted, PLAIN, {"weights": "w"}),
    "inner bound": (designs.full_compliance, PLAIN, {}),
    "inner bound, heavy tail": (
        partial(designs.full_compliance, noise="lognormal", beta=9.0),
        PLAIN,
        {},
    ),
    "inner bound, ten values": (partial(designs.full_compliance, values=10), PLAIN, {}),
    "inner bound, constant rates": (designs.full_compliance, PLAIN, CONSTANT),
    "inner bound, stated": (
        designs.full_compliance,
        PLAIN,
        {"alpha0": (0, 0.1), "alpha1": (0.2, 1)},
    ),
    "inner bound, symmetric": (
        partial(designs.full_compliance, rates=(0.1, 0.1)),
        PLAIN,
        {"restriction": "symmetric"},
    ),
    "separated": (designs.separated, PLAIN, {}),
    "separated, rare errors": (partial(designs.separated, rates=(0.004, 0.004)), PLAIN, {}),
    "separated, constant rates": (designs.separated, PLAIN, CONSTANT),
    "pairs": (designs.groups, ABSORBED, {}),
    "pairs, clustered": (designs.groups, ABSORBED, {"cluster": "g"}),
    "pairs, inner bound": (partial(designs.groups, rates=RATES, full=True), ABSORBED, {}),
    "groups of 4": (partial(designs.groups, size=4), ABSORBED, {}),
    "groups of 20": (partial(designs.groups, size=20), ABSORBED, {}),
    "two-way clusters": (designs.two_way, PLAIN, {"cluster": ["a", "b"]}),
    "continuous": (designs.continuous, PLAIN, {}),
    "continuous, inner bound": (partial(designs.continuous, rates=RATES), PLAIN, {}),
    "two instruments": (designs.two_instruments, TWO, {}),
    "two instruments, inner bound": (partial(designs.two_instruments, rates=RATES), TWO, {}),
    "judges": (designs.judges, "y ~ [t ~ C(z)]", {}),
}


def covers(case, seed):
    draw, formula, options = CASES[case]
    data, truth = draw(np.random.default_rng(seed))
    return truth in mcjax.effect(formula, data, **options).beta


@pytest.mark.parametrize("case", CASES)
def test_the_set_covers(case):
    # A set with 95% coverage misses more than 15 of 150 with a chance of 0.004.
    assert sum(not covers(case, seed) for seed in range(150)) <= 15
