import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from mcjax.engine.levenberg_marquardt import least_squares


def rosenbrock(centre, ceiling=9.0, **options):
    def residuals(x):
        return jnp.stack([10 * (x[1] - x[0] ** 2), centre - x[0]])

    upper = jnp.stack([jnp.inf, ceiling]).astype(centre.dtype)
    return least_squares(residuals, jnp.array([-1.2, 1], centre.dtype), upper=upper, **options)


@jax.jit
def boxed_linear(matrix, target):
    return least_squares(lambda x: matrix @ x - target, jnp.zeros(4), -0.3, 0.4)


@given(st.integers(0, 10**6))
def test_a_box_constrained_linear_problem_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(7, 4)) + rng.normal(size=(7, 1)), rng.normal(size=7)
    expected = lsq_linear(matrix, target, (-0.3, 0.4), method="bvls", tol=1e-14)
    with jax.enable_x64(True):
        found = jax.device_get(boxed_linear(matrix, target))
    assert found.converged
    np.testing.assert_allclose(found.x, expected.x, atol=1e-7)
    np.testing.assert_allclose(found.cost, 2 * expected.cost)
    np.testing.assert_array_equal(found.at_bound, expected.active_mask != 0)


def test_derivatives_match_differences_inside_the_box_and_on_its_edge(x64):
    def answer(inputs):
        found = rosenbrock(*inputs)
        return jnp.append(found.x, found.cost)

    inputs = np.array([[2.0, 9.0], [6.0, 9.0]])
    derivatives = jax.jit(jax.vmap(jax.jacrev(answer)))(inputs)
    answers = jax.jit(jax.vmap(answer))
    np.testing.assert_allclose(answers(inputs)[0], [2, 4, 0], atol=1e-10)
    assert answers(inputs)[1, 1] == 9
    for column, step in enumerate(1e-4 * np.eye(2)):
        differences = (answers(inputs + step) - answers(inputs - step)) / 2e-4
        np.testing.assert_allclose(derivatives[..., column], differences, atol=1e-5)


def test_float32_stays_float32(x64):
    found = jax.jit(rosenbrock)(np.float32(1))
    assert found.x.dtype == np.float32
    assert found.converged
    np.testing.assert_allclose(found.x, [1, 1], atol=1e-4)


def test_running_out_of_steps_is_not_convergence(x64):
    assert not jax.jit(lambda centre: rosenbrock(centre, max_steps=3))(1.0).converged


def test_a_tolerance_ends_the_search_early_but_close(x64):
    solve = jax.jit(lambda tolerance: rosenbrock(np.float64(6), tolerance=tolerance))
    exact, rough = solve(0.0), solve(1e-2)
    assert rough.converged
    assert 1e-12 < rough.cost - exact.cost < 0.1


def test_the_best_start_wins_and_an_undefined_one_is_passed_over(x64):
    def residuals(x):  # a local minimum near 1, the root at 3, and NaN below zero
        return jnp.stack([(x[0] - 1) * (x[0] - 3), 0.1 * jnp.log(x[0] / 3)])

    solve = jax.jit(lambda starts: least_squares(residuals, starts))
    assert solve(np.array([[-1.0], [0.9], [4.0]])).x[0] == pytest.approx(3)
    assert solve(np.array([[-1.0], [0.9], [1.1]])).x[0] == pytest.approx(1, abs=0.01)
    assert not solve(-np.ones((3, 1))).converged


def test_a_condition_number_of_1e9_is_no_obstacle(x64):
    matrix, truth = np.array([[1e9, 1e9], [1.0, 2.0], [1.0, -1.0]]), np.array([2.0, -1.0])
    found = least_squares(lambda x: matrix @ (x - truth), jnp.zeros(2))
    np.testing.assert_allclose(found.x, truth, rtol=1e-6)
