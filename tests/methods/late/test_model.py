"""The pure functions of Yanagi's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from late_support import cells_of, draw, population, stacked

import mcjax
from mcjax.engine.fit import sandwich
from mcjax.engine.observations import Rows, mean_moments
from mcjax.engine.status import Status
from mcjax.methods.late import model as late
from mcjax.summaries.cells import Row, cell_moments

pytestmark = pytest.mark.usefixtures("x64")


def card_cells():
    columns = {"lwage": "y", "college": "t", "nearc4": "z", "nearc2": "v"}
    return cells_of(mcjax.datasets.load("card")[list(columns)].rename(columns=columns))


def test_table_6s_errors_reproduce_at_its_printed_estimates():
    take_up, tau = np.array([[0.191, 0.021], [0.387, 0.642]]), np.array([0.599, 0.588])
    printed = late.Params(0.421, 0.296, 0.402, 0.393, 0.682, take_up, tau)
    fit = jax.jit(sandwich, static_argnums=0)(late.moments, printed, card_cells())
    errors = [0.124, 0.033, 0.069, 0.110, 0.008, 0.104, 0.074, 0.092, 0.131, 0.370, 0.205]
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(errors, abs=0.01)


@pytest.mark.parametrize(("n_v", "alpha0"), [(2, 0.0), (3, 0.1)])
def test_the_gradient_in_the_weights_is_the_influence_function(n_v, alpha0):
    frame = population(np.array([[0.2, 0.5, 0.7], [0.4, 0.9, 0.6]])[:, :n_v], alpha0=alpha0)
    row = Row(*(frame[name].to_numpy() for name in "ytzv"))

    def beta(weights):
        fit = late.estimate(cell_moments(Rows(row, weights), 2, n_v, degree=1))
        return fit.params.beta, fit

    weights = frame.w.to_numpy() / frame.w.sum()
    (value, fit), gradient = jax.device_get(
        jax.jit(jax.value_and_grad(beta, has_aux=True))(weights)
    )
    assert value == pytest.approx(1.5)
    assert fit.status == Status.OK
    # The influence function is given at y = ±½ in each cell, and is linear in y.
    low, high = np.reshape(fit.influence[:, 0], (2, n_v, 2, 2))[row.z, row.v, row.t].T
    assert gradient == pytest.approx(low + (row.y + 0.5) * (high - low), abs=1e-6)


def test_the_published_estimator_matches_table_1_and_stays_in_its_box():
    frames = [draw(seed, 1000) for seed in range(150)]
    cells = jax.tree.map(lambda a, b: np.concatenate([a, [b]]), stacked(frames), card_cells())

    def both(cells):
        fit = late.estimate_as_published(cells, 6.0)
        return fit, late.estimate(cells), jnp.abs(mean_moments(late.moments, fit.params, cells))

    boxed, exact, misfit = jax.device_get(jax.jit(lambda c: jax.lax.map(both, c))(cells))
    inside = boxed.status == Status.OK
    assert inside.mean() == pytest.approx(0.9, abs=0.07)
    assert misfit[inside].max() < 1e-8
    assert boxed.params.beta[inside] == pytest.approx(exact.params.beta[inside])
    assert boxed.params.beta[:-1].mean() - 1 == pytest.approx(0.090, abs=0.07)
    assert boxed.params.beta[:-1].std() == pytest.approx(0.333, abs=0.07)
    assert boxed.params.alpha0.min() >= 0.001 and boxed.params.alpha1.max() <= 0.499
    # On Card's data there is no root, and the search ends on the edge of the box.
    assert exact.status[-1] == Status.NO_SOLUTION and np.isnan(exact.params.beta[-1])
    assert boxed.status[-1] >= Status.BOUNDARY


def test_estimates_map_over_samples_in_single_precision():
    cells = stacked(draw(seed, 20_000) for seed in range(4))
    fit = jax.jit(jax.vmap(late.estimate))(jax.tree.map(np.float32, cells))
    assert fit.params.beta.dtype == fit.covariance.dtype == np.float32
    assert np.abs(fit.params.beta - 1).max() < 3 * np.sqrt(fit.covariance[:, 0, 0]).min()
