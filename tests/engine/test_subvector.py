"""Minimum resampling on a linear model whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from mcjax.engine.draws import normal_draws
from mcjax.engine.subvector import Model, confidence_curve, minimum_resampling

pytestmark = pytest.mark.usefixtures("x64")
N = 10_000
ERROR = N**-0.5
NORMALS = normal_draws(0, 3, 10_100)


def interval_model(means, error=ERROR):
    """E[a] = η and E[b] ≤ β + η ≤ E[c], with a, b and c independent."""

    def moments(beta, nuisance):
        eta = nuisance[0]
        values = jnp.stack([means[0] - eta, beta + eta - means[1], means[2] - beta - eta])
        return values, error * jnp.diag(jnp.array([1.0, -1.0, 1.0]))

    return Model(moments, 1, lambda beta: jnp.zeros((1, 1)), -np.inf, np.inf, N)


@jax.jit
def one_test(means, beta, error=ERROR):
    return minimum_resampling(interval_model(means, error), beta, NORMALS)


def test_inside_the_identified_set_nothing_is_violated():
    found = one_test(np.array([1.0, 2.0, 3.0]), 1.5)
    assert found.statistic < 1e-4
    assert found.pvalue == 1


@pytest.mark.parametrize("t_ratio", [0.5, 1.645, 2.5])
def test_outside_it_the_test_is_one_sided_in_the_profiled_moment(t_ratio):
    found = jax.device_get(one_test(np.array([1.0, 2.0, 3.0]), 2 + t_ratio * ERROR * 2**0.5))
    assert found.statistic == pytest.approx(t_ratio**2, abs=1e-3)
    # Penalising leaves (normal + t/κ)₊², and discarding is never smaller where both exceed.
    v = NORMALS.astype(float)
    discard = v[0] ** 2 + np.minimum(v[2], 0) ** 2
    penalise = np.maximum((v[0] - v[2]) / 2**0.5 + t_ratio / np.log(N) ** 0.5, 0) ** 2
    expected = np.mean(np.minimum(discard, penalise) >= t_ratio**2)
    assert found.pvalue == pytest.approx(expected, abs=5e-4)
    assert found.pvalue > norm.sf(t_ratio) - 0.005


def test_a_failed_search_does_not_reject():
    found = one_test(np.array([1.0, 2.0, 3.0]), 9.0, np.nan)
    assert not found.converged
    assert found.pvalue == 1


@pytest.mark.parametrize(("upper_mean", "is_empty"), [(2.0, False), (1.9, True)])
def test_a_set_between_two_grid_points_is_not_called_empty(upper_mean, is_empty):
    inversion = far_from_the_centre(np.array([1.0, 2.0, upper_mean]))
    lower, upper = inversion.hull()
    assert (lower > upper) == is_empty
    assert is_empty or 0.9 < lower < 0.98 < 1.02 < upper < 1.1


@jax.jit
def far_from_the_centre(means):
    """The nearest grid points to β = 1 are 0.58 and 1.73."""
    return confidence_curve(interval_model(means), NORMALS[:, :250], 0.95, 0.0, 1.0, 7)[0]


def test_the_ends_are_bisected_and_err_outwards():
    means = np.array([1.0, 2.0, 3.0])
    model = interval_model(means)
    inversion, pvalues = jax.jit(lambda: confidence_curve(model, NORMALS, 0.95, 1.5, 1.0, 40))()
    lower, upper = inversion.hull()
    assert np.all(np.diff(inversion.beta) >= 0)
    np.testing.assert_array_equal(inversion.kept, pvalues >= 1 - 0.95)
    for end, inwards in ((lower, 0.004), (upper, -0.004)):  # a grid step is 0.1 there
        assert one_test(means, end).pvalue < 0.05 <= one_test(means, end + inwards).pvalue
