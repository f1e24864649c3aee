"""`naive`, the point estimators and Ura's bounds in `mcjax.pure`."""

from functools import partial

import jax
import numpy as np
import pytest
from support import draw

import mcjax
from mcjax import DataError, pure
from mcjax.engine import Status

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning"),
]


def sample(seed=0, n_z=2):
    rng, rows = np.random.default_rng(seed + 99), np.arange(1500)
    frame = draw(seed, 1500, beta=3.0, rho=0, take_up=(0.15, 0.85, 0.5)[:n_z])
    frame = frame.assign(x=rng.normal(size=1500), w=rng.uniform(1, 2, 1500), a=rows % 60)
    return frame.assign(y=10 + 7 * (frame.y + frame.x), b=rows // 30, s=frame.a // 3)


def arrays(frame, columns="ytz"):
    return [frame[name].to_numpy() for name in columns]


def designs(frame):
    """The keywords of each design, for a formula and for arrays."""
    a, b, s = arrays(frame, "abs")
    return {
        "plain": ({}, {}),
        "two-way": ({"cluster": ["a", "b"]}, {"cluster": (a, b), "n_clusters": (60, 50)}),
        "strata": (
            {"cluster": "a", "strata": "s"},
            {"cluster": a, "strata": s, "n_clusters": 60, "n_strata": 20},
        ),
    }


def on_arrays(function, frame, **keywords):
    return function(*arrays(frame), weights=frame.w, controls=frame[["x"]], **keywords)


@pytest.mark.parametrize(
    ("name", "n_z", "design", "options"),
    [
        ("higher_moments", 2, "two-way", {"restriction": "alpha0=0"}),
        ("rate_difference", 2, "plain", {}),
        ("exogenous", 2, "strata", {}),
        ("lewbel", 3, "plain", {}),
        ("varying_rates", 3, "strata", {"case": "exogenous"}),
        ("chen_hu_lewbel", 2, "plain", {"variant": "b", "level": 0.9}),
    ],
)
def test_a_point_estimate_is_that_of_the_formula(name, n_z, design, options):
    frame = sample(n_z=n_z)
    columns, keywords = designs(frame)[design]
    expected = getattr(mcjax, name)("y ~ x + [t ~ z]", frame, weights="w", **columns, **options)
    found = on_arrays(getattr(pure, name), frame, n_z=n_z, **keywords, **options)
    assert Status(int(found.status)).label == expected.status != "no_solution"
    assert_same(found, expected)


def test_the_lates_are_those_of_the_formula():
    frame = sample()
    frame["v"] = draw(0, 1500, alpha0=0, alpha1=0, rho=0).t ^ (
        frame.index % 4 == 0
    )  # a second report
    frame["answer"] = frame.t.where(frame.index % 7 > 0)
    columns, keywords = designs(frame)["two-way"]
    assert_same(
        on_arrays(pure.late, frame, auxiliary=frame.v, **keywords),
        mcjax.late("y ~ x + [t ~ z]", frame, auxiliary="v", weights="w", **columns),
    )
    assert_same(
        on_arrays(pure.mr_late, frame.assign(t=frame.answer.fillna(-1)), **keywords),
        mcjax.mr_late("y ~ x + [answer ~ z]", frame, weights="w", **columns),
    )


def assert_same(found, expected):
    assert np.isfinite(expected.std_errors).all()
    np.testing.assert_allclose(
        [np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(field)]) for field in found[:4]],
        [expected.params, expected.std_errors, *expected.conf_int().to_numpy().T],
        atol=1e-8,
    )


@pytest.mark.parametrize(("instrument", "design"), [("z", "two-way"), ("z + a", "strata")])
def test_naive_is_that_of_the_formula(instrument, design):
    frame = sample(n_z=3)
    columns, keywords = designs(frame)[design]
    expected = mcjax.naive(f"y ~ x + [t ~ {instrument}]", frame, weights="w", **columns)
    several = np.column_stack(arrays(frame, "za"))

    def call(y, t, z, **rest):
        return (
            pure.naive(y, t, z, n_z=3, **rest)
            if instrument == "z"
            else pure.naive(y, t, several, **rest)
        )

    found = on_arrays(call, frame, **keywords)
    np.testing.assert_allclose(np.hstack(found.params), expected.params)
    np.testing.assert_allclose(np.hstack(found.std_errors), expected.std_errors)
    np.testing.assert_allclose(found.anderson_rubin[:2], expected.anderson_rubin.pieces[0])
    assert found.effective_f == pytest.approx(expected.effective_f)


def test_uras_bounds_are_those_of_the_formula():
    frame = sample(n_z=3)
    expected = mcjax.ura_bounds("y ~ x + [t ~ z]", frame, weights="w", draws=200)
    found = on_arrays(pure.ura_bounds, frame, n_z=3, draws=200)
    np.testing.assert_allclose(found[:2], expected.beta.pieces[0])
    np.testing.assert_allclose(found.bounds, expected.bounds.pieces[0])


@pytest.mark.parametrize(
    ("function", "design", "pick"),
    [
        (pure.naive, "two-way", lambda fit: fit.params.iv + fit.anderson_rubin.upper),
        (pure.exogenous, "plain", lambda fit: fit.params.beta),
        (pure.mr_late, "strata", lambda fit: fit.lower.beta),
        (partial(pure.ura_bounds, bins=1, draws=100), "plain", lambda fit: fit.bounds[1]),
    ],
    ids=["naive", "exogenous", "mr_late", "ura_bounds"],
)
def test_under_jit_and_vmap_gradients_match_differences_and_bad_draws_give_nan(
    function, design, pick
):
    frame = sample()
    y, t, z, w, x = arrays(frame, "ytzwx")
    dy, dw = 1e-5 * np.random.default_rng(0).normal(size=(2, 1500))

    def estimate(y, w):
        return pick(function(y, t, z, weights=w, controls=x, **designs(frame)[design][1]))

    draws = np.stack([y, y + dy, y - dy, y, y, y]), np.stack([w, w, w, w + dw, w - dw, -w])
    found = jax.jit(jax.vmap(jax.value_and_grad(estimate, (0, 1))))(*draws)
    values, (in_y, in_w) = jax.device_get(found)
    assert values[0] == pytest.approx(float(estimate(y, w)))
    assert in_y[0] @ dy == pytest.approx((values[1] - values[2]) / 2, rel=1e-4)
    assert in_w[0] @ dw == pytest.approx((values[3] - values[4]) / 2, rel=1e-4)
    assert np.isnan(values[5])


def test_bad_arrays_name_their_cause():
    y, t, z, a, b, x = arrays(sample(), "ytzabx")
    for call, cause in [
        (lambda: pure.naive(y, t, z, cluster=a, strata=b), "more than one stratum"),
        (lambda: pure.naive(y, t, z, cluster=(a, b), n_clusters=(60, 9)), "second cluster must"),
        (lambda: pure.naive(y, t, x, controls=x), "column of z"),
        (lambda: pure.higher_moments(y > 20, t, z), "y is binary"),
        (lambda: pure.lewbel(y, t, z, n_z=2), "n_z=2"),
        (lambda: pure.chen_hu_lewbel(y, t, controls=x), "need an instrument"),
        (lambda: pure.late(y, t, z), "needs auxiliary"),
        (lambda: pure.late(y, t, z, auxiliary=a), "auxiliary must hold only the codes"),
        (lambda: pure.late(y, t, z, auxiliary=t), "Both values of t"),
        (lambda: pure.mr_late(y, t + 1, z), "−1 for unknown"),
        (lambda: pure.varying_rates(y, t, z), "each of the codes 0 to 2"),
        (lambda: pure.ura_bounds(y, t, z, cluster=(a, b)), "cluster has shape"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()
