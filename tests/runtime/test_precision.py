"""Float32 and then scoped float64, on the same NumPy columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import draw

from mcjax import pure
from mcjax.engine import Rows, fit_gmm

DATA = draw(0, 200)
Y, T, Z = (DATA[name].to_numpy(float) for name in "ytz")
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 200)


def engine(y):
    def moments(p, row):
        return (row["y"] - p[0] - p[1] * row["t"]) * jnp.array([1, row["z"]])

    rows = Rows({"y": y, "t": T, "z": Z}, WEIGHTS)
    return fit_gmm(moments, jnp.zeros(2), rows, weighting="one_step").params[1]


def naive(y):
    return pure.naive(y, T, Z, weights=WEIGHTS).params.iv


@pytest.mark.parametrize("iv", [engine, naive])
def test_float64_is_exact_after_float32(iv):
    z = WEIGHTS * (Z - np.average(Z, weights=WEIGHTS))
    single = jax.make_jaxpr(iv)(Y)  # JAX remembers its constants for as long as this lives
    with jax.enable_x64(True):
        double = jax.jit(lambda y: iv(y))(Y)
    assert single.out_avals[0].dtype == np.float32
    assert float(double) == pytest.approx(z @ Y / (z @ T), rel=1e-12)
