"""`mcjax.pure` gives the formula functions' numbers, in NumPy and under JAX's transforms."""

import inspect
from functools import partial

import jax
import numpy as np
import pytest
from support import FORMULA, draw

import mcjax
from mcjax import DataError, pure

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
SURVEY = {"weights": "w", "cluster": "g"}


def ends(interval):
    return [interval.lower, interval.upper]


def surveyed(seed, **design):
    """With a control, weights of which some are zero, clusters, and ties in y."""
    rng, data = np.random.default_rng(seed), draw(seed, **design)
    x, w = rng.normal(size=len(data)), rng.uniform(0.3, 3, len(data))
    w[::17] = 0
    return data.assign(y=(data.y + x).round(1), x=x, w=w, g=rng.integers(90, size=len(data)))


def on_survey(function, y, t, z, x, w, g, **options):
    return function(y, t, z, controls=x, weights=w, cluster=g, n_clusters=90, **options)


def stacked(frames, names="ytz"):
    return [np.stack([frame[name] for frame in frames]) for name in names]


@pytest.mark.parametrize("name", ["robust_ci", "gms_test", "bounds"])
def test_keywords_and_defaults_are_the_formula_functions(name):
    formula, arrays = (inspect.signature(getattr(m, name)).parameters for m in (mcjax, pure))
    for keyword in set(formula) - {"formula", "data", "by", "treated"}:
        assert arrays[keyword].default == formula[keyword].default


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "hybrid"},
        {"method": "conditional", "level": 0.9},
        {"statistic": "paper", "restriction": "symmetric", "seed": 3},
        {"moments": "exogenous", "alpha0": (0.05, 0.3)},
    ],
)
def test_numpy_arrays_give_the_formula_functions_interval(options):
    data = surveyed(0, alpha0=0.2, beta=3, rho=0)
    found = on_survey(pure.robust_ci, *(data[name] for name in "ytzxwg"), **options)
    expected = mcjax.robust_ci("y ~ x + [t ~ z]", data, **SURVEY, **options)
    assert not expected.beta.is_empty
    np.testing.assert_allclose([found.lower, found.upper], ends(expected.beta))
    np.testing.assert_allclose([found.s, found.theta1], [ends(expected.s), ends(expected.theta1)])


@pytest.mark.parametrize("method", ["bonferroni", "conditional"])
def test_traced_intervals_are_the_formula_functions(method, x64):
    """Each sample takes another branch: plain, negative, binary, empty, and a finer grid."""
    n, tiny = 10_000, {"alpha0": 0.002, "alpha1": 0.0025, "beta": 10}
    frames = [draw(0, n), draw(1, n, beta=-1), draw(2, n).eval("y = 1.0 * (y > 0.5)")]
    frames += [draw(3, n, 0, 0).eval("y = y * (1 + 2 * z)"), draw(9, n, **tiny)]
    expected = [mcjax.robust_ci(FORMULA, frame, method=method) for frame in frames]
    assert expected[3].beta.is_empty
    assert method == "conditional" or "finer grid" in expected[4].notes[0]
    broken = frames[0].assign(t=2 * frames[0].t)
    found = jax.vmap(partial(pure.robust_ci, method=method))
    found = jax.jit(found)(*stacked([*frames, broken]))
    for j, result in enumerate(expected):
        wanted = [np.inf, -np.inf] if result.beta.is_empty else ends(result.beta)
        np.testing.assert_allclose([found.lower[j], found.upper[j]], wanted, rtol=1e-7)
    assert np.isnan(found.lower[-1]) and np.isnan(found.s[-1]).all()


def test_a_large_sample_gets_the_finer_grid_on_arrays_too():
    data = draw(0, n=200_000, beta=3)
    expected = mcjax.robust_ci(FORMULA, data)
    assert "finer grid" in expected.notes[0]
    np.testing.assert_allclose(pure.robust_ci(data.y, data.t, data.z)[:2], ends(expected.beta))


def test_the_traced_test_maps_over_rates(x64):
    data, rates = surveyed(1), np.array([[0.1, 0.2], [0.02, 0.3], [0, 0], [0.6, 0.5]])
    columns = [data[name].to_numpy() for name in "ytzxwg"]

    def test(null, *columns):
        return on_survey(pure.gms_test, *columns, alpha0=null[0], alpha1=null[1])

    found = jax.jit(jax.vmap(test, (0, *[None] * 6)))(rates, *columns)
    for j, (alpha0, alpha1) in enumerate(rates[:3]):
        expected = mcjax.gms_test("y ~ x + [t ~ z]", data, alpha0=alpha0, alpha1=alpha1, **SURVEY)
        assert found.statistic[j] == pytest.approx(expected.statistic)
        assert found.pvalue[j] == pytest.approx(expected.pvalue, abs=3e-4)
    assert np.isnan(found.pvalue[3])


@pytest.mark.parametrize("restriction", [None, "symmetric"])
def test_bounds_and_their_gradients(restriction, x64):
    frames = [surveyed(seed, n=400, beta=beta) for seed, beta in enumerate([3, -2, 0.1])]
    frames = [frame.assign(w=frame.w + 0.1, y=frame.y + frame.x**2 / 50) for frame in frames]

    def sharp(y, w, t, z, x):
        found = pure.bounds(y, t, z, weights=w, controls=x, restriction=restriction)
        return found.sharp, found.sharp

    traced = jax.jit(jax.vmap(jax.jacrev(sharp, (0, 1), has_aux=True)))
    (by_y, by_w), found = traced(*stacked(frames, "ywtzx"))
    rng, step = np.random.default_rng(0), 2e-4  # the search finds the set's corner to about 1e-6
    for j, frame in enumerate(frames):

        def expected(data):
            bounds = mcjax.bounds("y ~ x + [t ~ z]", data, weights="w", restriction=restriction)
            return np.array(ends(bounds.sharp))

        np.testing.assert_allclose(found[j], expected(frame), rtol=1e-7)
        for name, gradient in (("y", by_y[j]), ("w", by_w[j])):
            move = rng.normal(size=len(frame)) + np.sign(gradient).sum(axis=0)
            up, down = (frame.assign(**{name: frame[name] + h * move}) for h in (step, -step))
            slope = (expected(up) - expected(down)) / (2 * step)
            np.testing.assert_allclose(gradient @ move, slope, rtol=5e-3)


@pytest.mark.parametrize(
    ("function", "change", "options", "cause"),
    [
        (pure.robust_ci, "y = y > 0", {"moments": "higher"}, "y is binary"),
        (pure.robust_ci, "y = y + 1e6", {"statistic": "paper"}, "zero of y"),
        (pure.robust_ci, "y = y", {"inversion": "fast"}, "'static'"),
        (pure.gms_test, "y = y", {"alpha0": (0, 0.1)}, "one value"),
        (pure.bounds, "y = 0 * y", {}, "does not vary"),
        (pure.bounds, "z = z + 1", {}, "codes 0 to 1"),
    ],
)
def test_concrete_input_that_cannot_be_used_raises(function, change, options, cause):
    data = draw(0).eval(change)
    with pytest.raises(DataError, match=cause):
        function(data.y, data.t, data.z, **options)
