"""Data with a true treatment, checks of it and a second report, and textbook 2SLS to judge by."""

import numpy as np
import pandas as pd

IV, OLS = "y ~ x + [t ~ z]", "y ~ x + [t]"
RATES, SECOND_RATES = (0.05, 0.2), (0.1, 0.1)
COUNTS = [[950, 50], [200, 800]]
SOURCES = {
    "truth": {"truth": "checked"},
    "sampling": {"truth": "picked", "sampling": "chance"},
    "counts": {"counts": COUNTS},
    "second_report": {"second_report": "second"},
}


def reported(true, rates, rng):
    return true ^ (rng.random(len(true)) < np.where(true, rates[1], rates[0]))


def validated(seed, n=1200, *, rates=lambda data: RATES, share=0.2, push=1.5, endogeneity=0.0):
    """The effect is 2, plus noise that differs across people. `rates` may depend on the columns."""
    rng = np.random.default_rng(seed)
    x, dose, selection, noise, gain = rng.normal(size=(5, n))
    z, pair = rng.integers(2, size=n), np.arange(n) // 2
    true = (push * (z - 0.5) + 0.4 * dose + 0.4 * x + selection > 0).astype(int)
    y = (2 + 0.5 * gain) * true + x + endogeneity * selection + noise
    data = {"y": y, "true": true, "x": x, "z": z, "dose": dose, "pair": pair}
    t = reported(true, rates(data), rng)
    chance = share * (0.5 + t)
    data |= {
        "t": t,
        "checked": np.where(rng.random(n) < share, true, np.nan),
        "chance": chance,
        "picked": np.where(rng.random(n) < chance, true, np.nan),
        "second": np.where(rng.random(n) < 0.8, reported(true, SECOND_RATES, rng), np.nan),
        "arm": z + (z & (dose > 0)),
        "w": rng.uniform(0.5, 2, n),
        "state": pair % 40,
        "stratum": pair % 4,
        "year": rng.integers(25, size=n),
    }
    return pd.DataFrame(data)


def on_y(data):
    high = data["y"] > 1
    return np.where(high, 0.02, 0.1), np.where(high, 0.3, 0.05)


def two_stage(data, treatment, instruments, controls, weights=None):
    """The coefficient on `treatment`, and its robust standard error."""
    root = np.sqrt(np.ones(len(data)) if weights is None else data[weights].to_numpy())[:, None]
    x = np.column_stack([np.ones(len(data)), controls])
    right, first = (np.column_stack([c, x]) * root for c in (data[treatment], instruments))
    fitted, y = first @ np.linalg.lstsq(first, right)[0], data.y.to_numpy() * root[:, 0]
    solver = np.linalg.pinv(fitted)
    return solver[0] @ y, np.linalg.norm(solver[0] * (y - right @ (solver @ y)))


def ends(result):
    return [result.beta.lower, result.beta.upper]
