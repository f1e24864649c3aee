"""The generalised moment selection test of Andrews and Soares (2010), with the MMM statistic.

Moments come equalities first, then inequalities (mean ≥ 0). The helpers take a trailing axis of
nulls: elementwise code over many nulls is far faster on a CPU than many small LAPACK calls.
They serve NumPy and JAX alike. In NumPy, call them with its floating-point warnings off.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.deferred import jax, jnp

_MOST_UNROLLED = 16


class GMSTest(NamedTuple):
    """The test of one null.

    Attributes
    ----------
    statistic, pvalue : array
        The sum of the squared violations in standard errors, and its simulated p-value.
    """

    statistic: Array
    pvalue: Array


def tolerance(x: Array) -> float:
    """A share of a variance this small is rounding error."""
    return float(namespace(x).finfo(x.dtype).eps) ** 0.75


def _surely_none(flags: Array) -> bool:
    return isinstance(flags, np.ndarray | np.bool_) and not flags.any()


def t_ratios(mean: Array, variance: Array, floor: Numeric) -> Array:
    """Of inequalities. One with no variance (`floor` or less) surely holds, +∞, or fails, −∞."""
    xp, void = namespace(mean, variance), variance <= floor
    ratios = mean / xp.sqrt(variance)
    if _surely_none(void):
        return ratios
    fails = (mean < 0) & (mean * mean > floor)
    return xp.where(void & fails, -np.inf, xp.where(void, np.inf, ratios))


def squared_ratios(mean: Array, variance: Array, floor: Numeric) -> Array:
    """Of equalities. One with no variance (`floor` or less) surely holds, 0, or fails, +∞."""
    xp, void, squares = namespace(mean, variance), variance <= floor, mean * mean
    if _surely_none(void):
        return squares / variance
    return xp.where(void & (squares > floor), np.inf, xp.where(void, 0, squares / variance))


def wald_terms(mean: Array, covariance: Array, floors: Array | None = None) -> list[Array]:
    """Each equality's squared t-ratio given those before it. They sum to the Wald statistic.

    What is left of a variance is rounding error at or below its entry of `floors`.
    """
    xp, terms = namespace(mean, covariance), []
    if floors is None:
        floors = xp.asarray([tolerance(mean) * covariance[j, j] for j in range(len(mean))])
    for least in floors:
        pivot = covariance[0, 0]
        terms.append(squared_ratios(mean[0], pivot, least))
        if len(mean) > 1:
            void = pivot <= least
            divisor = pivot if _surely_none(void) else xp.where(void, np.inf, pivot)
            slopes = covariance[1:, 0] / divisor
            mean = mean[1:] - slopes * mean[0]
            covariance = covariance[1:, 1:] - slopes[:, None] * covariance[None, 0, 1:]
    return terms


def total(terms: Array) -> Array:
    """The sum over the first axis. XLA vectorises the terms of a product, but not of a `sum`."""
    if namespace(terms) is np:
        return terms.sum(axis=0)
    return jnp.tensordot(jnp.ones(len(terms), terms.dtype), terms, 1, precision="highest")


def violation(inequality_ratios: Array) -> Array:
    """The inequalities' part of the statistic (DGJ17 eq. 34, as corrected: min{0, x}²)."""
    return total(namespace(inequality_ratios).minimum(inequality_ratios, 0) ** 2)


def selected(inequality_ratios: Array, n: Numeric) -> Array:
    """The inequalities that may bind, by the BIC threshold √log n."""
    xp = namespace(inequality_ratios, n)
    return inequality_ratios <= xp.sqrt(xp.log(n))


def count_selected(inequality_ratios: Array, n: Numeric) -> Array:
    return total(selected(inequality_ratios, n).astype(np.float32)).astype(np.int32)


def simulation_root(covariance: Array, keep: Array, whitened: int) -> Array:
    """A lower-triangular root of the kept moments' correlation matrix; other rows are zero.

    The first `whitened` moments are replaced by their whitened versions. The matrix may be
    singular, which LAPACK's Cholesky would answer with NaN.
    """
    xp, count = namespace(covariance, keep), len(covariance)
    order = np.arange(count).reshape(count, *[1] * (covariance.ndim - 2))
    variances = xp.moveaxis(xp.diagonal(covariance), -1, 0)
    scales = xp.where(keep & (variances > 0), 1 / xp.sqrt(variances), 0)
    correlation = covariance * scales[:, None] * scales

    def normalised(column: Array, pivot: Array) -> Array:
        return column * xp.where(pivot > tolerance(pivot), 1 / xp.sqrt(pivot), 0)

    if xp is np:
        root = np.zeros_like(correlation)
        for j in np.flatnonzero(keep.reshape(count, -1).any(axis=1)):
            column = correlation[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j])
            root[j:, j] = normalised(column, column[0])
        unit = np.arange(whitened)
        pivots, root[:whitened] = root[unit, unit], 0
        root[unit, unit] = pivots > 0
        return root

    def column_of(rest: Array, j: Array | int) -> Array:
        return jnp.where(order >= j, normalised(rest[j], rest[j, j]), 0)

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        # Carrying the column stops XLA from computing it again for each entry of the update.
        rest, column = state
        rest = rest - column[:, None] * column[None]
        return (rest, column_of(rest, jnp.minimum(j + 1, count - 1))), column

    start = (correlation, column_of(correlation, 0))
    root = jnp.swapaxes(jax.lax.scan(eliminate, start, jnp.arange(count))[1], 0, 1)
    unit = (order[:, None] == order) & (root > 0)
    return jnp.where(order[:, None] < whitened, unit, root)


def mean_square(root: Array, equalities: int) -> Array:
    """E[T²] of the statistic T that `root` (moments, moments, nulls) simulates, or a little more.

    For normals with correlation ρ, E[x²y²] = 1 + 2ρ². Cutting x at zero halves that. Cutting both
    quarters it, and adds an odd function of ρ, whose series is bounded here.
    """
    by_null = root.transpose(2, 0, 1).copy()
    rho = (by_null @ by_null.swapaxes(1, 2).copy()).reshape(len(by_null), -1)
    halves = np.where(np.arange(len(root)) < equalities, 1, 0.5).astype(root.dtype)
    cut = np.outer(halves < 1, halves < 1).astype(root.dtype).ravel()
    squares = rho * rho
    odd = rho * (2 / np.pi + squares / (3 * np.pi)) + 0.0073 * squares * squares
    pairs = squares @ (2 * np.outer(halves, halves).ravel()) + odd @ cut
    return (rho[:, :: len(root) + 1] @ halves) ** 2 + pairs


def exceedances(root: Array, statistic: Array, normals: Array, equalities: int) -> Array:
    """How many simulated statistics exceed `statistic`. `normals` is (moments, draws)."""
    root, count = root.astype(normals.dtype), len(root)
    if namespace(root, normals) is np:
        nulls, draws = statistic.size, normals.shape[1]
        rows = root.reshape(count, count, nulls).swapaxes(1, 2).reshape(count * nulls, count)
        x = np.matmul(rows, normals).reshape(count, nulls * draws)
        # A scalar 0 is slower.
        np.minimum(x[equalities:], np.zeros(nulls * draws, x.dtype), out=x[equalities:])
        simulated = np.einsum("ji,ji->i", x, x).reshape(*statistic.shape, draws)
    elif count <= _MOST_UNROLLED:
        # Spelled out, the triangular product fuses into one pass over the draws.
        simulated = jnp.zeros((), normals.dtype)
        for j in range(count):
            x = sum(
                (root[j, k][..., None] * normals[k] for k in range(j)),
                root[j, j][..., None] * normals[j],
            )
            simulated += (x if j < equalities else jnp.minimum(x, 0)) ** 2
    else:
        x = jnp.einsum("jk...,kr->j...r", root, normals, precision="highest")
        simulated = jnp.sum(x[:equalities] ** 2, axis=0) + violation(x[equalities:])
    beyond = simulated > statistic.astype(normals.dtype)[..., None]
    return beyond.astype(normals.dtype) @ namespace(beyond).ones(normals.shape[1], normals.dtype)


def to_pvalue(count: Array, draws: Numeric, statistic: Array) -> Array:
    """A statistic of zero violates nothing, although no draw may exceed it."""
    xp = namespace(count, statistic)
    share = xp.where(statistic > 0, count.astype(statistic.dtype) / draws, 1)
    return xp.where(xp.isnan(statistic), np.nan, share)


def gms_test(
    mean: Array,
    covariance: Array,
    equalities: int,
    n: Array,
    normals: Array,
    *,
    whitened: bool = False,
) -> GMSTest:
    """The test of moment inequalities by Andrews and Soares (2010), for one null.

    These are steps 2–5 of Algorithm 3.1 in DiTraglia and García-Jimeno (2017).

    Parameters
    ----------
    mean : array
        The mean moments: equalities first, then inequalities whose mean is at least 0.
    covariance : array
        The sampling covariance of `mean`.
    equalities : int
        How many of the moments are equalities.
    n : int
        The number of independent units: rows, or clusters.
    normals : array
        Standard normals, with a row for each moment and a column for each draw.
    whitened : bool
        Whether the equalities enter through their Wald statistic.

    Returns
    -------
    GMSTest
        The statistic and its p-value.

    Raises
    ------
    ValueError
        If the shapes do not agree.

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import gms_test
    >>> normals = np.random.default_rng(0).normal(size=(1, 20_000))
    >>> test = jax.jit(lambda mean: gms_test(mean, np.eye(1), 0, 100, normals))
    >>> print(f"{test(np.array([-1.645])).pvalue:.2f}")
    0.05
    """
    if not len(mean) == len(covariance) == len(normals) >= equalities:
        raise ValueError(
            f"There are {len(mean)} moments, {equalities} of them equalities, but a covariance of "
            f"shape {covariance.shape} and normals of shape {normals.shape}."
        )
    mean, covariance, normals = map(jnp.asarray, (mean, covariance, normals))
    e = equalities
    variances, floor = jnp.diagonal(covariance), tolerance(mean) ** 2 * mean**2
    slack = t_ratios(mean[e:], variances[e:], floor[e:])
    if whitened and e:
        gaps: Array = jnp.stack(wald_terms(mean[:e], covariance[:e, :e]))
    else:
        gaps = squared_ratios(mean[:e], variances[:e], floor[:e])
    statistic = jnp.sum(gaps) + violation(slack)
    keep = jnp.concatenate([jnp.ones(e, bool), selected(slack, n)])
    root = simulation_root(covariance, keep, e if whitened else 0)
    count = exceedances(root, statistic, normals, e)
    return GMSTest(statistic, to_pvalue(count, normals.shape[1], statistic))
