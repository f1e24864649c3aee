"""`mcjax.late`, from a formula to a result."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from late_support import draw, population, survey
from support import FORMULA, compilations

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.data.load import load
from mcjax.fitting.prepare import Prepared

CARD = "lwage ~ [college ~ nearc4]"
TAKE_UP = np.array([[0.2, 0.5, 0.7], [0.4, 0.9, 0.6]])


def fit(frame, formula=FORMULA, **options):
    return mcjax.late(formula, frame, auxiliary="v", **options)


def fit_population(frame, **options):
    return fit(pd.concat([frame] * 200), weights="w", **options)


@pytest.fixture(scope="module")
def card():
    return mcjax.datasets.load("card")


def test_table_4(card):
    z, v = card.nearc4, card.nearc2
    cells = [z * v, (1 - z) * v, z * (1 - v), (1 - z) * (1 - v)]
    table = pd.concat([card.lwage, card.college, z, v, *cells], axis=1)
    means = [6.262, 0.412, 0.682, 0.441, 0.328, 0.113, 0.354, 0.205]
    spreads = [0.444, 0.492, 0.466, 0.497, 0.470, 0.316, 0.478, 0.404]
    assert table.mean().round(3).tolist() == means
    assert table.std().round(3).tolist() == spreads
    assert (len(card), round(card.lwage.min(), 3), round(card.lwage.max(), 3)) == (
        3010,
        4.605,
        7.785,
    )


@pytest.mark.parametrize(
    ("instrument", "printed"),
    [
        ("nearc4", [1.317, 0.227, 0.198, 0.016, 0.118, 0.019]),
        ("nearc2", [1.790, 0.672, 0.198, 0.016, 0.049, 0.018]),
    ],
)
def test_table_5_columns_1_to_5(card, instrument, printed):
    prepared = Prepared(load(f"lwage ~ [college ~ {instrument}]", card))
    found = prepared.linear
    in_y = np.array([found.iv, found.iv_variance**0.5, found.ols, found.ols_variance**0.5])
    first_stage = [found.first_stage[0], found.covariance[1, 1] ** 0.5]
    assert [*in_y * prepared.scale, *first_stage] == pytest.approx(printed, abs=6e-4)


@pytest.mark.parametrize(("z", "printed"), [(1, [0.076, 0.022]), (0, [-0.056, 0.032])])
def test_the_relevance_tests_are_table_5_columns_6_and_7(card, z, printed):
    rows = card[card.nearc4 == z]
    model = sm.OLS(rows.college, sm.add_constant(rows.nearc2))
    ols = model.fit(cov_type="HC0")
    # Column 7 prints the classical error, 0.0318; the robust one that we test with is 0.0313.
    assert [ols.params.nearc2, model.fit().bse.nearc2] == pytest.approx(printed, abs=5e-4)
    test = mcjax.late(CARD, card, auxiliary="nearc2").tests[f"relevance of nearc2 at nearc4={z}"]
    assert test == pytest.approx((ols.tvalues.nearc2**2, ols.pvalues.nearc2, 1))


def test_cards_data_have_no_solution_and_need_no_compiling(card):
    with compilations() as seen:
        result = mcjax.late(CARD, card, auxiliary="nearc2")
    assert seen == []
    assert result.status == "no_solution"
    assert result.params.isna().all() and result.conf_int().isna().all().all()
    assert "-0.203" in result.summary() and "late_ci" in result.message
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["params"]["beta"] is None
    with pytest.warns(McjaxWarning, match="weak"):
        swapped = mcjax.late("lwage ~ [college ~ nearc2]", card, auxiliary="nearc4")
    assert "-0.063" in swapped.summary()


@given(st.floats(0, 0.3), st.floats(0, 0.3), st.floats(-3, 3), st.booleans())
def test_population_moments_give_the_truth(alpha0, alpha1, beta, negative):
    take_up = TAKE_UP[::-1, :2] if negative else TAKE_UP[:, :2]
    result = fit_population(population(take_up, alpha0, alpha1, beta))
    first_stage = -0.3 if negative else 0.3
    truth = [beta, alpha0, alpha1, first_stage, 0.6, *take_up.ravel(), 1, 2]
    assert result.status == "ok"
    assert result.params.tolist() == pytest.approx(truth, abs=1e-8)


def test_population_moments_give_the_truth_with_three_values():
    result = fit_population(population(TAKE_UP))
    assert result.params[:3].tolist() == pytest.approx([1.5, 0.1, 0.2])
    assert result.tests["over-identification (J)"] == pytest.approx((0, 1, 2), abs=1e-8)
    varying = fit_population(population(TAKE_UP, (0.05, 0.2), (0.25, 0.1)), rates="varying")
    terms = ["beta", "alpha0[z=0]", "alpha0[z=1]", "alpha1[z=0]", "alpha1[z=1]"]
    assert varying.params[terms].tolist() == pytest.approx([1.5, 0.05, 0.2, 0.25, 0.1])


def test_rates_outside_the_unit_interval_are_flagged():
    frames = (draw(seed, 3000, alpha0=0.0) for seed in range(6))
    exact = [fit(frame) for frame in frames]
    assert {(r.status, r.params.alpha0 < 0) for r in exact} == {("ok", 0), ("out_of_range", 1)}
    searched = [fit(draw(seed, 3000, n_v=3, alpha0=0.0)) for seed in range(6)]
    assert {(r.status, r.params.alpha0 == 0) for r in searched} == {("ok", 0), ("boundary", 1)}


def test_the_j_test_has_its_size_and_finds_rates_that_vary():
    results = [fit(draw(seed, 5000, n_v=3)) for seed in range(300)]
    pvalues = np.array([result.tests["over-identification (J)"].pvalue for result in results])
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, abs=0.03)
    assert np.mean([covers(result) for result in results]) == pytest.approx(0.95, abs=0.03)
    wrong = fit(draw(0, 50_000, n_v=3, alpha0=(0.02, 0.3), alpha1=(0.3, 0.02)))
    assert wrong.tests["over-identification (J)"].pvalue < 1e-4


def test_the_j_test_keeps_its_size_where_the_rates_are_on_their_bounds():
    results = [fit(draw(seed, 3000, n_v=3, alpha0=0, alpha1=0)) for seed in range(400)]
    assert np.mean([result.status == "boundary" for result in results]) > 0.5
    pvalues = np.array([result.tests["over-identification (J)"].pvalue for result in results])
    assert np.mean(pvalues < 0.2) == pytest.approx(0.2, abs=0.05)


@pytest.mark.parametrize("n_v", [2, 3])
def test_units_and_labels_do_not_matter(n_v):
    frame = draw(1, 4000, n_v=n_v)
    base, terms = fit(frame), ["beta", "alpha0", "alpha1"]
    changes = [
        (frame.assign(y=1e6 - 50 * frame.y), terms, -50),
        (frame.assign(z=1 - frame.z, v=-frame.v).sample(frac=1, random_state=0), terms, 1),
        (frame.assign(t=1 - frame.t), ["beta", "alpha1", "alpha0"], -1),
    ]
    for changed, order, factor in changes:
        with compilations() as seen:
            result = fit(changed)
        assert seen == []
        units = np.array([factor, 1, 1])
        assert result.params[order].values == pytest.approx(base.params[terms].values * units)
        errors = base.std_errors[terms].values * np.abs(units)
        assert result.std_errors[order].values == pytest.approx(errors, rel=1e-5)


@pytest.mark.parametrize("n_v", [2, 3])
def test_integer_weights_are_repeated_rows_and_single_rows_are_no_clusters(n_v):
    frame = draw(2, 3000, n_v=n_v).assign(row=range(3000), w=lambda f: 1 + f.row % 3)
    pairs = [
        (fit(frame, weights="w"), fit(frame.loc[frame.index.repeat(frame.w)], cluster="row")),
        (fit(frame), fit(frame, cluster="row")),
    ]
    for one, other in pairs:
        assert one.params.values == pytest.approx(other.params.values)
        assert one.std_errors.values == pytest.approx(other.std_errors.values)
        assert np.array([*one.tests.values()]) == pytest.approx(np.array([*other.tests.values()]))
    repeated = fit(frame.loc[frame.index.repeat(frame.w)])
    assert repeated.params.values == pytest.approx(pairs[0][0].params.values)


def test_controls_that_shift_y_leave_beta_unmoved():
    frame = survey(0, "controls")
    base = fit(frame, "y ~ x + [t ~ z]")
    shifted = fit(frame.assign(y=frame.y + 7 * frame.x), "y ~ x + [t ~ z]")
    assert shifted.params.values == pytest.approx(base.params.values)
    assert (base.influence().beta ** 2).sum() == pytest.approx(base.cov.beta.beta)


def covers(result):
    return abs(result.params.beta - 1) <= 1.96 * result.std_errors.beta


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("weights", {"weights": "w"}),
        ("clusters", {"cluster": "g"}),
        ("controls", {"formula": "y ~ x + [t ~ z]"}),
    ],
)
@pytest.mark.parametrize("n_v", [2, 3])
def test_coverage_with_survey_features(feature, options, n_v):
    frames = [survey(seed, feature) for seed in range(400)]
    if n_v == 3:
        frames = [frame.assign(v=frame.v * (1 + frame.index % 2)) for frame in frames]
    results = [fit(frame, **options) for frame in frames]
    assert np.mean([covers(result) for result in results]) == pytest.approx(0.95, abs=0.03)
    if n_v == 3:
        pvalues = np.array([result.tests["over-identification (J)"].pvalue for result in results])
        assert np.mean(pvalues < 0.1) == pytest.approx(0.1, abs=0.045)
    assert np.mean([covers(fit(frame)) for frame in frames[:60]]) < 0.85


def test_cells_are_pooled():
    frame = draw(3, 12_000).assign(g=np.arange(12_000) % 2)
    result = fit(frame, by="g")
    assert result.cells[1].params.beta == pytest.approx(fit(frame[frame.g == 1]).params.beta)
    assert covers(result.pooled)


@pytest.mark.parametrize("method", ["late", "late_ci"])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f[(f.z == 0) | (f.v == 1)], {}, "cell z=1, v=0 is empty"),
        (lambda f: f.assign(z=f.z + f.v), {}, "binary instrument, and 'z' has 3"),
        (lambda f: f.assign(g=f.index % 10), {"cluster": "g"}, "10 clusters of 'g' are too few"),
        (lambda f: f.assign(g=f.index * f.v), {"cluster": "g"}, "v=0 spans only 1 of the clusters"),
        (lambda f: f, {"auxiliary": None}, "needs auxiliary="),
        (lambda f: f, {"auxiliary": "z"}, "is the instrument"),
        (lambda f: f, {"auxiliary": "t"}, "is the treatment"),
        (lambda f: f, {"rates": "varying"}, "three or more values of 'v'"),
        (lambda f: f, {"rates": "free"}, "rates='free' is not known"),
    ],
)
def test_bad_input_names_its_cause(method, change, options, message):
    with warnings.catch_warnings(), pytest.raises(DataError, match=message):
        warnings.simplefilter("ignore", McjaxWarning)
        getattr(mcjax, method)(FORMULA, change(draw(0)), **{"auxiliary": "v", **options})


def test_a_cell_with_one_report_points_to_the_set():
    frame = draw(0).assign(t=lambda f: f.t * f.z)
    with pytest.raises(DataError, match=r"z=0, v=0 nobody is reported treated.*late_ci"):
        fit(frame)


def test_an_irrelevant_auxiliary_variable_and_a_small_cell_warn():
    frame = draw(0, 4000).assign(v=np.arange(4000) % 2)
    with pytest.warns(McjaxWarning, match="relevance of v"):
        fit(frame)
    frame = draw(0, 4000)
    with pytest.warns(McjaxWarning, match="z=1, v=1 has only"):
        fit(frame[(frame.z * frame.v == 0) | (frame.index < 80)])
