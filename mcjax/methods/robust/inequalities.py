"""The moment inequalities on (α0, α1), as functions of a row and from running sums.

The order throughout is (z, T) for the first stage and (z, T, lower then upper) for the rest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.deferred import jnp
from mcjax.engine.gms import t_ratios, tolerance
from mcjax.methods.robust.loadings import Loadings, power_position
from mcjax.methods.robust.tails import Tail, gram
from mcjax.summaries.cells import CellMoments, Row
from mcjax.summaries.evidence import Evidence


def first_stage(alpha0: Array, alpha1: Array, t: Array, reported: Numeric) -> Array:
    """DGJ17 eq. 17 within one value of z: T − α0 for t = 1, and 1 − T − α1 for t = 0."""
    return t * (reported - alpha0) + (1 - t) * (1 - reported - alpha1)


def treated_share(alpha0: Array, alpha1: Array, t: Array, reported: Numeric) -> Array:
    """(a/s)·(T − α0), whose mean within a value of z is P(T* = 1, T = t)."""
    return (t + (1 - 2 * t) * alpha1) / (1 - alpha0 - alpha1) * (reported - alpha0)


def tail_slope(alpha0: Array, alpha1: Array, t: Array, upper: Array, reported: Array) -> Array:
    """The factor on y − q in `inequality_moments`, once (y − q)₊ is written (q − y)₊ + y − q."""
    return (1 - 2 * upper) * treated_share(alpha0, alpha1, t, reported) + upper * (reported == t)


@cache
def layout(n_z: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns that give z, t and "is upper" for each non-differential inequality."""
    z, t, upper = np.indices((n_z, 2, 2), np.int32).reshape(3, -1, 1)
    return z, t.astype(dtype), upper.astype(dtype)


def inequality_moments(alpha0: Array, alpha1: Array, quantiles: Array, row: Row) -> Array:
    """DGJ17 eq. 17, then eqs. 19–20 with B^I·h added, times a/s. Each mean is ≥ 0 for any q.

    lower:  1(z=k)·[ (a/s)(y − q)(T − α0) + (q − y)₊·1(T=t)]
    upper:  1(z=k)·[−(a/s)(y − q)(T − α0) + (y − q)₊·1(T=t)]

    The rest of this module gives their means and covariances without visiting the rows.
    `test_fast_path_is_the_general_engine` holds the two to the same statistic and p-value.
    """
    z, t, upper = (column[:, 0] for column in layout(len(quantiles) // 4, quantiles.dtype))
    gap = row.y - quantiles
    mixture = tail_slope(alpha0, alpha1, t, upper, row.t) * gap + jnp.maximum(-gap, 0) * (
        row.t == t
    )
    rates = first_stage(alpha0, alpha1, t[::2], row.t)
    return jnp.concatenate([(row.z == z[::2]) * rates, (row.z == z) * mixture])


def first_stage_loadings(alpha0: Array, alpha1: Array, n_z: int) -> Loadings:
    z, t, _ = (column[::2] for column in layout(n_z, alpha0.dtype))
    values = [first_stage(alpha0, alpha1, t, reported) for reported in (0, 1)]
    positions = np.hstack([power_position(n_z, z, reported, 0) for reported in (0, 1)])
    return Loadings(positions, namespace(alpha0).stack(values, axis=1))


def first_stage_ratios(cells: CellMoments, alpha0: Array, alpha1: Array) -> Array:
    """t-ratios of shape (2·n_z, nulls). Even rows depend on α1 alone, and odd rows on α0."""
    z, t, _ = (column[::2] for column in layout(cells.n_z, alpha0.dtype))
    rate = t * alpha0 + (1 - t) * alpha1
    c0, c1 = (1 - t) - rate, t - rate  # `first_stage` at T = 0 and at T = 1
    mass, covariance = cells.powers.reshape(-1), cells.powers_covariance
    i, j = 8 * z, 8 * z + 4
    variance = (
        c0 * (c0 * covariance[i, i] + c1 * (2 * covariance[i, j])) + c1 * c1 * covariance[j, j]
    )
    return t_ratios(c0 * mass[i] + c1 * mass[j], variance, tolerance(c0) / cells.n)


class Mixtures(NamedTuple):
    """The non-differential inequalities at some nulls: tail + Σ_T slopes[T]·(y − q)·1(z, T)."""

    tail: Tail
    slopes: tuple[Array, Array]
    implied: Array  # P(z = k, T = t, T* = 1)
    active: Array

    def linearised(self) -> tuple[Loadings, Array]:
        """Their loadings on the basis, and their raw tail terms' products with it."""
        leading, products = self.tail.linearised()
        q, xp, n_z = self.tail.q, self.tail.xp, len(leading) // 4
        z = layout(n_z, q.dtype)[0]
        positions = [np.arange(leading.shape[1]) + 0 * z]
        positions += [power_position(n_z, z, reported, j) for reported in (0, 1) for j in (0, 1)]
        on_powers = xp.stack([x for slope in self.slopes for x in (-q * slope, slope)], axis=1)
        values = xp.concatenate([leading, on_powers], axis=1)
        return Loadings(np.hstack(positions), values), products


def mixtures(evidence: Evidence, alpha0: Array, alpha1: Array) -> Mixtures:
    """Cut each cell at the quantiles of DGJ17 eqs. 24–25."""
    xp, table, mass = namespace(alpha0), evidence.table, evidence.cells.powers[:, 0, :, 0]
    z, t, upper = layout(len(mass), alpha0.dtype)
    cell, sign = 2 * z + t.astype(int), 1 - 2 * upper
    # `treated_share` is (a/s)·(T − α0), and so grows by a/s from T = 0 to T = 1.
    growth = (t + (1 - 2 * t) * alpha1) / (1 - alpha0 - alpha1)
    untreated = -alpha0 * growth
    implied = untreated * (mass[z, 0] + mass[z, 1]) + growth * mass[z, 1]
    filled = table.starts[cell + 1] > table.starts[cell]
    margin = xp.minimum(2 / (xp.sqrt(table.n_rows) * xp.log(table.n_rows)), 0.5)
    share = xp.clip(implied / xp.where(filled, mass.reshape(-1)[cell], 1), margin, 1 - margin)
    q, end = table.quantile(cell, upper + sign * share)
    tail = Tail(evidence, cell, q, xp.minimum(end, table.starts[cell + 1]))
    slopes = (sign * untreated + upper * (1 - t), sign * (untreated + growth) + upper * t)
    # Without misreporting of the kind that mixes a cell, its inequalities say nothing.
    active = ((filled & (t == 1)) & (alpha0 > 0)) | ((filled & (t == 0)) & (alpha1 > 0))
    return Mixtures(tail, slopes, implied, active)


def mixture_ratios(evidence: Evidence, found: Mixtures, printed: bool) -> Array:
    """t-ratios of shape (4·n_z, nulls). `printed` leaves B^I·h out of the mean, as DGJ17 do."""
    powers, tail, q = evidence.cells.powers[:, 0], found.tail, found.tail.q
    z, t, upper = layout(len(powers), q.dtype)

    def weighted_mean() -> Array:
        parts = (s * (powers[z, r, 1] - q * powers[z, r, 0]) for r, s in enumerate(found.slopes))
        return sum(parts, tail.mean)

    if evidence.linked is None:
        first, second, concentration = _sums_by_squared_share(found, z, t)
        mean = first * tail.table.n_rows if tail.table.weighted is None else weighted_mean()
        variance = second - mean * (2 * first - mean * concentration)
    else:
        mean, (loadings, products) = weighted_mean(), found.linearised()
        variance = loadings.variances(gram(evidence), products) + tail.raw_squares()
    if printed:
        target = upper * powers[..., 0].reshape(-1)[tail.cell] + (1 - 2 * upper) * found.implied
        mean = mean - (q + evidence.origin) * (tail.mass[0] - target)
    least = tolerance(q) / evidence.cells.n
    floor = (least + least * q * q) * (1 + found.slopes[0] ** 2 + found.slopes[1] ** 2)
    return tail.xp.where(found.active, t_ratios(mean, variance, floor), np.inf)


def _sums_by_squared_share(found: Mixtures, z: np.ndarray, t: np.ndarray) -> tuple[Array, ...]:
    """Σ share²·moment, Σ share²·moment² and Σ share², from three running sums."""
    tail, q = found.tail, found.tail.q
    totals = tail.table.squared_by_cell(3)
    own_slope = tail.xp.where(t == 1, found.slopes[1], found.slopes[0])
    first = q * tail.squared[0] - tail.squared[1]
    second = (1 - 2 * own_slope) * tail.raw_squares()
    for reported, slope in enumerate(found.slopes):
        s0, s1, s2 = totals[:, 2 * z + reported]
        gap = s1 - q * s0
        first += slope * gap
        second += slope * slope * (s2 - q * (s1 + gap))
    return first, second, totals[0].sum()
