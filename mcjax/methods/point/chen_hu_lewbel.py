"""An exogenous treatment and no instrument (Chen, Hu and Lewbel 2008a, 2008b).

The law of y given T is a mixture of its laws given T*. In variant "a" these two share their second
and third central moments. In variant "b" both have a third central moment of zero.
"""

from typing import NamedTuple

import jax.numpy as jnp

from mcjax.engine.arrays import Array, indicators, present
from mcjax.engine.fit import Fit, sandwich
from mcjax.engine.status import Status
from mcjax.methods.point.fixed_rates import Params, structural
from mcjax.summaries.cells import CellMoments, Row

VARIANTS = ("a", "b")


class Mixture(NamedTuple):
    means: Array  # E[y | T*], by T*
    spread: Array | None  # "a": the common variance and third central moment; "b": variances by T*
    rates: Array  # α0 and α1
    share: Array  # P(T* = 1)


def moments(mixture: Mixture, row: Row, variant: str) -> Array:
    """E[y^j·1(T = t)] = Σ P(T* = t*)·P(T = t | T* = t*)·E[y^j | T* = t*], for j up to 3."""
    m, (alpha0, alpha1), share = mixture.means, mixture.rates, mixture.share
    spread = present(mixture.spread)
    variance, third = spread if variant == "a" else (spread, 0)
    powers = jnp.stack([m**0, m, m**2 + variance, m**3 + 3 * m * variance + third])
    reported = jnp.array([[1 - alpha0, alpha0], [alpha1, 1 - alpha1]])
    joint = jnp.stack([1 - share, share])[:, None] * reported
    observed = jnp.outer(_powers(row.y), jnp.asarray(indicators(row.t, 2)))
    return (observed - powers @ joint).ravel()[1:]  # P(T = 0) says nothing that P(T = 1) does not


def estimate(cells: CellMoments, variant: str = "a") -> Fit:
    """(β, α0, α1) in closed form, from y given T alone (Chen, Hu and Lewbel 2008a, 2008b).

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 3.
    variant : {"a", "b"}
        With "a" the error has one variance and skewness among the truly treated and untreated.
        With "b" it is unskewed among both.

    Returns
    -------
    Fit
        Its `params` are (beta, alpha0, alpha1), with beta in the units of the y in `cells`.

    Raises
    ------
    ValueError
        If `variant` is not known, or the degree of `cells` is too low.
    """
    if variant not in VARIANTS:
        raise ValueError(f"variant={variant!r} is not one of {VARIANTS}.")
    if cells.degree < 3:
        raise ValueError("This model needs cell moments of degree 3.")
    totals = cells.powers.sum(axis=(0, 1))[:, :4]
    shares, given_t = totals[:, 0], totals / totals[:, :1]
    # Over all mixtures of the two laws, E[y^j] = intercept[j] + slope[j]·E[y].
    gap = given_t[1] - given_t[0]
    slope = gap / gap[1]
    intercept = given_t[0] - slope * given_t[0, 1]
    middle, half_gap, spread = (_common if variant == "a" else _unskewed)(intercept, slope)
    half_gap = half_gap * jnp.sign(gap[1])  # as α0 + α1 < 1, β has the sign of the naive gap
    means = jnp.stack([middle - half_gap, middle + half_gap])
    if variant == "b":
        spread = intercept[2] + slope[2] * means - means**2
    treated = shares * (given_t[:, 1] - means[0]) / (2 * half_gap)  # P(T* = 1, T = t)
    share = treated.sum()
    rates = jnp.stack([(shares[1] - treated[1]) / (1 - share), treated[0] / share])

    start = Mixture(means, spread, rates, share)
    fit = sandwich(lambda mixture, row: moments(mixture, row, variant), start, cells)
    fit = structural(lambda found: Params(found.means[1] - found.means[0], *found.rates), fit)
    return fit.flag(jnp.isnan(half_gap) & jnp.isfinite(slope[2]), Status.NO_SOLUTION)


def _powers(y: Array) -> Array:
    return jnp.stack([y**j for j in range(4)])


def _common(intercept: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Variant "a". With means m0 and m1, slope[2] = m0 + m1 and intercept[2] = σ² − m0·m1."""
    total = slope[2]
    product = (slope[3] - total**2 - 3 * intercept[2]) / 2
    variance = intercept[2] + product
    third = intercept[3] + product * total
    return total / 2, jnp.sqrt(total**2 / 4 - product), jnp.stack([variance, third])


def _unskewed(intercept: Array, slope: Array) -> tuple[Array, Array, None]:
    """Variant "b". The means are the outer roots of the cubic E[y³] − 3·m·E[y²] + 2·m³."""
    b, c, d = -1.5 * slope[2], (slope[3] - 3 * intercept[2]) / 2, intercept[3] / 2
    p, q = c - b**2 / 3, 2 * b**3 / 27 - b * c / 3 + d
    radius = jnp.sqrt(-p / 3)
    angle = jnp.arccos(-q / (2 * radius**3)) / 3  # NaN unless all three roots are real
    high, low = 2 * radius * jnp.cos(angle), 2 * radius * jnp.cos(angle + 2 * jnp.pi / 3)
    return (high + low) / 2 - b / 3, (high - low) / 2, None
