"""`corrected` on arrays."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Flag, namespace
from mcjax.engine.deferred import jax, jit
from mcjax.engine.observations import Rows
from mcjax.errors import DataError
from mcjax.limits import check_level
from mcjax.methods.corrected.checked_rows import from_checked_rows
from mcjax.methods.corrected.conclusion import conclude
from mcjax.methods.corrected.regression import Columns, Regression
from mcjax.methods.corrected.sources import check_counts, chosen_source, counts_array
from mcjax.methods.corrected.table import from_table
from mcjax.methods.corrected.two_reports import from_two_reports
from mcjax.summaries.inputs import Inputs, checked_inputs, require
from mcjax.summaries.residuals import inflation, residualiser


class Corrected(NamedTuple):
    """Input that fails a check under tracing makes every field NaN."""

    estimate: Array  # of β; NaN where no rates fit
    std_error: Array
    alpha0: Array
    alpha1: Array
    covariance: Array  # of β, α0 and α1
    lower: Array  # the ends of the confidence set's hull
    upper: Array
    pieces: Array  # rows (lower, upper) of the set; unused ones are (+∞, −∞)


@documented
def corrected(
    y: Any,
    t: Any,
    z: Any = None,
    *,
    truth: Any = None,
    sampling: Any = None,
    counts: Any = None,
    second_report: Any = None,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int | None = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> Corrected:
    """`mcjax.corrected` on arrays, for `jax.jit`, `jax.vmap` and `jax.grad`.

    After Robins, Rotnitzky and Zhao (1994), and Kane, Rouse and Staiger (1999). NumPy arrays
    compile nothing. JAX arrays compile one program for each shape, which takes seconds.
    Derivatives hold the ranks of `y` fixed.

    Parameters
    ----------
    {arrays}
    z : array, optional
        One or more numeric instruments, or with `n_z` above 2 the codes 0 to `n_z` − 1 of a
        discrete one. Without `z` the true treatment is exogenous.
    truth, second_report : array, optional
        0 and 1, with NaN or −1 in the rows that lack it.
    sampling : array, optional
        Every row's chance of a check.
    counts : array, optional
        Another study's 2 × 2 table, with true values in rows and reports in columns.

    Returns
    -------
    Corrected
        With `estimate`, `std_error`, `alpha0`, `alpha1` and their `covariance`, and the confidence
        set's `lower` and `upper` ends and its `pieces`.

    {array_errors}

    Examples
    --------
    >>> import numpy as np, mcjax.pure
    >>> z = np.arange(400) % 2
    >>> t = z * (np.arange(400) % 8 > 1)
    >>> y = 2.0 * t + np.cos(np.arange(400) // 2)
    >>> print(mcjax.pure.corrected(y, t, z, counts=[[100, 0], [20, 80]]).estimate.round(2))
    1.6
    """
    source, level = chosen_source(truth, sampling, counts, second_report), check_level(level)
    inputs = checked_inputs(
        y,
        t,
        t if z is None else z,
        weights=weights,
        cluster=cluster,
        strata=strata,
        controls=controls,
        n_z=2 if z is None else n_z,
        n_clusters=n_clusters,
        n_strata=n_strata,
        also=tuple(jax.tree.leaves([truth, sampling, counts, second_report])),
        two_way=True,
        any_instrument=True,
    )
    rows, chances = inputs.rows, None
    if source == "counts":
        known = counts_array(counts)
        valid, known = check_counts(known), namespace(rows).asarray(known, rows.rows.y.dtype)
    elif source == "second_report":
        known, valid = _second_report(rows, second_report)
    else:
        known, valid = _report(rows, "truth", truth)
        if sampling is not None:
            chances = _column(rows, "sampling", sampling)
            valid &= require(
                rows.mean(~((chances > 0) & (chances <= 1))) == 0,
                "sampling must hold chances in (0, 1], one for every row.",
            )
    # Run operation by operation, JAX would compile hundreds of small programs.
    solve = _solve if namespace(rows) is np else _solve_jitted
    instruments = None if z is None else inputs.instruments
    found = solve(inputs._replace(instruments=instruments), known, chances, source, level)
    return inputs._replace(valid=inputs.valid & valid).or_nan(found)


def _solve(
    inputs: Inputs, known: Array, chances: Array | None, source: str, level: float
) -> Corrected:
    regression, xp = _regression(inputs), namespace(inputs.rows)
    if source == "counts":
        correction = from_table(regression, known)[0]
    elif source == "second_report":
        correction = from_two_reports(regression, known).correction
    else:
        correction = from_checked_rows(regression, known, chances).correction
    found = conclude(inputs.rows, correction, level)
    covariance = (inputs.rows.covariance(found.influence) + found.added)[:3, :3]
    covariance = xp.where(correction.solved, covariance, np.nan)
    beta, alpha0, alpha1 = found.params[:3]
    hull = found.pieces[:, 0].min(), found.pieces[:, 1].max()
    error = xp.sqrt(covariance[0, 0])
    return Corrected(beta, error, alpha0, alpha1, covariance, *hull, found.pieces)


_solve_jitted = jit(_solve, static_argnums=(3, 4))


def _regression(inputs: Inputs) -> Regression:
    rows, row, raw_instruments = inputs.rows, inputs.rows.rows, inputs.instruments
    net = residualiser(rows, inputs.controls)
    y, t = net(row.y), net(row.t)
    instruments = leverage = None
    if raw_instruments is None:
        index, squares = t, 0 if net.basis is None else (net.basis**2).sum(axis=1)
        leverage = rows.weighted(namespace(t).ones_like(t) + squares)
    else:
        instruments = net(raw_instruments)
        index = t - residualiser(rows, instruments)(t)
    raw = Columns(row.y, row.t, raw_instruments, inputs.controls)
    factors = inflation(rows, [net.hidden_share(index)])
    return Regression(rows, raw, net, y, t, instruments, leverage, factors)


def _second_report(rows: Rows, values: Any) -> tuple[Array, Flag]:
    (second, valid), t = _report(rows, "second_report", values), rows.rows.t
    paired = (second >= 0).astype(t.dtype)
    valid &= require(
        rows.mean(paired * (second != t)) > 0,
        "t and second_report are identical. Use a report that was made independently.",
    )
    both, first, other = (rows.mean(paired * x) for x in (t * second, t, second))
    return second, valid & require(
        both * rows.mean(paired) > first * other,
        "t and second_report agree no more than by chance. Check that neither is swapped.",
    )


def _report(rows: Rows, name: str, values: Any) -> tuple[Array, Flag]:
    """With −1 where it is missing, and whether it can be used."""
    t, values = rows.rows.t, _column(rows, name, values)
    xp = namespace(t)
    values = xp.where(xp.isnan(values), -1, values)
    valid = require(
        ((values == 0) | (xp.abs(values) == 1)).all(),
        f"{name} must hold only 0 and 1, and NaN or −1 where it is missing. Recode it.",
    )
    kinds = [values == 0, values == 1, (values >= 0) & (t == 0), (values >= 0) & (t == 1)]
    return values, valid & require(
        (rows.mean(xp.stack(kinds).T.astype(t.dtype)) > 0).all(),
        f"Among the rows that have {name}, both it and t must take the values 0 and 1. Add rows.",
    )


def _column(rows: Rows, name: str, values: Any) -> Array:
    t = rows.rows.t
    try:
        values = namespace(t).asarray(values, t.dtype)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must be an array of numbers. For column names, use mcjax.corrected."
        ) from None
    if values.shape != t.shape:
        raise DataError(f"{name} has shape {values.shape}, but y has {len(t):,} rows.")
    return values
