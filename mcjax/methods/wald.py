"""A point estimator on arrays: from a model's `Fit` to estimates and Wald intervals."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

from mcjax.engine.arrays import Array, Flag, Numeric, PyTree
from mcjax.engine.deferred import jit, jnp, ravel_pytree
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.limits import check_level
from mcjax.methods.point.higher_moments import is_binary
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.inputs import Inputs, require
from mcjax.summaries.standardised import Standardised, term_units


class PointEstimate(NamedTuple):
    """The first four fields each have the structure of the model's parameters.

    They are NaN where `status`, an `mcjax.engine.Status` code, is SINGULAR or worse.
    """

    params: PyTree
    std_errors: PyTree
    lower: PyTree  # the ends of the Wald intervals
    upper: PyTree
    covariance: Array
    j_statistic: Array  # 0 where there are as many moments as parameters
    status: Array


def estimate_on_cells(
    model: Callable[..., Fit],
    inputs: Inputs,
    level: float,
    n_z: int,
    degree: int = 3,
    *,
    n_v: int = 1,
    uses_shape: bool = False,
    **options: Any,
) -> PointEstimate:
    """Run `model` on the cells of the standardised outcome.

    `options` are the model's. One that `uses_shape` of the outcome cannot take a binary one.
    """
    critical, valid = _critical_value(level), inputs.valid
    if uses_shape:
        valid &= require(
            ~is_binary(inputs.rows.rows.y),
            "y is binary, so its higher moments say nothing new. Use `effect`.",
        )
    data = Standardised(inputs.rows, inputs.controls, n_z, n_v)
    cells = data.cells(degree, auxiliary=n_v > 1)
    valid &= data.usable(cells)
    if n_v > 1:
        valid &= require(
            (cells.powers[..., 0] > 0).all(),
            "Both values of t must occur at each pair of values of z and auxiliary. Merge values "
            "of auxiliary, or use `mcjax.late_ci`.",
        )
    units = data.center, data.scale
    return _fitted(cells, units, valid, critical, model, tuple(options.items()))


def estimate_from(fit: Fit, valid: Flag, level: float) -> PointEstimate:
    """For a `fit` that is already in the outcome's units."""
    return _with_intervals(fit, (0.0, 1.0), valid, _critical_value(level))


def _critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + check_level(level)) / 2)


@partial(jit, static_argnames=("model", "options"))
def _fitted(
    cells: CellMoments,
    units: tuple[Array, Array],
    valid: Flag,
    critical: float,
    model: Callable[..., Fit],
    options: tuple[tuple[str, Any], ...],
) -> PointEstimate:
    return _with_intervals(model(cells, **dict(options)), units, valid, critical)


@jit
def _with_intervals(
    fit: Fit, units: tuple[Numeric, Numeric], valid: Flag, critical: float
) -> PointEstimate:
    flat, unravel = ravel_pytree(fit.params)
    status = jnp.where(valid, fit.status, Status.INVALID_INPUT)
    shifts, scales = (x.astype(flat.dtype) for x in term_units(fit.params, *units))
    scales = jnp.where(status <= Status.BOUNDARY, scales, jnp.nan)
    variances = jnp.diagonal(fit.covariance)
    # A rate that an empty cell pins has only rounding; two-way clusters can give less than that.
    rounding = jnp.finfo(variances.dtype).eps * variances.max()
    params = flat * scales + shifts
    errors = jnp.sqrt(jnp.where(variances < -rounding, variances, variances.clip(0))) * scales
    margin = critical * errors
    return PointEstimate(
        unravel(params),
        unravel(errors),
        unravel(params - margin),
        unravel(params + margin),
        fit.covariance * jnp.outer(scales, scales),
        jnp.where(valid, fit.j_statistic, jnp.nan),
        status,
    )
