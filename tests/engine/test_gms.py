import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcjax.engine import Rows, correct_for_preliminary, gms_test, invert
from mcjax.engine.chi_square import weighted_critical_values
from mcjax.engine.draws import RISK, normal_draws, plan_draws

pytestmark = pytest.mark.usefixtures("x64")
NORMALS = normal_draws(0, 20, 100_000)
jitted = jax.jit(gms_test, static_argnums=2, static_argnames="whitened")


def test_whitened_equalities_give_the_wald_test():
    mean, covariance = np.array([1.0, -0.5]), np.array([[1, 0.6], [0.6, 2]])
    found = jitted(mean, covariance, 2, 100, NORMALS[:2], whitened=True)
    wald = mean @ np.linalg.solve(covariance, mean)
    assert found.statistic == pytest.approx(wald)
    assert found.pvalue == pytest.approx(stats.chi2.sf(wald, 2), abs=0.005)


@pytest.mark.parametrize("size", [3, 20])
def test_slack_inequalities_are_left_out_and_a_repeated_one_counts_twice(size):
    mean, covariance = np.r_[-1.5, -1.5, np.full(size - 2, 9.0)], np.eye(size)
    covariance[:2, :2] = 1
    found = jitted(mean, covariance, 0, 100, NORMALS[:size])
    assert found.statistic == pytest.approx(4.5)
    assert found.pvalue == pytest.approx(stats.norm.sf(1.5), abs=0.003)


@pytest.mark.parametrize(("certain", "pvalue"), [(1.0, 0.0668), (0.0, 0.0668), (-1e-3, 0)])
def test_an_inequality_without_variance_is_dropped_or_rejects(certain, pvalue):
    found = jitted(np.array([-1.5, certain, 9]), np.diag([1.0, 0, 1]), 0, 100, NORMALS[:3])
    assert found.pvalue == pytest.approx(pvalue, abs=0.003)


def test_nothing_violated_accepts_and_nan_stays_visible():
    assert jitted(np.full(3, 9.0), np.eye(3), 0, 100, NORMALS[:3]).pvalue == 1
    assert np.isnan(jitted(np.array([np.nan, 1, 1]), np.eye(3), 0, 100, NORMALS[:3]).pvalue)


def test_mismatched_draws_are_refused():
    with pytest.raises(ValueError, match="normals of shape"):
        gms_test(np.ones(3), np.eye(3), 0, 100, NORMALS[:2])


def test_inversion_gives_the_t_interval_at_any_chunk_size():
    def test(null):
        return gms_test(jnp.array([1 - null]), jnp.array([[0.04]]), 1, 100, NORMALS[:1]).pvalue

    nulls = np.linspace(0, 2, 201)
    pvalues = invert(test, nulls, chunk=7)
    np.testing.assert_array_equal(pvalues, invert(test, nulls, chunk=64))
    accepted = nulls[pvalues >= 0.05]
    assert (accepted[0], accepted[-1]) == pytest.approx((0.61, 1.39))


def test_xi_gives_the_variance_of_a_third_central_moment():
    y = np.random.default_rng(0).exponential(size=500)
    data = Rows(y)
    corrected = correct_for_preliminary(
        lambda mean, y: jnp.array([(y - mean) ** 3]),
        lambda mean, y: jnp.array([y - mean]),
        y.mean(),
        data,
    )
    m = [np.mean((y - y.mean()) ** j) for j in range(7)]
    textbook = (m[6] - m[3] ** 2 - 6 * m[2] * m[4] + 9 * m[2] ** 3) / len(y)
    assert data.covariance(corrected.values).item() == pytest.approx(textbook)


@given(st.integers(0, 10**6), st.integers(0, 8), st.floats(0, 30), st.booleans())
def test_ceilings_exceed_the_critical_value_for_any_correlation(seed, inequalities, pull, whitened):
    rng = np.random.default_rng(seed)
    normals = NORMALS[: 2 + inequalities, :5000]
    root = rng.normal(size=(len(normals),) * 2)
    root[:, 0] += pull
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    if whitened:
        root[:2] = np.eye(2, len(root))
    x = root @ normals
    simulated = (x[:2] ** 2).sum(axis=0) + (np.minimum(x[2:], 0) ** 2).sum(axis=0)
    draws = plan_draws(normals, 0.025, 2, whitened)
    assert (simulated > draws.ceilings[inequalities]).sum() < draws.needed


@pytest.mark.parametrize(("count", "size"), [(5000, 0.025), (100, 0.05), (20_000, 0.25)])
def test_giving_up_early_stays_within_the_risk(count, size):
    draws = plan_draws(NORMALS[:3, :count], size, 0, True)
    seen = np.minimum(draws.blocks.shape[2] * np.arange(1, len(draws.blocks) + 1), count)
    assert stats.hypergeom.cdf(draws.hopeless, count, draws.needed, seen).sum() <= RISK
    assert draws.hopeless[-1] == draws.needed - 1 == round(size * count) - 1


@pytest.mark.parametrize(("first", "second"), [(1, 2), (2, 4), (3, 4), (1, 0), (19, 38)])
def test_weighted_critical_values(first, second):
    critical = weighted_critical_values(first, second, np.array([0, 0.3, 1]), 0.05)
    assert critical[[0, 2]] == pytest.approx(
        stats.chi2.isf(0.05, [first, first + second]), rel=1e-4
    )
    rng = np.random.default_rng(0)
    draws = rng.chisquare(first, 10**6) + 0.3 * rng.gamma(second / 2, 2, 10**6)
    assert np.mean(draws > critical[1]) == pytest.approx(0.05, abs=0.001)
