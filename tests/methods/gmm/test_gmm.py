import copy
import json
import pickle
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM, IVGMMCUE
from support import compilations

import mcjax
from mcjax.engine.gmm import fit_gmm, whitener
from mcjax.engine.observations import Rows
from mcjax.engine.resampling import bootstrap

INSTRUMENTS = ["one", "z1", "z2", "z3"]
START = {"const": 0.0, "slope": 0.0}
SURVEY = {"weights": "w", "cluster": "g"}


@cache
def sample(seed=0, n=500):
    rng = np.random.default_rng(seed)
    z, g = rng.normal(size=(n, 3)), rng.integers(50, size=n)
    error = rng.normal(size=n) * (1 + 0.5 * np.abs(z[:, 0])) + rng.normal(size=50)[g]
    x = z @ [0.6, 0.4, 0.3] + 0.4 * error + rng.normal(size=n)
    frame = pd.DataFrame(z, columns=INSTRUMENTS[1:]).assign(one=1.0, x=x, y=1 + 2 * x + error, g=g)
    return frame.assign(w=rng.integers(1, 4, n), count=rng.poisson(np.exp(0.3 + 0.5 * z[:, 0])))


def linear_iv(params, row):
    residual = row["y"] - params["const"] - params["slope"] * row["x"]
    return residual * jnp.array([row[name] for name in INSTRUMENTS])


def poisson(params, row):
    regressors = jnp.array([1, row["z1"], row["z2"]])
    return (row["count"] - jnp.exp(regressors @ params)) * regressors


def mean_of_y(mean, row):
    return row["y"] - mean


def two_stage_weight(frame, design):
    z = frame[INSTRUMENTS].to_numpy()
    return np.linalg.inv(z.T @ (z * (frame[["w"]].to_numpy() if design else 1)))


def oracle(model, frame, design, center=False, **options):
    arguments = (frame.y, frame[["one"]], frame[["x"]], frame[INSTRUMENTS[1:]])
    errors = {"cov_type": "clustered", "clusters": frame.g} if design else {"cov_type": "robust"}
    weighting = {}
    if model is not IV2SLS:
        weighting = {"weight_type": "clustered", "clusters": frame.g} if design else {}
        weighting["center"] = center
    fitted = model(*arguments, weights=frame.w if design else None, **weighting)
    return fitted.fit(**errors, **options)


@pytest.mark.parametrize(
    ("weighting", "model", "options", "design"),
    [
        ("one_step", IV2SLS, {}, SURVEY),
        ("two_step", IVGMM, {}, {}),
        ("two_step", IVGMM, {}, SURVEY),
        ("iterated", IVGMM, {"iter_limit": 100, "tol": 1e-20}, {}),
        ("cue", IVGMMCUE, {"opt_options": {"method": "Nelder-Mead", "tol": 1e-12}}, SURVEY),
    ],
)
def test_linear_iv_matches_linearmodels(weighting, model, options, design):
    frame = sample()
    first = two_stage_weight(frame, design)
    found = mcjax.gmm(linear_iv, START, frame, weighting=weighting, first_weight=first, **design)
    expected = oracle(model, frame, design, **options)
    assert found.status == "ok"
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=1e-6)
    if model is IV2SLS:
        assert not found.tests
    else:
        (test,) = found.tests.values()
        assert test == pytest.approx((expected.j_stat.stat, expected.j_stat.pval, 2), rel=1e-6)


def test_a_centred_weight_matches_linearmodels():
    first = two_stage_weight(sample(), {})
    found = mcjax.gmm(linear_iv, START, sample(), first_weight=first, center=True)
    expected = oracle(IVGMM, sample(), {}, center=True)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-8)
    assert found.tidy().estimate.iloc[-1] == pytest.approx(expected.j_stat.stat)


def test_poisson_and_the_delta_method_match_statsmodels():
    frame = sample()
    found = mcjax.gmm(poisson, [0, 0, 0], frame)
    regressors = frame[["one", "z1", "z2"]]
    expected = sm.Poisson(frame["count"], regressors).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-8)
    np.testing.assert_allclose(found.cov, expected.cov_params(), rtol=1e-6)
    ratio = found.delta_method(lambda params: {"ratio": jnp.exp(params[1])})
    assert ratio.params["ratio"] == pytest.approx(np.exp(expected.params["z1"]))
    assert ratio.std_errors["ratio"] == pytest.approx(ratio.tree["ratio"] * expected.bse["z1"])
    json.dumps(ratio.to_dict(), allow_nan=False)


def test_integer_weights_repeat_rows_and_singleton_clusters_change_nothing():
    frame = sample().iloc[:300].assign(w=lambda d: 1 + (d.w > 2))
    repeated = frame.loc[frame.index.repeat(frame.w)]
    weighted = mcjax.gmm(poisson, [0, 0, 0], frame, weights="w")
    np.testing.assert_allclose(weighted.params, mcjax.gmm(poisson, [0, 0, 0], repeated).params)
    one_step = partial(mcjax.gmm, linear_iv, START, weighting="one_step")
    np.testing.assert_allclose(one_step(frame, weights="w").params, one_step(repeated).params)
    plain = mcjax.gmm(linear_iv, START, sample())
    alone = mcjax.gmm(linear_iv, START, sample().assign(id=range(500)), cluster="id")
    np.testing.assert_allclose(alone.params, plain.params)
    np.testing.assert_allclose(alone.cov, plain.cov)


def test_influence_predicts_leaving_a_row_out():
    frame = sample()
    found = mcjax.gmm(poisson, [0, 0, 0], frame)
    influence = found.influence()
    np.testing.assert_allclose(influence.T @ influence, found.cov)
    change = found.params - mcjax.gmm(poisson, [0, 0, 0], frame.drop(7)).params
    np.testing.assert_allclose(influence.loc[7], change, rtol=0.05)


def test_only_the_columns_read_can_cost_a_row(tmp_path):
    frame = sample().assign(unused=np.nan, note="text")
    frame.loc[:4, "y"] = np.nan
    frame.to_csv(tmp_path / "data.csv", index=False)
    for data in (frame, tmp_path / "data.csv", {name: frame[name].to_numpy() for name in frame}):
        found = mcjax.gmm(mean_of_y, 0, data)
        assert (found.nobs, found.dropped) == (495, 5)
        assert found.tree == pytest.approx(frame.y.mean())


def test_rows_may_be_any_pytree_of_arrays():
    frame = sample()
    x = frame[["one", "x"]].to_numpy().copy()
    x[3, 1] = np.nan
    data = (frame.y.to_numpy(), {"x": x})
    found = mcjax.gmm(lambda b, row: (row[0] - row[1]["x"] @ b) * row[1]["x"], np.zeros(2), data)
    expected = sm.OLS(frame.y, x, missing="drop").fit(cov_type="HC0")
    np.testing.assert_allclose(found.params, expected.params)
    np.testing.assert_allclose(found.std_errors, expected.bse)
    assert 3 not in found.influence().index


def test_cells_are_fitted_apart_with_one_compilation():
    frame = sample().iloc[:450].assign(half=np.arange(450) < 200)
    with compilations() as compiled:
        found = mcjax.gmm(lambda mean, row: row["x"] - mean, 0, frame, by="half")
    assert len(compiled) == 1
    for label, cell in frame.groupby("half"):
        assert found[label].tree == pytest.approx(cell.x.mean())
    assert found.common.df == 1


def test_a_changed_closure_is_not_served_from_the_cache():
    def shifted(mean, row):
        return row["y"] + shift[0] - mean

    shift = [0.0]
    before = mcjax.gmm(shifted, 0, sample())
    shift = [1e-7]
    assert mcjax.gmm(shifted, 0, sample()).tree - before.tree == pytest.approx(1e-7, rel=1e-4)


def test_moments_of_very_different_sizes_warn():
    with pytest.warns(mcjax.McjaxWarning, match="differ in size"):
        mcjax.gmm(linear_iv, START, sample().assign(z1=1e10 * sample().z1))


def test_a_binding_bound_is_reported():
    found = mcjax.gmm(linear_iv, START, sample(), upper={"slope": 1.5})
    assert (found.status, found.params["slope"]) == ("boundary", 1.5)


def test_further_starts_find_the_root_that_one_start_misses():
    def bumpy(x, row):
        return x**3 - 3 * x + 5 + 0.1 * row["z1"]

    stuck = mcjax.gmm(bumpy, 2.0, sample(), starts=[1.5])
    assert stuck.status == "no_solution"
    assert "no solution" in stuck.message
    assert stuck.params.isna().all()
    roots = np.roots([1, 0, -3, 5 + 0.1 * sample().z1.mean()])
    assert mcjax.gmm(bumpy, 2.0, sample(), starts=[-3]).tree == pytest.approx(roots.real.min())


@pytest.mark.parametrize(
    ("moments", "options", "words"),
    [
        (
            lambda p, row: (row["y"] - p[0] - p[1]) * jnp.array([1, row["x"], row["z1"]]),
            {},
            "singular",
        ),
        (
            lambda p, row: jnp.array([row["y"] - p[0], row["y"] - p[0], row["x"] - p[1]]),
            {},
            "singular",
        ),
        (
            lambda p, row: jnp.array([row["y"], row["count"]]) - jnp.exp(9 + p),
            {"max_steps": 2},
            "converge",
        ),
    ],
)
def test_failures_are_reported_and_leave_no_number(moments, options, words):
    found = mcjax.gmm(moments, [0, 0], sample(), **options)
    assert found.status == "no_solution"
    assert words in found.message
    assert found.params.isna().all()
    assert found.std_errors.isna().all()
    with pytest.raises(mcjax.DataError, match="no estimate"):
        found.bootstrap()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"moments": lambda p, row: row["yy"] - p["const"]}, "Did you mean 'y'"),
        ({"moments": lambda p, row: row["y"] - p["const"]}, "cannot identify 2"),
        ({"moments": lambda p, row: p["const"]}, "reads no column"),
        ({"moments": lambda p, row: jnp.log(p["const"]) + row["y"], "start": {"const": -1}}, "NaN"),
        ({"start": {"const": np.nan, "slope": 0}}, "no NaN"),
        ({"weighting": "optimal"}, "two_step"),
        ({"lower": {"slop": 0}}, "'slop'"),
        ({"lower": 1, "upper": {"slope": 0}}, "'slope'"),
        ({"starts": [[1, 2, 3]]}, "structure"),
        ({"first_weight": -np.eye(4)}, "positive definite"),
        ({"data": sample().assign(x=np.inf)}, "'x'"),
        ({"data": {name: np.ones(9 + (name == "x")) for name in sample()}}, "equally long"),
        ({"cluster": "one"}, "single cluster"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, words):
    with pytest.raises(mcjax.DataError, match=words):
        mcjax.gmm(**{"moments": linear_iv, "start": START, "data": sample(), **changes})


def test_the_clustered_bootstrap_agrees_with_the_sandwich():
    found = mcjax.gmm(linear_iv, START, sample(), weighting="one_step", weights="w", cluster="g")
    drawn = found.bootstrap(600, seed=1)
    assert drawn.failed == 0
    np.testing.assert_allclose(drawn.std_errors, found.std_errors, rtol=0.15)
    assert (
        found.std_errors["const"] > 1.5 * mcjax.gmm(linear_iv, START, sample()).std_errors["const"]
    )
    np.testing.assert_allclose(drawn.conf_int(0.8)["upper"], drawn.draws.quantile(0.9))
    assert not drawn.draws.equals(found.bootstrap(600, seed=2).draws)


def test_failed_bootstrap_draws_are_counted():
    frame = sample().assign(y=sample().z1 - sample().z1.mean() + 0.02)
    found = mcjax.gmm(lambda root, row: row["y"] - root**2, 1.0, frame)
    with pytest.warns(mcjax.McjaxWarning, match="gave no estimate"):
        drawn = found.bootstrap(400)
    assert drawn.failed / 400 == pytest.approx(0.33, abs=0.08)  # P(mean < 0), 0.45 errors away


def test_a_resample_is_like_repeated_rows_whatever_the_batch(x64):
    values = np.arange(6.0)[:, None] ** 2
    data = Rows(values, np.array([1.0, 1, 1, 1, 1, 0]))

    def draw(batch):
        summary = lambda rows: (rows.weights, rows.covariance(values))  # noqa: E731
        return jax.jit(lambda: bootstrap(summary, data, jax.random.key(0), 7, batch))()

    counts, covariances = draw(3)
    np.testing.assert_array_equal(counts, draw(7)[0])
    for count, covariance in zip(np.asarray(counts, int), covariances, strict=True):
        assert (count.sum(), count[-1]) == (5, 0)
        np.testing.assert_allclose(covariance, np.repeat(values, count).var() / 5, atol=1e-12)


@pytest.mark.parametrize("weighting", ["two_step", "iterated", "cue"])
def test_gradients_through_the_estimate_match_differences(x64, weighting):
    y, x = (sample()[name].to_numpy()[:80] for name in ("z1", "z2"))

    def estimate(y):
        def moments(mean, row):
            return jnp.stack([row[0] - mean, row[1] * jnp.exp(mean) - mean])

        return fit_gmm(moments, 0.0, Rows((y, x)), weighting=weighting).params

    both, direction = jax.jit(jax.value_and_grad(estimate)), np.cos(np.arange(80))
    difference = (both(y + 1e-3 * direction)[0] - both(y - 1e-3 * direction)[0]) / 2e-3
    assert both(y)[1] @ direction == pytest.approx(float(difference), rel=1e-3)


def test_the_whitener_is_triangular_and_refuses_a_singular_matrix(x64):
    factor = np.array([[1e6, 0, 0], [2, 1, 0], [1e-6, 3e-6, 1e-6]])
    np.testing.assert_allclose(whitener(factor @ factor.T) @ factor, np.eye(3), atol=1e-9)
    assert np.isnan(whitener(factor[:, :2] @ factor[:, :2].T)).all()


def test_a_pickle_keeps_all_but_the_bootstrap():
    fit = mcjax.gmm(lambda mean, y: y - mean, 0.0, sample().y)
    assert fit.params.item() == pytest.approx(sample().y.mean())
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.to_dict() == fit.to_dict() and restored.influence().equals(fit.influence())
    doubled = pickle.loads(pickle.dumps(restored.delta_method(lambda mean: 2 * mean)))
    assert doubled.std_errors.item() == pytest.approx(2 * fit.std_errors.item())
    with pytest.raises(mcjax.DataError, match="before saving"):
        restored.bootstrap(10)
    drawn = copy.deepcopy(fit).bootstrap(10)
    assert pickle.loads(pickle.dumps(drawn)).draws.equals(drawn.draws)


def test_a_series_keeps_its_index():
    y = sample().y.mask(sample().g == 0).rename(lambda row: f"row {row}")
    fit = mcjax.gmm(lambda mean, y: y - mean, 0.0, y)
    assert fit.params.item() == pytest.approx(y.mean())
    assert fit.influence().index.equals(y.dropna().index)
