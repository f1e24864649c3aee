"""A population's truth against linearmodels, and its draws against the rows that they came from."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS
from support import draw

from mcjax import DataError
from mcjax.simulation import Study, resample, resampling, run

FORMULA = "y ~ x + [t ~ z]"


@pytest.fixture(scope="module")
def people():
    """Each y is unique, and so names its row."""
    frame, rng = draw(0, 600, 0, 0, take_up=(0.2, 0.5, 0.8)), np.random.default_rng(1)
    frame["x"] = frame["z"] + rng.normal(size=600)
    frame["w"] = rng.uniform(0.2, 3, 600)
    frame["y"] += frame["x"] + frame["w"] * frame["t"]
    return frame.assign(g=rng.geometric(0.05, 600), rare=np.arange(600) < 2, half=frame["w"] > 1)


def drawn(design, n, seed=0, **parameters):
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(partial(design, n=n))(jax.random.key(seed), **parameters)[0])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (FORMULA, "y ~ 1 + x + [t ~ one + two]"),
        ("y ~ x | half | t ~ z", "y ~ 1 + x + C(half) + [t ~ one + two]"),
        ("y ~ [t ~ z + x]", "y ~ 1 + [t ~ z + x]"),
        ("y ~ x + [t]", "y ~ 1 + x + t"),
    ],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_truth_is_the_populations_coefficient(people, ours, theirs, weights):
    people = people.assign(one=1.0 * (people["z"] == 1), two=1.0 * (people["z"] == 2))
    expected = IV2SLS.from_formula(theirs, people, weights=weights and people[weights]).fit()
    assert resample(ours, people, weights=weights).beta == pytest.approx(expected.params["t"])


def test_rows_are_drawn_whole_and_misreported_at_the_rates(people):
    design = pickle.loads(pickle.dumps(resample(FORMULA, people, weights="w")))
    found = drawn(design, 100_000, alpha0=0.1, alpha1=0.3, differential=1.0, checked=0.5)
    source = people.set_index("y").loc[found.y].reset_index()
    assert (found.z == source["z"]).all() and source["y"].value_counts().max() < 230
    assert np.ptp(found.weights / source["w"]) < 1e-12
    assert np.corrcoef(found.controls[:, 0], source["x"])[0, 1] == pytest.approx(1)
    assert (found.truth == source["t"]).mean() == pytest.approx(0.5, abs=0.005)
    for true, rate in enumerate((0.1, 0.3)):
        part = source.assign(wrong=found.t != true).query("t == @true")
        assert np.average(part["wrong"], weights=part["w"]) == pytest.approx(rate, abs=0.007)
        upper = part[part["y"] > part["y"].median()]
        assert upper["wrong"].mean() == pytest.approx(1.5 * rate, rel=0.12)


def test_clusters_are_drawn_whole(people):
    found = drawn(resample(FORMULA, people, cluster="g"), 1200)
    assert found.n_clusters == 2 * people["g"].nunique() and found.weights[-1] == 0
    rows = pd.DataFrame({"y": found.y, "cluster": found.cluster})[found.weights > 0]
    whole = {tuple(part) for _, part in people.groupby("g")["y"]}
    clusters = [tuple(part) for _, part in rows.groupby("cluster")["y"]]
    assert len(clusters) == found.n_clusters and set(clusters) <= whole


@given(st.dictionaries(st.integers(1, 60), st.integers(1, 500), min_size=1), st.integers(2, 40))
def test_the_room_holds_all_but_a_billionth_of_the_draws(frequencies, count):
    one = np.bincount([*frequencies], [*frequencies.values()]) / sum(frequencies.values())
    total = np.ones(1)
    for _ in range(count):
        total = np.convolve(total, one)
    room = resampling._room(tuple(frequencies.items()), count)
    assert total[room + 1 :].sum() <= 1e-9 and room < len(total)


def test_a_draw_that_misses_a_rare_category_still_counts(people):
    design = resample("y ~ x + rare + [t ~ z]", people)
    study = Study(design, ["iv"], grid={"n": 300, "alpha1": [0.0, 0.4]}, reps=300)
    honest, misreported = run(study, progress=False).summary().to_dict("records")
    assert honest["failures"] == 0 and honest["coverage"] == pytest.approx(0.95, abs=0.04)
    assert abs(honest["bias"]) < 4 * honest["bias_se"]
    assert misreported["mean"] == pytest.approx(design.beta / 0.6, rel=0.1)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"alpha0": 0.6, "alpha1": 0.5}, "sum to less than 1"),
        ({"alpha1": 0.6, "second_alpha0": 0.5}, "second_alpha0=0.5 and second_alpha1=0.6"),
        ({"alpha1": 0.6, "differential": -1}, "a rate above 1"),
        ({"checked": 100}, "checked=100 must be a share"),
        ({"checked": "some"}, "must be a number"),
        ({"beta": 1}, "no key 'beta'"),
    ],
)
def test_a_bad_setting_is_named(people, grid, message):
    with pytest.raises(DataError, match=message):
        Study(resample(FORMULA, people), ["iv"], grid=grid)


def test_what_cannot_be_resampled_or_estimated_is_refused(people):
    with pytest.raises(DataError, match="Two-way"):
        resample(FORMULA, people.assign(h=np.arange(600) % 40), cluster=["g", "h"])
    with pytest.raises(DataError, match="300 levels"):
        resample("y ~ x | pair | t ~ z", people.assign(pair=np.arange(600) // 2))
    for formula, method, message in [
        ("y ~ [t ~ z + x]", "exogenous", "one instrument with few values"),
        ("y ~ x + [t]", "effect", "needs an instrument"),
    ]:
        with pytest.raises(DataError, match=message):
            run(Study(resample(formula, people), [method], reps=2), progress=False)
