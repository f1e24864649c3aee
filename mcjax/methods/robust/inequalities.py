"""The moment inequalities on (α0, α1), as functions of a row and from running sums.

The order throughout is (z, T) for the first stage and (z, T, lower then upper) for the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array
from mcjax.engine.gms import t_ratios, tolerance
from mcjax.methods.robust.tails import Tail, linearise, raw_squares
from mcjax.summaries.cells import Row
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.sorted_cells import SortedCells


def first_stage(alpha0: Array, alpha1: Array, t: Array, reported: Array) -> Array:
    """DGJ17 eq. 17 within one value of z: T − α0 for t = 1, and 1 − T − α1 for t = 0."""
    return t * (reported - alpha0) + (1 - t) * (1 - reported - alpha1)


def treated_share(alpha0: Array, alpha1: Array, t: Array, reported: Array) -> Array:
    """(a/s)·(T − α0), whose mean within a value of z is P(T* = 1, T = t)."""
    return (t + (1 - 2 * t) * alpha1) / (1 - alpha0 - alpha1) * (reported - alpha0)


def tail_slope(alpha0: Array, alpha1: Array, t: Array, upper: Array, reported: Array) -> Array:
    """The factor on y − q in `inequality_moments`, once (y − q)₊ is written (q − y)₊ + y − q."""
    return (1 - 2 * upper) * treated_share(alpha0, alpha1, t, reported) + upper * (reported == t)


def layout(n_z: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns that give z, t and "is upper" for each non-differential inequality."""
    z, t, upper = np.indices((n_z, 2, 2)).reshape(3, -1, 1)
    return z, t.astype(dtype), upper.astype(dtype)


def inequality_moments(alpha0: Array, alpha1: Array, quantiles: Array, row: Row) -> Array:
    """DGJ17 eq. 17, then eqs. 19–20 with B^I·h added, times a/s. Each mean is ≥ 0 for any q.

    lower:  1(z=k)·[ (a/s)(y − q)(T − α0) + (q − y)₊·1(T=t)]
    upper:  1(z=k)·[−(a/s)(y − q)(T − α0) + (y − q)₊·1(T=t)]
    """
    z, t, upper = (column[:, 0] for column in layout(len(quantiles) // 4, quantiles.dtype))
    gap = row.y - quantiles
    mixture = tail_slope(alpha0, alpha1, t, upper, row.t) * gap + jnp.maximum(-gap, 0) * (
        row.t == t
    )
    rates = first_stage(alpha0, alpha1, t[::2], row.t)
    return jnp.concatenate([(row.z == z[::2]) * rates, (row.z == z) * mixture])


def first_stage_ratios(evidence: Evidence, alpha0: Array, alpha1: Array) -> Array:
    """t-ratios of shape (2·n_z, nulls)."""
    cells, dtype = evidence.cells, alpha0.dtype
    z, t, _ = (column[::2] for column in layout(cells.n_z, dtype))
    c0, c1 = (first_stage(alpha0, alpha1, t, reported) for reported in (0, 1))
    mass, covariance = cells.powers.reshape(-1), cells.powers_covariance
    i, j = 8 * z, 8 * z + 4
    variance = (
        c0 * c0 * covariance[i, i] + 2 * c0 * c1 * covariance[i, j] + c1 * c1 * covariance[j, j]
    )
    return t_ratios(c0 * mass[i] + c1 * mass[j], variance, tolerance(c0) / cells.n, jnp.inf)


class Mixtures(NamedTuple):
    """The non-differential inequalities at some nulls: tail + Σ_T slopes[T]·(y − q)·1(z, T)."""

    tail: Tail
    slopes: tuple[Array, Array]
    implied: Array  # P(z = k, T = t, T* = 1)
    active: Array


def mixtures(evidence: Evidence, alpha0: Array, alpha1: Array) -> Mixtures:
    """Cut each cell at the quantiles of DGJ17 eqs. 24–25."""
    table, mass = evidence.table, evidence.cells.powers[:, 0, :, 0]
    z, t, upper = layout(len(mass), alpha0.dtype)
    cell = 2 * z + t.astype(int)
    implied = sum(
        treated_share(alpha0, alpha1, t, reported) * mass[z, reported] for reported in (0, 1)
    )
    size, filled = mass.reshape(-1)[cell], table.starts[cell + 1] > table.starts[cell]
    rows = table.starts[-1].astype(alpha0.dtype)
    margin = jnp.minimum(2 / (jnp.sqrt(rows) * jnp.log(rows)), 0.5)
    share = jnp.clip(implied / jnp.where(filled, size, 1), margin, 1 - margin)
    q, end = table.quantile(cell, upper + (1 - 2 * upper) * share)
    tail = Tail(cell, q, jnp.where(filled, end, table.starts[cell]))
    slopes = tuple(tail_slope(alpha0, alpha1, t, upper, reported) for reported in (0, 1))
    # Without misreporting of the kind that mixes a cell, its inequalities say nothing.
    return Mixtures(tail, slopes, implied, filled & (jnp.where(t, alpha0, alpha1) > 0))


def _power_layout(n_z: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """z, T and the power of y along the first of three axes."""
    z, reported, power = np.indices((n_z, 2, 4)).reshape(3, -1, 1, 1)
    return z, reported.astype(dtype), power


def mixture_coefficients(found: Mixtures, n_z: int) -> Array:
    """(cell powers, inequalities, nulls): the part that is a polynomial in y."""
    q = found.tail.q
    z, reported, power = _power_layout(n_z, q.dtype)
    own = z == layout(n_z, q.dtype)[0]
    gap = (own & (power == 1)).astype(q.dtype) - (own & (power == 0)).astype(q.dtype) * q
    return gap * (found.slopes[0] * (1 - reported) + found.slopes[1] * reported)


def first_stage_coefficients(alpha0: Array, alpha1: Array, n_z: int) -> Array:
    """(cell powers, inequalities, nulls)."""
    own_z, t, _ = (column[::2] for column in layout(n_z, alpha0.dtype))
    z, reported, power = _power_layout(n_z, alpha0.dtype)
    return first_stage(alpha0, alpha1, t, reported) * ((own_z == z) & (power == 0))


def mixture_ratios(evidence: Evidence, found: Mixtures, printed: bool) -> Array:
    """t-ratios of shape (4·n_z, nulls). `printed` leaves B^I·h out of the mean, as DGJ17 do."""
    table, powers = evidence.table, evidence.cells.powers[:, 0]
    tail, q = found.tail, found.tail.q
    z, t, upper = layout(len(powers), q.dtype)
    mean = tail.mean(table) + sum(
        slope * (powers[z, reported, 1] - q * powers[z, reported, 0])
        for reported, slope in enumerate(found.slopes)
    )
    if evidence.linked is None:
        variance = _independent_variance(table, found, mean, z, t)
    else:
        gram, loadings, products = linearise(tail, table, evidence.cells, evidence.linked)
        loadings = jnp.concatenate([loadings, mixture_coefficients(found, len(powers))])
        variance = jnp.sum(loadings * (jnp.tensordot(gram, loadings, 1) + 2 * products), axis=0)
        variance += raw_squares(tail, table, evidence.linked)
    if printed:
        target = upper * powers[..., 0].reshape(-1)[tail.cell] + (1 - 2 * upper) * found.implied
        mean -= (q + evidence.origin) * (tail.mass(table, 0) - target)
    magnitude = (1 + q * q) * (1 + found.slopes[0] ** 2 + found.slopes[1] ** 2)
    ratios = t_ratios(mean, variance, tolerance(q) * magnitude / evidence.cells.n, jnp.inf)
    return jnp.where(found.active, ratios, jnp.inf)


def _independent_variance(
    table: SortedCells, found: Mixtures, mean: Array, z: np.ndarray, t: np.ndarray
) -> Array:
    """Σ share²·(moment − mean)², from three running sums."""
    tail, q = found.tail, found.tail.q
    totals = table.squared_by_cell(3)
    own_slope = jnp.where(t, found.slopes[1], found.slopes[0])
    first = q * tail.squared(table, 0) - tail.squared(table, 1)
    second = (1 - 2 * own_slope) * raw_squares(tail, table, None)
    for reported, slope in enumerate(found.slopes):
        s0, s1, s2 = totals[:, 2 * z + reported]
        first += slope * (s1 - q * s0)
        second += slope * slope * ((s0 * q - 2 * s1) * q + s2)
    return second - mean * (2 * first - mean * totals[0].sum())


def ratios(
    evidence: Evidence, alpha0: Array, alpha1: Array, nondifferential: bool, printed: bool = False
) -> Array:
    """The t-ratios of all the inequalities, with the nulls last. +∞ marks one that is dropped."""
    found = first_stage_ratios(evidence, alpha0, alpha1)
    if not nondifferential:
        return found
    cut = mixtures(evidence, alpha0, alpha1)
    return jnp.concatenate([found, mixture_ratios(evidence, cut, printed)])
