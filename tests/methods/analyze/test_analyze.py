import json
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, draw, validated

import mcjax


def test_every_method_has_the_requested_level():
    data = draw(0, n=3000, beta=2, take_up=(0.3, 0.7))
    data["v"] = np.random.default_rng(1).random(3000) < 0.3 + 0.4 * data.t
    found = mcjax.analyze(FORMULA, data, auxiliary="v", level=0.9)
    assert {
        r.level for k, r in found.results.items() if k not in ("bounds", "no_misclassification")
    } == {0.9}
    assert (
        found["conditional"].beta
        == mcjax.robust_ci(FORMULA, data, method="conditional", level=0.9).beta
    )
    assert "Sharp and weak bounds" not in found.remarks()  # the table's key says it all
    estimate = mcjax.higher_moments(FORMULA, data)
    line = next(line for line in found.lines() if line.term == "Higher-moment GMM")
    assert line.interval.upper == pytest.approx(
        estimate.params["beta"] + 1.644854 * estimate.std_errors["beta"]
    )


def test_effect_leads_even_where_the_data_reject_a_constant_effect():
    data = draw(0, alpha0=0, alpha1=0).eval("y = y * (0.6 + z)")
    found = mcjax.analyze(FORMULA, data)
    assert found["conditional"].beta.is_empty and not found["inequalities"].beta.is_empty
    assert found.lead == "effect" and found["effect"].beta == mcjax.effect(FORMULA, data).beta
    assert f"{found['effect'].beta.lower:.3f} and " in found.finding
    assert "The conditional interval is empty" in found.summary()


def test_a_binary_outcome_skips_what_it_must_with_the_reason():
    with pytest.warns(mcjax.McjaxWarning, match="binary") as caught:
        found = mcjax.analyze(FORMULA, draw(0).eval("y = y > 0.5"))
    assert len(caught) == 1 and found["bonferroni"].moments == "inequalities"
    with pytest.raises(KeyError, match="is binary"):
        found["higher_moments"]
    assert found["no_misclassification"].pvalue == 1
    assert "joint test" not in found.summary(all=True).lower()


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_three_instrument_values_by_cells():
    data = draw(0, n=6000, beta=2, rho=0, take_up=(0.15, 0.5, 0.85)).assign(g=np.arange(6000) % 2)
    found = mcjax.analyze(FORMULA, data, by="g")
    assert set(found.skipped) - {"ura_bounds"} == {"late"}
    assert 2 in found["conditional"].beta and 2 in found["bonferroni"].beta
    assert found["varying_rates"].params["beta"] == pytest.approx(2, abs=0.3)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["sample"]["nobs"] == 6000
    assert "by g" not in found.summary() and "pooled over g" in found.summary()
    assert found.cells[1]["effect"] is found["effect"][1] and found.cells[1].nobs == 3000
    assert "one effect for every" not in found.finding


def test_assume_chooses_the_finding_and_the_others_stand_beside_it():
    data = draw(0)
    found = mcjax.analyze(FORMULA, data, assume="weak", alpha0=(0, 0.3))
    assert found[found.lead].assume == "weak" and "weak assumptions" in found.finding
    for assume in ("weak", "nondifferential", "constant_rates"):
        alone = mcjax.effect(FORMULA, data, assume=assume, alpha0=(0, 0.3))
        assert found[f"effect_{assume}"].beta == alone.beta and str(alone.beta) in found.summary()
    with pytest.raises(mcjax.DataError, match="constant_rates"):
        mcjax.analyze(FORMULA, data, assume="strong")


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
@pytest.mark.parametrize("controls", ["", "exper + black + south + smsa + "])
def test_cards_analysis_fits_one_screen(controls):
    card = mcjax.datasets.load("card")
    lines = str(mcjax.analyze(f"lwage ~ {controls}[college ~ nearc4]", card)).splitlines()
    assert len(lines) <= 35 and max(map(len, lines)) <= 88


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
@pytest.mark.parametrize(
    ("formula", "design"),
    [
        ("y ~ x | a + b | t ~ z", {"cluster": ["a", "b"]}),
        ("y ~ [t ~ z + near]", {}),
        ("y ~ [t ~ near]", {}),
        (FORMULA, {"strata": "stratum", "cluster": "a"}),
    ],
)
def test_every_design_of_effect_runs_and_the_rest_is_listed(formula, design):
    rng, data = np.random.default_rng(0), draw(0, n=2000)
    data = data.assign(x=rng.normal(size=2000), near=data.z + rng.normal(size=2000))
    data = data.assign(a=rng.integers(60, size=2000), b=rng.integers(50, size=2000))
    data["stratum"] = data.a % 5
    found = mcjax.analyze(formula, data, **design)
    assert found["effect"].beta == mcjax.effect(formula, data, **design).beta
    assert "effect" in found.skipped["conditional"] and "Not run" in found.summary()
    assert set(found.skipped) >= {"bonferroni", "no_misclassification"}
    assert json.dumps(found.to_dict(), allow_nan=False)


def test_printing_imports_none_of_the_other_methods():
    code = (
        "import sys, mcjax; a = mcjax.analyze('lwage ~ [college ~ nearc4]', "
        "mcjax.datasets.load('card')); a.summary(); a._repr_html_(); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mcjax.methods.effect.api" in loaded
    assert not {"mcjax.methods.late.api", "mcjax.methods.varying_rates.api"} & set(loaded)


def test_what_runs_on_demand_sees_the_data_and_options_of_the_call():
    rng = np.random.default_rng(0)
    drawn = draw(0, beta=2).astype({"t": np.int8, "z": np.int8})  # types that need no conversion
    arrays = {column: drawn[column].to_numpy(copy=True) for column in drawn}
    arrays |= {"x": rng.normal(size=1000), "w": rng.uniform(0.5, 1, 1000)}
    limit = [0, 0.3]
    late, early = (
        mcjax.analyze(FORMULA + " + x", pd.DataFrame(arrays, copy=False), weights="w", alpha0=limit)
        for _ in range(2)
    )
    short, expected = early.summary(), early.to_dict()
    for array in arrays.values():
        rng.shuffle(array)
    limit[1] = 0
    restored = pickle.loads(pickle.dumps(late))
    assert restored.to_dict() == late.to_dict() == expected
    assert restored.summary() == short and type(restored.results) is dict


def test_a_method_on_demand_warns_when_it_runs_and_only_then():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = mcjax.analyze(FORMULA, draw(0), draws=150)
        assert "too few" not in found.summary()
    with pytest.warns(mcjax.McjaxWarning, match="too few") as caught:
        assert any("too few" in note for note in found.notes)
        assert "too few" in found.summary(all=True)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("source", "assumed"),
    [
        ({"truth": "admin", "sampling": "p"}, "checked rows"),
        ({"counts": np.array([[900, 100], [200, 800]])}, "counts"),
        ({"second_report": "t2"}, "independently"),
    ],
)
def test_corrected_leads_with_effect_beside_it(source, assumed):
    data = validated()
    found, alone = mcjax.analyze(FORMULA, data, **source), mcjax.corrected(FORMULA, data, **source)
    assert found.lead == "corrected" and found[found.lead].beta == alone.beta
    assert found["effect"].beta == mcjax.effect(FORMULA, data).beta and found.nobs == len(data)
    assert f"Its estimate is {alone.params['beta']:.3f}" in found.finding
    _, first, *others = found.summary().split("\n\n")[2].splitlines()
    assert first.startswith("Corrected") and assumed in first
    assert str(found["effect"].beta) in "".join(others)
    assert f"rates are {alone.params['alpha0']:.3f} for α0" in found.summary()
    assert json.dumps(found.options, allow_nan=False)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster": "g"}])
def test_without_an_instrument_ols_stands_beside_corrected(design):
    data = validated().assign(w=np.linspace(1, 3, 1000), g=np.arange(1000) % 100)
    found = mcjax.analyze("y ~ z + [t]", data, truth="admin", **design)
    assert list(found.results) == ["ols", "corrected"] and "instrument" in found.skipped["effect"]
    errors = {"cov_type": "HC0"}
    if design:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.g, "use_correction": False}}
    expected = smf.wls("y ~ z + t", data, weights=data.w if design else 1.0).fit(**errors)
    assert found["ols"].params["ols"] == pytest.approx(expected.params["t"])
    assert found["ols"].std_errors["ols"] == pytest.approx(expected.bse["t"])
    assert "moves" not in found.finding and "instrument." not in found.summary().split("Not run")[0]


def test_options_that_correct_are_checked_and_never_skipped():
    for formula, options, cause in [
        ("y ~ [t]", {}, "truth="),
        (FORMULA, {"truth": "admin", "second_report": "t2"}, "truth"),
        ("y ~ [t]", {"truth": "admin", "alpha0": 0}, "with an instrument use alpha0"),
        (FORMULA, {"sampling": "p"}, "truth"),
        (FORMULA, {"counts": [[100, 900], [800, 200]]}, "α0 . α1"),
    ]:
        with pytest.raises(mcjax.DataError, match=cause):
            mcjax.analyze(formula, validated(), **options)


def test_a_pooled_correction_says_that_it_assumes_one_effect():
    data = validated().assign(g=np.arange(1000) % 2)
    found = mcjax.analyze("y ~ [t]", data, truth="admin", by="g")
    assert "one effect for every group of g" in found.finding
    assert "one effect for" not in found.cells[0].finding


def test_a_warning_that_is_also_a_remark_is_printed_once():
    with pytest.warns(mcjax.McjaxWarning, match="more than all"):
        found = mcjax.analyze("y ~ z + [t]", draw(0), counts=[[520, 480], [480, 520]])
    for text in (found.summary(), found.summary(all=True)):
        assert " ".join(text.split()).count("more than all") == 1
