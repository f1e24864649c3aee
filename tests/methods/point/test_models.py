"""The pure estimators, on exact population moments."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from fixed_rate_populations import half_normal, normal, population, selected, table_a4
from hypothesis import given
from hypothesis import strategies as st
from support import draw

from mcjax.engine.observations import Rows
from mcjax.engine.status import Status
from mcjax.methods.point import chen_hu_lewbel, exogenous, higher_moments, lewbel
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import Row, cell_moments

ENDOGENOUS = partial(selected, rho=0.5)
TWO, THREE, FOUR = (0.2, 0.7), (0.2, 0.7, 0.4), (0.2, 0.7, 0.4, 0.9)
higher, exogenous_fit = compiled(higher_moments.estimate), compiled(exogenous.estimate)
lewbel_fit, mixture = compiled(lewbel.estimate), compiled(chen_hu_lewbel.estimate)
rate_difference = compiled(higher_moments.rate_difference)

rates = st.sampled_from([0.0, 0.02, 0.1, 0.25, 0.4])
effects = st.sampled_from([-2.0, -0.7, 0.6, 1.0, 3.0])


def skewed(take_up, treated):
    return half_normal(1.0)


def assert_recovers(fit, *truth):
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.params, truth, atol=1e-6)
    assert fit.j_statistic < 1e-8


@given(effects, rates, rates, st.sampled_from([TWO, THREE]))
def test_higher_moments_recover_an_endogenous_effect(beta, alpha0, alpha1, take_up):
    cells = population(beta, alpha0, alpha1, take_up, ENDOGENOUS)
    assert_recovers(higher(cells), beta, alpha0, alpha1)


@given(effects, rates)
def test_each_restriction_recovers_the_truth(beta, rate):
    for name, pair in {
        "alpha0=0": (0, rate),
        "alpha1=0": (rate, 0),
        "symmetric": (rate, rate),
    }.items():
        cells = population(beta, *pair, TWO, ENDOGENOUS)
        assert_recovers(higher(cells, restriction=name), beta, *pair)
        assert rate_difference(cells).params == pytest.approx(pair[1] - pair[0], abs=1e-8)


def test_one_sided_estimates_ignore_third_moments():
    def skew_moves_with_z(take_up, treated):
        points, masses = half_normal(1.0)
        return points * np.sign(take_up - 0.5), masses

    cells = population(1.0, 0.0, 0.2, TWO, skew_moves_with_z)
    assert_recovers(higher(cells, restriction="alpha0=0"), 1.0, 0.0, 0.2)
    assert higher(cells).status == Status.NO_SOLUTION


@given(effects, rates, rates)
def test_the_exogenous_estimators_recover_the_truth(beta, alpha0, alpha1):
    truth = (beta, alpha0, alpha1)
    for take_up in (TWO, THREE):
        assert_recovers(exogenous_fit(population(*truth, take_up, skewed)), *truth)
    for take_up in (THREE, FOUR):
        direct = np.cos(np.arange(len(take_up)))
        assert_recovers(lewbel_fit(population(*truth, take_up, skewed, direct=direct)), *truth)
    assert_recovers(mixture(population(*truth, THREE, skewed), variant="a"), *truth)
    unequal = population(*truth, THREE, lambda _, treated: normal(0.4 + 0.1 * treated))
    assert_recovers(mixture(unequal, variant="b"), *truth)


# Haider and Stephens (2022), Table A4: means over 1,000 samples of 100,000 rows, and their SDs.
TABLE_A4 = [
    (exogenous_fit, [1.000, 0.951, 0.951, 0.951, 0.951], [0.005, 0.005, 0.007, 0.006, 0.005]),
    (lewbel_fit, [0.999, 0.896, 0.897, 0.896, 0.899], [0.038, 0.034, 0.049, 0.041, 0.035]),
    (
        partial(mixture, variant="a"),
        [1.000, 1.000, 1.150, 1.000, 0.964],
        [0.002, 0.002, 0.004, 0.003, 0.002],
    ),
    (higher, [1.001, 1.001, 1.150, 1.000, 0.965], [0.009, 0.008, 0.016, 0.013, 0.011]),
]
column = cache(table_a4)


@pytest.mark.parametrize(("estimate", "means", "spreads"), TABLE_A4)
def test_probability_limits_match_table_a4(estimate, means, spreads):
    fits = [estimate(column(number)) for number in range(1, 6)]
    gaps = np.abs([fit.params.beta for fit in fits] - np.array(means))
    assert gaps[:4].max() < 0.002
    assert gaps[4] < 0.008  # for the two that use third moments the limit is 0.971
    errors = [np.sqrt(fit.covariance[0, 0]) for fit in fits]
    np.testing.assert_allclose(errors, spreads, atol=0.001, rtol=0.05)


def test_variant_b_matches_table_a4_over_the_samples_that_have_a_solution():
    limits = [mixture(column(number), variant="b").params.beta for number in (1, 2, 4)]
    np.testing.assert_allclose(limits, [1.000, 1.000, 0.981], atol=0.001)
    assert mixture(column(5), variant="b").status == Status.NO_SOLUTION
    cells, rng = column(3), np.random.default_rng(0)
    drawn = rng.multivariate_normal(cells.powers.ravel(), cells.powers_covariance, 600)
    samples = [cells._replace(powers=powers.reshape(cells.powers.shape)) for powers in drawn]
    betas = np.array([mixture(sample, variant="b").params.beta for sample in samples])
    assert (np.nanmean(betas), np.nanstd(betas)) == pytest.approx((1.027, 0.014), abs=0.003)


@pytest.mark.parametrize("model", [higher_moments, exogenous])
def test_gradients_are_finite_without_misclassification(x64, model):
    cells = population(1.0, 0.0, 0.0, TWO, skewed)
    gradient = jax.jit(jax.grad(lambda p: model.estimate(cells._replace(powers=p)).params.beta))
    slopes = np.ravel(gradient(cells.powers))
    fit = (higher if model is higher_moments else exogenous_fit)(cells)
    assert slopes @ cells.powers_covariance @ slopes == pytest.approx(fit.covariance[0, 0])


def test_float32_samples_map_in_one_call(x64):
    frames = [draw(seed, beta=2.0) for seed in range(3)]
    rows = Row(*(np.stack([frame[name] for frame in frames]) for name in "ytz"))
    fits = jax.jit(jax.vmap(lambda row: higher_moments.estimate(cell_moments(Rows(row), 2))))(
        rows._replace(y=rows.y.astype(np.float32))
    )
    assert fits.covariance.dtype == np.float32
    for index, frame in enumerate(frames):
        exact = higher(cell_moments(Rows(Row(*(frame[name].to_numpy() for name in "ytz"))), 2))
        np.testing.assert_allclose(np.array(fits.params)[:, index], exact.params, atol=1e-3)
