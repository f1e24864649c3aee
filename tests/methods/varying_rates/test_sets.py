"""The S test and the test under ratio bounds, as pure functions."""

from itertools import permutations

import hs_design as hs
import jax
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import chi2

from mcjax.engine.draws import normal_draws
from mcjax.methods.varying_rates import ratios, s_test
from mcjax.methods.varying_rates.model import estimate

pytestmark = pytest.mark.usefixtures("x64")
REPS = 200
_pvalues = jax.jit(jax.vmap(s_test.pvalue))
_hulls = jax.jit(jax.vmap(s_test.hull))


@jax.jit
def _ratio_pvalues(cells, beta, bounds):
    normals = normal_draws(0, 6, 250)
    return jax.lax.map(lambda one: ratios.pvalue(one, beta, bounds, normals), cells)


def samples(n, **design):
    return hs.stacked([hs.cells_of(hs.draw(seed, n, **design)) for seed in range(REPS)])


def pvalues(cells, beta):
    return np.asarray(_pvalues(cells, np.full(REPS, beta, dtype=float)))


@pytest.mark.parametrize(
    "design",
    [
        *({"beta": beta} for beta in (0.0, 0.25, -2.0)),  # Table A1
        {"beta": 0.03, "rho": 0.7},  # selection without an effect to speak of
        {"beta": 1.0, "take_up": (0.49, 0.5, 0.52)},  # a weak instrument
        {"beta": 1.0, "take_up": (0, 0.3, 0.7), "alpha0": (0, 0.05, 0.1)},  # an empty cell
    ],
)
def test_both_tests_hold_their_level_at_1000_rows(design):
    cells = samples(1000, **design)
    assert np.mean(pvalues(cells, design["beta"]) >= 0.05) >= 0.94
    assert np.mean(_ratio_pvalues(cells, design["beta"], np.ones((3, 3))) >= 0.05) >= 0.93


def test_the_set_is_under_twice_as_wide_as_walds_and_agrees_with_the_test():
    cells = samples(10_000)
    lower, upper = jax.device_get(_hulls(cells))
    wald = 2 * 1.96 * np.sqrt(jax.jit(jax.vmap(estimate))(cells).covariance[:, 0, 0])
    assert np.median(wald) < np.median(upper - lower) < 2 * np.median(wald)
    np.testing.assert_allclose(pvalues(cells, lower), 0.05, atol=1e-3)
    assert np.all(pvalues(cells, lower) < 0.05 + 1e-5)
    np.testing.assert_allclose(pvalues(cells, upper)[upper < 1e3], 0.05, atol=1e-3)
    assert np.all(pvalues(cells, -1.0) < 1e-6)


def test_the_statistic_is_the_minimum_of_the_continuously_updated_criterion():
    frame = hs.draw(5, 20_000, **hs.STRONG)
    y, t = frame.y.to_numpy()[:, None], frame.t.to_numpy()[:, None]
    z, beta = frame.z.to_numpy()[:, None] == np.arange(3), 1.02

    def whitened(x):
        (gamma, phi), true, p = x[:2], x[2:5], x[5:]
        second = (y * t - y * p) / (true * (1 - true)) - phi
        printed = np.hstack([z * (y - gamma - beta * true), z * second, z * (t - p)])
        root = np.linalg.cholesky(np.cov(printed.T) / len(y))
        return np.linalg.solve(root, printed.mean(axis=0))

    start = np.r_[1, 0.87, hs.STRONG["take_up"], frame.groupby("z").t.mean()]
    oracle = 2 * least_squares(whitened, start).cost
    ours = pvalues(hs.stacked([hs.cells_of(frame)] * REPS), beta)[0]
    assert oracle > 1
    assert chi2.isf(0.9 * ours, 2) == pytest.approx(oracle, rel=0.02)


def test_ratio_bounds_hold_the_level_where_they_bind_and_a_constant_sum_is_false():
    sums = (0.13, 1 - 0.87 * 0.9, 0.13)
    cells = samples(10_000, alpha_sum=sums, **hs.STRONG)
    assert np.mean(_ratio_pvalues(cells, 1.0, np.full((3, 3), 0.9)) >= 0.05) >= 0.93
    assert np.mean(pvalues(cells, 1.0) >= 0.05) < 0.5


def test_the_inequalities_are_equation_16():
    rng = np.random.default_rng(0)
    true, covariance, bounds = rng.random(4), rng.random(4), rng.random((4, 4))
    phi = covariance / (true * (1 - true))
    printed = [phi[j] / phi[k] >= bounds[j, k] for j, k in permutations(range(4), 2)]
    assert 0 < sum(printed) < 12
    np.testing.assert_array_equal(ratios.ratio_inequalities(bounds, true, covariance) >= 0, printed)
