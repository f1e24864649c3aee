"""`corrected` against textbook 2SLS in every design, and what must not move it."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mcjax
from tests.validated import COUNTS, IV, OLS, RATES, SOURCES, ends, two_stage, validated

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")

DATA = validated(0, 600)
ARMS, PAIRS, YEARS = (pd.get_dummies(DATA[c], drop_first=True) for c in ("arm", "pair", "year"))
# The formula and its options, then the instruments and the further controls of the same 2SLS.
DESIGNS = {
    "plain": (IV, {}, DATA.z, []),
    "weights": (IV, {"weights": "w"}, DATA.z, []),
    "clusters": (IV, {"cluster": "state"}, DATA.z, []),
    "two-way clusters": (IV, {"cluster": ["state", "year"]}, DATA.z, []),
    "survey": (IV, {"weights": "w", "cluster": "state", "strata": "stratum"}, DATA.z, []),
    "absorbed": ("y ~ x | year | t ~ z", {}, DATA.z, [YEARS]),
    "pairs": ("y ~ x | pair | t ~ z", {}, DATA.z, [PAIRS]),
    "three values": ("y ~ x + [t ~ arm]", {}, ARMS, []),
    "continuous": ("y ~ x + [t ~ dose]", {}, DATA.dose, []),
    "several": ("y ~ x + [t ~ z + dose]", {"weights": "w"}, DATA[["z", "dose"]], []),
    "no instrument": (OLS, {}, DATA.true, []),
    "no instrument, survey": (OLS, {"weights": "w", "cluster": "state"}, DATA.true, []),
    "no instrument, pairs": ("y ~ x + [t] | pair", {}, DATA.true, [PAIRS]),
}


def textbook(design, treatment):
    _, options, instruments, effects = DESIGNS[design]
    controls = np.column_stack([DATA.x, *effects])
    return two_stage(DATA, treatment, instruments, controls, options.get("weights"))


@pytest.mark.parametrize("design", DESIGNS)
def test_with_all_rows_checked_it_is_2sls_on_the_truth(design):
    formula, options = DESIGNS[design][:2]
    found = mcjax.corrected(formula, DATA, truth="true", **options)
    beta, error = textbook(design, "true")
    assert found.params["beta"] == pytest.approx(beta, rel=1e-7)
    if "cluster" not in options:
        error /= np.sqrt(1 - sum(e.shape[1] for e in DESIGNS[design][3]) / len(DATA))  # HC1
        assert found.std_errors["beta"] == pytest.approx(error, rel=0.02)


@pytest.mark.parametrize("design", ["clusters", "two-way clusters", "survey"])
def test_with_all_rows_checked_the_errors_are_ivs(design):
    formula, options = DESIGNS[design][:2]
    found = mcjax.corrected(formula, DATA, truth="true", **options)
    naive = mcjax.naive(formula, DATA.assign(t=DATA.true), **options)
    assert found.std_errors["beta"] == pytest.approx(naive.std_errors["iv"], rel=0.02)


@pytest.mark.parametrize("design", [name for name in DESIGNS if "no instrument" not in name])
def test_with_huge_counts_it_is_iv_times_s(design):
    formula, options = DESIGNS[design][:2]
    found = mcjax.corrected(formula, DATA, counts=1e9 * np.array(COUNTS), **options)
    assert found.params.tolist() == pytest.approx([0.75 * textbook(design, "t")[0], *RATES])


def test_the_counts_sampling_error_is_carried():
    iv, error = textbook("plain", "t")
    binomial = (0.05 * 0.95 + 0.2 * 0.8) / 1000
    found = mcjax.corrected(IV, DATA, counts=COUNTS)
    exact = mcjax.corrected(IV, DATA, counts=1e9 * np.array(COUNTS))
    assert exact.std_errors["beta"] == pytest.approx(0.75 * error, rel=0.01)
    assert found.cov.beta.beta - exact.cov.beta.beta == pytest.approx(iv**2 * binomial, rel=0.05)


def test_counts_without_an_instrument_undo_the_attenuation():
    """Aigner (1973): OLS is β times 1 − P(T* = 0 | T = 1) − P(T* = 1 | T = 0)."""
    counts = pd.crosstab(DATA.true, DATA.t).to_numpy()
    kept = 1 - counts[0, 1] / counts[:, 1].sum() - counts[1, 0] / counts[:, 0].sum()
    found = mcjax.corrected("y ~ [t]", DATA, counts=counts)
    assert found.params["beta"] == pytest.approx(np.polyfit(DATA.t, DATA.y, 1)[0] / kept, rel=2e-3)


def test_with_as_many_missed_as_false_labels_it_is_the_correction_of_battaglia_and_others():
    """Their multiplicative one, which `ValidMLInference.ols_bcm` computes."""
    false, share = 0.06, DATA.t.mean()
    counts = 1000 * np.array([[1 - share - false, false], [false, share - false]])
    theirs = np.polyfit(DATA.t, DATA.y, 1)[0] / (1 - false / DATA.t.var(ddof=0))
    found = mcjax.corrected("y ~ [t]", DATA, counts=counts)
    assert found.params["beta"] == pytest.approx(theirs, rel=2e-3)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_order_of_rows_the_units_of_y_and_the_labels_do_not_matter(design, source):
    formula, options = DESIGNS[design][:2]
    found = mcjax.corrected(formula, DATA, **options, **SOURCES[source])
    assert abs(found.params["beta"] - 2) < 4 * found.std_errors["beta"] < np.inf

    swapped = {name: 1 - DATA[name] for name in ("t", "z", "checked", "picked", "second")}
    moved = DATA.assign(y=1e3 * DATA.y + 1e6, **swapped).sample(frac=1, random_state=1)
    known = {"counts": np.flip(COUNTS)} if source == "counts" else SOURCES[source]
    mirror = mcjax.corrected(formula, moved, **options, **known)
    for mirrored, sign in ((mirror.params, -1), (mirror.std_errors, 1)):
        expected = found.params if sign < 0 else found.std_errors
        assert mirrored.iloc[[0, 2, 1]].tolist() == pytest.approx(expected * [sign * 1e3, 1, 1])
    assert ends(mirror) == pytest.approx(-1e3 * np.flip(ends(found)), rel=1e-5)
    assert {k: t.pvalue for k, t in mirror.tests.items()} == pytest.approx(
        {k: t.pvalue for k, t in found.tests.items()}
    )


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from(list(SOURCES)), st.sampled_from([IV, OLS]))
def test_a_higher_level_holds_a_lower_one_and_the_estimate(seed, source, formula):
    data = validated(seed, 400)
    low, high = (mcjax.corrected(formula, data, level=x, **SOURCES[source]) for x in (0.8, 0.99))
    assert high.beta.lower < low.beta.lower < low.params["beta"] < low.beta.upper < high.beta.upper


@pytest.mark.parametrize("source", SOURCES)
def test_groups_are_fitted_apart_and_pooled(source):
    data = validated(1).assign(half=lambda d: d.pair % 2)
    found = mcjax.corrected(IV, data, by="half", **SOURCES[source])
    alone = mcjax.corrected(IV, data[data.half == 1], **SOURCES[source])
    assert found[1].params.tolist() == pytest.approx(alone.params.tolist())
    assert 2 in found.pooled.beta
    assert found.pooled.std_errors["beta"] < alone.std_errors["beta"]


def test_pooling_does_not_average_away_the_error_of_one_table():
    data, counts = validated(1, 8000).assign(part=lambda d: d.pair % 4), [[38, 2], [8, 32]]
    pooled = mcjax.corrected(IV, data, counts=counts, by="part").pooled
    whole = mcjax.corrected(IV, data, counts=counts)
    assert pooled.std_errors["beta"] == pytest.approx(whole.std_errors["beta"], rel=0.05)


@pytest.mark.parametrize("source", SOURCES)
def test_the_result_prints_and_is_stored(source):
    found = mcjax.corrected(IV, DATA, **SOURCES[source])
    assert str(found.beta) in str(found)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    assert json.loads(json.dumps(found.to_dict()))["params"]["beta"] == found.params["beta"]
    assert found.nobs == len(DATA)  # no row is dropped for its missing check


def test_text_labels_give_the_same_result():
    words = {name: DATA[name].map({0: "office", 1: "remote"}) for name in ("t", "checked")}
    worded, counts = DATA.assign(**words), np.array(COUNTS)
    found = mcjax.corrected(IV, worded, truth="checked", treated="remote")
    assert ends(found) == pytest.approx(ends(mcjax.corrected(IV, DATA, truth="checked")))
    table = pd.DataFrame(counts[::-1], ["remote", "office"], ["office", "remote"])
    found = mcjax.corrected(IV, worded, counts=table, treated="remote")
    assert found.params.iloc[1:].tolist() == pytest.approx(RATES)
