import json
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS
from support import FORMULA, compilations, draw, reference

import mcjax
from mcjax import DataError, McjaxWarning

METHODS = ["bonferroni", "conditional"]
CARD = "lwage ~ [college ~ nearc4]"


def ends(interval):
    return np.array([interval.lower, interval.upper])


def test_pvalues_match_mbereg():
    for name, alpha0, alpha1, pvalue in reference("gms_pvalues").to_numpy():
        found = mcjax.gms_test(
            FORMULA, reference(name), alpha0=alpha0, alpha1=alpha1, statistic="paper", draws=200_000
        )
        assert found.pvalue == pytest.approx(pvalue, abs=0.01), (name, alpha0, alpha1)


def test_s_intervals_match_mbereg():
    for name, lower, upper in reference("s_intervals").to_numpy():
        found = mcjax.robust_ci(FORMULA, reference(name), statistic="paper")
        assert ends(found.s) == pytest.approx([lower, upper], abs=0.03)


def test_printed_statistic_depends_on_the_zero_of_y():
    data, null = reference("strong"), {"alpha0": 0.07, "alpha1": 0.1, "statistic": "paper"}
    assert mcjax.gms_test(FORMULA, data, **null).pvalue > 0.5
    assert mcjax.gms_test(FORMULA, data.eval("y = y + 100"), **null).pvalue < 0.3


@pytest.mark.parametrize(("homoskedastic", "errors"), [(False, "robust"), (True, "unadjusted")])
def test_theta1_interval_is_linearmodels(homoskedastic, errors):
    data = reference("moderate")
    expected = IV2SLS.from_formula("y ~ 1 + [t ~ z]", data).fit(cov_type=errors).conf_int(0.975)
    found = mcjax.robust_ci(FORMULA, data, homoskedastic=homoskedastic)
    assert ends(found.theta1) == pytest.approx(expected.loc["t"].to_numpy())
    assert ends(found.beta) == pytest.approx(ends(found.theta1) * ends(found.s))


@pytest.mark.parametrize("method", METHODS)
@given(st.integers(0, 1000), st.sampled_from([-3, 100, 1e6]), st.sampled_from([1e-3, 1, 7e4]))
def test_shift_scale_and_order_change_nothing(method, seed, shift, scale):
    data = draw(seed)
    moved = data.assign(y=(data.y + shift) * scale).sample(frac=1, random_state=0)
    before, after = (mcjax.robust_ci(FORMULA, d, method=method) for d in (data, moved))
    np.testing.assert_allclose(ends(after.s), ends(before.s))
    np.testing.assert_allclose(ends(after.beta) / scale, ends(before.beta), rtol=1e-6)


@pytest.mark.parametrize(("method", "slack"), [("bonferroni", 0.03), ("conditional", 1e-6)])
@pytest.mark.parametrize(("change", "sign"), [("z = 1 - z", 1), ("t = 1 - t", -1), ("y = -y", -1)])
def test_swapped_labels_mirror_the_interval(method, slack, change, sign):
    data = reference("moderate")
    before, after = (mcjax.robust_ci(FORMULA, d, method=method) for d in (data, data.eval(change)))
    assert np.sort(sign * ends(after.beta)) == pytest.approx(ends(before.beta), abs=slack)


def test_card():
    found = mcjax.robust_ci(CARD, mcjax.datasets.load("card"))
    assert ends(found.s) == pytest.approx([0.215, 0.97], abs=0.02)
    assert ends(found.theta1).mean() == pytest.approx(1.317, abs=0.001)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_cell_forces_alpha0_to_zero(method):
    pensions = mcjax.datasets.load("401k")
    found = mcjax.robust_ci(
        "nettfa ~ [p401k ~ e401k]", pensions, method=method, moments="inequalities"
    )
    assert set(found.region.alpha0) == {0}
    assert 26.77 in found.beta  # the IV estimate


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_first_stage_keeps_the_ends_in_order(method):
    beta = mcjax.robust_ci(FORMULA, reference("negative"), method=method).beta
    assert beta.lower < -0.5 < beta.upper < 0


def village_schools():
    """Like Burde and Linden's data: the instrument also widens the spread of test scores."""
    data = draw(0, n=687, alpha0=0, alpha1=0, beta=1, take_up=(0.18, 0.7))
    return data.assign(y=data.y * np.where(data.z, 1.4, 0.7))


@pytest.mark.parametrize("method", [*METHODS, "hybrid"])
def test_an_empty_set_is_a_result(method):
    assert mcjax.higher_moments(FORMULA, village_schools()).status != "ok"
    found = mcjax.robust_ci(FORMULA, village_schools(), method=method)
    assert found.beta.is_empty and found.s.is_empty and found.region.empty
    assert "reject these assumptions" in found.notes[0]
    assert "moments='inequalities'" in found.notes[0]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["beta"]["is_empty"]


def test_hybrid_takes_gmm_only_from_inside():
    strong, negative = draw(0, alpha0=0.2, alpha1=0.2, beta=3), reference("negative")
    wald = mcjax.higher_moments(FORMULA, strong).conf_int().loc["beta"].to_numpy()
    assert ends(mcjax.robust_ci(FORMULA, strong, method="hybrid").beta) == pytest.approx(wald)
    assert (
        mcjax.robust_ci(FORMULA, negative, method="hybrid").beta
        == mcjax.robust_ci(FORMULA, negative).beta
    )


@pytest.mark.parametrize("method", METHODS)
def test_knowledge_of_the_rates_narrows_the_set(method):
    data = draw(2, alpha0=0, alpha1=0.2)
    free = mcjax.robust_ci(FORMULA, data, method=method)
    for restriction, inside in [
        ("alpha0=0", "alpha0 == 0"),
        ("alpha1=0", "alpha1 == 0"),
        ("symmetric", "alpha0 == alpha1"),
    ]:
        found = mcjax.robust_ci(FORMULA, data, method=method, restriction=restriction)
        np.testing.assert_allclose(found.region, free.region.query(inside))
    ranged = mcjax.robust_ci(FORMULA, data, method=method, alpha0=0.0012, alpha1=(0.1751, 0.2203))
    assert ends(ranged.s) == pytest.approx([0.7785, 0.8237])
    assert ranged.beta.width < free.beta.width


def test_a_binary_outcome_gets_the_inequalities():
    data = draw(0).eval("y = y > 0.5")
    with pytest.warns(McjaxWarning, match="'y' is binary"):
        found = mcjax.robust_ci(FORMULA, data)
    assert found.beta == mcjax.robust_ci(FORMULA, data, moments="inequalities").beta
    with pytest.raises(DataError, match="variance and skewness"):
        mcjax.robust_ci(FORMULA, data, moments="higher")


def test_a_weak_instrument_warns_and_can_leave_two_rays():
    data = draw(1, n=500, take_up=(0.49, 0.51))
    data["y"] += 0.3 * data.z
    with pytest.warns(McjaxWarning, match="weak"):
        found = mcjax.robust_ci(FORMULA, data, method="conditional", moments="inequalities")
    assert tuple(ends(found.theta1)) == tuple(ends(found.beta)) == (-np.inf, np.inf)
    assert len(found.theta1.pieces) == 2 and 0 not in found.beta


def test_conditional_ends_are_not_shaved_in_theta1():
    """With the rates known and no equalities, the set is Anderson and Rubin's, times s."""
    data = draw(0, take_up=(0.35, 0.6))
    known = {"alpha0": 0.1, "alpha1": 0.2, "moments": "inequalities"}
    found = mcjax.robust_ci(FORMULA, data, method="conditional", **known)
    for end in ends(found.beta) / 0.7:
        fit = IV2SLS.from_formula("y ~ 1 + z", data.assign(y=data.y - end * data.t)).fit()
        assert fit.pvalues["z"] == pytest.approx(0.045, abs=2e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_sample_does_not_slip_through_the_grid(method):
    data = draw(0, n=1_000_000, alpha0=0.1025, alpha1=0.2, beta=5)
    found = mcjax.robust_ci(FORMULA, data, method=method)
    assert 5 in found.beta and 0.6975 in found.s and found.s.width < 0.01
    assert "finer grid" in found.notes[0]


def test_small_rates_are_found_before_the_model_is_rejected():
    samples = (draw(seed, n=10_000, alpha0=0.002, alpha1=0.0025, beta=10) for seed in range(10))
    results = [mcjax.robust_ci(FORMULA, data) for data in samples]
    assert sum(10 in found.beta for found in results) >= 9
    refined = [found for found in results if "finer grid" in found.notes[0]]
    assert refined and all(10 in found.beta for found in refined)


def test_a_large_samples_interval_holds_the_sharp_bounds():
    data = draw(0, n=1_000_000, alpha0=0.1025, alpha1=0.2025, beta=5, take_up=(1e-9, 1 - 1e-9))
    found = mcjax.robust_ci(FORMULA, data, method="conditional", moments="inequalities").beta
    assert found.lower < mcjax.bounds(FORMULA, data).sharp.lower < found.lower + 0.1


def test_a_small_instrument_group_is_noted():
    assert "rows at one value" in mcjax.robust_ci(FORMULA, draw(0, n=200)).summary()
    assert "rows at one value" not in mcjax.robust_ci(FORMULA, draw(0)).summary()


def test_a_theta1_fixed_to_less_than_a_slice_is_found():
    known = {"alpha0": 0.1, "alpha1": 0.2, "method": "conditional"}
    sets = [mcjax.robust_ci(FORMULA, draw(seed, beta=300), **known).beta for seed in range(40)]
    assert sum(300 in found for found in sets) >= 34


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ("y = y + 9999 * (index == 7)", {}, "in row 7"),
        ("w = 1 + 9999 * (index == 7)", {"weights": "w"}, "so uneven"),
    ],
)
def test_a_row_that_dominates_warns(change, options, cause):
    with pytest.warns(McjaxWarning, match=cause):
        mcjax.naive(FORMULA, draw(0).eval(change), **options)


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_too_few_clusters_for_the_equations():
    data = draw(0, take_up=np.linspace(0.2, 0.8, 6)).assign(g=np.arange(1000) % 12)
    with pytest.raises(DataError, match="12 clusters are too few to test 15 equations"):
        mcjax.robust_ci(FORMULA, data, cluster="g")


@pytest.mark.parametrize("method", METHODS)
def test_survey_designs_that_change_nothing(method):
    data = draw(4).assign(w=3.0, g=np.arange(1000))
    plain = mcjax.robust_ci(FORMULA, data, method=method)
    found = mcjax.robust_ci(FORMULA, data, method=method, weights="w", cluster="g")
    assert ends(found.beta) == pytest.approx(ends(plain.beta), rel=1e-7)


def test_by_pools_the_cells_that_agree():
    data = pd.concat([draw(seed, beta=beta).assign(g=seed) for seed, beta in enumerate([1, 1, -2])])
    agreeing = mcjax.robust_ci(FORMULA, data.query("g < 2"), by="g")
    cells = [mcjax.robust_ci(FORMULA, data.query(f"g == {g}"), level=0.975).beta for g in (0, 1)]
    assert agreeing.beta == cells[0] & cells[1] and 1 in agreeing.beta
    assert mcjax.robust_ci(FORMULA, data, by="g").beta.is_empty


def test_an_interval_with_equalities_is_printed_beside_effects():
    data, known = draw(0), {"alpha0": (0, 0.15), "level": 0.9}
    beside = str(mcjax.effect(FORMULA, data, **known).beta)
    for method in METHODS:
        printed = mcjax.robust_ci(FORMULA, data, method=method, **known).summary()
        assert any("(effect)" in line and beside in line for line in printed.splitlines())
    assert "(effect)" not in mcjax.robust_ci(FORMULA, data, moments="inequalities").summary()


@pytest.mark.parametrize("function", [mcjax.robust_ci, mcjax.gms_test])
def test_a_floor_rules_a_constant_effect_out(function):
    censored = draw(0).assign(y=lambda data: data.y.clip(lower=0))
    with pytest.warns(McjaxWarning, match=r"rows at its minimum \(0\), which rules out"):
        function(FORMULA, censored)
    with warnings.catch_warnings(action="error"):
        function(FORMULA, censored, moments="inequalities")
        function(FORMULA, draw(0))


def test_the_test_of_no_misreporting_is_named_as_a_joint_test():
    assert "no misreporting and a constant effect" in mcjax.gms_test(FORMULA, draw(0)).title
    powerless = mcjax.gms_test(FORMULA, draw(0), moments="inequalities")
    assert powerless.pvalue == 1 and "cannot reject" in powerless.notes[0]


@pytest.mark.parametrize(("n", "rows_a_group"), [(200, 2), (2400, 16)])
@pytest.mark.parametrize("function", [mcjax.robust_ci, mcjax.bounds])
def test_effects_of_small_groups_warn(function, n, rows_a_group):
    """The more rows there are, the larger the groups must be."""
    data = draw(0, n).assign(g=np.arange(n) // rows_a_group, large=np.arange(n) // 100)
    with pytest.warns(McjaxWarning, match="leverage"):
        function("y ~ C(g) + [t ~ z]", data)
    with warnings.catch_warnings(action="error"):
        function("y ~ C(large) + [t ~ z]", data)


def test_nothing_is_compiled_and_no_setting_changes():
    data = draw(0).assign(x=np.arange(1000) % 5, w=1 + np.arange(1000) % 3, g=np.arange(1000) % 90)
    with compilations() as seen:
        for formula, design in [
            (FORMULA, {}),
            ("y ~ x + [t ~ z]", {"weights": "w", "cluster": "g"}),
        ]:
            results = [mcjax.robust_ci(formula, data, method=m, **design) for m in METHODS]
            results += [f(formula, data, **design) for f in (mcjax.gms_test, mcjax.bounds)]
            assert all(result.summary() for result in results)
        mcjax.robust_ci(FORMULA, data, by="w", level=0.9, seed=3, alpha0=(0, 0.1))
    assert seen == []
    assert not jax.config.jax_enable_x64
    assert pickle.loads(pickle.dumps(results[0])).beta == results[0].beta


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "best"}, "'conditional'"),
        ({"moments": "third"}, "'exogenous'"),
        ({"level": 95}, "such as 0.95"),
        ({"grid": 10**6}, "2,000"),
        ({"draws": 10**9}, "1,000,000"),
        ({"alpha0": (0.3, 0.1)}, "range"),
        ({"alpha0": 0.6, "alpha1": 0.5}, "less than 1"),
        ({"alpha0": 0.1, "restriction": "alpha0=0"}, "contradicts"),
        ({"method": "conditional", "statistic": "paper"}, "Leave them"),
        ({"method": "hybrid", "moments": "inequalities"}, "GMM estimate"),
        ({"homoskedastic": True, "weights": "y"}, "weights or clusters"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(DataError, match=cause):
        mcjax.robust_ci(FORMULA, draw(0), **options)
