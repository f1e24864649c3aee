"""Samples with a known effect for the compliers, drawn in NumPy. Each gives (frame, truth)."""

import numpy as np
import pandas as pd


def frame(rng, y, true, rates, **columns):
    flipped = rng.random(len(y)) < np.where(true, rates[1], rates[0])
    return pd.DataFrame({"y": y, "t": (true ^ flipped).astype(int), **columns})


def graded(rng, take_up, rates=(0, 0), noise=None):
    """People take the treatment if u < take_up, and gain 3 − 4u from it."""
    u = rng.random(len(take_up))
    true = u < take_up
    noise = rng.normal(size=len(u)) if noise is None else noise
    return (3 - 4 * u) * true + u + noise, true


def graded_truth(take_up, index):
    """2SLS in the population, since E[y | take_up] is 3·take_up − 2·take_up² and a constant."""
    return np.cov(index, 3 * take_up - 2 * take_up**2)[0, 1] / np.cov(index, take_up)[0, 1]


def discrete(rng, take_up=(0.2, 0.7), rates=(0, 0), n=800):
    take_up, z = np.array(take_up), rng.integers(len(take_up), size=n)
    y, true = graded(rng, take_up[z])
    return frame(rng, y, true, rates, z=z), graded_truth(take_up, take_up)


def censored(rng, rates=(0.05, 0.2), n=800):
    """Weeks worked: many at 0 and at 52. Treatment stops 40% of the compliers from working."""
    z, u = rng.integers(2, size=n), rng.random(n)
    true = u < 0.2 + 0.5 * z
    weeks = rng.choice([0, 26, 52], n, p=[0.4, 0.2, 0.4]) * ~(true & (rng.random(n) < 0.4))
    return frame(rng, weeks, true, rates, z=z), -0.4 * 26


def zero(rng, rates=(0.1, 0.1), n=800):
    z, u = rng.integers(2, size=n), rng.random(n)
    return frame(rng, (rng.random(n) < u) * 1, u < 0.2 + 0.5 * z, rates, z=z), 0.0


def full_compliance(rng, noise="normal", beta=3.0, rates=(0.1, 0.2), n=800, values=2):
    """The truth is the bound nearer zero, and every cut of y ties with take-up."""
    z = rng.integers(values, size=n)
    true = z >= values / 2
    return frame(rng, beta * true + getattr(rng, noise)(size=n), true, rates, z=z), beta


def separated(rng, rates=(0.1, 0.2), n=800):
    """The outcome gives the true treatment away, so non-differential misreporting pins s."""
    z = rng.integers(2, size=n)
    true = rng.random(n) < 0.2 + 0.6 * z
    return frame(rng, 10 * true + rng.random(n), true, rates, z=z), 10.0


def skewed(rng, n=800):
    z = rng.integers(2, size=n)
    true = rng.random(n) < 0.1 + 0.6 * z
    y = rng.lognormal(size=n) * (1 + 2 * true)
    return frame(rng, y, true, (0, 0), z=z), 2 * np.exp(0.5)


def weighted(rng, n=800):
    """Rows with z = 1 and a high outcome are drawn four times as often."""
    data, truth = discrete(rng, n=3 * n)
    chance = np.where((data.z == 1) & (data.y > 1), 0.8, 0.2)
    return data.assign(w=1 / chance)[rng.random(len(data)) < chance], truth


def groups(rng, size=2, rates=(0, 0), full=False, n=800):
    """Each group has its own level of y, which moves with its chance of z = 1."""
    g, level = np.arange(n) // size, rng.random(n // size)
    z = (rng.random(n) < 0.2 + 0.6 * level[g]).astype(int)
    take_up = np.array([0.0, 1.0] if full else [0.2, 0.7])
    y, true = graded(rng, take_up[z])
    return frame(rng, y + 5 * level[g], true, rates, z=z, g=g), graded_truth(take_up, take_up)


def two_way(rng, n=1600):
    a, b = rng.integers(40, size=n), rng.integers(30, size=n)
    z = (rng.normal(size=40)[a] + rng.normal(size=30)[b] + rng.normal(size=n) > 0).astype(int)
    take_up = np.array([0.2, 0.7])
    shocks = 0.4 * (rng.normal(size=40)[a] + rng.normal(size=30)[b])
    y, true = graded(rng, take_up[z])
    return frame(rng, y + shocks, true, (0, 0), z=z, a=a, b=b), graded_truth(take_up, take_up)


def continuous(rng, rates=(0, 0), n=800):
    """Take-up reaches 0 and 1 in the tails, so with misreporting the truth is the inner bound."""
    z, grid = rng.uniform(-1, 2, n), np.linspace(-1, 2, 3001)
    y, true = graded(rng, z.clip(0, 1), noise=0.3 * rng.normal(size=n))
    return frame(rng, y, true, rates, z=z), graded_truth(grid.clip(0, 1), grid)


def two_instruments(rng, rates=(0, 0), n=800):
    """Each moves other people, whose effects differ."""
    z, z2 = rng.integers(2, size=(2, n))
    y, true = graded(rng, 0.3 * z + 0.7 * z2, noise=0.3 * rng.normal(size=n))
    take_up = np.array([0, 0.3, 0.7, 1])
    return frame(rng, y, true, rates, z=z, z2=z2), graded_truth(take_up, take_up)


def judges(rng, rates=(0.1, 0.2), n=1500):
    """Half of 30 judges treat everyone, and half nobody."""
    z = rng.integers(30, size=n)
    return frame(rng, 3.0 * (z % 2) + rng.normal(size=n), z % 2 == 1, rates, z=z), 3.0
