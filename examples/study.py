"""A Monte Carlo study with a design and an estimator of your own.

How well do third moments identify the effect when the errors have heavy tails?
"""

import jax
import jax.numpy as jnp

from mcjax.simulation import Outcome, Row, Study, run


def heavy_tails(key, n, df, beta=1.0):
    """Student errors; 10% false positives and 20% false negatives."""
    keys = jax.random.split(key, 4)
    z = jax.random.bernoulli(keys[0], 0.5, (n,))
    true = jax.random.bernoulli(keys[1], jnp.where(z, 0.85, 0.15))
    reported = jax.random.bernoulli(keys[2], jnp.where(true, 0.8, 0.1))
    y = beta * true + jax.random.t(keys[3], df, (n,))
    return Row(y, reported, z), {"beta": beta}


def known_rates(row, s):
    """IV times s = 1 − α0 − α1, for a researcher who knows s."""
    z = row.z - row.z.mean(dtype=float)
    first_stage = jnp.mean(z * row.t)
    iv = jnp.mean(z * row.y) / first_stage
    residual = row.y - iv * row.t
    error = jnp.std(z * (residual - residual.mean())) / jnp.abs(first_stage) / len(z) ** 0.5
    return {"beta": Outcome(estimate=s * iv, std_error=s * error)}


if __name__ == "__main__":  # with workers=, each worker process imports this file
    study = Study(
        heavy_tails,
        {"higher_moments": "higher_moments", "known_rates": {"method": known_rates, "s": 0.7}},
        grid={"n": 2000, "df": [3, 10, 30]},
        reps=500,
    )
    print(run(study))
