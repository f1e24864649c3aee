"""The design that the methods share, and what the methods on cells make of each kind."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import FORMULA, draw, reference

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.data.load import load
from mcjax.fitting.design import Design

DATA = reference("designs")
quiet = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


@pytest.mark.parametrize("formula", ["y ~ x | firm | t ~ z", "y ~ x + C(firm) + [t ~ z]"])
def test_inflation_is_that_of_the_hat_matrix(formula):
    design = Design(load(formula, DATA, weights="w"))
    root = np.sqrt(DATA.w.to_numpy())[:, None] * smf.ols("y ~ x + C(firm)", DATA).exog
    leverage = np.einsum("ij,ji->i", root, np.linalg.pinv(root))
    np.testing.assert_allclose(design.inflation, (1 - leverage) ** -0.5, rtol=0.006)
    assert design.leverage == pytest.approx(leverage.mean() - 1 / len(DATA))


@pytest.mark.parametrize(
    ("effects", "cluster"),
    [("pair", None), ("pair", "pair"), ("pair", "other"), ("pair + other", None), ("four", "pair")],
)
def test_inflated_errors_have_the_variance_of_the_estimate_with_small_groups(effects, cluster):
    rng, rows = np.random.default_rng(0), np.arange(4000)
    frame = draw(0, 4000).assign(pair=rows // 2, four=rows // 4, other=rng.permutation(rows) // 8)
    design = Design(load(f"y ~ 1 | {effects} | t ~ z", frame, cluster=cluster))
    index = design.ratio.index
    errors = design.net(rng.normal(size=(4000, 30)))
    estimated = np.diag(design.covariance((index * design.inflation)[:, None] * errors))
    assert estimated.mean() == pytest.approx(index @ index / 4000**2, rel=0.04)


def test_columns_that_the_effects_explain_are_left_out_by_name():
    frame = DATA.eval("size = firm * 0.37 + year ** 2").eval("both = x + size")
    plain = mcjax.naive("y ~ x | firm + year | t ~ z", frame, cluster="firm")
    for formula, name in [
        ("y ~ size + x | firm + year | t ~ z", "controls.*'size'"),
        ("y ~ x + I(x + firm) | firm + year | t ~ z", r"controls.*x \+ firm"),
        ("y ~ x | firm + year | t ~ size + z", "instruments.*'size'"),
    ]:
        with pytest.warns(McjaxWarning, match=name):
            fit = mcjax.naive(formula, frame, cluster="firm")
        np.testing.assert_allclose([fit.params, fit.std_errors], [plain.params, plain.std_errors])


@pytest.mark.parametrize(("column", "role"), [("y", "outcome"), ("t", "treatment"), ("z", "instr")])
def test_effects_that_explain_a_role_are_refused(column, role):
    with pytest.raises(DataError, match=f"'firm'.* explain the {role}"):
        mcjax.naive("y ~ x | firm + year | t ~ z", DATA.assign(**{column: DATA.firm % 2}))


@quiet
@pytest.mark.parametrize("method", [mcjax.bounds, mcjax.robust_ci, mcjax.higher_moments])
def test_a_method_that_cannot_take_a_design_names_one_that_can(method):
    for formula in ("y ~ x | firm | t ~ z", "y ~ [t ~ distance]", "y ~ [t ~ z + distance]"):
        with pytest.raises(DataError, match="`effect`"):
            method(formula, DATA)
    if method is not mcjax.higher_moments:
        with pytest.raises(DataError, match=r"two-way clusters.*`effect`"):
            method(FORMULA, DATA, cluster=["firm", "year"])


def test_methods_on_cells_warn_of_small_groups():
    frame = draw(0, 400).assign(pair=np.arange(400) // 2)
    with pytest.warns(McjaxWarning, match="mean leverage of 0.50"):
        mcjax.bounds("y ~ C(pair) + [t ~ z]", frame, cluster="pair")


@quiet
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + [t ~ z]"])
def test_a_point_estimate_has_the_two_way_variance_of_its_one_way_ones(formula):
    frame = DATA.eval("pair = 100 * firm + year")
    firm, year, pair, both = (
        mcjax.exogenous(formula, frame, weights="w", cluster=cluster).cov.beta.beta
        for cluster in ("firm", "year", "pair", ["firm", "year"])
    )
    assert both == pytest.approx(firm + year - pair)


def test_a_point_estimate_has_the_error_of_the_stratified_jackknife():
    rng, rows = np.random.default_rng(0), np.arange(12_000)
    frame = draw(0, 12_000, rho=0).assign(stratum=rows % 15, psu=rows // 15 % 2, w=1.0)
    frame["x"] = rng.normal(size=12_000)
    frame["y"] += frame.x + frame.z * (frame.stratum - 7) / 20

    def fit(data, **design):
        return mcjax.exogenous("y ~ x + [t ~ z]", data, weights="w", **design)

    found, shifts = fit(frame, strata="stratum", cluster="psu"), []
    for (stratum, _), unit in frame.groupby(["stratum", "psu"]):
        replicate = frame.assign(w=1.0 + (frame.stratum == stratum)).drop(unit.index)
        shifts.append(fit(replicate).params - found.params)
    np.testing.assert_allclose(found.std_errors, np.sqrt(np.square(shifts).sum(0) / 2), rtol=0.01)


def test_a_point_estimate_reports_no_error_that_is_zero_by_construction():
    with pytest.warns(McjaxWarning) as caught:
        fit = mcjax.exogenous(FORMULA, draw(0, rho=0), cluster="z")
    assert any("zero by construction" in str(warning.message) for warning in caught)
    assert fit.status == "not_estimable" and fit.std_errors.isna().all()


@quiet
@pytest.mark.parametrize("design", [{"cluster": ["firm", "year"]}, {"strata": "stratum"}])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + [t ~ z]"])
def test_a_flat_kernel_gives_the_errors_of_the_whole_sample(formula, design):
    window = {"moments": "exogenous", "grid": [0], "bandwidth": 1e6}
    curve = mcjax.local_gmm(formula, DATA, "noise", **window, **design).curve
    whole = mcjax.exogenous(formula, DATA, **design)
    assert curve.std_error[0] == pytest.approx(whole.std_errors["beta"])


def test_strata_of_one_unit():
    merged = DATA.assign(psu=DATA.psu * (DATA.stratum > 0))
    with pytest.warns(McjaxWarning, match="In 1 of the 16 strata"):
        mcjax.naive(FORMULA, merged, strata="stratum", cluster="psu")
    with pytest.raises(DataError, match="each stratum of 'firm' holds one cluster"):
        mcjax.naive(FORMULA, DATA, strata="firm", cluster="firm")


@quiet
@pytest.mark.parametrize(
    "design",
    [{"cluster": ["firm", "year"]}, {"strata": "stratum"}, {"strata": "stratum", "cluster": "psu"}],
)
def test_groups_are_pooled_with_the_covariance_of_the_whole_design(design):
    frame = DATA.assign(half=DATA.index % 2)
    found = mcjax.naive(FORMULA, frame, by="half", **design)
    terms = pd.concat([fit.influence().iv for fit in found.cells.values()], axis=1).fillna(0)
    covariance = Design(load(FORMULA, frame, **design)).rows.total_covariance(
        terms.sort_index().to_numpy()
    )
    assert found.cov.iv.iv == pytest.approx(1 / np.linalg.inv(covariance).sum())
    assert found.sample.n_strata == (16 if "strata" in design else None)


@pytest.mark.parametrize("method", [mcjax.higher_moments, mcjax.rate_difference, mcjax.exogenous])
def test_a_floor_under_the_outcome_rules_out_a_constant_effect(method):
    frame = draw(0, rho=0)
    assert "same for everyone" in method(FORMULA, frame).assumptions
    with pytest.warns(McjaxWarning, match=r"\d+% of its rows at its minimum \(0\).*`effect`"):
        method(FORMULA, frame.assign(y=frame.y.clip(0)))
