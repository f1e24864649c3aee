"""The point estimators as functions of arrays."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.limits import MAX_INSTRUMENT_VALUES, check_choice, check_count, check_level
from mcjax.methods.point import chen_hu_lewbel as mixture_model
from mcjax.methods.point import exogenous as exogenous_model
from mcjax.methods.point import higher_moments as higher_model
from mcjax.methods.point import lewbel as lewbel_model
from mcjax.methods.point.fixed_rates import Params
from mcjax.process import require_own_backend
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.inputs import checked_inputs, require
from mcjax.summaries.standardised import Standardised


class PointEstimate(NamedTuple):
    """The first four fields are each a (beta, alpha0, alpha1), or one rate difference.

    They are NaN where `status`, an `mcjax.engine.Status` code, is SINGULAR or worse.
    """

    params: PyTree
    std_errors: PyTree
    lower: PyTree  # the ends of the Wald intervals
    upper: PyTree
    covariance: Array
    j_statistic: Array  # 0 where there are as many moments as parameters
    status: Array


class _Arrays(NamedTuple):
    """The arguments of `checked_inputs` that every estimator here takes."""

    y: Any
    t: Any
    z: Any
    weights: Any
    cluster: Any
    strata: Any
    controls: Any
    n_z: int
    n_clusters: Any
    n_strata: int | None


@documented
def higher_moments(
    y: Any,
    t: Any,
    z: Any,
    *,
    restriction: str | None = None,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.higher_moments` on arrays: β, α0 and α1 (DiTraglia and García-Jimeno 2018).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.higher_moments(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.94
    """
    check_choice("restriction", restriction, higher_model.RESTRICTIONS)
    arrays = _Arrays(y, t, z, weights, cluster, strata, controls, n_z, n_clusters, n_strata)
    degree = higher_model.cell_degree(n_z, restriction)
    model = higher_model.estimate
    return _estimate(model, arrays, level, degree, uses_shape=True, restriction=restriction)


@documented
def rate_difference(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.rate_difference` on arrays: α1 − α0 (DiTraglia and García-Jimeno 2018).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` are scalars.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.rate_difference(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params:.2f}")
    0.25
    """
    arrays = _Arrays(y, t, z, weights, cluster, strata, controls, n_z, n_clusters, n_strata)
    degree = higher_model.cell_degree(n_z)
    return _estimate(higher_model.rate_difference, arrays, level, degree, uses_shape=True)


@documented
def exogenous(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.exogenous` on arrays: β, α0 and α1 (Frazis and Loewenstein 2003; Mahajan 2006).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.exogenous(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.51
    """
    arrays = _Arrays(y, t, z, weights, cluster, strata, controls, n_z, n_clusters, n_strata)
    return _estimate(exogenous_model.estimate, arrays, level)


@documented
def lewbel(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 3,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.lewbel` on arrays: β, α0 and α1 (Lewbel 2007). z needs three values or more.

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.lewbel(card.lwage, card.college, card.nearc2 + card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.13
    """
    check_count("n_z", n_z, 3, MAX_INSTRUMENT_VALUES)
    arrays = _Arrays(y, t, z, weights, cluster, strata, controls, n_z, n_clusters, n_strata)
    return _estimate(lewbel_model.estimate, arrays, level)


@documented
def chen_hu_lewbel(
    y: Any,
    t: Any,
    z: Any = None,
    *,
    variant: str = "a",
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.chen_hu_lewbel` on arrays: β, α0 and α1 (Chen, Hu and Lewbel 2008a, 2008b).

    Parameters
    ----------
    {arrays}
    z : array of int, optional
        The instrument's codes. It serves only to estimate the controls' coefficients.
    variant : {"a", "b"}
        With "a" the error has one variance and skewness among the truly treated and untreated.
        With "b" it is unskewed among both.

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.chen_hu_lewbel(card.lwage, card.college)
    >>> print(f"{fit.params.beta:.2f}")
    0.22
    """
    check_choice("variant", variant, mixture_model.VARIANTS)
    if controls is None:
        z, n_z = t, 2
    require(z is not None, "controls need an instrument z, as misreporting biases their OLS fit.")
    arrays = _Arrays(y, t, z, weights, cluster, strata, controls, n_z, n_clusters, n_strata)
    return _estimate(mixture_model.estimate, arrays, level, uses_shape=True, variant=variant)


def _estimate(
    model: Callable[..., Fit],
    arrays: _Arrays,
    level: float,
    degree: int = 3,
    *,
    uses_shape: bool = False,
    **options: Any,
) -> PointEstimate:
    """Run `model` on the cells of the standardised outcome.

    `options` are the model's. One that `uses_shape` of the outcome cannot take a binary one.
    """
    require_own_backend()
    level = check_level(level)
    inputs = checked_inputs(**arrays._asdict(), two_way=True)
    valid = inputs.valid
    if uses_shape:
        valid &= require(
            ~higher_model.is_binary(inputs.rows.rows.y),
            "y is binary, so its higher moments say nothing new. Use `effect`.",
        )
    data = Standardised(inputs.rows, inputs.controls, arrays.n_z)
    valid &= data.usable()
    critical = NormalDist().inv_cdf((1 + level) / 2)
    return _in_units(data.cells(degree), data.scale, valid, critical, model, tuple(options.items()))


@partial(jax.jit, static_argnames=("model", "options"))
def _in_units(
    cells: CellMoments,
    scale: Array,
    valid: Array,
    critical: float,
    model: Callable[..., Fit],
    options: tuple[tuple[str, Any], ...],
) -> PointEstimate:
    fit = model(cells, **dict(options))
    flat, structure = jax.tree.flatten(fit.params)
    status = jnp.where(valid, fit.status, Status.NO_SOLUTION)
    units = jnp.ones_like(jnp.stack(flat))
    units = units.at[0].set(scale) if isinstance(fit.params, Params) else units
    units = jnp.where(status <= Status.BOUNDARY, units, jnp.nan)
    variances = jnp.diagonal(fit.covariance)
    # A rate that an empty cell pins has only rounding; two-way clusters can give less than that.
    rounding = jnp.finfo(variances.dtype).eps * variances.max()
    params = jnp.stack(flat) * units
    errors = jnp.sqrt(jnp.where(variances < -rounding, variances, variances.clip(0))) * units
    margin = critical * errors
    return PointEstimate(
        *(structure.unflatten(x) for x in (params, errors, params - margin, params + margin)),
        fit.covariance * jnp.outer(units, units),
        jnp.where(valid, fit.j_statistic, jnp.nan),
        status,
    )
