"""The designs of Haider and Stephens (2022, section 5), in NumPy: samples and exact moments."""

import jax
import numpy as np
import pandas as pd

from mcjax.engine.observations import Rows
from mcjax.summaries.cells import Row, cell_moments, independent_cell_moments

TAKE_UP = (0.35, 0.5, 0.65)
ALPHA0 = (0.055, 0.07, 0.085)
SHARES = (0.382, 0.236, 0.382)
FIVE = {"take_up": (0.1, 0.3, 0.5, 0.6, 0.85), "alpha0": (0.02, 0.04, 0.09, 0.1, 0.11)}
STRONG = {"take_up": (0.1, 0.5, 0.85), "alpha0": (0.02, 0.07, 0.11)}


def _shares(take_up):
    return np.array(SHARES if len(take_up) == 3 else [1 / len(take_up)] * len(take_up))


def draw(seed, n, beta=1.0, take_up=TAKE_UP, alpha0=ALPHA0, alpha_sum=0.13, rho=0.0, sd=0.25):
    """With `rho`, the error follows equation 61. `alpha_sum` may vary with z."""
    rng = np.random.default_rng(seed)
    z = rng.choice(len(take_up), size=n, p=_shares(take_up))
    rank = rng.random(n)
    true = rank < np.array(take_up)[z]
    error = np.sqrt(1 - rho**2) * rng.normal(size=n) - rho * (rank - 0.5) * np.sqrt(12)
    rate = np.where(true, (np.subtract(alpha_sum, alpha0))[z], np.array(alpha0)[z])
    t = true ^ (rng.random(n) < rate)
    return pd.DataFrame({"y": 1 + beta * true + sd * error, "t": t * 1, "z": z, "true": true * 1})


def population(
    n=1000, beta=1.0, take_up=TAKE_UP, alpha0=ALPHA0, alpha_sum=0.13, rho=0.0, sd=0.25, degree=2
):
    """The cell moments of `draw`'s population, by Gaussian quadrature."""
    ranks, rank_weights = np.polynomial.legendre.leggauss(degree + 1)
    normals, normal_weights = np.polynomial.hermite_e.hermegauss(degree + 1)
    weights = np.outer(rank_weights / 2, normal_weights / normal_weights.sum())
    alpha1 = np.subtract(alpha_sum, alpha0)
    powers = np.zeros((len(take_up), 1, 2, 2 * degree + 1))
    for z, (share, p) in enumerate(zip(_shares(take_up), take_up, strict=True)):
        for true, low, high, reported in ((1, 0, p, 1 - alpha1[z]), (0, p, 1, alpha0[z])):
            rank = low + (high - low) * (ranks[:, None] + 1) / 2
            error = np.sqrt(1 - rho**2) * normals - rho * (rank - 0.5) * np.sqrt(12)
            y = 1 + beta * true + sd * error
            raw = [(weights * y**j).sum() for j in range(2 * degree + 1)]
            powers[z, 0] += share * (high - low) * np.outer([1 - reported, reported], raw)
    squared = powers.reshape(-1, 2 * degree + 1) / n
    return independent_cell_moments(powers[..., : degree + 1], squared, np.float64(n))


def cells_of(frame):
    row = Row(*(frame[name].to_numpy() for name in "ytz"))
    cells = cell_moments(Rows(row), frame.z.max() + 1, degree=2)
    return cells._replace(n=np.float64(cells.n))


def stacked(cells):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *cells)
