"""The generalised moment selection test of Andrews and Soares (2010), with the MMM statistic.

Moments come equalities first, then inequalities (mean ≥ 0). The helpers take a trailing axis of
nulls: elementwise code over many nulls is far faster on a CPU than many small LAPACK calls.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array

_MOST_UNROLLED = 16


class GMSTest(NamedTuple):
    statistic: Array
    pvalue: Array


def tolerance(x: Array) -> float:
    """A share of a variance this small is rounding error."""
    return float(jnp.finfo(x.dtype).eps) ** 0.75


def t_ratios(mean: Array, variance: Array, floor: Array, if_void: float) -> Array:
    """With no variance (`floor` or less), a mean is certain: ±∞, or `if_void` if it is zero too."""
    certain = jnp.where(mean * mean <= floor, if_void, jnp.where(mean < 0, -jnp.inf, jnp.inf))
    return jnp.where(variance <= floor, certain, mean / jnp.sqrt(variance))


def whiten(mean: Array, covariance: Array, floor: Array = 0.0) -> list[Array]:
    """L⁻¹·mean for the lower Cholesky factor L: each moment's t-ratio given those before it."""
    floors = floor + tolerance(mean) * jnp.stack([covariance[j, j] for j in range(len(mean))])
    ratios = []
    for least in floors:
        pivot = covariance[0, 0]
        ratios.append(t_ratios(mean[0], pivot, least, 0.0))
        slopes = covariance[1:, 0] / jnp.where(pivot > least, pivot, jnp.inf)
        mean = mean[1:] - slopes * mean[0]
        covariance = covariance[1:, 1:] - slopes[:, None] * covariance[None, 0, 1:]
    return ratios


def _total(terms: Array) -> Array:
    """The sum over the first axis. XLA vectorises the terms of a product, but not of a `sum`."""
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1, precision="highest")


def violation(inequality_ratios: Array) -> Array:
    """The inequalities' part of the statistic (DGJ17 eq. 34, as corrected: min{0, x}²)."""
    return _total(jnp.minimum(inequality_ratios, 0) ** 2)


def selected(inequality_ratios: Array, n: Array) -> Array:
    """The inequalities that may bind, by the BIC threshold √log n."""
    return inequality_ratios <= jnp.sqrt(jnp.log(n))


def count_selected(inequality_ratios: Array, n: Array) -> Array:
    return _total(selected(inequality_ratios, n).astype(jnp.float32)).astype(jnp.int32)


def simulation_root(covariance: Array, keep: Array, whitened: int) -> Array:
    """A lower-triangular root of the kept moments' correlation matrix; other rows are zero.

    The first `whitened` moments are replaced by their whitened versions. The matrix may be
    singular, which LAPACK's Cholesky would answer with NaN.
    """
    size = len(covariance)
    order = np.arange(size).reshape(size, *[1] * (covariance.ndim - 2))
    variances = jnp.moveaxis(jnp.diagonal(covariance), -1, 0)
    scales = jnp.where(keep & (variances > 0), jax.lax.rsqrt(variances), 0)

    def column_of(rest: Array, j: Array) -> Array:
        scale = jnp.where(rest[j, j] > tolerance(rest), jax.lax.rsqrt(rest[j, j]), 0)
        return jnp.where(order >= j, rest[j] * scale, 0)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        # Carrying the column stops XLA from computing it again for each entry of the update.
        rest, column = state
        rest = rest - column[:, None] * column[None]
        return (rest, column_of(rest, jnp.minimum(j + 1, size - 1))), column

    correlation = covariance * scales[:, None] * scales
    _, columns = jax.lax.scan(eliminate, (correlation, column_of(correlation, 0)), jnp.arange(size))
    root = jnp.swapaxes(columns, 0, 1)
    unit = (order[:, None] == order) & (root > 0)
    return jnp.where(order[:, None] < whitened, unit, root)


def exceedances(root: Array, statistic: Array, normals: Array, equalities: int) -> Array:
    """How many simulated statistics exceed `statistic`. `normals` is (moments, draws)."""
    root, size = root.astype(normals.dtype), len(root)
    if size <= _MOST_UNROLLED:
        # Spelled out, the triangular product fuses into one pass over the draws.
        simulated = jnp.zeros((), normals.dtype)
        for j in range(size):
            x = sum(
                (root[j, k][..., None] * normals[k] for k in range(j)),
                root[j, j][..., None] * normals[j],
            )
            simulated += (x if j < equalities else jnp.minimum(x, 0)) ** 2
    else:
        x = jnp.einsum("jk...,kr->j...r", root, normals, precision="highest")
        simulated = jnp.sum(x[:equalities] ** 2, axis=0) + violation(x[equalities:])
    beyond = simulated > statistic.astype(normals.dtype)[..., None]
    return beyond.astype(normals.dtype) @ jnp.ones(normals.shape[1], normals.dtype)


def to_pvalue(count: Array, draws: Array, statistic: Array) -> Array:
    """A statistic of zero violates nothing, although no draw may exceed it."""
    share = jnp.where(statistic > 0, count.astype(statistic.dtype) / draws, 1)
    return jnp.where(jnp.isnan(statistic), jnp.nan, share)


def gms_test(
    mean: Array,
    covariance: Array,
    equalities: int,
    n: Array,
    normals: Array,
    *,
    whitened: bool = False,
) -> GMSTest:
    """Steps 2–5 of DGJ17 Algorithm 3.1, for one null.

    `covariance` is the sampling covariance of `mean`, whose first `equalities` entries are
    equalities; `n` counts the independent units; `normals` is (moments, draws). With `whitened`
    the equalities enter through their Wald statistic.
    """
    if not len(mean) == len(covariance) == len(normals) >= equalities:
        raise ValueError(
            f"There are {len(mean)} moments, {equalities} of them equalities, but a covariance of "
            f"shape {covariance.shape} and normals of shape {normals.shape}."
        )
    e = equalities
    variances, floor = jnp.diagonal(covariance), tolerance(mean) ** 2 * mean**2
    slack = t_ratios(mean[e:], variances[e:], floor[e:], jnp.inf)
    if whitened and e:
        gaps = jnp.stack(whiten(mean[:e], covariance[:e, :e]))
    else:
        gaps = t_ratios(mean[:e], variances[:e], floor[:e], 0.0)
    statistic = jnp.sum(gaps**2) + violation(slack)
    keep = jnp.concatenate([jnp.ones(e, bool), selected(slack, n)])
    root = simulation_root(covariance, keep, e if whitened else 0)
    count = exceedances(root, statistic, normals, e)
    return GMSTest(statistic, to_pvalue(count, normals.shape[1], statistic))
