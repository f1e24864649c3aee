"""Simulated data-generating processes, as pure functions of a key.

A design is `design(key, n, **parameters) -> (sample, truth)`, where `truth` maps the names of
terms to their true values. Numeric parameters may be traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Numeric
from mcjax.limits import check_choice
from mcjax.simulation.draw import Draw, Validation, misreported
from mcjax.summaries.cells import Row

Truth = dict[str, Numeric]


@documented
def dgj(
    key: Array,
    n: int,
    alpha0: Numeric = 0.0,
    alpha1: Numeric = 0.0,
    beta: Numeric = 1.0,
    rho: Numeric = 0.5,
    take_up0: Numeric = 0.15,
    take_up1: Numeric = 0.85,
    share: Numeric = 0.5,
    skewness: Numeric = 0.0,
    checked: Numeric | None = None,
    checked_treated: Numeric | None = None,
    validation_rows: Numeric | None = None,
    second_alpha0: Numeric | None = None,
    second_alpha1: Numeric | None = None,
) -> tuple[Any, Truth]:
    """DiTraglia and García-Jimeno (2017), section 4.1, which the defaults follow.

    Parameters
    ----------
    key : PRNG key
        The source of the draw.
    n : int
        The number of rows.
    alpha0, alpha1 : float
        The shares of the untreated and of the treated who misreport.
    beta : float
        The effect, which is the same for everyone.
    rho : float
        The correlation of the outcome's error with the propensity to take the treatment.
    take_up0, take_up1 : float
        The share truly treated at z = 0 and at z = 1.
    share : float
        The share of the rows with z = 1.
    skewness : float
        If not 0, the error is a standardised lognormal with this skewness.
    {shared}

    Returns
    -------
    (Row, dict)
        The sample, and the true `beta`, `alpha0`, `alpha1` and `first_stage`. A sample that has
        something for `corrected` is a `Draw`.

    Raises
    ------
    DataError
        In a `Study`, if a parameter is out of its range.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> row, truth = designs.dgj(jax.random.key(0), 100, beta=2.0)
    >>> int(row.z.sum()), truth["beta"]
    (50, 2.0)
    """
    validation = Validation(checked, checked_treated, validation_rows, second_alpha0, second_alpha1)
    if validation.wanted:
        key, reporting = jax.random.split(key)
    discrete, continuous = _two_uniforms(key, n)
    z = jnp.arange(n) >= jnp.round(n * (1 - share))
    true, reported, rank = _treatments(discrete, jnp.where(z, take_up1, take_up0), alpha0, alpha1)
    error = -rho * _normal(rank) + jnp.sqrt(1 - rho**2) * _normal(continuous)
    error = jax.lax.cond(skewness == 0, lambda: error, lambda: _skewed(error, skewness))
    truth: Truth = {
        "beta": beta,
        "alpha0": alpha0,
        "alpha1": alpha1,
        "first_stage": take_up1 - take_up0,
    }
    if validation.wanted:
        exact = Draw(*_row(beta * true + error, true, z))
        return misreported(reporting, exact, (alpha0, alpha1), validation), truth
    return _row(beta * true + error, reported, z), truth


def partly_unknown(
    key: Array,
    n: int,
    alpha0: Numeric = 0.0,
    alpha1: Numeric = 0.0,
    beta: Numeric = 1.0,
    unknown0: Numeric = 0.0,
    unknown1: Numeric = 0.0,
) -> tuple[Row, Truth]:
    """`dgj` with lost reports, coded t = −1.

    Parameters
    ----------
    key : PRNG key
        The source of the draw.
    n : int
        The number of rows.
    alpha0, alpha1 : float
        The shares of the untreated and of the treated who misreport.
    beta : float
        The effect.
    unknown0, unknown1 : float
        The chance of losing a report of 0, and of 1.

    Returns
    -------
    (Row, dict)
        The sample, and the true `beta`.

    Raises
    ------
    DataError
        In a `Study`, if a parameter is out of its range.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> row, _ = designs.partly_unknown(jax.random.key(0), 100, unknown1=1.0)
    >>> sorted(set(row.t.tolist()))
    [-1.0, 0.0]
    """
    first, second = jax.random.split(key)
    row, _ = dgj(first, n, alpha0, alpha1, beta)
    lost = jax.random.uniform(second, (n,)) < jnp.where(row.t == 1, unknown1, unknown0)
    return row._replace(t=jnp.where(lost, -1, row.t)), {"beta": beta}


def hs(
    key: Array,
    n: int,
    beta: Numeric = 1.0,
    intercept: Numeric = 1.0,
    alpha00: Numeric = 0.055,
    alpha01: Numeric = 0.070,
    alpha02: Numeric = 0.085,
    alpha_sum0: Numeric = 0.13,
    alpha_sum1: Numeric = 0.13,
    alpha_sum2: Numeric = 0.13,
    rho: Numeric = 0.0,
    sd0: Numeric = 0.25,
    sd1: Numeric = 0.25,
    errors: str = "normal",
) -> tuple[Row, Truth]:
    """Haider and Stephens (2022), section 5 and eqs. 61 and 62: rates that vary with z.

    Parameters
    ----------
    key : PRNG key
        The source of the draw.
    n : int
        The number of rows.
    beta, intercept : float
        The effect, and the mean outcome without treatment.
    alpha00, alpha01, alpha02 : float
        α0 at z = 0, 1 and 2.
    alpha_sum0, alpha_sum1, alpha_sum2 : float
        α0 + α1 at z = 0, 1 and 2.
    rho : float
        The correlation of the outcome's error with the propensity to take the treatment.
    sd0, sd1 : float
        The scale of the errors of the untreated and of the treated.
    errors : {"normal", "half-normal", "binary"}
        Half-normal errors are centred. "binary" makes y a coin with mean `intercept` + β·T*.

    Returns
    -------
    (Row, dict)
        The sample, and the true `beta`.

    Raises
    ------
    DataError
        In a `Study`, if a parameter is out of its range; anywhere, if `errors` is not known.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> sorted(set(designs.hs(jax.random.key(0), 100)[0].z.tolist()))
    [0, 1, 2]
    """
    check_choice("errors", errors, ("normal", "half-normal", "binary"))
    discrete, continuous = _two_uniforms(key, n)
    tail = ndtr(-0.3)
    low, discrete = _event(discrete, tail)
    high, discrete = _event(discrete, tail / (1 - tail))
    z = jnp.where(low, 0, 1 + high)

    def by_z(first: Numeric, second: Numeric, third: Numeric) -> Array:
        return jnp.where(low, first, jnp.where(high, third, second))

    alpha0 = by_z(alpha00, alpha01, alpha02)
    alpha1 = by_z(alpha_sum0, alpha_sum1, alpha_sum2) - alpha0
    true, reported, rank = _treatments(discrete, by_z(0.35, 0.5, 0.65), alpha0, alpha1)
    mean = intercept + beta * true
    if errors == "binary":
        return _row(mean > continuous, reported, z), {"beta": beta}
    noise = _normal(continuous)
    if errors == "half-normal":
        noise = jnp.abs(noise) - (2 / np.pi) ** 0.5
    error = jnp.sqrt(1 - rho**2) * noise - rho * (rank - 0.5) * 12**0.5
    return _row(mean + jnp.where(true, sd1, sd0) * error, reported, z), {"beta": beta}


def yanagi(key: Array, n: int, design: Numeric = 1) -> tuple[Row, Truth]:
    """Yanagi (2018), section 5: a quarter misreport, and there is an auxiliary variable V.

    Parameters
    ----------
    key : PRNG key
        The source of the draw.
    n : int
        The number of rows.
    design : int
        V is a covariate in designs 1 and 2, an instrument in 3 and 4, and a second report of the
        treatment in 5 and 6. The effect is constant in the odd designs and varies in the even ones.

    Returns
    -------
    (Row, dict)
        The sample, and the true `beta`, `alpha0`, `alpha1` and `first_stage`.

    Raises
    ------
    DataError
        In a `Study`, if a parameter is out of its range.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> float(designs.yanagi(jax.random.key(0), 100)[1]["beta"])
    1.0
    """
    rate, covariance, variance = 0.25, 0.05, 0.5
    repeated, varies = design > 4, design % 2 == 0
    discrete, continuous = _two_uniforms(key, n)
    z, discrete = _event(discrete, 0.5)
    coin, discrete = _event(discrete, jnp.where(repeated, 0.3, 0.5))
    index = z + jnp.where(repeated, -0.5, coin - 1.0)
    true, reported, rank = _treatments(discrete, ndtr(index), rate, rate)
    v = coin ^ (repeated & true)
    u2 = covariance * _normal(rank) + (variance - covariance**2) ** 0.5 * _normal(continuous)
    y = jnp.where(varies, u2 * (2 * u2 - 1) * true, 1 + true) + 0.3 * (design < 3) * v + u2

    # Over the values of V, the compliers are the rows with |U1| < edge.
    edge = jnp.where(repeated, 0.5, 1.0)
    inside = 2 * ndtr(edge) - 1
    u1_variance = 1 - 2 * edge * jax.scipy.stats.norm.pdf(edge) / inside
    truth: Truth = {
        "beta": jnp.where(varies, 2 * (variance - covariance**2 * (1 - u1_variance)), 1.0),
        "first_stage": jnp.where(repeated, inside, inside / 2),
        "alpha0": rate,
        "alpha1": rate,
    }
    return _row(y, reported, z)._replace(v=v.astype(np.int32)), truth


@documented
def heterogeneous(
    key: Array,
    n: int,
    alpha0: Numeric = 0.0,
    alpha1: Numeric = 0.0,
    shift: Numeric = 0.3,
    heterogeneity: Numeric = 1.0,
    selection: Numeric = 0.5,
    take_up0: Numeric = 0.2,
    take_up1: Numeric = 0.6,
    share: Numeric = 0.5,
    outcome: str = "censored",
    checked: Numeric | None = None,
    checked_treated: Numeric | None = None,
    validation_rows: Numeric | None = None,
    second_alpha0: Numeric | None = None,
    second_alpha1: Numeric | None = None,
) -> tuple[Draw, Truth]:
    """Effects that differ across people, and an outcome between 0 and 1.

    A person has a uniform reluctance u, and is treated (T* = 1) if u is below the take-up at their
    z. With a standard normal e, the latent outcome is
    0.2 + selection·(½ − u) + T*·shift·(1 + heterogeneity·(1 − 2u)) + e/2.

    Parameters
    ----------
    key : PRNG key
        The source of the draw.
    n : int
        The number of rows.
    alpha0, alpha1 : float
        The shares of the untreated and of the treated who misreport.
    shift, heterogeneity, selection : float
        As in the latent outcome.
    take_up0, take_up1 : float
        The share truly treated at z = 0 and at z = 1.
    share : float
        The chance that z = 1.
    outcome : {"censored", "binary"}
        The latent outcome clipped to [0, 1], or whether it exceeds ½.
    {shared}

    Returns
    -------
    (Draw, dict)
        The sample, and the true `alpha0`, `alpha1` and `beta`, the compliers' mean effect.

    Raises
    ------
    DataError
        In a `Study`, if a parameter is out of its range; anywhere, if `outcome` is not known.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> draw, truth = designs.heterogeneous(jax.random.key(0), 100)
    >>> float(draw.y.min()), float(draw.y.max()), round(float(truth["beta"]), 2)
    (0.0, 1.0, 0.24)
    """
    check_choice("outcome", outcome, ("censored", "binary"))
    people, reporting = jax.random.split(key)
    noise = 0.5

    def latent_mean(reluctance: Array, treated: Numeric) -> Array:
        gain = shift * (1 + heterogeneity * (1 - 2 * reluctance))
        return 0.2 + selection * (0.5 - reluctance) + treated * gain

    def expected(mean: Array) -> Array:
        if outcome == "binary":
            return ndtr((mean - 0.5) / noise)
        return noise * (_positive_part(mean / noise) - _positive_part((mean - 1) / noise))

    discrete, continuous = _two_uniforms(people, n)
    z, reluctance = _event(discrete, share)
    true = reluctance < jnp.where(z, take_up1, take_up0)
    latent = latent_mean(reluctance, true) + noise * _normal(continuous)
    y = latent > 0.5 if outcome == "binary" else latent.clip(0, 1)
    validation = Validation(checked, checked_treated, validation_rows, second_alpha0, second_alpha1)
    drawn = misreported(reporting, Draw(*_row(y, true, z)), (alpha0, alpha1), validation)

    nodes, weights = np.polynomial.legendre.leggauss(64)
    compliers = take_up0 + (take_up1 - take_up0) * (nodes + 1) / 2
    effects = expected(latent_mean(compliers, 1)) - expected(latent_mean(compliers, 0))
    return drawn, {"beta": effects @ weights / 2, "alpha0": alpha0, "alpha1": alpha1}


def _positive_part(mean: Array) -> Array:
    """E max(mean + e, 0) for a standard normal e."""
    return mean * ndtr(mean) + jax.scipy.stats.norm.pdf(mean)


def _two_uniforms(key: Array, n: int) -> tuple[Array, Array]:
    """Random bits are the dearest part of a draw, so in float64 a row costs one 64-bit word."""
    if jnp.result_type(float) == np.float32:
        return tuple(jax.random.uniform(key, (2, n)))
    word = jax.random.bits(key, (n,), np.uint64)
    high, low = ((half.astype(np.uint32) + 0.5) / 2.0**32 for half in (word >> 32, word))
    return high.astype(float), low.astype(float)


def _event(uniform: Array, probability: Numeric) -> tuple[Array, Array]:
    """An event of that probability, and what is left of `uniform`: a uniform independent of it."""
    event = uniform < probability
    start, length = jnp.where(event, 0, probability), jnp.where(event, probability, 1 - probability)
    return event, (uniform - start) / length


def _treatments(
    uniform: Array, take_up: Array, alpha0: Numeric, alpha1: Numeric
) -> tuple[Array, Array, Array]:
    """T*, its non-differential report T, and the uniform rank for which T* = 1(rank < take_up)."""
    true, uniform = _event(uniform, take_up)
    flipped, uniform = _event(uniform, jnp.where(true, alpha1, alpha0))
    return true, true ^ flipped, jnp.where(true, take_up * uniform, 1 - (1 - take_up) * uniform)


def _normal(uniform: Array) -> Array:
    edge = 1 - jnp.finfo(uniform.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * uniform - 1, -edge, edge))


def _skewed(normal: Array, skewness: Numeric) -> Array:
    """A lognormal of mean 0 and variance 1. With c its SD over its mean, skewness = c³ + 3c."""
    c = 2 * jnp.sinh(jnp.arcsinh(skewness / 2) / 3)
    sigma = jnp.sign(c) * jnp.sqrt(jnp.log1p(c**2))
    return jnp.expm1(sigma * normal - sigma**2 / 2) / c


def _row(y: Array, t: Array, z: Array) -> Row:
    return Row(y.astype(float), t.astype(float), z.astype(np.int32))
