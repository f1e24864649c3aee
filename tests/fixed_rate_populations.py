"""Exact cell moments of populations with a misreported treatment, by quadrature in NumPy."""

from functools import cache

import numpy as np
from scipy.stats import norm

from mcjax.summaries.cells import independent_cell_moments


@cache
def _rule(lower, upper, count=60):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    points = lower + (upper - lower) * (nodes + 1) / 2
    masses = weights * norm.pdf(points)
    return points, masses / masses.sum()


def normal(sd):
    points, masses = _rule(-10, 10)
    return sd * points, masses


def half_normal(sd):
    """|N(0, sd²)| less its mean."""
    points, masses = _rule(0, 10)
    return sd * (points - points @ masses), masses


@cache
def selected(take_up, treated, rho):
    """A standard normal error with correlation rho to the index that selects into treatment."""
    cut = -norm.ppf(take_up)
    index, masses = _rule(cut, 10) if treated else _rule(-10, cut)
    noise, noise_masses = normal(np.sqrt(1 - rho**2))
    return (rho * index[:, None] + noise).ravel(), np.outer(masses, noise_masses).ravel()


def population(beta, alpha0, alpha1, take_up, error, shares=None, direct=0.0, n=1000):
    """`error(take_up, treated)` gives points and masses; `direct` is z's own effect on y."""
    n_z = len(take_up)
    shares = np.full(n_z, 1 / n_z) if shares is None else shares
    alpha0, alpha1, direct = (np.broadcast_to(x, n_z) for x in (alpha0, alpha1, direct))
    powers = np.zeros((n_z, 1, 2, 7))
    for z, p in enumerate(take_up):
        for treated, mass, reports in ((0, 1 - p, alpha0[z]), (1, p, 1 - alpha1[z])):
            points, masses = error(p, treated)
            y = direct[z] + beta * (treated - 0.4) + points
            raw = masses @ np.vander(y, 7, increasing=True)
            powers[z, 0] += shares[z] * mass * np.outer([1 - reports, reports], raw)
    return independent_cell_moments(powers[..., :4], powers.reshape(-1, 7) / n, float(n))


def table_a4(column):
    """Haider and Stephens (2022), Table A4."""
    errors = {
        3: (normal(0.25), normal(0.625)),
        4: (half_normal(0.625), half_normal(0.625)),
        5: (half_normal(0.25), half_normal(0.625)),
    }.get(column, (normal(0.25), normal(0.25)))
    alpha0 = np.array([0.07] * 3 if column == 1 else [0.055, 0.07, 0.085])
    shares = np.diff(norm.cdf([-np.inf, -0.3, 0.3, np.inf]))
    return population(
        1.0, alpha0, 0.13 - alpha0, (0.35, 0.5, 0.65), lambda _, t: errors[t], shares, n=100_000
    )
