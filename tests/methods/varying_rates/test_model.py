"""The pure estimator of Haider and Stephens (2022)."""

import hs_design as hs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from mcjax.engine.observations import Rows
from mcjax.engine.status import Status
from mcjax.methods.varying_rates.model import estimate
from mcjax.summaries.cells import Row, cell_moments

pytestmark = pytest.mark.usefixtures("x64")
_estimate = jax.jit(estimate, static_argnums=1)


def fit(cells, case):
    return jax.device_get(_estimate(cells, case))


@given(
    size=st.floats(0.1, 3),
    sign=st.sampled_from([-1, 1]),
    rho=st.floats(-0.8, 0.8),
    take_up=st.permutations([0.2, 0.45, 0.9]),
)
def test_population_moments_give_the_truth_under_endogeneity(size, sign, rho, take_up):
    design = {"beta": sign * size, "rho": rho, "take_up": take_up, "sd": 0.05}
    found = fit(hs.population(**design), "endogenous")
    assert found.status == Status.OK
    np.testing.assert_allclose(np.hstack(found.params[:3]), [sign * size, 1, *take_up], atol=1e-7)


@pytest.mark.parametrize(
    ("case", "design"),
    [
        ("exogenous", {"beta": -2.0, **hs.FIVE}),
        # Nobody is treated at the first value: an empty (T, z) cell.
        ("exogenous", {"take_up": (0, 0.3, 0.5, 0.6, 0.9), "alpha0": (0, 0.02, 0.05, 0.1, 0.1)}),
        # Selection outweighs the effect, so Cov(y, T | z) has the wrong sign.
        ("homoskedastic", {"beta": -0.1, "rho": 0.5, "degree": 4}),
        ("homoskedastic", {"beta": 1.0, "rho": -0.5, "degree": 4}),
    ],
)
def test_population_moments_give_the_rates(case, design):
    found = fit(hs.population(**design), case)
    alpha0 = np.array(design.get("alpha0", hs.ALPHA0))
    assert found.status == Status.OK
    assert found.j_statistic < 1e-12
    assert found.params.beta == pytest.approx(design.get("beta", 1))
    np.testing.assert_allclose(
        np.hstack(found.params[3:]), [0.13, *alpha0, *(0.13 - alpha0)], atol=1e-8
    )


@pytest.mark.parametrize(
    ("design", "published"),
    [
        ({}, 0.032),  # Table A8, panel C
        ({"alpha0": (0.11, 0.14, 0.17), "alpha_sum": 0.26}, 0.045),
        ({"beta": 2.0}, 0.049),
        ({"rho": 0.5}, 0.029),  # Table A3, column 2
    ],
)
def test_standard_errors_match_the_published_simulations(design, published):
    found = fit(hs.population(n=100_000, **design), "endogenous")
    assert found.std_errors.beta == pytest.approx(published, rel=0.04)


def test_three_values_give_equation_36():
    frame = hs.draw(0, 20_000)
    groups = [group for _, group in frame.groupby("z")]
    m0, m1, m2 = (group.y.mean() for group in groups)
    c0, c1, c2 = (np.cov(group.y, group.t, ddof=0)[0, 1] for group in groups)
    d0, d1, d2 = c0 * (m2 - m1) ** 2, c1 * (m2 - m0) ** 2, c2 * (m1 - m0) ** 2
    d3 = d0**2 + d1**2 + d2**2 - 2 * (d0 * d1 + d0 * d2 + d1 * d2)
    printed = np.sqrt(d3) / ((c2 - c1) * (m1 - m0) + (c0 - c1) * (m2 - m1))
    assert fit(hs.cells_of(frame), "endogenous").params.beta == pytest.approx(
        abs(printed), rel=1e-10
    )


def test_more_values_give_efficient_gmm_on_equation_11_as_printed():
    frame = hs.draw(1, 20_000, **hs.FIVE)
    y, t = frame.y.to_numpy()[:, None], frame.t.to_numpy()[:, None]
    z = frame.z.to_numpy()[:, None] == np.arange(5)

    def printed(x):
        (beta, gamma, s), true, p = x[:3], x[3:8], x[8:]
        second = (y * t - y * p) / (true * (1 - true)) - beta * s
        return np.hstack([z * (y - gamma - beta * true), z * second, z * (t - p)])

    x = np.r_[1, 1, 0.87, hs.FIVE["take_up"], frame.groupby("z").t.mean()]
    for _ in range(2):
        weight = np.linalg.inv(np.linalg.cholesky(np.cov(printed(x).T) / len(y)))
        oracle = least_squares(lambda x, weight=weight: weight @ printed(x).mean(axis=0), x)
        x = oracle.x
    error = np.sqrt(np.linalg.inv(oracle.jac.T @ oracle.jac)[0, 0])
    found = fit(hs.cells_of(frame), "exogenous")
    assert found.params.beta == pytest.approx(x[0], abs=0.05 * error)
    assert found.std_errors.beta == pytest.approx(error, rel=0.02)
    assert found.j_statistic == pytest.approx(2 * oracle.cost, abs=0.1)


@pytest.mark.parametrize(("case", "design"), [("endogenous", {}), ("exogenous", hs.FIVE)])
def test_the_outcome_need_not_be_standardised(case, design):
    frame = hs.draw(2, 5000, **design)
    plain, moved = (fit(hs.cells_of(frame.assign(y=y)), case) for y in (frame.y, 7 - 3 * frame.y))
    assert moved.params.beta == pytest.approx(-3 * plain.params.beta, rel=1e-7)
    assert moved.covariance[0, 0] == pytest.approx(9 * plain.covariance[0, 0], rel=1e-6)
    assert moved.j_statistic == pytest.approx(plain.j_statistic, abs=1e-6)


def test_failures_are_statuses_under_vmap():
    # Sums of rates that vary enough bend the parabola the wrong way, with or without roots.
    sums = [0.13, (0.13, 0.3, 0.13), (0.1, 0.9, 0.95)]
    cells = [hs.population(alpha_sum=value) for value in sums]
    found = jax.jit(jax.vmap(estimate))(hs.stacked(cells))
    assert list(found.status) == [Status.OK, Status.NO_SOLUTION, Status.OUT_OF_RANGE]
    assert np.isnan(found.params.beta[1])


@pytest.mark.parametrize("n_z", [3, 4])
def test_gradients_match_finite_differences_without_misclassification(n_z):
    design = {"take_up": (0.1, 0.5, 0.8, 0.3)[:n_z], "alpha0": (0,) * n_z, "alpha_sum": 0}
    frame = hs.draw(3, 500, **design)
    row = Row(*(jnp.asarray(frame[name]) for name in "ytz"))

    @jax.jit
    @jax.value_and_grad
    def beta(weights):
        return estimate(cell_moments(Rows(row, weights), n_z, degree=2), "exogenous").params.beta

    ones, step = np.ones(500), 1e-5 * np.random.default_rng(0).normal(size=500)
    change = float(beta(ones + step)[0] - beta(ones - step)[0]) / 2
    assert beta(ones)[1] @ step == pytest.approx(change, rel=1e-4)


def test_single_precision_stays_single():
    cells = jax.tree.map(np.float32, hs.population(**hs.STRONG))
    found = fit(cells, "exogenous")
    assert found.params.beta.dtype == found.covariance.dtype == np.float32
    assert found.params.beta == pytest.approx(1, abs=1e-4)


def test_unusable_cells_are_refused():
    with pytest.raises(ValueError, match="three values"):
        estimate(hs.population(take_up=(0.2, 0.8), alpha0=(0, 0)))
    with pytest.raises(ValueError, match="degree 4"):
        estimate(hs.population(), "homoskedastic")
    with pytest.raises(ValueError, match="case="):
        estimate(hs.population(), "exogeneous")
