"""The rates and true take-up that explain the (z, V) cells: in closed form, or by distance.

Times p_zv·(1 − p_zv), Yanagi's equations 14 and 16 read

    p_zv = α0 + s·p*_zv        C_zv = s·τ*_z·p*_zv·(1 − p*_zv)        s = 1 − α0 − α1
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.methods.late.summary import Summary

RATES = ("equal", "varying")  # across the two values of z
MARGIN = 1e-3  # keeps s above zero in a search


class Structure(NamedTuple):
    """The rates have shape (1,) if they are equal across z, and (2,) if they vary."""

    alpha0: Array
    s: Array
    take_up: Array  # (2, n_v): p*_zv
    curvature: Array  # (2,): s·τ*_z

    @property
    def alpha1(self) -> Array:
        return 1 - self.alpha0 - self.s

    def cell_values(self) -> Array:
        """The p_zv and C_zv that it implies, flattened."""
        p = self.take_up
        reported = self.alpha0[:, None] + self.s[:, None] * p
        return jnp.concatenate([reported, self.curvature[:, None] * p * (1 - p)]).ravel()

    def first_stage(self, totals: Array) -> Array:
        """Δp*, equation 18."""
        take_up = (totals[:2] - self.alpha0) / self.s
        return take_up[1] - take_up[0]

    def packed(self) -> Array:
        """As a vector in which α0 + α1 < 1 is a box: its second part is α1 / (1 − α0)."""
        parts = [self.alpha0, self.alpha1 / (1 - self.alpha0), self.take_up.ravel(), self.curvature]
        return jnp.concatenate(parts)


def unpacked(vector: Array, n_v: int) -> Structure:
    rates, take_up, curvature = jnp.split(vector, [len(vector) - 2 * n_v - 2, len(vector) - 2])
    alpha0, relative = rates.reshape(2, -1)
    return Structure(alpha0, (1 - alpha0) * (1 - relative), take_up.reshape(2, n_v), curvature)


def admissible_box(n_v: int, rates: str) -> tuple[Array, Array]:
    """The bounds on a packed structure."""
    counts = [2 * rate_groups(rates), 2 * n_v, 2]
    return np.repeat([0, 0, -np.inf], counts), np.repeat([1 - MARGIN, 1, np.inf], counts)


def rate_groups(rates: str) -> int:
    if rates not in RATES:
        raise ValueError(f"rates={rates!r} is not one of {RATES}.")
    return 1 if rates == "equal" else 2


def overidentification(n_v: int, rates: str) -> int:
    """The number of moments beyond the parameters (section 4.2)."""
    return 2 * (n_v - 1 - rate_groups(rates))


def solve_rates(summary: Summary, rates: str) -> tuple[Array, Array]:
    """1 + α0 − α1 and the discriminant s², from equations 8 or 9.

    With A = 1 + α0 − α1, C_zv is proportional over v to A·p_zv − B0 − p_zv². Each pair of values
    of V gives an equation linear in A and B0. More than two are fitted by least squares.
    """
    xp = namespace(summary)
    p, c = summary.reported, summary.association
    first, second = np.triu_indices(summary.n_v, 1)
    terms = xp.stack([p, -xp.ones_like(p), p**2])
    crossed = c[:, first] * terms[..., second] - c[:, second] * terms[..., first]
    on_a, on_b, target = crossed.reshape(3, rate_groups(rates), -1)

    def minors(left: Array, right: Array) -> Array:
        return left[:, :, None] * right[:, None, :] - left[:, None, :] * right[:, :, None]

    # Cramer's rule; averaged over all pairs of equations it is the least-squares solution.
    determinants = minors(on_a, on_b)
    weights = determinants / (determinants**2).sum(axis=(1, 2), keepdims=True)
    a = (weights * minors(target, on_b)).sum(axis=(1, 2))
    b0 = (weights * minors(on_a, target)).sum(axis=(1, 2))
    return a, a**2 - 4 * b0


def closed_form(summary: Summary, rates: str) -> Structure:
    """NaN where the discriminant is negative."""
    a, discriminant = solve_rates(summary, rates)
    s = jnp.sqrt(discriminant)
    alpha0 = (a - s) / 2
    return _with_curvature(summary, alpha0, s, _take_up(summary, alpha0, s))


def _with_curvature(summary: Summary, alpha0: Array, s: Array, take_up: Array) -> Structure:
    spread = take_up * (1 - take_up)
    curvature = (summary.association * spread).sum(axis=1) / (spread**2).sum(axis=1)
    return Structure(alpha0, s, take_up, curvature)


def _take_up(summary: Summary, alpha0: Array, s: Array) -> Array:
    """Equation 15."""
    return (summary.reported - alpha0[:, None]) / s[:, None]


def _start(summary: Summary, rates: str, s: Array, extreme: Array) -> Structure:
    """An admissible structure near `s` that fits the p_zv, with α0 in the middle of its range.

    For each z where `extreme` holds, V all but decides the true treatment instead. In small
    samples the distance has further minima near those corners.
    """
    p = summary.reported
    by_group = p.reshape(rate_groups(rates), -1)
    least, most = by_group.min(axis=1), by_group.max(axis=1)
    s = jnp.clip(jnp.nan_to_num(s), jnp.maximum(most - least, 0.05), 1)
    alpha0 = (jnp.maximum(most - s, 0) + jnp.minimum(least, 1 - s)) / 2
    corner = p > p.mean(axis=1, keepdims=True)
    take_up = jnp.where(extreme[:, None], corner, _take_up(summary, alpha0, s))
    return _with_curvature(summary, alpha0, s, jnp.clip(take_up, 0.01, 0.99))


def starting_points(summary: Summary, rates: str, s: Array) -> Structure:
    """One start near each of `s`, then three near corners, along a leading axis."""
    corners = np.array([[True, True], [True, False], [False, True]])
    extreme = np.concatenate([np.zeros((len(s), 2), bool), corners])
    return jax.vmap(partial(_start, summary, rates))(jnp.pad(s, (0, 3)), extreme)


class Distance(NamedTuple):
    """The summary, whitened so that the cells come first and the totals are conditional on them."""

    summary: Summary
    whitener: Array  # of p_zv and C_zv
    loadings: Array  # of the totals on the whitened cells
    totals_root: Array  # the Cholesky factor of the totals' remaining covariance

    def gaps(self, structure: Structure) -> Array:
        """The sampling errors of the cells if `structure` is true: independent, standard normal."""
        observed = jnp.concatenate([self.summary.reported, self.summary.association]).ravel()
        return self.whitener @ (observed - structure.cell_values())

    def gaps_covariance(self, sampling: "Distance") -> Array:
        """Of `gaps`, where the cells' sampling covariance is the one that `sampling` whitens."""
        root = self.whitener @ jnp.linalg.inv(sampling.whitener)
        return root @ root.T

    def totals(self, gaps: Array) -> Array:
        """The totals without the part of their error that `gaps` predict."""
        return self.summary.totals - self.loadings @ gaps


def distance_from(summary: Summary) -> Distance:
    """A mean of m units that do not vary gets a standard error of 1/m, not zero."""
    xp, count = namespace(summary), 4 * summary.n_v
    eps = xp.finfo(summary.covariance.dtype).eps
    cell, arm, unit = summary.units.ravel(), summary.units.sum(axis=1), summary.y_unit
    units = xp.concatenate([cell, cell, arm, arm])
    in_y = np.repeat([False, True, False, True, False], [count // 2, count // 2, 2, 1, 1])
    typical = xp.where(in_y, unit**2, 1) / units
    variances = xp.diagonal(summary.covariance)
    ridge = xp.where(variances < eps**0.5 * typical, typical / units, eps**0.625 * variances)
    root = xp.linalg.cholesky(summary.covariance + xp.diag(ridge))
    whitener = xp.linalg.inv(root[:count, :count])
    return Distance(summary, whitener, root[count:, :count], root[count:, count:])
