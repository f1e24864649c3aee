"""`effect` against other methods, population values and its own symmetries."""

import pickle

import effect_designs as designs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from support import FORMULA, compilations, draw

import mcjax

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
ASSUMPTIONS = ("weak", "nondifferential", "constant_rates")


def ends(found):
    return np.array([*np.ravel(found.beta.pieces), found.bounds.lower, found.bounds.upper])


def survey(seed, n=600):
    """Every assumption adds something here, and the outcome has ties."""
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.integers(2, size=n), rng.integers(60, size=n)
    true = 1.5 * x + z - 0.5 + rng.normal(size=n) > 0
    y = np.round(5 * true + x + rng.normal(size=n))
    columns = {"x": x, "z": z, "g": g, "w": rng.uniform(1, 3, n), "z2": rng.normal(size=n) + true}
    return designs.frame(rng, y, true, (0.05, 0.1), **columns)


SPECIFICATIONS = [
    (FORMULA, {}),
    ("y ~ x + [t ~ z]", {"weights": "w"}),
    ("y ~ x + [t ~ z]", {"cluster": "g"}),
    ("y ~ x | g | t ~ z + z2", {}),
    ("y ~ [t ~ z2]", {}),
]


@pytest.mark.parametrize(("formula", "options"), SPECIFICATIONS)
@pytest.mark.parametrize("assume", ASSUMPTIONS)
@settings(max_examples=3)
@given(seed=st.integers(0, 999), shift=st.floats(-1e4, 1e4), scale=st.floats(1e-3, 1e3))
def test_units_order_and_labels_do_not_matter(formula, options, assume, seed, shift, scale):
    def fit(data):
        return ends(mcjax.effect(formula, data, assume=assume, **options))

    def mirrored(values):
        return -np.append(values[:-2][::-1], values[-2:][::-1])

    data = survey(seed)
    expected = pytest.approx(fit(data), rel=1e-6, abs=1e-7)
    assert fit(data.assign(y=scale * data.y + shift)) / scale == expected
    assert fit(data.sample(frac=1, random_state=seed).assign(g=lambda d: 99 - d.g)) == expected
    assert fit(data.assign(z=1 - data.z, z2=3 - 2 * data.z2, w=7 * data.w)) == expected
    assert mirrored(fit(data.assign(t=1 - data.t))) == expected
    assert mirrored(fit(data.assign(y=-data.y))) == expected


@given(seed=st.integers(0, 999), gap=st.floats(0, 0.6), assume=st.sampled_from(ASSUMPTIONS))
def test_the_set_holds_the_bounds_and_is_where_the_pvalue_is_large(seed, gap, assume):
    data = draw(seed, 200, take_up=(0.2, 0.2 + gap))
    found = mcjax.effect(FORMULA, data, assume=assume, level=0.9)
    assert all(b in found.beta for b in (found.iv, found.bounds.lower, found.bounds.upper))
    nulls = np.tan(np.linspace(-1.57, 1.57, 301))
    assert [b in found.beta for b in nulls] == list(found.pvalue(nulls) >= 0.1)


def test_each_assumption_tightens_the_bounds_around_the_truth():
    data = survey(0, 20_000)
    data["y"] += np.random.default_rng(1).normal(0, 3, len(data))
    least = [mcjax.effect("y ~ x + [t ~ z]", data, assume=a).s.lower for a in ASSUMPTIONS]
    assert least[0] + 0.05 < least[1] < least[2] - 0.05
    assert least[2] == pytest.approx(0.85, abs=0.02)


def test_weak_bounds_run_from_the_reduced_form_to_iv():
    data = survey(1)
    found = mcjax.effect(FORMULA, data, assume="weak")
    means = data.groupby("z").y.mean()
    assert found.bounds.lower == pytest.approx(means[1] - means[0])
    assert found.bounds.upper == pytest.approx(
        IV2SLS.from_formula("y ~ 1 + [t ~ z]", data).fit().params["t"]
    )


def test_nondifferential_bounds_are_the_sharp_set_in_a_large_sample():
    data = draw(0, 100_000, beta=3.0, take_up=(0.3, 0.7))
    found, sharp = mcjax.effect(FORMULA, data), mcjax.bounds(FORMULA, data)
    assert found.s.lower > 0.28 + 0.1  # take-up alone gives 0.7 · 0.4
    assert found.bounds.lower == pytest.approx(sharp.sharp.lower, rel=0.03)


def test_known_rates_scale_the_anderson_rubin_set():
    data = draw(0, 20_000)
    found = mcjax.effect(FORMULA, data, alpha0=0.1, alpha1=0.2).beta
    plain = mcjax.naive(FORMULA, data).anderson_rubin.scaled(0.7)
    assert found.lower < plain.lower < plain.upper < found.upper
    assert found.width < 1.02 * plain.width


def test_a_stated_range_can_exclude_iv_and_the_data_can_contradict_it():
    data = draw(0, 20_000)
    found = mcjax.effect(FORMULA, data, assume="weak", alpha0=(0.05, 0.15), alpha1=(0.15, 0.25))
    assert (found.s.lower, found.s.upper) == pytest.approx((0.6, 0.8))
    assert 1 in found.beta
    assert found.iv not in found.beta
    with pytest.warns(mcjax.McjaxWarning, match="less misreporting than was stated"):
        assert mcjax.effect(FORMULA, data, alpha0=(0.4, 0.5)).beta.is_empty


@pytest.mark.parametrize(
    ("restriction", "least"),
    [("alpha0=0", 0.695), ("alpha1=0", 0.795), ("symmetric", 0.59), (None, 0.49)],
)
def test_restrictions_give_the_population_bound(restriction, least):
    # The shares that report treatment are 0.205 and 0.695.
    found = mcjax.effect(FORMULA, draw(0, 50_000), assume="weak", restriction=restriction)
    assert found.s.lower == pytest.approx(least, abs=0.01)


def test_groups_pool_to_the_mean_effect_of_all_compliers():
    rng = np.random.default_rng(0)
    parts = [
        designs.full_compliance(rng, beta=beta, rates=rates, n=n)[0].assign(g=beta)
        for beta, rates, n in [(1.0, (0.3, 0.1), 30_000), (5.0, (0, 0.1), 10_000)]
    ]
    found = mcjax.effect(FORMULA, pd.concat(parts), by="g")
    assert found.pooled.bounds.lower == pytest.approx(2.0, abs=0.04)
    assert 2.0 in found.pooled.beta
    assert 5.0 in found[5.0].beta


def test_an_instrument_that_moves_nobody_gives_an_unbounded_set_and_says_so():
    with pytest.warns(mcjax.McjaxWarning, match="weak"):
        found = mcjax.effect(FORMULA, draw(0, take_up=(0.5, 0.5)))
    assert found.beta.width == np.inf
    assert "unbounded" in found.summary()


def test_it_compiles_nothing_and_pickles():
    with compilations() as seen:
        found = mcjax.effect("y ~ x + [t ~ z]", survey(0), assume="constant_rates", cluster="g")
    assert seen == []
    assert pickle.loads(pickle.dumps(found)).pvalue(4.0) == found.pvalue(4.0)


def test_an_unknown_assumption_is_refused():
    with pytest.raises(mcjax.DataError, match="nondifferential"):
        mcjax.effect(FORMULA, draw(0), assume="strong")
