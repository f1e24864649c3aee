"""`naive` under every design, against what other packages give."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, REFERENCE, compilations, draw, reference

import mcjax
from mcjax import McjaxWarning

ORACLES = json.loads((REFERENCE / "designs.json").read_text())
DATA = reference("designs")
quiet = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def with_error(fit, term="iv"):
    return [fit.params[term], fit.std_errors[term]]


@quiet
@pytest.mark.parametrize("case", ORACLES["pyfixest"])
def test_estimates_and_errors_match_pyfixest(case):
    fit = mcjax.naive(case["formula"], DATA, weights=case["weights"], cluster=case["cluster"])
    for term in ("iv", "ols"):
        assert with_error(fit, term) == pytest.approx(case[term], rel=1e-8)


@pytest.mark.parametrize("case", ORACLES["svy"])
def test_stratified_errors_match_svy_in_the_whole_survey_and_in_its_domains(case):
    design = {"weights": "w", "strata": "stratum", "cluster": case["cluster"]}
    whole = mcjax.naive("y ~ x + [t ~ z]", DATA, **design)
    assert with_error(whole) == pytest.approx(case["iv"])
    assert "16 strata of stratum" in whole.summary()
    regions = mcjax.naive("y ~ x + [t ~ z]", DATA, by="region", **design).cells.values()
    np.testing.assert_allclose([with_error(fit) for fit in regions], case["by_region"])


@quiet
@pytest.mark.parametrize("instrument", ORACLES["ivmodels"])
def test_the_homoskedastic_anderson_rubin_set_matches_ivmodels(instrument):
    fit = mcjax.naive(f"y ~ x + [t ~ {instrument}]", DATA, level=0.9)
    np.testing.assert_allclose(
        fit.anderson_rubin_homoskedastic.pieces, ORACLES["ivmodels"][instrument]
    )


@quiet
@pytest.mark.parametrize("instrument", ["z", "weak"])
def test_the_robust_set_ends_where_a_clustered_regression_rejects(instrument):
    fit = mcjax.naive(f"y ~ x | year | t ~ {instrument}", DATA, weights="w", cluster="firm")
    ends = [end for piece in fit.anderson_rubin.pieces for end in piece if np.isfinite(end)]
    assert len(ends) == 2 and fit.params["iv"] in fit.anderson_rubin
    for end in ends:
        model = smf.wls(f"I(y - {end} * t) ~ x + C(year) + {instrument}", DATA, weights=DATA.w)
        other = model.fit(cov_type="cluster", cov_kwds={"groups": DATA.firm, "use_correction": 0})
        assert abs(other.tvalues[instrument]) == pytest.approx(1.959964)


def test_both_f_statistics_follow_from_the_first_stage_regression():
    fit = mcjax.naive("y ~ x + [t ~ z + distance]", DATA)
    names = ["z", "distance"]
    first = smf.ols("t ~ x + z + distance", DATA).fit(cov_type="HC0")
    net = np.column_stack([smf.ols(f"{name} ~ x", DATA).fit().resid for name in names])
    slopes, covariance = first.params[names], first.cov_params().loc[names, names]
    gram = net.T @ net
    assert fit.effective_f == pytest.approx(slopes @ gram @ slopes / np.trace(covariance @ gram))
    assert fit.first_stage_f == pytest.approx(first.f_test("z = 0, distance = 0").fvalue)
    assert fit.params["first_stage[distance]"] == pytest.approx(slopes["distance"])


def test_with_instruments_whose_effects_differ_the_set_covers_the_2sls_estimand():
    take_up, means = np.array([0.3, 0.5, 0.7]), np.array([0, 4.0, 0])  # LATEs of 20 and −20

    def fit(seed, n=1500):
        rng = np.random.default_rng(seed)
        z = rng.integers(3, size=n)
        t = rng.random(n) < take_up[z]
        return mcjax.naive(
            FORMULA, pd.DataFrame({"y": means[z] + rng.normal(size=n), "t": t, "z": z})
        )

    fits = [fit(seed) for seed in range(300)]
    assert np.mean([0 in f.anderson_rubin for f in fits]) == pytest.approx(0.95, abs=0.035)
    assert np.mean([abs(f.params["iv"]) < 1.96 * f.std_errors["iv"] for f in fits]) < 0.9


def test_many_weak_instruments_warn_although_f_passes_ten():
    frame = draw(0, 20_000, 0, 0, take_up=np.linspace(0.35, 0.65, 40))
    with pytest.warns(McjaxWarning, match="39 instruments are weak for their number"):
        assert mcjax.naive("y ~ [t ~ C(z)]", frame).effective_f > 10


def test_errors_that_are_zero_by_construction_are_not_reported():
    frame = draw(3, 96).assign(unit=np.repeat(range(48), 2), period=np.tile([1, 2], 48))
    for formula in ("y ~ C(unit) + C(period) + [t ~ z]", "y ~ 1 | unit + period | t ~ z"):
        with pytest.warns(McjaxWarning) as caught:
            fit = mcjax.naive(formula, frame, cluster="period")
        assert any("zero by construction" in str(warning.message) for warning in caught)
        assert fit.status == "not_estimable" and "not estimable" in fit.summary()
        assert fit.params.notna().all() and fit.std_errors.isna().all()
        assert fit.anderson_rubin is None and np.isnan([fit.first_stage_f, fit.effective_f]).all()
        json.dumps(fit.to_dict(), allow_nan=False)


def test_a_negative_two_way_variance_gives_way_to_the_sum_of_the_one_way_ones():
    frame = draw(0, 1600).assign(a=np.arange(1600) % 40, b=np.arange(1600) // 40)
    frame["z"] = (frame.a // 2 + frame.b // 2) % 2
    frame["t"] = np.where(frame.index % 7, frame.z, frame.t)
    frame["y"] = draw(1, 1600).y + 9 * (-1) ** (frame.a + frame.b)  # cancels along either side
    with pytest.warns(McjaxWarning, match="not positive semidefinite"):
        fit = mcjax.naive(FORMULA, frame, cluster=["a", "b"])
    one_way = [mcjax.naive(FORMULA, frame, cluster=name).std_errors["iv"] for name in "ab"]
    assert fit.std_errors["iv"] == pytest.approx(np.hypot(*one_way))
    assert np.linalg.eigvalsh(fit.cov).min() > -1e-12


def test_pairs_warn_unless_they_are_the_clusters():
    frame = draw(0).assign(pair=np.arange(1000) // 2)
    for formula in ("y ~ 1 | pair | t ~ z", "y ~ C(pair) + [t ~ z]"):
        with pytest.warns(McjaxWarning, match="about 1.41 times these"):
            plain = mcjax.naive(formula, frame)
        clustered = mcjax.naive(formula, frame, cluster="pair")
        assert not clustered.notes
        assert clustered.std_errors["iv"] == pytest.approx(2**0.5 * plain.std_errors["iv"])


def test_a_result_pickles_and_compiles_nothing():
    with compilations() as seen:
        fit = mcjax.naive("y ~ x | region + year | t ~ z", DATA, cluster=["firm", "year"])
    copy = pickle.loads(pickle.dumps(fit))
    assert seen == [] and copy.influence().equals(fit.influence())
    assert "32 effects of year; 45 clusters of firm and 32 of year" in str(copy.sample)
