"""The engine raises on input that it cannot use; if that is traced, it gives NaN and a status."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mcjax.models.cells import Row, cell_moments
from support import FORMULA, draw

import mcjax
from mcjax import DataError
from mcjax.engine import (
    Rows,
    Status,
    Uncentred,
    bootstrap,
    correct_for_preliminary,
    evaluate,
    fit_gmm,
    least_squares,
    sandwich,
)

Y, T, Z = draw(0, 200).to_numpy().T
CODES, ONES, ZERO = np.arange(200) // 10, np.ones(200), np.zeros(1)
ROW = Row(Y, T, Z.astype(int))
CLUSTERED = {"cluster": CODES, "n_clusters": 20}


def mean(value, y):
    return y - value


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"cluster": CODES + 1000, "n_clusters": 20}, "cluster must hold only the codes 0 to 19"),
        ({"cluster": CODES - 1, "n_clusters": 20}, "codes 0 to 19"),
        ({"cluster": CODES / 2, "n_clusters": 20}, "codes 0 to 19"),
        ({"cluster": CODES, "n_clusters": 19}, "n_clusters is 19"),
        ({"cluster": CODES}, "need n_clusters"),
        ({"cluster": 0 * CODES, "n_clusters": 20}, "One cluster"),
        ({"cluster": CODES[1:], "n_clusters": 20}, "cluster needs one entry for each row"),
        ({**CLUSTERED, "second_cluster": CODES, "n_second_clusters": 5}, "n_second_clusters is 5"),
        ({"strata": CODES, "n_strata": 5}, "n_strata is 5"),
        ({**CLUSTERED, "strata": np.arange(200) % 2, "n_strata": 2}, "more than one stratum"),
        ({"weights": ONES[:, None]}, "weights needs one entry for each row"),
        *(({"weights": w}, "weights must be") for w in (Y, 0 * ONES, np.nan * ONES, np.inf * ONES)),
    ],
)
def test_rows_that_cannot_be_used_raise_even_as_constants_under_jit(design, cause):
    rows = Rows(Y, **design)
    for call in (
        lambda: fit_gmm(mean, ZERO, rows),
        lambda: sandwich(mean, ZERO, Uncentred(rows)),
        lambda: evaluate(mean, ZERO, rows),
        lambda: correct_for_preliminary(mean, mean, ZERO, rows),
        lambda: cell_moments(Rows(ROW, **design), 2),
    ):
        with pytest.raises(DataError, match=cause):
            jax.jit(call)()


def test_wrong_shapes_name_their_cause():
    rows = Rows(Y)
    for call, cause in [
        (lambda: evaluate(mean, ZERO, Rows((Y, Y[1:]))), "one entry for each row"),
        (lambda: fit_gmm(mean, 0.0, rows), "must return a vector"),
        (lambda: fit_gmm(mean, ZERO, rows, first_whitener=np.eye(2)), "a column for each moment"),
        (lambda: sandwich(lambda p, y: y - p[:1], np.zeros(2), rows), "cannot identify"),
        (lambda: least_squares(jnp.sin, ZERO, 1.0, 0.0), "lower must not exceed"),
        (lambda: Rows(Y, None, CODES, 5).covariance(Y[:, None]), "n_clusters is 5"),
        (lambda: cell_moments(Rows(ROW._replace(z=ROW.z + 1)), 2), "n_z is 2"),
        (lambda: cell_moments(Rows(ROW._replace(v=ROW.z)), 2), "n_v is 1"),
        (lambda: cell_moments(Rows(ROW._replace(t=T + 1)), 2), "t must hold"),
    ]:
        with pytest.raises(DataError, match=cause):
            jax.jit(call)()


def test_traced_input_fails_only_its_own_draw_and_is_traced_once():
    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def run(cluster, weights, z):
        rows = Rows(Y, weights, cluster, 20)
        cells = cell_moments(Rows(ROW._replace(z=z), weights, cluster, 20), 2, degree=1)
        means = bootstrap(lambda drawn: drawn.mean(Y), rows, jax.random.key(0), 2)
        on_cells = sandwich(lambda value, row: row.y - value, ZERO, cells)
        return fit_gmm(mean, ZERO, rows, weighting="one_step"), on_cells, means

    draws = [(CODES, ONES, Z), (CODES + 1, ONES, Z), (CODES, 1 + Y, Z), (CODES, ONES, Z + 1)]
    for _ in range(2):
        on_rows, on_cells, means = jax.device_get(run(*map(np.stack, zip(*draws, strict=True))))
    variance = (np.bincount(CODES, Y - Y.mean()) ** 2).sum() / 200**2
    for fit, usable in ((on_rows, [True, False, False, True]), (on_cells, [True] + 3 * [False])):
        np.testing.assert_array_equal(fit.status, np.where(usable, 0, Status.INVALID_INPUT))
        np.testing.assert_array_equal(np.isfinite(fit.params[:, 0]), usable)
        np.testing.assert_allclose(
            fit.covariance[:, 0, 0], np.where(usable, variance, np.nan), 1e-4
        )
    np.testing.assert_array_equal(np.isfinite(means[:, 0]), [True, False, False, True])


def test_moments_beyond_the_degree_of_the_cells_are_refused():
    def powers(value, row):
        return row.y**4 * row.t - value

    cubic, quartic = (cell_moments(Rows(ROW), 2, degree=degree) for degree in (3, 4))
    found = quartic.mean(evaluate(powers, ZERO, quartic))
    assert found[0] == pytest.approx(np.mean(Y**4 * T), rel=1e-4)
    for moments in (powers, lambda value, row: (row.y > 2) - value):
        with pytest.raises(DataError, match="degree 3"):
            evaluate(moments, ZERO, cubic)
    with pytest.raises(DataError, match="degree 3"):
        sandwich(powers, ZERO, cubic)
    fit = jax.jit(lambda cells: sandwich(powers, ZERO, cells))(cubic)
    assert fit.status == Status.INVALID_INPUT and np.isnan(fit.covariance).all()


def test_an_uncentred_covariance_follows_the_design():
    rows = Rows(Y, None, CODES, 20, second_cluster=np.arange(200) % 7, n_second_clusters=7)
    values = (Y - Y.mean())[:, None]
    np.testing.assert_allclose(Uncentred(rows).covariance(values), rows.covariance(values))


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
@pytest.mark.parametrize(
    "call",
    [
        lambda y: mcjax.effect(FORMULA, {"y": y, "t": T, "z": Z}),
        lambda y: mcjax.higher_moments(FORMULA, {"y": y, "t": T, "z": Z}),
        lambda y: mcjax.naive(FORMULA, draw(0, 200), weights=y),
        lambda y: mcjax.naive(FORMULA, draw(0, 200), level=y.sum()),
        lambda y: mcjax.effect(FORMULA, draw(0, 200), alpha0=y.sum()),
        lambda y: mcjax.gmm(mean, [0.0], y),
    ],
)
def test_a_formula_function_under_a_transform_points_to_pure(transform, call):
    with pytest.raises(DataError, match=r"mcjax\.pure"):
        transform(call)(Y[None] if transform is jax.vmap else Y)
