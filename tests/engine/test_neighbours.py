"""Skipping draws changes no count."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcjax.engine.draws import normal_draws, plan_draws
from mcjax.engine.gms import simulation_root
from mcjax.engine.neighbours import Neighbours


def near_nulls(rng, moments, equalities, spread):
    """The roots of 70 nulls. Each drops some of its inequalities."""
    factors = rng.normal(size=(moments, moments)) + spread * rng.normal(size=(70, moments, moments))
    kept = rng.random((moments, 70)) < rng.choice([0, 0.5, 1], (moments, 1))
    kept[:equalities] = True
    with np.errstate(all="ignore"):
        roots = simulation_root((factors @ factors.mT).T, kept, rng.choice([0, equalities]))
    return roots.astype(np.float32)


@given(
    st.integers(0, 10**6),
    st.sampled_from([(1, 0), (4, 0), (8, 2), (5, 5), (40, 3)]),
    st.sampled_from([0, 0.02, 1]),
    st.sampled_from([300, 5000]),
)
def test_counts_and_the_first_accepted_null_are_those_of_every_draw(seed, sizes, spread, count):
    rng, (moments, equalities) = np.random.default_rng(seed), sizes
    roots, normals = near_nulls(rng, *sizes, spread), normal_draws(1, moments, count)
    x = roots.transpose(2, 0, 1).astype(float) @ normals
    simulated = (x[:, :equalities] ** 2).sum(axis=1) + (x[:, equalities:].clip(max=0) ** 2).sum(1)
    statistics = 1e-3 + np.quantile(simulated, 0.975, axis=1) * rng.uniform(0.95, 2, 70)
    # A draw may tie with a statistic to within float32's rounding.
    fewest, most = ((simulated > statistics[:, None] * (1 + e)).sum(axis=1) for e in (1e-5, -1e-5))

    draws = plan_draws(normals, 0.025, equalities, False)
    nulls = Neighbours(roots, statistics, draws, equalities)
    counts = nulls.counts()
    assert ((fewest <= counts) & (counts <= most)).all()
    assert nulls.first_accepted() == [*np.flatnonzero(counts >= draws.needed), -1][0]


@pytest.mark.parametrize(("statistics", "first"), [([0.1, 0, 0], 1), ([0.1, 2, 3], -1)])
def test_without_a_kept_moment_only_a_statistic_of_zero_is_accepted(statistics, first):
    draws = plan_draws(normal_draws(0, 4, 2000), 0.025, 0, True)
    roots = np.zeros((4, 4, 3), np.float32)
    assert Neighbours(roots, np.array(statistics), draws, 0).first_accepted() == first
