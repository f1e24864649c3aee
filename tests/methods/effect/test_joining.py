"""The test that joins the two halves, where its t-ratios are exactly normal."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax.engine.derivatives import value_and_jacobian
from mcjax.methods.effect.accuracy import greatest_rates
from mcjax.methods.effect.joining import Halves, confidence_set, pvalue


def test_the_pvalue_adds_the_tails_of_the_two_t_ratios():
    # At b = 3, m1 = 2 − 3·1 has variance 0.04 + 9·0.01, and m2 = 3 − 0.8·2 has 0.64·0.04 + 9·0.01.
    halves = Halves(np.array([2, 1, 0.8, 1]), np.diag([0.04, 0.01, 0, 0]))
    expected = stats.norm.sf(1 / np.sqrt(0.13)) + stats.norm.sf(1.4 / np.sqrt(0.1156))
    assert pvalue(halves, np.array(3.0)) == pytest.approx(expected)


@pytest.mark.parametrize("significance", [0.2, 0.1, 0.05, 0.01])
def test_that_pvalue_is_valid_at_every_correlation_and_width(significance):
    """By quadrature over t1, with one moment at zero, which is the worst case."""
    step = 0.002
    t1 = np.arange(-8 + step / 2, 8, step)
    left = significance - stats.norm.sf(abs(t1))
    beyond = np.where(left > 0, stats.norm.isf(np.maximum(left, 1e-300)), np.inf)
    sizes = [
        step
        * stats.norm.pdf(t1)
        @ stats.norm.sf((beyond + np.sign(t1) * (mean + rho * t1)) / np.sqrt(1 - rho**2))
        for rho in (-0.9999, -0.99, -0.9, -0.6, 0, 0.6, 0.99)
        for mean in (0, 0.2, 0.5, 1, 2, 3, 5, 12)
    ]
    assert max(sizes) == pytest.approx(significance, rel=0.005)


@pytest.mark.parametrize(("least", "critical"), [(1, 1.959964), (0.2, 1.644854)])
def test_the_critical_value_falls_from_two_sided_to_one_sided(least, critical):
    halves = Halves(np.array([10, 1, least, 1.0]), np.diag([0.01, 1e-20, 0, 0]))
    expected = [least * (10 - 0.1 * critical), 10 + 0.1 * critical]
    assert confidence_set(halves, 0.95)[0] == pytest.approx(expected, rel=1e-7)


def test_numpy_and_jax_give_the_same_derivatives(x64):
    means = np.array([0.2, 1.0, 0.3, 0.1, 0.9, 0.5])
    plain, traced = (value_and_jacobian(greatest_rates, x) for x in (means, jnp.asarray(means)))
    for one, other in zip(plain, traced, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)
