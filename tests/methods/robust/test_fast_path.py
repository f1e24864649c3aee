"""The fast path, the general engine and the NumPy baseline are one test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FORMULA, draw, reference

import mcjax
from benchmarks import baseline
from mcjax import engine
from mcjax.data.load import load
from mcjax.engine.draws import normal_draws
from mcjax.fitting.prepare import Prepared
from mcjax.methods.point import higher_moments
from mcjax.methods.robust.equalities import EQUATIONS, given_rates
from mcjax.methods.robust.inequalities import inequality_moments, mixtures
from mcjax.methods.robust.options import MomentChoice
from mcjax.summaries.cells import Row
from mcjax.summaries.sorted_cells import sort_cells

NULLS = [(0, 0), (0.1, 0), (0, 0.15), (0.07, 0.2), (0.15, 0.3), (0.45, 0.4)]


def columns(data):
    return [data[name].to_numpy(float) for name in "ytz"]


@pytest.mark.parametrize("xp", [np, jnp])
def test_autodiff_gives_the_matrix_of_lemma_3_1(xp, x64):
    y, t, z = columns(reference("moderate"))
    shape = xp.asarray(higher_moments.shape(0.1, 0.2))[:, None]
    xi = given_rates(EQUATIONS["higher"], shape, engine.Rows(Row(y, t, z.astype(int))), 2).xi[0]
    b_e = baseline.higher_equalities(y, t, z, 0.1, 0.2)[2]
    np.testing.assert_allclose(xi, np.column_stack([np.eye(2), b_e]), atol=1e-10)


@pytest.mark.parametrize(
    ("options", "take_up"),
    [
        ({}, (0.15, 0.85)),
        ({"statistic": "paper"}, (0.15, 0.85)),
        ({"moments": "exogenous"}, (0.7, 0.2)),
        ({"nondifferential": False}, (0.15, 0.85)),
        ({"moments": "inequalities"}, (0.15, 0.5, 0.85)),
    ],
)
def test_fast_path_is_the_baseline(options, take_up):
    data = draw(3, n=701, take_up=take_up)
    used = MomentChoice(options.get("moments", "higher"), options.get("nondifferential", True))
    normals = normal_draws(0, used.count(len(take_up)), 5000)
    for frame in (data.assign(y=data.y + 2), data.round({"y": 0})):  # the second has many ties
        for alpha0, alpha1 in NULLS:
            found = mcjax.gms_test(FORMULA, frame, alpha0=alpha0, alpha1=alpha1, **options)
            statistic, pvalue = baseline.gms_test(
                *columns(frame), alpha0, alpha1, normals, **options
            )
            assert found.statistic == pytest.approx(statistic, rel=1e-7, abs=1e-9)
            assert found.pvalue == pytest.approx(pvalue, abs=0.0011)


def test_strided_sums_of_a_long_sample_give_the_baseline():
    data = draw(3, n=70_003)
    normals = normal_draws(0, 14, 5000)
    for alpha0, alpha1 in [(0.1, 0.2), (0.13, 0.17), (0.14, 0.14)]:
        found = mcjax.gms_test(FORMULA, data, alpha0=alpha0, alpha1=alpha1)
        statistic, pvalue = baseline.gms_test(*columns(data), alpha0, alpha1, normals)
        assert found.statistic == pytest.approx(statistic, rel=1e-7)
        assert found.pvalue == pytest.approx(pvalue, abs=0.0011)
    table = Prepared(load(FORMULA, data)).evidence().table
    assert table.marks.shape[1] < len(data)
    positions = np.array([0, 1, 7, 8, 9, 33_333, 70_000, 70_003])
    for power, found in enumerate(table.squared(5, positions)):
        expected = [np.sum(table.y[:end] ** power) / len(data) ** 2 for end in positions]
        np.testing.assert_allclose(found, expected, atol=1e-16)


@jax.jit
def general_engine(data, gamma, alpha0, alpha1, quantiles, normals):
    """Algorithm 3.1 row by row, with the controls' coefficients among the preliminary estimates."""

    def residuals(gamma, row):
        kappa, theta1, psi = gamma
        row, x = row
        row = row._replace(y=row.y - x @ psi)
        return higher_moments.residuals(
            theta1, higher_moments.shape(alpha0, alpha1), kappa, row
        ), row

    def moments(gamma, row):
        r, row = residuals(gamma, row)
        return jnp.concatenate([r[1:] * row.z, inequality_moments(alpha0, alpha1, quantiles, row)])

    def preliminary(gamma, row):
        r, _ = residuals(gamma, row)
        return jnp.concatenate([r, r[0] * jnp.append(row[1], row[0].z)])

    kappa = data.mean(engine.evaluate(preliminary, (jnp.zeros(3), *gamma), data))[:3]
    values = engine.correct_for_preliminary(moments, preliminary, (kappa, *gamma), data).values
    mean, covariance = data.mean(values), data.covariance(values)
    return engine.gms_test(mean, covariance, 2, data.n, normals, whitened=True)


@pytest.mark.parametrize(
    ("controls", "survey"),
    [
        ([], {}),
        ([], {"weights": "w"}),
        (["x1", "x2"], {"weights": "w"}),
        (["x1", "x2"], {"weights": "w", "cluster": "g"}),
    ],
)
def test_fast_path_is_the_general_engine(controls, survey, x64):
    rng = np.random.default_rng(0)
    data = draw(1, n=900)
    data["x1"], data["x2"] = rng.normal(size=900) + data.z, rng.normal(size=900) + data.t
    data["w"], data["g"] = rng.uniform(0.3, 3, 900), rng.integers(60, size=900)
    data["y"] += rng.normal(size=60)[data.g] / 2 + data[controls].sum(axis=1)
    formula = " + ".join([FORMULA, *controls])
    prepared = Prepared(load(formula, data, **survey))
    rows, x = prepared.rows, data[controls].to_numpy(float)
    # The prepared outcome is already net of the controls, so their coefficients are zero.
    gamma = (prepared.linear.iv, np.zeros(len(controls)))
    row = Row(rows.rows.y, data.t.to_numpy(float), data.z.to_numpy())
    observations = engine.Rows((row, x - rows.mean(x)), rows.weights, rows.cluster, rows.n_clusters)
    for alpha0, alpha1 in [(0.07, 0.2), (0.15, 0.1), (0.02, 0.3)]:
        quantiles = mixtures(prepared.evidence(), *np.array([[alpha0], [alpha1]])).tail.q[:, 0]
        expected = general_engine(
            observations, gamma, alpha0, alpha1, quantiles, normal_draws(0, 14, 5000)
        )
        found = mcjax.gms_test(formula, data, alpha0=alpha0, alpha1=alpha1, **survey)
        assert found.statistic == pytest.approx(float(expected.statistic), rel=1e-7)
        assert found.pvalue == pytest.approx(float(expected.pvalue), abs=0.0011)


def test_cluster_totals_of_many_nulls_are_the_direct_ones():
    rng = np.random.default_rng(2)
    data = draw(2, n=70_003).round({"y": 2})  # several blocks of rows a cell, and ties
    data["w"], data["g"] = rng.uniform(0.3, 3, len(data)), rng.integers(90, size=len(data))
    prepared = Prepared(load(FORMULA, data, weights="w", cluster="g"))
    tail = mixtures(prepared.evidence(), *rng.uniform(0.01, 0.3, (2, 7))).tail
    cuts, squares, products = tail.q, tail.raw_squares(), tail.raw_products()
    in_cell = (2 * data.z + data.t).to_numpy() == np.arange(8)[:, None] // 2
    shares = (data.w / data.w.sum()).to_numpy()
    for null, q in enumerate(np.asarray(cuts).T):
        terms = in_cell * shares * np.maximum(q[:, None] - prepared.rows.rows.y, 0)
        totals = np.array([np.bincount(data.g, term) for term in terms])
        expected = totals @ totals.T
        np.testing.assert_allclose(products[..., null], expected, rtol=1e-8, atol=1e-16)
        np.testing.assert_allclose(squares[:, null], expected.diagonal(), rtol=1e-8, atol=1e-16)


@pytest.mark.parametrize("seed", range(6))
def test_interval_and_region_are_the_baselines_from_every_null(seed):
    data = draw(seed, n=400, alpha0=0.05 * (seed % 3), alpha1=0.04 * seed, beta=seed / 2)
    found = mcjax.robust_ci(FORMULA, data, grid=20)
    normals = normal_draws(0, 14, 5000)
    accepted = {
        null
        for null in baseline.nulls(20)
        if baseline.gms_test(*columns(data), *null, normals)[1] >= 0.025
    }
    assert set(map(tuple, found.region.to_numpy())) == accepted
    s = [1 - sum(null) for null in accepted]
    assert (found.s.lower, found.s.upper) == pytest.approx((min(s), max(s)))


@pytest.mark.parametrize("statistic", ["invariant", "paper"])
def test_shortcuts_give_the_interval_of_the_whole_surface(statistic):
    rng = np.random.default_rng(7)
    for seed in range(15):
        alpha0, alpha1 = rng.choice([0, 0.1, 0.2, 0.3], 2)
        data = draw(seed, alpha0=alpha0, alpha1=alpha1, beta=rng.choice([0, 0.5, 1, 3]))
        grid = 200 if seed < 2 else 80
        found = mcjax.robust_ci(FORMULA, data, statistic=statistic, grid=grid)
        surface = found.pvalue_surface()
        accepted = surface[surface.pvalue > 0.0249]
        s = 1 - accepted.alpha0 - accepted.alpha1
        assert len(surface) == grid * (grid + 1) // 2
        assert (found.s.lower, found.s.upper) == pytest.approx((s.min(), s.max()), nan_ok=True)


@given(st.integers(0, 10**6), st.floats(0, 1), st.booleans())
def test_cell_quantiles_are_numpys(seed, probability, weighted):
    y, t, z = columns(draw(seed, n=120, take_up=(0.4, 0.6)).round(1))
    weights = np.full(120, 2.5) if weighted else None
    table = sort_cells(engine.Rows(Row(y, t, z), weights), 2)
    found = table.quantile(np.arange(4), np.full(4, probability))[0]
    expected = [np.quantile(y[2 * z + t == cell], probability) for cell in range(4)]
    np.testing.assert_allclose(found, expected, atol=1e-10)
