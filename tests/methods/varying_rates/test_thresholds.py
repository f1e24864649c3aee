"""Misclassification rates by threshold."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from mcjax import DataError, McjaxWarning, rates_by_threshold


def earnings(seed, n=2000):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=n)
    return pd.DataFrame({"tax": true, "survey": true + 0.4 * rng.normal(size=n)})


def rates(frame, **options):
    return rates_by_threshold("tax", "survey", frame, **{"draws": 100, **options})


@given(seed=st.integers(0, 100), side=st.sampled_from(["below", "above"]))
def test_rates_match_their_definition_with_ties_and_weights(seed, side):
    frame = earnings(seed, 300).round(1).assign(w=np.random.default_rng(seed).random(300))
    found = rates(frame, side=side, weights="w", thresholds=[0.5, -0.3, 0]).rates
    assert list(found.index) == [-0.3, 0, 0.5]
    for threshold, row in found.iterrows():
        compare = np.less_equal if side == "below" else np.greater_equal
        true, reported = compare(frame.tax, threshold), compare(frame.survey, threshold)
        alpha0 = np.average(reported[~true], weights=frame.w[~true])
        alpha1 = np.average(~reported[true], weights=frame.w[true])
        shares = [np.average(x, weights=frame.w) for x in (true, reported)]
        np.testing.assert_allclose(row, [*shares, alpha0, alpha1, alpha0 + alpha1], atol=1e-12)


def test_default_thresholds_are_weighted_quantiles_and_weights_repeat_rows():
    frame = earnings(0).assign(w=lambda f: 1 + 3 * (f.tax > 0))
    found = rates(frame, weights="w", grid=9).rates
    np.testing.assert_allclose(found.true_share, np.arange(1, 10) / 10, atol=0.001)
    pd.testing.assert_frame_equal(
        found, rates(frame.loc[frame.index.repeat(frame.w)], grid=9).rates
    )


def test_bands_cover_the_normal_models_rates_under_informative_weights():
    both = multivariate_normal([0, 0], [[1, 1], [1, 1.16]]).cdf([0.5, 0.5])
    true, reported = norm.cdf(0.5), norm.cdf(0.5 / 1.16**0.5)
    alpha0, alpha1 = (reported - both) / (1 - true), 1 - both / true
    truth, covered = [true, reported, alpha0, alpha1, alpha0 + alpha1], []
    for seed in range(200):
        frame = earnings(seed).assign(w=lambda f: 1 + 2 * (f.survey > 0.5))
        frame = frame[np.random.default_rng([seed, 1]).random(len(frame)) < 1 / frame.w]
        found = rates(frame, weights="w", thresholds=0.5, draws=200, seed=seed)
        covered.append(((found.lower <= truth) & (found.upper >= truth)).to_numpy()[0])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.045)


def test_copies_within_a_cluster_add_nothing():
    frame = earnings(1).assign(id=range(2000))
    plain, copied = rates(frame, grid=4), rates(pd.concat([frame] * 3), grid=4, cluster="id")
    pd.testing.assert_frame_equal(plain.lower, copied.lower)
    assert (rates(pd.concat([frame] * 3), grid=4).std_errors < 0.8 * plain.std_errors).all(
        axis=None
    )


def test_the_result_is_tidy_and_counts_dropped_rows():
    frame = earnings(2).assign(g=np.arange(2000) % 2)
    frame.loc[:4, "survey"] = np.nan
    found = rates(frame)
    tidy = found.tidy().set_index(["term", "threshold"])
    np.testing.assert_array_equal(tidy.estimate["alpha1"], found.rates.alpha1)
    np.testing.assert_array_equal(tidy.upper["alpha_sum"], found.upper.alpha_sum)
    assert (found.nobs, found.dropped) == (1995, 5)
    assert "13 of 49" in found.summary()
    json.dumps(found.to_dict(), allow_nan=False)
    split = rates(frame, by="g", grid=3)
    pd.testing.assert_frame_equal(split[1].rates, rates(frame[frame.g == 1], grid=3).rates)
    assert split.nobs == 1995


def test_a_threshold_in_the_far_tail_warns_and_widens_the_band():
    frame = earnings(3)
    with pytest.warns(McjaxWarning, match="nobody on one side"):
        found = rates(frame, thresholds=frame.tax.min())
    assert (found.lower.alpha1.item(), found.upper.alpha1.item()) == (0, 1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"thresholds": 50}, "one side of the threshold 50"),
        ({}, {"thresholds": -50, "side": "above"}, "one side of the threshold -50"),
        ({}, {"thresholds": ["low"]}, "finite numbers"),
        ({}, {"thresholds": []}, "finite numbers"),
        ({}, {"side": "under"}, "side"),
        ({}, {"draws": 10**6}, "Lower either"),
        ({"tax": 1.0}, {}, "'tax' is constant"),
        ({"survey": np.inf}, {}, "survey"),
        ({"w": -1.0}, {"weights": "w"}, "negative"),
        ({"g": 1}, {"cluster": "g"}, "cluster"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(DataError, match=message):
        rates(earnings(4).assign(**change), **options)
