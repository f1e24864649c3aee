"""Yanagi's designs, drawn in NumPy, and populations whose moments are exact."""

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

from mcjax.engine.observations import Rows
from mcjax.summaries.cells import Row, cell_moments


def draw(seed, n=1000, design=1, n_v=2, alpha0=0.25, alpha1=0.25):
    """Section 5, where the LATE is 1. A rate may hold one value for each z."""
    rng = np.random.default_rng(seed)
    z, v = rng.integers(2, size=n), rng.integers(n_v, size=n)
    u1, u2 = rng.multivariate_normal([0, 0], [[1, 0.05], [0.05, 0.5]], size=n).T
    if design <= 4:
        true = -1 + z + v - (n_v - 2) / 2 - u1 > 0
    else:
        true = -0.5 + z - u1 > 0
        v = (true ^ (rng.random(n) < 0.3)).astype(int)
    y = 1 + true + u2 if design % 2 else u2 * (2 * u2 - 1) * true + u2
    rate = np.where(true, np.broadcast_to(alpha1, 2)[z], np.broadcast_to(alpha0, 2)[z])
    t = true ^ (rng.random(n) < rate)
    return pd.DataFrame({"y": y + 0.3 * v * (design <= 2), "t": t.astype(int), "z": z, "v": v})


def population(take_up, alpha0=0.1, alpha1=0.2, beta=1.5, tau=(1.0, 2.0)):
    """Weighted rows. V is independent of z and shifts y; selection makes τ*_z differ from β."""
    take_up, rows = np.asarray(take_up), []
    for z, v, true, t, sign in np.ndindex(*take_up.shape, 2, 2, 2):
        p, flip = take_up[z, v], np.broadcast_to(alpha1 if true else alpha0, 2)[z]
        mass = (2 + z) * (p if true else 1 - p) * (flip if t != true else 1 - flip)
        rows.append((beta * p + tau[z] * (true - p) + 0.4 * v + sign, t, z, v, mass))
    return pd.DataFrame(rows, columns=["y", "t", "z", "v", "w"])


def cells_of(frame, n=None):
    """With `n`, the covariance is that of n independent draws from the weighted rows."""
    row = Row(*(frame[name].to_numpy() for name in "ytzv"))
    weights = frame.w.to_numpy() if "w" in frame else None
    cells = cell_moments(Rows(row, weights), 2, frame.v.max() + 1, degree=1)
    if n is None:
        return cells._replace(n=np.float64(cells.n))
    member = np.eye(cells.powers.size // 2)[2 * (row.z * cells.n_v + row.v) + row.t]
    terms = np.stack([member, member * row.y[:, None]], axis=-1).reshape(len(frame), -1)
    covariance = np.cov(terms.T, aweights=weights, ddof=0) / n
    return cells._replace(powers_covariance=covariance, n=np.float64(n))


def stacked(frames):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(cells_of, frames))


def survey(seed, feature, n=6000, rate=0.12):
    """A LATE of 1 that is missed, or given too short an interval, if `feature` is ignored."""
    rng = np.random.default_rng(seed)
    group = np.arange(n) // 20
    x, selection, noise = rng.normal(size=(3, n))
    z, v = rng.integers(2, size=(2, n))
    if feature == "clusters":
        z, noise = z[group], noise + 0.7 * rng.normal(size=n)[group]
    x = (x + z) * (feature == "controls")
    # Linear in z and x, as the removal of controls by 2SLS presumes.
    take_up = np.clip(0.15 + 0.3 * z + 0.35 * v + 0.03 * x, 0, 1)
    true = ndtr(selection) < take_up
    y = true + 0.3 * v + 0.4 * x + 0.1 * selection + 0.6 * noise
    t = (true ^ (rng.random(n) < rate)).astype(int)
    kept = np.where((noise > 0) & (z == 1) & (feature == "weights"), 0.4, 1)
    frame = pd.DataFrame({"y": y, "t": t, "z": z, "v": v, "x": x, "g": group, "w": 1 / kept})
    return frame[rng.random(n) < kept]
