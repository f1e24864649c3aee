"""The identification-robust set for the LATE."""

import jax
import numpy as np
import pandas as pd
import pytest
from late_support import draw, stacked, survey
from scipy.optimize import least_squares
from scipy.stats import chi2
from support import FORMULA, compilations

import mcjax
from mcjax.methods.late import confidence_set as late_set
from mcjax.methods.late import model as late


def interval(frame, formula=FORMULA, **options):
    return mcjax.late_ci(formula, frame, auxiliary="v", **options)


def row_by_row_statistic(frame, beta):
    """The profiled statistic from a pass over the rows, with its whole covariance updated."""
    y, t, z = frame.y, frame.t, frame.z.to_numpy()
    cell = 2 * frame.z + frame.v
    weight = np.eye(4)[cell] / np.eye(4)[cell].mean(axis=0)
    product = (y - y.groupby(cell).transform("mean")) * (t - t.groupby(cell).transform("mean"))
    arms = (z / z.mean() - (1 - z) / (1 - z.mean()))[:, None]
    means, influence = [], []
    for values, weights, codes in [
        (t, weight, cell),
        (product, weight, cell),
        (y, arms, z),
        (t, arms, z),
    ]:
        means.extend(values.to_numpy() @ weights / len(frame))
        centred = values - values.groupby(codes).transform("mean")
        influence.append(weights * centred.to_numpy()[:, None])
    covariance = np.cov(np.hstack(influence).T, ddof=0) / len(frame)

    def whitened(x):
        alpha0, alpha1, take_up, tau = x[0], x[1], x[2:6], np.repeat(x[6:], 2)
        s = 1 - alpha0 - alpha1
        combine = np.eye(9, 10)
        combine[8, 9] = -beta / s
        gaps = combine @ means - np.r_[alpha0 + s * take_up, s * tau * take_up * (1 - take_up), 0]
        root = np.linalg.cholesky(combine @ covariance @ combine.T)
        return np.r_[np.linalg.solve(root, gaps), s * x[6:] / y.std() / late_set.HUGE_EFFECT]

    bounds = (np.r_[np.zeros(6), -1e3, -1e3], np.r_[0.499, 0.6, np.ones(4), 1e3, 1e3])
    starts = (
        np.random.default_rng(0).uniform(0.05, 0.45, (6, 8)) + np.r_[0, 0, 0, 0, 0.3, 0.5, 0, 0]
    )
    return min(2 * least_squares(whitened, start, bounds=bounds).cost for start in starts)


def with_take_up(seed, take_up, n=2000, alpha0=0.1, alpha1=0.1):
    rng = np.random.default_rng(seed)
    z, v = rng.integers(2, size=(2, n))
    true = rng.random(n) < np.array(take_up)[z, v]
    t = true ^ (rng.random(n) < np.where(true, alpha1, alpha0))
    return pd.DataFrame({"y": true + rng.normal(size=n), "t": t.astype(int), "z": z, "v": v})


def test_cards_data_have_a_set_though_no_estimate():
    columns = {"lwage": "y", "college": "t", "nearc4": "z", "nearc2": "v"}
    frame = mcjax.datasets.load("card")[list(columns)].rename(columns=columns)
    result = interval(frame)
    assert len(result.beta.pieces) == 1 and result.notes == ()
    assert 0.421 in result.beta and 0 not in result.beta
    for end in result.beta.pieces[0]:
        assert row_by_row_statistic(frame, end) == pytest.approx(chi2.ppf(0.95, 3), abs=0.02)
    inside = [beta in result.beta for beta in result.curve.beta[result.curve.pvalue > 0.05]]
    assert len(inside) > 10 and all(inside)
    assert interval(frame, grid=9).beta.pieces[0] == pytest.approx(result.beta.pieces[0], abs=2e-3)
    assert interval(frame, level=0.9).beta.width < result.beta.width


def test_under_strong_identification_it_is_the_wald_interval():
    frame = draw(0, 400_000)
    wald = mcjax.late(FORMULA, frame, auxiliary="v").conf_int().loc["beta"]
    assert interval(frame).beta.pieces[0] == pytest.approx(tuple(wald), abs=2e-3)


def test_units_and_labels_do_not_matter():
    frame = draw(4, 1500)
    lower, upper = interval(frame).beta.pieces[0]
    with compilations() as seen:
        moved = interval(frame.assign(y=1e6 - 30 * frame.y, z=1 - frame.z))
    assert seen == []
    assert moved.beta.pieces[0] == pytest.approx((-30 * upper, -30 * lower), rel=1e-3)
    swapped = interval(frame.assign(t=1 - frame.t))
    assert swapped.beta.pieces[0] == pytest.approx((-upper, -lower), rel=1e-3)


def test_an_irrelevant_instrument_gives_an_unbounded_set():
    frame = draw(0, 1000).assign(z=np.arange(1000) % 2)
    assert interval(frame).beta.width == np.inf


def test_a_false_model_gives_an_empty_set():
    frame = draw(0, 20_000)
    result = interval(frame.assign(y=frame.y - 3 * frame.t * frame.v))
    assert result.beta.is_empty
    assert "ura_bounds" in result.notes[0]


def test_it_works_where_nobody_without_the_instrument_is_treated():
    beta = interval(with_take_up(0, [[0, 0], [0.3, 0.8]], 5000, 0, 0.3)).beta
    assert 1 in beta and beta.width < 1


def test_rates_that_vary_with_the_instrument():
    frame = draw(0, 100_000, n_v=3, alpha0=(0.02, 0.3), alpha1=(0.3, 0.02))
    beta = interval(frame, rates="varying").beta
    assert 1 in beta and beta.width < 0.5


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("weights", {"weights": "w"}),
        ("clusters", {"cluster": "g"}),
        ("controls", {"formula": "y ~ x + [t ~ z]"}),
    ],
)
def test_survey_features_enter_as_they_do_in_the_wald_interval(feature, options):
    frame, options = survey(0, feature, 200_000), {"formula": FORMULA, **options}
    wald = mcjax.late(data=frame, auxiliary="v", **options).conf_int().loc["beta"]
    assert interval(frame, **options).beta.pieces[0] == pytest.approx(tuple(wald), abs=3e-3)


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("weights", {"weights": "w"}),
        ("clusters", {"cluster": "g"}),
        ("controls", {"formula": "y ~ x + [t ~ z]"}),
    ],
)
def test_coverage_with_survey_features(feature, options):
    sets = [interval(survey(seed, feature, 2000), grid=9, **options) for seed in range(60)]
    assert np.mean([1 in found.beta for found in sets]) >= 0.93


def test_controls_under_a_weak_first_stage_warn_of_the_set_too():
    frame = draw(0, 1000).assign(z=np.arange(1000) % 2, x=np.arange(1000) % 7)
    with pytest.warns(mcjax.McjaxWarning, match="even the robust set"):
        interval(frame, "y ~ x + [t ~ z]")


def test_an_outcome_that_repeats_the_treatment_is_refused():
    with pytest.raises(mcjax.DataError, match="does not vary once 't' and 'z' are given"):
        interval(draw(0).assign(y=lambda frame: 3 * frame.t))


def test_coverage_in_yanagis_designs_and_at_the_edges(x64):
    accepts = jax.jit(jax.vmap(lambda cells: late_set.accepts(cells, 1.0)))
    cases = [{"n": 500, "design": design} for design in range(1, 7)]
    for case in [*cases, {"n": 2000, "alpha0": 0, "alpha1": 0}]:
        assert accepts(stacked(draw(seed, **case) for seed in range(200))).mean() >= 0.94
    for take_up in ([[0, 0], [0.5, 0.85]], [[0, 0.5], [0.5, 1]], [[0.3, 0.3], [0.7, 0.7]]):
        assert accepts(stacked(with_take_up(seed, take_up) for seed in range(200))).mean() >= 0.94
    far_off = stacked(draw(seed, 2000).assign(y=lambda f: 5 * f.y) for seed in range(200))
    assert accepts(far_off).mean() < 0.05


def test_the_hull_is_the_sets_and_is_under_twice_as_wide_as_walds(x64):
    frames = [draw(seed, 5000, design=6) for seed in range(40)]
    both = jax.jit(jax.vmap(lambda cells: (late_set.hull(cells), late.estimate(cells))))
    (lower, upper, failed), fit = both(stacked(frames))
    assert not failed.any()
    assert np.median(upper - lower) < 2 * np.nanmedian(3.92 * np.sqrt(fit.covariance[:, 0, 0]))
    for k in range(5):
        beta = interval(frames[k]).beta
        assert (lower[k], upper[k]) == pytest.approx((beta.lower, beta.upper), abs=0.02)
