import json

import numpy as np
import pytest
from support import FORMULA, draw

import mcjax

POINTS = [0.2, 0.5, 0.8]


def varying(seed, n=6000):
    """β(x) = 2 + x, with an intercept that also moves with x."""
    frame = draw(seed, n, beta=0.0)
    true = draw(seed, n, beta=1.0).y - frame.y
    rng = np.random.default_rng(seed + 10**6)
    x = rng.random(n)
    frame = frame.assign(x=x, y=frame.y + np.sin(x) + (2 + x) * true, c=rng.normal(size=n))
    return frame.assign(w=rng.integers(1, 4, n), g=rng.integers(200, size=n))


@pytest.mark.parametrize(
    ("moments", "estimator"), [("higher", mcjax.higher_moments), ("exogenous", mcjax.exogenous)]
)
def test_each_point_is_the_kernel_weighted_estimate(moments, estimator):
    frame = varying(0)
    options = {"moments": moments, "grid": POINTS, "bandwidth": 0.2, "level": 0.9}
    found = mcjax.local_gmm(FORMULA, frame, "x", weights="w", cluster="g", **options)
    for point in found.curve.itertuples():
        kernel = frame.w * np.maximum(1 - ((frame.x - point.x) / 0.2) ** 2, 0)
        expected = estimator(FORMULA, frame.assign(k=kernel), weights="k", cluster="g")
        assert (point.lower, point.upper) == pytest.approx(
            tuple(expected.conf_int(0.9).loc["beta"])
        )
        assert point.status == expected.status


def test_a_flat_kernel_gives_the_global_estimate_with_the_controls_noise():
    frame, formula = varying(1).assign(c=lambda d: d.c + d.z), "y ~ c + [t ~ z]"
    curve = mcjax.local_gmm(formula, frame, "x", grid=POINTS, bandwidth=1e6).curve
    expected = mcjax.higher_moments(formula, frame)
    np.testing.assert_allclose(curve.estimate, expected.params["beta"])
    np.testing.assert_allclose(curve.std_error, expected.std_errors["beta"])


def test_at_given_points_and_bandwidth_weights_repeat_rows_and_single_rows_are_no_clusters():
    def curve(frame, **options):
        return mcjax.local_gmm(FORMULA, frame, "x", grid=POINTS, bandwidth=0.2, **options).curve

    frame = varying(2).assign(row=lambda d: d.index)
    repeated = frame.loc[frame.index.repeat(frame.w)]
    np.testing.assert_allclose(curve(frame, weights="w").estimate, curve(repeated).estimate)
    np.testing.assert_allclose(curve(frame, cluster="row").std_error, curve(frame).std_error)


def test_pointwise_intervals_cover_at_the_default_bandwidth():
    curves = [
        mcjax.local_gmm(FORMULA, varying(seed), "x", grid=POINTS).curve for seed in range(150)
    ]
    covered = [(curve.lower < 2 + curve.x) & (2 + curve.x < curve.upper) for curve in curves]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


def test_a_point_far_from_the_data_has_a_status_and_no_number():
    found = mcjax.local_gmm(FORMULA, varying(0), "x", grid=[5, 0.5, 0.6])
    assert found.curve.status[0] == "no_solution"
    assert found.curve.estimate.isna().tolist() == [True, False, False]
    assert "too few rows" in found.summary()
    assert found.tidy().x.tolist() == [5, 0.5, 0.6]
    json.dumps(found.to_dict(), allow_nan=False)


def test_a_locally_weak_first_stage_warns():
    frame = varying(0).assign(z=lambda d: np.where(d.x < 0.4, d.index % 2, d.z))
    with pytest.warns(mcjax.McjaxWarning, match="near 1 of 3"):
        mcjax.local_gmm(FORMULA, frame, "x", grid=POINTS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": "w"}, "by='w'"),
        ({"x": "xx"}, "Did you mean 'x'"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": 1e-6}, "Widen"),
        ({"grid": [0.5, np.nan]}, "finite"),
        ({"grid": [[0.5, 0.6], [0.7]]}, "list of finite"),
        ({"moments": "exogenous", "restriction": "symmetric"}, "moments='higher'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, words):
    with pytest.raises(mcjax.DataError, match=words):
        mcjax.local_gmm(FORMULA, varying(0), **{"x": "x", **options})
