"""The moment inequalities on (α0, α1), as functions of a row and from running sums.

The order throughout is (z, T) for the first stage and (z, T, lower then upper) for the rest.
"""

from dataclasses import dataclass
from functools import cache, cached_property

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


@dataclass(frozen=True)
class Mixtures:
    """The non-differential inequalities at some nulls: tail + Σ_T slopes[T]·(y − q)·1(z, T).

    What the lower and the upper one share is held once, and broadcasts over (z, T, side, nulls).
    """

    tail: Tail
    alpha0: Array
    growth: Array  # a/s, by which `treated_share` grows from T = 0 to T = 1
    implied: Array  # P(z = k, T = t, T* = 1)
    active: Array

    def by_side(self, values: Array) -> Array:
        """From (terms, nulls) to (z, T, side, nulls)."""
        return values.reshape(len(self.implied), 2, 2, -1)

    def by_term(self, values: Array) -> Array:
        """The inverse of `by_side`."""
        shape = (len(self.implied), 2, 2, len(self.alpha0))
        return self.tail.xp.broadcast_to(values, shape).reshape(self.tail.q.shape)

    @cached_property
    def slopes(self) -> list[Array]:
        """`tail_slope` at T = 0 and at T = 1."""
        _, t, upper = layout(len(self.implied), self.growth.dtype)
        signed = (1 - 2 * upper) * self.by_term(self.growth)
        return [signed * (reported - self.alpha0) + upper * (t == reported) for reported in (0, 1)]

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
    xp, table = namespace(alpha0), evidence.table
    mass = evidence.cells.powers[:, 0, :, :1, None]
    t, upper, sign = _axes(alpha0.dtype)
    growth = (t + (1 - 2 * t) * alpha1) / (1 - alpha0 - alpha1)
    implied = growth * (mass[:, 1:] - alpha0 * (mass[:, :1] + mass[:, 1:]))
    filled = (table.starts[1:] > table.starts[:-1]).reshape(mass.shape)
    margin = xp.minimum(2 / (xp.sqrt(table.n_rows) * xp.log(table.n_rows)), 0.5)
    share = (implied / xp.where(filled, mass, 1)).clip(margin, 1 - margin)
    cell = np.arange(2 * mass.size, dtype=np.int32)[:, None] // 2
    q, end = table.quantile(cell, (upper + sign * share).reshape(len(cell), -1))
    tail = Tail(evidence, cell, q, xp.minimum(end, table.starts[cell + 1]))
    # Without misreporting of the kind that mixes a cell, its inequalities say nothing.
    active = filled & (((t == 1) & (alpha0 > 0)) | ((t == 0) & (alpha1 > 0)))
    return Mixtures(tail, alpha0, growth, implied, active)


@cache
def _axes(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, "is upper" and the sign of a side, to broadcast over (z, T, side, nulls)."""
    upper = np.arange(2, dtype=dtype)[:, None]
    return upper[:, None], upper, 1 - 2 * upper


def mixture_ratios(evidence: Evidence, found: Mixtures, printed: bool) -> Array:
    """t-ratios of shape (4·n_z, nulls). `printed` leaves B^I·h out of the mean, as DGJ17 do."""
    powers, tail, q = evidence.cells.powers[:, 0], found.tail, found.tail.q
    z, _, upper = layout(len(powers), q.dtype)

    def weighted_mean() -> Array:
        slopes = enumerate(found.slopes)
        return sum((s * (powers[z, r, 1] - q * powers[z, r, 0]) for r, s in slopes), tail.mean)

    if evidence.linked is not None:
        mean, (loadings, products) = weighted_mean(), found.linearised()
        variance = loadings.variances(gram(evidence), products) + tail.raw_squares()
    else:
        first, second, concentration = _sums_by_squared_share(found)
        mean = first * tail.table.n_rows if tail.table.weighted is None else weighted_mean()
        variance = second - mean * (2 * first - mean * concentration)
    if printed:
        below = (1 - 2 * upper) * found.by_term(found.implied)
        target = upper * powers[..., 0].reshape(-1)[tail.cell] + below
        mean = mean - (q + evidence.origin) * (tail.mass[0] - target)
    floor = found.by_side(1 + q * q) * (tolerance(q) / evidence.cells.n * (1 + found.growth**2))
    ratios = t_ratios(mean, variance, floor.reshape(q.shape))
    return tail.xp.where(found.by_term(found.active), ratios, np.inf)


def _sums_by_squared_share(found: Mixtures) -> tuple[Array, Array, Array]:
    """Σ share²·moment, Σ share²·moment² and Σ share², from three running sums.

    Each tail is summed on its own side of q, as in `inequality_moments`. The rest of a moment then
    differs between the sides in its sign alone.
    """
    table, alpha0, growth = found.tail.table, found.alpha0, found.growth
    q, (t, upper, sign) = found.by_side(found.tail.q), _axes(growth.dtype)
    ends_of_cells = table.starts[found.by_side(found.tail.cell) + upper.astype(np.int32)]
    at_ends = found.tail.xp.asarray(table.squared(3, ends_of_cells))
    totals = at_ends[:, :, :, 1:] - at_ends[:, :, :, :1]
    untreated, treated = totals[:, :, :1], totals[:, :, 1:]
    # Within a value of z, the sums of share²·y^j times T − α0, and times its square.
    g0, g1 = treated[:2] * (1 - alpha0) - untreated[:2] * alpha0
    h0, h1, h2 = treated * (1 - alpha0) ** 2 + untreated * alpha0**2
    at_cut = table.squared(3, found.by_side(found.tail.end))
    s0, s1, s2 = (cut - end for cut, end in zip(at_cut, at_ends, strict=True))
    tail = q * s0 - s1
    first = tail + sign * growth * (g1 - q * g0)
    second = sign * (1 - 2 * growth * (t - alpha0)) * ((tail - s1) * q + s2)
    second += growth**2 * ((h0 * q - 2 * h1) * q + h2)
    return first.reshape(-1, len(alpha0)), second.reshape(-1, len(alpha0)), totals[0].sum()
