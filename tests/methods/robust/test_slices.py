"""The conditional interval's parts, against closed forms and the rows."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import FORMULA, draw

from mcjax.data.load import load
from mcjax.engine.gms import wald_terms
from mcjax.fitting.prepare import Prepared
from mcjax.methods.point import higher_moments
from mcjax.methods.robust.equalities import EQUATIONS, affine, given_rates_and_theta1
from mcjax.methods.robust.slices import Angles, Slices, runs
from mcjax.summaries.cells import Row

INF = np.inf


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("centres", "beta", "theta1"),
    [
        ([[0, 0.5]], [[-1, 1]], [[-1, 1.5]]),
        ([[-3, -2.5], [2, 2.5]], [[-4, -0.75], [0.75, 3]], [[-4, -1.5], [1, 3.5]]),
        ([[-5, -4], [2, 5]], [[-INF, -1.5], [1, 3], [2, INF]], [[-INF, -3], [1, 3], [4, INF]]),
        ([[9, 9]], [], []),
    ],
)
def test_pieces_are_the_ranges_that_the_nulls_accept(xp, centres, beta, theta1, x64):
    """Two nulls, with s = 1 and ½, accept each θ1 within 1 of one of their centres."""
    angles, angle = Angles(0.0, 10.0), xp.arctan(xp.linspace(-0.5, 0.5, 200))
    distance = abs(angles.theta1(angle)[:, None, None] - xp.asarray(centres)).min(axis=1)
    found = Slices(angles, angle, xp.ones(200)).accepted(distance**2, xp.asarray([1, 0.5]))
    assert found.nulls.tolist() == [bool(beta)] * 2
    for pieces, expected in zip(runs(found.reach, found.closest <= 0), (beta, theta1), strict=True):
        filled = pieces[pieces[:, 0] <= pieces[:, 1]]
        np.testing.assert_allclose(filled, np.reshape(expected, (-1, 2)), atol=1e-4)


@pytest.mark.parametrize("take_up", [(0.15, 0.85), (0.2, 0.5, 0.8)])
def test_equalities_given_the_first_complete_the_wald_statistic_of_the_rows(take_up):
    prepared = Prepared(load(FORMULA, draw(4, take_up=take_up)))
    cells, (y, t, z, _), given = prepared.cells(), prepared.rows.rows, len(take_up) - 1
    theta1, shape = np.array([-2, 0.9, 30]), higher_moments.shape(np.array([0.1]), np.array([0.2]))

    def corrected(anchors):
        return given_rates_and_theta1(
            EQUATIONS["higher"], anchors, theta1.repeat(3), cells, cells.n_z
        )

    found = sum(wald_terms(*affine(corrected, cells, 3, None, given).at(shape)))[:, 0]
    dummies = z[:, None] == np.arange(1, cells.n_z)
    for value, statistic in zip(theta1, found, strict=True):
        residuals = higher_moments.residuals(value, shape, np.zeros(3), Row(y, t, z))
        moments = np.hstack(
            [(r - r.mean())[:, None] * (dummies - dummies.mean(0)) for r in residuals]
        )
        whitened = np.linalg.solve(np.linalg.cholesky(np.cov(moments.T, ddof=0)), moments.mean(0))
        assert statistic == pytest.approx(len(y) * (whitened[given:] ** 2).sum(), rel=1e-6)
