"""`varying_rates` and `varying_rates_ci`, from a formula and a frame."""

import json
from itertools import permutations, product

import hs_design as hs
import numpy as np
import pandas as pd
import pytest
from support import FORMULA, compilations

import mcjax
from mcjax import DataError, McjaxWarning, varying_rates, varying_rates_ci

CONTROLLED = "y ~ x + [t ~ z]"
J_TEST = "over-identification (J)"
FEW = {"draws": 250}


@pytest.fixture(scope="module")
def data():
    return hs.draw(0, 4000, **hs.STRONG)


def ends(result):
    return np.array([result.beta.lower, result.beta.upper])


def test_each_case_reports_what_it_identifies():
    frame = hs.draw(1, 50_000, **hs.STRONG)
    take_up = [f"true_take_up[z={z}]" for z in range(3)]
    assert list(varying_rates(FORMULA, frame).params.index) == ["beta", "gamma", *take_up]
    truth = [1, 1, *hs.STRONG["take_up"], 0.13, 0.02, 0.07, 0.11, 0.11, 0.06, 0.02]
    for case in ("exogenous", "homoskedastic"):
        found = varying_rates(FORMULA, frame, case=case)
        assert found.status == "ok"
        assert np.all(np.abs(found.params - truth) < 3.5 * found.std_errors)
        assert (J_TEST in found.tests) == (case == "homoskedastic")
        json.dumps(found.to_dict(), allow_nan=False)


def test_the_first_stage_signs_an_effect_that_selection_outweighs():
    frame = hs.draw(2, 50_000, beta=-0.1, rho=0.7, **hs.STRONG)
    assert varying_rates(FORMULA, frame).params["beta"] == pytest.approx(-0.1, abs=0.02)
    assert -0.1 in varying_rates_ci(FORMULA, frame).beta
    wrong = varying_rates(FORMULA, frame, case="exogenous")
    assert wrong.status == "out_of_range"
    assert "other sign" in wrong.summary().replace("\n", " ")
    refuted = varying_rates_ci(FORMULA, frame, case="exogenous")
    assert refuted.beta.is_empty
    assert refuted.notes[0].endswith("try case='endogenous' or ratio_bounds=0.95.")


def test_exogeneity_makes_ols_a_floor_under_the_set():
    frame = hs.draw(0, 1000)
    weak, strong = (varying_rates_ci(FORMULA, frame, case=c) for c in ("endogenous", "exogenous"))
    assert weak.beta.lower < 0.7 < strong.beta.lower < 0.87


@pytest.mark.parametrize(("shift", "factor"), [(1e6, 1), (0, 1e-6), (3, -1e5)])
def test_results_follow_the_outcomes_units(data, shift, factor):
    moved = data.assign(y=shift + factor * data.y).sample(frac=1, random_state=0)
    before, after = varying_rates(FORMULA, data), varying_rates(FORMULA, moved)
    assert after.params["beta"] == pytest.approx(factor * before.params["beta"], rel=1e-7)
    assert after.params["gamma"] == pytest.approx(shift + factor * before.params["gamma"])
    assert after.std_errors["beta"] == pytest.approx(abs(factor) * before.std_errors["beta"])
    # The draws are mirrored with y, so a negative factor agrees only within simulation error.
    for options, error in (
        ({}, 1e-4),
        ({"ratio_bounds": 0.95, **FEW}, 0.02 if factor < 0 else 1e-6),
    ):
        before, after = (varying_rates_ci(FORMULA, frame, **options) for frame in (data, moved))
        np.testing.assert_allclose(ends(after), np.sort(factor * ends(before)), rtol=error)


def test_relabelling_mirrors_the_result(data):
    relabelled = data.assign(t=1 - data.t, z=data.z.map({0: "c", 1: "a", 2: "b"}))
    before, after = varying_rates(FORMULA, data).params, varying_rates(FORMULA, relabelled).params
    assert after["beta"] == pytest.approx(-before["beta"])
    assert after["true_take_up[z=c]"] == pytest.approx(1 - before["true_take_up[z=0]"])
    before, after = (ends(varying_rates_ci(FORMULA, frame)) for frame in (data, relabelled))
    np.testing.assert_allclose(after, -before[::-1], rtol=1e-4)


def test_a_binary_outcome_works_but_cannot_be_homoskedastic():
    frame = hs.draw(3, 30_000, **hs.STRONG)
    frame["y"] = 0.25 + 0.5 * frame.true > np.random.default_rng(0).random(len(frame))
    found = varying_rates(FORMULA, frame, case="exogenous")
    assert abs(found.params["beta"] - 0.5) < 3 * found.std_errors["beta"] < 0.06
    assert 0.5 in varying_rates_ci(FORMULA, frame).beta
    with pytest.raises(DataError, match="binary"):
        varying_rates(FORMULA, frame, case="homoskedastic")


def test_an_empty_cell_works():
    frame = hs.draw(4, 5000, take_up=(0, 0.4, 0.8), alpha0=(0, 0.05, 0.1))
    found = varying_rates(FORMULA, frame, case="exogenous")
    assert found.status == "ok"
    assert found.params["true_take_up[z=0]"] == 0
    for options in ({}, {"ratio_bounds": 0.95, **FEW}):
        found_set = varying_rates_ci(FORMULA, frame, **options)
        assert found.params["beta"] in found_set.beta
        assert found_set.beta.width < 0.5


@pytest.mark.parametrize("last", [0.8, 1])
def test_empty_cells_do_not_stall_the_overidentified_search(last):
    design = {"take_up": (0, 0.2, 0.4, 0.6, last), "alpha0": (0, 0.05, 0.05, 0.08, 0.13)}
    for seed in range(20):
        found = varying_rates(FORMULA, hs.draw(seed, 2000, **design))
        assert found.status == "ok"
        assert abs(found.params["beta"] - 1) < 4 * found.std_errors["beta"]


def test_the_set_exists_where_the_estimate_does_not():
    frames = (hs.draw(seed, 1000) for seed in range(100))
    frame = next(f for f in frames if varying_rates(FORMULA, f).status == "no_solution")
    missing, found = varying_rates(FORMULA, frame), varying_rates_ci(FORMULA, frame)
    assert missing.params.isna().all()
    assert "varying_rates_ci" in missing.message
    assert 0 < found.beta.lower < found.beta.upper == np.inf


def test_an_unsettled_sign_gives_a_union():
    frame = hs.draw(0, 4000, take_up=(0.35, 0.5, 0.65), alpha0=(0.3, 0.2, 0.1), alpha_sum=0.35)
    with pytest.warns(McjaxWarning, match="weak"):
        varying_rates(FORMULA, frame)
    (_, left), *_, (right, _) = varying_rates_ci(FORMULA, frame).beta.pieces
    assert -left == right > 0.1


@pytest.mark.parametrize("options", [{}, {"ratio_bounds": 0.95, **FEW}])
def test_the_curve_crosses_the_level_at_the_ends(data, options):
    found = varying_rates_ci(FORMULA, data, level=0.9, **options)
    inside = found.curve.beta.between(*ends(found), inclusive="neither")
    assert len(found.curve) > 95
    assert found.curve.pvalue[inside].min() >= 0.0999
    assert found.curve.pvalue[~inside].max() < 0.1001
    assert found.beta.width < varying_rates_ci(FORMULA, data, **options).beta.width


@pytest.mark.parametrize("design", [hs.STRONG, hs.FIVE])
def test_weights_repeat_rows_and_single_rows_are_clusters(design):
    frame = hs.draw(5, 3000, **design)
    frame["the weight"], frame["id"] = np.random.default_rng(0).integers(1, 4, 3000), frame.index
    weighted = varying_rates(FORMULA, frame, weights="the weight")
    repeated = frame.loc[frame.index.repeat(frame["the weight"])]
    np.testing.assert_allclose(weighted.params, varying_rates(FORMULA, repeated).params, rtol=1e-7)
    clustered = varying_rates(FORMULA, repeated, cluster="id")
    np.testing.assert_allclose(weighted.tidy().std_error, clustered.tidy().std_error, rtol=1e-6)
    np.testing.assert_allclose(weighted.tidy().pvalue, clustered.tidy().pvalue, rtol=1e-6)
    plain, single = varying_rates(FORMULA, frame), varying_rates(FORMULA, frame, cluster="id")
    np.testing.assert_allclose(plain.cov, single.cov, atol=1e-12)


def informative_weights(seed):
    frame = hs.draw(seed, 8000, **hs.STRONG)
    chance = np.where(frame.y > 1.7, 0.25, 0.8) * np.where(frame.t + frame.z == 2, 0.5, 1)
    kept = np.random.default_rng([seed, 1]).random(len(frame)) < chance
    return FORMULA, frame.assign(w=1 / chance)[kept], {"weights": "w"}


def clusters(seed, design=hs.STRONG):
    frame = hs.draw(seed, 4000, **design).sort_values("z")
    frame["g"] = np.arange(len(frame)) // 20
    frame["y"] += 0.25 * np.random.default_rng([seed, 1]).normal(size=200)[frame.g]
    return FORMULA, frame, {"cluster": "g"}


def correlated_controls(seed, alpha0=(0.02, 0.07, 0.12), n=4000):
    frame = hs.draw(seed, n, take_up=(0.15, 0.5, 0.85), alpha0=alpha0)
    frame["x"] = 5 * (frame.z == 2) + np.random.default_rng([seed, 1]).normal(size=len(frame))
    return CONTROLLED, frame.assign(y=frame.y + frame.x), {}


@pytest.mark.filterwarnings("ignore:Across the values")
@pytest.mark.parametrize("design", [informative_weights, clusters, correlated_controls])
def test_coverage(design):
    estimates, errors, covered = [], [], []
    for seed in range(300):
        formula, frame, options = design(seed)
        found = varying_rates(formula, frame, **options)
        estimates.append(found.params["beta"])
        errors.append(found.std_errors["beta"])
        if seed < 60:
            covered.append(1 in varying_rates_ci(formula, frame, **options).beta)
    ratios = (np.array(estimates) - 1) / errors
    assert np.mean(np.abs(ratios) < 1.96) == pytest.approx(0.95, abs=0.03)
    assert ratios.std() == pytest.approx(1, abs=0.1)
    assert np.mean(covered) >= 0.95


def test_the_overidentification_test_has_size_under_clusters_and_power():
    pvalues = []
    for seed in range(1000):
        formula, frame, options = clusters(seed, hs.FIVE)
        pvalues.append(varying_rates(formula, frame, **options).tests[J_TEST].pvalue)
    assert np.mean(np.less(pvalues, 0.1)) == pytest.approx(0.1, abs=0.04)
    uneven = hs.draw(0, 20_000, alpha_sum=(0.13, 0.3, 0.13, 0.3, 0.13), **hs.FIVE)
    test = varying_rates(FORMULA, uneven).tests[J_TEST]
    assert test.df == 2
    assert test.pvalue < 1e-6


def test_controls_that_shift_the_outcome_change_nothing():
    _, frame, _ = correlated_controls(0)
    shifted = frame.assign(y=frame.y - 40 * frame.x)
    before, after = (varying_rates(CONTROLLED, f).tidy().iloc[0] for f in (frame, shifted))
    assert (after.estimate, after.std_error) == pytest.approx((before.estimate, before.std_error))


def test_controls_are_removed_where_the_first_stage_is_not_affine():
    """Plain 2SLS for the controls would give about 0.90."""
    found = varying_rates(*correlated_controls(0, alpha0=(0, 0.13, 0.02), n=200_000)[:2])
    assert found.params["beta"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", [varying_rates, varying_rates_ci])
def test_controls_under_a_weak_first_stage_warn_of_the_set_too(data, method):
    with pytest.warns(McjaxWarning, match="even the robust set"):
        method(CONTROLLED, data.assign(z=data.index % 3, x=data.index % 7))


def test_by_pools_the_cells(data):
    frame = pd.concat([data.assign(g="a"), hs.draw(1, 4000, **hs.STRONG).assign(g="b")])
    found = varying_rates(FORMULA, frame, by="g")
    assert found["a"].params["beta"] == pytest.approx(varying_rates(FORMULA, data).params["beta"])
    assert found.std_errors["beta"] < found["a"].std_errors["beta"]
    assert found.params["beta"] in varying_rates_ci(FORMULA, frame, by="g").beta


def test_influence_predicts_leaving_a_row_out(data):
    found = varying_rates(FORMULA, data)
    influence = found.influence()["beta"]
    without = varying_rates(FORMULA, data.drop(index=influence.idxmax())).params["beta"]
    assert found.params["beta"] - without == pytest.approx(influence.max(), rel=0.05)


def test_new_data_compile_nothing(data):
    calls = [varying_rates, varying_rates_ci]
    calls.append(lambda *args, **more: varying_rates_ci(*args, ratio_bounds=0.9, **FEW, **more))
    for call in calls:
        call(FORMULA, data)
    with compilations() as seen:
        for call in calls:
            call(FORMULA, hs.draw(9, 5001, **hs.STRONG), level=0.99)
    assert seen == []


def test_ratio_bounds_give_the_identified_set_in_a_large_sample():
    frame = hs.draw(6, 1_000_000, **hs.STRONG)
    mean = frame.groupby("z").y.mean()
    covariance = (frame.t * (frame.y - frame.z.map(mean))).groupby(frame.z).mean()

    def identified(corners):
        sizes = [np.ptp(np.roots(np.polyfit(mean, covariance / s, 2))) for s in corners]
        return np.array([min(sizes), max(sizes)])

    # The second bounds let 1 − ᾱ only rise with z, as in the paper's application.
    rising = {(j, k): 1 if j > k else 0.8 for j, k in permutations(range(3), 2)}
    corners = np.array(list(product([0.8, 1], repeat=3)))
    ordered = corners[(np.diff(corners) >= 0).all(axis=1)]
    for bounds, sums in ((0.8, corners), (rising, ordered)):
        found = ends(varying_rates_ci(FORMULA, frame, ratio_bounds=bounds, **FEW))
        margins = (found - identified(sums)) * [-1, 1]
        assert np.all((margins > 0) & (margins < 0.008))


def test_bounds_may_be_a_matrix_a_frame_or_a_mapping(data):
    matrix = np.array([[np.nan, 0.9, 0.8], [1, np.nan, 0.95], [1, 0.97, np.nan]])
    forms = [matrix, pd.DataFrame(matrix).iloc[::-1], dict(np.ndenumerate(matrix))]
    sets = {varying_rates_ci(FORMULA, data, ratio_bounds=form, **FEW).beta for form in forms}
    assert len(sets) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio_bounds": 1.05}, "give 0.95"),
        ({"ratio_bounds": [[1, 1.1, 0], [0, 1, 1], [1, 0, 1]]}, "cycle"),
        ({"ratio_bounds": -0.5}, "not negative"),
        ({"ratio_bounds": np.nan}, "finite"),
        ({"ratio_bounds": "0.95"}, "must be a number"),
        ({"ratio_bounds": True}, "must be a number"),
        ({"ratio_bounds": (0.95, 1)}, "3 × 3"),
        ({"ratio_bounds": {(0, 1): 0.9}}, r"pair \(0, 2\)"),
        ({"case": "homoskedastic"}, "'endogenous', 'exogenous'"),
        ({"grid": 5}, "grid"),
        ({"draws": 10**9}, "draws"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(DataError, match=message):
        varying_rates_ci(FORMULA, data, **options)


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_bad_data(data):
    for method in (mcjax.varying_rates, mcjax.varying_rates_ci):
        with pytest.raises(DataError, match="Too few instrument values: 'z' has 2"):
            method(FORMULA, data[data.z > 0])
    with pytest.raises(DataError, match="Too few clusters"):
        varying_rates_ci(FORMULA, data.assign(g=data.index % 5), cluster="g")
    with pytest.raises(DataError, match="does not vary once"):
        varying_rates_ci(FORMULA, data.assign(y=2 * data.t))
    with pytest.raises(DataError, match="at most 10"):
        varying_rates_ci(FORMULA, data.assign(z=4 * data.z + data.index % 4), ratio_bounds=0.9)
