"""A new model on the engine: an interval for the variance of y given noisy measurements.

y = truth + noise, with the noise's variance somewhere in [0, 0.5]. The mean is estimated first.
"""

import jax
import jax.numpy as jnp

from mcjax.engine import Rows, correct_for_preliminary, gms_test, invert

data_key, draw_key = jax.random.split(jax.random.key(0))
truth, noise = jax.random.normal(data_key, (2, 2000))
data = Rows({"y": 3 + truth + 0.5 * noise})
normals = jax.random.normal(draw_key, (2, 2000))


def preliminary(mean, row):
    return jnp.array([row["y"] - mean])


def test(variance):
    def inequalities(mean, row):
        excess = (row["y"] - mean) ** 2 - variance
        return jnp.array([excess, 0.5 - excess])

    mean = data.mean(data.rows["y"])
    values = correct_for_preliminary(inequalities, preliminary, mean, data).values
    return gms_test(data.mean(values), data.covariance(values), 0, data.n, normals)


nulls = jnp.linspace(0, 2, 401)
accepted = nulls[jax.jit(lambda nulls: invert(test, nulls).pvalue)(nulls) >= 0.05]
print(f"95% interval for the true variance, 1: [{accepted.min():.3f}, {accepted.max():.3f}]")
