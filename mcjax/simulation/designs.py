"""The papers' data-generating processes, as pure functions of a key.

A design is `design(key, n, **parameters) -> (sample, truth)`, where `truth` maps the names of
terms to their true values. Numeric parameters may be traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from mcjax.engine.arrays import Array
from mcjax.errors import DataError
from mcjax.limits import check_choice
from mcjax.summaries.cells import Row

Truth = dict[str, Array]


def dgj(
    key: Array,
    n: int,
    alpha0: Array = 0.0,
    alpha1: Array = 0.0,
    beta: Array = 1.0,
    rho: Array = 0.5,
    take_up0: Array = 0.15,
    take_up1: Array = 0.85,
    share: Array = 0.5,
    skewness: Array = 0.0,
) -> tuple[Row, Truth]:
    """DiTraglia and García-Jimeno (2017), section 4.1, which the defaults follow.

    `share` of the rows have z = 1. A nonzero `skewness` makes the error a standardised lognormal.
    """
    discrete, continuous = _two_uniforms(key, n)
    z = jnp.arange(n) >= jnp.round(n * (1 - share))
    true, reported, rank = _treatments(discrete, jnp.where(z, take_up1, take_up0), alpha0, alpha1)
    error = -rho * _normal(rank) + jnp.sqrt(1 - rho**2) * _normal(continuous)
    error = jax.lax.cond(skewness == 0, lambda: error, lambda: _skewed(error, skewness))
    truth = {"beta": beta, "alpha0": alpha0, "alpha1": alpha1, "first_stage": take_up1 - take_up0}
    return _row(beta * true + error, reported, z), truth


def partly_unknown(
    key: Array,
    n: int,
    alpha0: Array = 0.0,
    alpha1: Array = 0.0,
    beta: Array = 1.0,
    unknown0: Array = 0.0,
    unknown1: Array = 0.0,
) -> tuple[Row, Truth]:
    """`dgj`, where a report of 0 or of 1 is lost, as t = −1, with these probabilities."""
    first, second = jax.random.split(key)
    row, _ = dgj(first, n, alpha0, alpha1, beta)
    lost = jax.random.uniform(second, (n,)) < jnp.where(row.t == 1, unknown1, unknown0)
    return row._replace(t=jnp.where(lost, -1, row.t)), {"beta": beta}


def hs(
    key: Array,
    n: int,
    beta: Array = 1.0,
    intercept: Array = 1.0,
    alpha00: Array = 0.055,
    alpha01: Array = 0.070,
    alpha02: Array = 0.085,
    alpha_sum0: Array = 0.13,
    alpha_sum1: Array = 0.13,
    alpha_sum2: Array = 0.13,
    rho: Array = 0.0,
    sd0: Array = 0.25,
    sd1: Array = 0.25,
    errors: str = "normal",
) -> tuple[Row, Truth]:
    """Haider and Stephens (2022), section 5 and eqs. 61 and 62.

    At z = j the rates are α0 = `alpha0j` and α1 = `alpha_sumj` − α0. `sd0` and `sd1` scale the
    errors of the untreated and the treated, which are "normal" or "half-normal" (centred);
    "binary" makes y a coin with mean `intercept` + β·T*.
    """
    check_choice("errors", errors, ("normal", "half-normal", "binary"))
    discrete, continuous = _two_uniforms(key, n)
    tail = ndtr(-0.3)
    low, discrete = _event(discrete, tail)
    high, discrete = _event(discrete, tail / (1 - tail))
    z = jnp.where(low, 0, 1 + high)

    def by_z(first: Array, second: Array, third: Array) -> Array:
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


def yanagi(key: Array, n: int, design: Array = 1) -> tuple[Row, Truth]:
    """Yanagi (2018), section 5.

    V is a covariate in designs 1 and 2, an instrument in 3 and 4, and a second report of the
    treatment in 5 and 6. The effect is constant in the odd designs and varies in the even ones.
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
    truth = {
        "beta": jnp.where(varies, 2 * (variance - covariance**2 * (1 - u1_variance)), 1.0),
        "first_stage": jnp.where(repeated, inside, inside / 2),
        "alpha0": rate,
        "alpha1": rate,
    }
    return _row(y, reported, z)._replace(v=v.astype(np.int32)), truth


def _two_uniforms(key: Array, n: int) -> tuple[Array, Array]:
    """Random bits are the dearest part of a draw, so in float64 a row costs one 64-bit word."""
    if jnp.result_type(float) == np.float32:
        return tuple(jax.random.uniform(key, (2, n)))
    word = jax.random.bits(key, (n,), np.uint64)
    high, low = ((half.astype(np.uint32) + 0.5) / 2.0**32 for half in (word >> 32, word))
    return high.astype(float), low.astype(float)


def _event(uniform: Array, probability: Array) -> tuple[Array, Array]:
    """An event of that probability, and what is left of `uniform`: a uniform independent of it."""
    event = uniform < probability
    start, length = jnp.where(event, 0, probability), jnp.where(event, probability, 1 - probability)
    return event, (uniform - start) / length


def _treatments(
    uniform: Array, take_up: Array, alpha0: Array, alpha1: Array
) -> tuple[Array, Array, Array]:
    """T*, its non-differential report T, and the uniform rank for which T* = 1(rank < take_up)."""
    true, uniform = _event(uniform, take_up)
    flipped, uniform = _event(uniform, jnp.where(true, alpha1, alpha0))
    return true, true ^ flipped, jnp.where(true, take_up * uniform, 1 - (1 - take_up) * uniform)


def _normal(uniform: Array) -> Array:
    edge = 1 - jnp.finfo(uniform.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * uniform - 1, -edge, edge))


def _skewed(normal: Array, skewness: Array) -> Array:
    """A lognormal of mean 0 and variance 1. With c its SD over its mean, skewness = c³ + 3c."""
    c = 2 * jnp.sinh(jnp.arcsinh(skewness / 2) / 3)
    sigma = jnp.sign(c) * jnp.sqrt(jnp.log1p(c**2))
    return jnp.expm1(sigma * normal - sigma**2 / 2) / c


def _row(y: Array, t: Array, z: Array) -> Row:
    return Row(y.astype(float), t.astype(float), z.astype(np.int32))


def _check_range(setting: dict[str, Any], names: str, low: float, high: float) -> None:
    for name in names.split():
        if not low <= setting[name] <= high:
            raise DataError(f"{name}={setting[name]!r} must lie between {low:g} and {high:g}.")


def _check_dgj(setting: dict[str, Any]) -> None:
    _check_range(setting, "alpha0 alpha1 take_up0 take_up1 share", 0, 1)
    _check_range(setting, "rho", -1, 1)
    if setting["alpha0"] + setting["alpha1"] >= 1:
        raise DataError(
            f"alpha0={setting['alpha0']!r} and alpha1={setting['alpha1']!r} must sum to less "
            "than 1."
        )


def _check_partly_unknown(setting: dict[str, Any]) -> None:
    _check_range(setting, "alpha0 alpha1 unknown0 unknown1", 0, 1)


def _check_hs(setting: dict[str, Any]) -> None:
    _check_range(setting, "alpha_sum0 alpha_sum1 alpha_sum2", 0, 1)
    _check_range(setting, "rho", -1, 1)
    _check_range(setting, "sd0 sd1", 0, np.inf)
    for j in range(3):
        _check_range(setting, f"alpha0{j}", 0, setting[f"alpha_sum{j}"])
    if setting["errors"] == "binary":
        _check_range(setting, "intercept", 0, 1)
        _check_range(setting, "beta", -setting["intercept"], 1 - setting["intercept"])
        if setting["rho"] != 0:
            raise DataError(f"rho={setting['rho']!r} must be 0 where errors='binary'.")


def _check_yanagi(setting: dict[str, Any]) -> None:
    if setting["design"] not in range(1, 7):
        raise DataError(f"design={setting['design']!r} must be a whole number from 1 to 6.")


class BuiltIn(NamedTuple):
    function: Callable[..., tuple[Row, Truth]]
    check: Callable[[dict[str, Any]], None]  # of a setting, with the defaults filled in
    instrument_values: int


DESIGNS = {
    "dgj": BuiltIn(dgj, _check_dgj, 2),
    "partly_unknown": BuiltIn(partly_unknown, _check_partly_unknown, 2),
    "hs": BuiltIn(hs, _check_hs, 3),
    "yanagi": BuiltIn(yanagi, _check_yanagi, 2),
}
