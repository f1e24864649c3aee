"""The designs against the population values that the papers state."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mcjax.simulation import designs

N = 200_000
_compiled = {}


def sample(design, /, seed=0, errors=None, **parameters):
    static = {"errors": errors} if errors else {}
    function = _compiled.setdefault((design, errors), jax.jit(partial(design, n=N, **static)))
    with jax.enable_x64(True):
        return jax.device_get(function(jax.random.key(seed), **parameters))


def wald(row, values):
    return values[row.z == 1].mean() - values[row.z == 0].mean()


@given(st.floats(0, 0.45), st.floats(0, 0.45), st.floats(-3, 3), st.integers(0, 1000))
def test_dgj_reported_take_up_and_reduced_form(alpha0, alpha1, beta, seed):
    row, truth = sample(designs.dgj, seed, alpha0=alpha0, alpha1=alpha1, beta=beta)
    assert row.z.sum() == N / 2 and truth["beta"] == beta
    for z, true in enumerate((0.15, 0.85)):
        expected = alpha0 + (1 - alpha0 - alpha1) * true
        assert row.t[row.z == z].mean() == pytest.approx(expected, abs=0.008)
    assert wald(row, row.y) == pytest.approx(0.7 * beta, abs=0.035)


def test_dgj_errors_are_normal_and_select_into_treatment():
    row, _ = sample(designs.dgj, alpha0=0.0, alpha1=0.0, beta=0.0)
    assert stats.kstest(row.y, "norm").pvalue > 0.01
    mills = stats.norm.pdf(stats.norm.ppf(0.15)) / 0.15
    assert row.y[(row.z == 0) & (row.t == 1)].mean() == pytest.approx(0.5 * mills, abs=0.025)


def test_dgj_misreporting_is_non_differential():
    row, _ = sample(designs.dgj, alpha0=0.3, alpha1=0.2, beta=100.0)
    treated = (row.y > 50) & (row.z == 1)
    assert (
        stats.ks_2samp(row.y[treated & (row.t == 1)], row.y[treated & (row.t == 0)]).pvalue > 0.01
    )


@pytest.mark.parametrize("skewness", [-1.0, 2.0])
def test_dgj_skewness_and_balance(skewness):
    row, _ = sample(designs.dgj, beta=0.0, skewness=skewness, share=0.1)
    assert (row.y.mean(), row.y.std()) == pytest.approx((0, 1), abs=0.015)
    assert stats.skew(row.y) == pytest.approx(skewness, rel=0.07)
    assert row.z.mean() == 0.1


def test_hs_shares_rates_and_endogeneity():
    row, _ = sample(designs.hs, beta=100.0, rho=0.5)
    true = row.y > 50
    assert np.bincount(row.z) / N == pytest.approx([0.382, 0.236, 0.382], abs=0.004)
    for z, (take_up, alpha0) in enumerate([(0.35, 0.055), (0.5, 0.07), (0.65, 0.085)]):
        here = row.z == z
        assert true[here].mean() == pytest.approx(take_up, abs=0.008)
        assert row.t[here & ~true].mean() == pytest.approx(alpha0, abs=0.006)
        assert 1 - row.t[here & true].mean() == pytest.approx(0.13 - alpha0, abs=0.006)
    error = row.y - 1 - 100 * true
    assert error.std() == pytest.approx(0.25, abs=0.002)
    # Eq. 61, where the treated of z = 1 have v uniform on (0, ½).
    assert error[true & (row.z == 1)].mean() == pytest.approx(0.5 * 0.25**2 * 12**0.5, abs=0.005)


def test_hs_half_normal_errors():
    row, _ = sample(designs.hs, errors="half-normal", beta=100.0, sd1=0.625)
    for level, scale, errors in ((1, 0.25, row.y[row.y < 50]), (101, 0.625, row.y[row.y > 50])):
        law = stats.halfnorm(level - scale * (2 / np.pi) ** 0.5, scale)
        assert stats.kstest(errors, law.cdf).pvalue > 0.01


@pytest.mark.parametrize("design", range(1, 7))
def test_yanagi_true_values(design):
    row, truth = sample(designs.yanagi, design=float(design))
    assert truth["first_stage"] == pytest.approx(0.382 if design > 4 else 0.341, abs=0.001)
    assert truth["beta"] == pytest.approx(1, abs=0.005)
    assert wald(row, row.t) == pytest.approx(truth["first_stage"] / 2, abs=0.008)
    assert wald(row, row.y) == pytest.approx(truth["beta"] * truth["first_stage"], abs=0.025)
    # A second report agrees with T when both or neither are wrong.
    if design > 4:
        assert np.mean(row.v == row.t) == pytest.approx(0.75 * 0.7 + 0.25 * 0.3, abs=0.005)


@pytest.mark.parametrize("outcome", ["censored", "binary"])
def test_heterogeneous_true_effect_is_the_compliers_own(outcome):
    """With one key, everyone untreated and everyone treated give both potential outcomes."""

    @jax.jit
    def draw(take_up0, take_up1):
        options = {"take_up0": take_up0, "take_up1": take_up1, "outcome": outcome}
        return designs.heterogeneous(jax.random.key(0), N, heterogeneity=2.0, **options)

    with jax.enable_x64(True):
        take_ups = [(0.1, 0.4), (0.0, 0.0), (1.0, 1.0), (0.1, 0.1), (0.4, 0.4)]
        (row, truth), *others = jax.device_get([draw(*pair) for pair in take_ups])
    untreated, treated, low, high = (sample for sample, _ in others)
    gains, complies = treated.y - untreated.y, high.t > low.t
    assert truth["beta"] == pytest.approx(gains[complies].mean(), abs=0.005)
    assert truth["beta"] == pytest.approx(wald(row, row.y) / wald(row, row.t), abs=0.02)
    assert truth["beta"] > 1.5 * gains.mean() and (row.y.min(), row.y.max()) == (0, 1)


def test_checked_rows_and_a_second_report():
    rates = {"alpha0": 0.1, "alpha1": 0.2, "second_alpha1": 0.3}
    draw, _ = sample(designs.heterogeneous, checked=0.4, **rates)
    assert np.isfinite(draw.truth).mean() == pytest.approx(0.4, abs=0.005)
    for true, first, second in ((0, 0.1, 0.1), (1, 0.2, 0.3)):
        wrong = [report[draw.truth == true] != true for report in (draw.t, draw.second_report)]
        shares = np.mean([*wrong, wrong[0] & wrong[1]], axis=1)
        assert shares == pytest.approx([first, second, first * second], abs=0.008)


def test_a_design_works_in_float32():
    row, _ = jax.jit(partial(designs.dgj, n=N, beta=0.0))(jax.random.key(0))
    assert row.y.dtype == np.float32
    assert stats.kstest(np.asarray(row.y), "norm").pvalue > 0.01
