"""Critical values of a weighted sum of two independent chi-squares."""

import math

import numpy as np


def _upper_tail(df: int, x: np.ndarray) -> np.ndarray:
    """P(χ²_df > x), by the recurrence in steps of two degrees of freedom.

    Importing SciPy or compiling JAX for it would take far longer than the interval that needs it.
    """
    half, odd = np.asarray(x, float) / 2, df % 2
    tail = np.vectorize(math.erfc, otypes=[float])(np.sqrt(half)) if odd else np.zeros_like(half)
    term = np.exp(-half) * (np.sqrt(half) / math.gamma(1.5) if odd else 1)
    for j in range(df // 2):
        tail = tail + term
        term = term * half / (j + 1 + odd / 2)
    return tail


def weighted_critical_values(
    first: int, second: int, weights: np.ndarray, significance: float
) -> np.ndarray:
    """For each weight λ in [0, 1], the c with P(χ²_first + λ·χ²_second > c) = `significance`.

    The sum is χ²_(first + second)·(1 − (1 − λ)·sin²φ), where sin²φ is an independent Beta.
    """
    nodes, masses = np.polynomial.legendre.leggauss(32 if second else 1)
    angle = (nodes + 1) * np.pi / 4
    masses = masses * np.sin(angle) ** (second - 1) * np.cos(angle) ** (first - 1)
    shrink = 1 - (1 - weights[:, None]) * np.sin(angle) ** 2 * bool(second)
    df = first + second
    # The log of the tail is smooth, so a table of it spares the bisection the slow erfc.
    roots = np.linspace(0, math.sqrt(df) + 12, 4000)
    log_tail = np.log(_upper_tail(df, roots**2))
    low, high = np.zeros_like(weights), np.full_like(weights, roots[-1])
    for _ in range(40):
        middle = (low + high) / 2
        tail = np.exp(np.interp(middle[:, None] / np.sqrt(shrink), roots, log_tail)) @ masses
        above = tail > significance * masses.sum()
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return high**2
