"""The data-facing estimators whose rates do not vary with the instrument."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from scipy.stats import norm
from support import FORMULA, compilations, draw, reference

import mcjax

THREE = (0.15, 0.85, 0.5)
CONTROLLED = "y ~ x + [t ~ z]"
# Each estimator, with a design in which its assumptions hold.
CASES = {
    "higher_moments": (mcjax.higher_moments, {}),
    "higher_moments, three values": (mcjax.higher_moments, {"take_up": THREE}),
    "one-sided": (partial(mcjax.higher_moments, restriction="alpha0=0"), {"alpha0": 0}),
    "exogenous": (mcjax.exogenous, {"rho": 0}),
    "exogenous, three values": (mcjax.exogenous, {"rho": 0, "take_up": THREE}),
    "lewbel": (mcjax.lewbel, {"rho": 0, "take_up": THREE}),
    "chen_hu_lewbel": (mcjax.chen_hu_lewbel, {"rho": 0}),
}
each_case = pytest.mark.parametrize(("estimator", "design"), CASES.values(), ids=CASES)


def survey(seed, n=4000, **design):
    """β = 3, with a control that moves with z, clustered errors, and sampling that depends on y."""
    rng = np.random.default_rng(seed + 10**6)
    frame = draw(seed, n, beta=3.0, **design)
    # Neighbours in z share a cluster, so that ignoring clusters would understate the errors.
    frame["g"] = frame.z.rank(method="first").astype(int) // 10
    frame["y"] += 0.5 * rng.normal(size=n)[frame.g]
    frame["w"] = np.where(frame.y > 2, 1, 2)
    frame["x"] = frame.z + rng.normal(size=n)
    frame["y"] += 2 * frame.x
    return frame[rng.random(n) * frame.w < 1]


@pytest.mark.parametrize(
    ("key", "expected"), list(reference("gmm_estimates").groupby(["data", "estimator"]))
)
def test_the_authors_values_are_matched(key, expected):
    found = getattr(mcjax, key[1])(FORMULA, reference(key[0]))
    expected = expected.set_index("parameter").loc[found.params.index]
    np.testing.assert_allclose(found.params, expected.estimate, atol=1e-6)
    np.testing.assert_allclose(found.std_errors, expected.std_error, rtol=0.005)
    assert found.status == ("no_solution" if key[0] == "negative" else "ok")
    json.dumps(found.to_dict(), allow_nan=False)


def test_cards_data():
    formula, card = "lwage ~ [college ~ nearc4]", mcjax.datasets.load("card")
    found = mcjax.higher_moments(formula, card)
    np.testing.assert_allclose(found.params, [0.937, 0.018, 0.270], atol=5e-4)
    assert found.std_errors["beta"] == pytest.approx(0.164, abs=5e-4)
    assert mcjax.naive(formula, card).params["iv"] == pytest.approx(1.317, abs=5e-4)
    difference = mcjax.rate_difference(formula, card).params["rate_difference"]
    assert difference == pytest.approx(found.params["alpha1"] - found.params["alpha0"])


def test_the_empty_cell_of_the_401k_data():
    formula, data = "nettfa ~ [p401k ~ e401k]", mcjax.datasets.load("401k")
    found = mcjax.exogenous(formula, data)
    assert (found.params["alpha0"], found.std_errors["alpha0"]) == (0, 0)
    # With no false positives, β compares the reported treated with those who cannot be treated.
    gap = data.nettfa[data.p401k == 1].mean() - data.nettfa[data.e401k == 0].mean()
    assert found.params["beta"] == pytest.approx(gap)
    assert "the true alpha0 is 0" in mcjax.higher_moments(formula, data).notes[0]


def test_an_estimate_out_of_range_keeps_its_interval():
    found = mcjax.higher_moments(
        FORMULA, draw(0, 20_000, alpha0=0).assign(y=lambda d: d.y * (1 + d.z))
    )
    assert found.status == "out_of_range"
    assert found.params[["alpha0", "alpha1"]].min() < 0
    assert np.isfinite(found.conf_int()).all(axis=None)


@pytest.mark.parametrize("formula", [FORMULA, CONTROLLED])
@pytest.mark.parametrize("take_up", [(0.15, 0.85), THREE])
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "g"}])
def test_naive_matches_linearmodels(formula, take_up, options):
    frame = survey(0, 800, take_up=take_up).assign(one=1.0)
    found = mcjax.naive(formula, frame, **options)
    controls = frame[["one", "x"] if formula == CONTROLLED else ["one"]]
    dummies = pd.get_dummies(frame.z, prefix="z", drop_first=True, dtype=float)
    errors = {"cov_type": "clustered", "clusters": frame.g} if options else {"cov_type": "robust"}
    for prefix, outcome, regressors, instrumented in [
        ("ols", frame.y, frame[["t"]], (None, None)),
        ("iv", frame.y, None, (frame.t, dummies)),
        ("reduced_form", frame.y, dummies, (None, None)),
        ("first_stage", frame.t, dummies, (None, None)),
    ]:
        exog = pd.concat([controls, regressors], axis=1)
        fit = IV2SLS(outcome, exog, *instrumented, weights=frame.w if options else None).fit(
            **errors
        )
        ours, theirs = (
            found.params.index.str.startswith(prefix),
            fit.params.index[controls.shape[1] :],
        )
        np.testing.assert_allclose(found.params[ours], fit.params[theirs])
        np.testing.assert_allclose(
            found.cov.loc[ours, ours], fit.cov.loc[theirs, theirs], rtol=1e-6
        )
    wald = fit.params[theirs] @ np.linalg.solve(fit.cov.loc[theirs, theirs], fit.params[theirs])
    assert found.first_stage_f == pytest.approx(wald / len(theirs))
    totals = found.influence().groupby(frame.g if options else frame.index).sum()
    np.testing.assert_allclose(totals.T @ totals, found.cov, atol=1e-12)


@each_case
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-6, -1.0, 1e4]))
def test_units_row_order_and_labels_do_not_matter(estimator, design, seed, scale):
    frame = draw(seed, beta=3.0, **design)
    base = estimator(FORMULA, frame)
    moved = frame.assign(y=scale * (frame.y + 1e6), z=-frame.z).sample(frac=1, random_state=0)
    found, units = estimator(FORMULA, moved), [scale, 1, 1]
    np.testing.assert_allclose(found.params / units, base.params, atol=1e-6)
    np.testing.assert_allclose(found.std_errors / np.abs(units), base.std_errors, rtol=1e-5)
    mirror = partial(estimator, restriction="alpha1=0") if "alpha0" in design else estimator
    swapped = mirror(FORMULA, frame.assign(t=1 - frame.t))
    np.testing.assert_allclose(swapped.params.iloc[[0, 2, 1]] * [-1, 1, 1], base.params, atol=1e-6)
    assert swapped.status == found.status == base.status


@each_case
def test_weights_clusters_and_controls_obey_their_identities(estimator, design):
    frame = survey(1, **design).assign(id=lambda d: d.index)
    base = estimator(CONTROLLED, frame, weights="w")
    alone = estimator(CONTROLLED, frame, weights="w", cluster="id")
    np.testing.assert_allclose(alone.cov, base.cov, atol=1e-12)
    shifted = estimator(CONTROLLED, frame.assign(y=frame.y - 50 * frame.x), weights="w")
    np.testing.assert_allclose(shifted.params, base.params, atol=1e-7)
    repeated = estimator(CONTROLLED, frame.loc[frame.index.repeat(frame.w)])
    np.testing.assert_allclose(repeated.params, base.params, atol=1e-7)
    influence = base.influence()
    np.testing.assert_allclose(influence.T @ influence, base.cov, atol=1e-12)


@each_case
def test_intervals_cover_under_informative_weights_clusters_and_controls(estimator, design):
    count = 200
    fits = [
        estimator(CONTROLLED, survey(seed, **design), weights="w", cluster="g")
        for seed in range(count)
    ]
    ratios = np.array([(fit.params["beta"] - 3) / fit.std_errors["beta"] for fit in fits])
    margin = 3 * np.sqrt(0.05 * 0.95 / count)
    assert np.mean(np.abs(ratios) < norm.ppf(0.975)) == pytest.approx(0.95, abs=margin)
    assert ratios.std() == pytest.approx(1, abs=0.15)
    if pvalues := [test.pvalue for fit in fits for test in fit.tests.values()]:
        assert np.mean(np.array(pvalues) < 0.05) == pytest.approx(0.05, abs=margin)


@pytest.mark.parametrize(
    ("estimator", "take_up"),
    [
        (mcjax.higher_moments, (1e-12, 0.85, 0.5)),
        (mcjax.exogenous, (1e-12, 0.85, 0.5)),
        (mcjax.lewbel, (1e-12, 0.85, 0.5, 0.3)),
    ],
)
def test_over_identified_models_allow_an_empty_cell(estimator, take_up):
    found = estimator(FORMULA, draw(0, 20_000, alpha0=0, beta=3.0, rho=0, take_up=take_up))
    assert found.params["beta"] == pytest.approx(3, abs=3 * found.std_errors["beta"])
    assert found.params["alpha0"] == pytest.approx(0, abs=0.01)
    assert min(test.pvalue for test in found.tests.values()) > 0.01


def test_the_j_test_rejects_a_false_assumption():
    frame = draw(0, 20_000, take_up=THREE)
    (test,) = mcjax.exogenous(FORMULA, frame).tests.values()
    assert (test.df, test.pvalue < 1e-4) == (2, True)


def test_chen_hu_lewbel_needs_no_instrument():
    frame = draw(0, beta=3.0, rho=0)
    found = mcjax.chen_hu_lewbel("y ~ t", frame[["y", "t"]], level=0.9)
    np.testing.assert_allclose(found.params, mcjax.chen_hu_lewbel(FORMULA, frame).params)
    assert (found.sample.formula, found.sample.instrument, found.level) == ("y ~ t", None, 0.9)


def test_new_data_and_cells_compile_nothing():
    mcjax.higher_moments(FORMULA, draw(0))
    frame = draw(1, 5000, beta=2.0).assign(g=lambda d: d.index % 3)
    with compilations() as compiled:
        found = mcjax.higher_moments(FORMULA, frame, by="g")
    assert not compiled
    assert found.params["beta"] == pytest.approx(2, abs=3 * found.std_errors["beta"])


@pytest.mark.parametrize("estimator", [mcjax.naive, mcjax.higher_moments, mcjax.exogenous])
def test_a_weak_first_stage_warns(estimator):
    with pytest.warns(mcjax.McjaxWarning, match="weak"):
        estimator(FORMULA, draw(0, take_up=(0.48, 0.52)))


@pytest.mark.parametrize(
    "estimator", [mcjax.higher_moments, mcjax.rate_difference, mcjax.chen_hu_lewbel]
)
def test_a_binary_outcome_is_refused_higher_moments(estimator):
    frame = survey(0).assign(y=lambda d: np.where(d.y > 3, 5, 2))
    with pytest.raises(mcjax.DataError, match="'y' is binary"):
        estimator(CONTROLLED, frame)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (partial(mcjax.lewbel, FORMULA), "needs 3"),
        (partial(mcjax.chen_hu_lewbel, "y ~ z + t"), "Controls need an instrument"),
        (partial(mcjax.chen_hu_lewbel, FORMULA, variant="c"), "'a', 'b'"),
        (partial(mcjax.higher_moments, FORMULA, restriction="alpha0"), "alpha0=0"),
        (partial(mcjax.exogenous, FORMULA, level=95), "0.95"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, words):
    with pytest.raises(mcjax.DataError, match=words):
        call(draw(0))
