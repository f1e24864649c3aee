"""Kernel-weighted GMM for an effect β(x) that varies with a continuous covariate."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral, Real
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from mcjax.data.checks import MIN_ROWS, MIN_ROWS_PER_VALUE
from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, Numeric
from mcjax.engine.status import Status
from mcjax.errors import DataError, warn
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import WEAK_F, Prepared
from mcjax.fitting.reporting import ROUNDING
from mcjax.limits import MAX_GRID, check_choice, check_count, check_level
from mcjax.methods.point import exogenous, higher_moments
from mcjax.methods.point.api import EXOGENOUS, higher_moment_assumptions, refuse_binary_outcome
from mcjax.results.local import EffectCurve
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments, ControlNoise, reduce_to_cells
from mcjax.summaries.linear import centred, linear_fit

MIN_DISTINCT_VALUES = 10  # of x; with fewer, `by=` is exact and smoothing only adds bias


@documented
def local_gmm(
    formula: str,
    data: Any,
    x: str,
    *,
    moments: str = "higher",
    restriction: str | None = None,
    grid: int | Sequence[float] = 19,
    bandwidth: float | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> EffectCurve:
    """β(x), by kernel-weighted GMM near each value of x (DiTraglia and García-Jimeno 2018).

    It rests on an effect that is the same for everyone with the same x.

    Parameters
    ----------
    {shared}
    x : str
        The continuous column that the effect may vary with.
    moments : {"higher", "exogenous"}
        The model: that of `higher_moments` or of `exogenous`.
    grid : int or list of float
        The values of x, or how many to spread between its 5th and 95th percentiles.
    bandwidth : float, optional
        The half-width of the Epanechnikov kernel, in the units of x. The default is
        2.34·σ·n^(−1/4), where σ is the smaller of x's standard deviation and its interquartile
        range over 1.349. That undersmooths, because the intervals ignore smoothing bias.

    Returns
    -------
    EffectCurve
        Its `curve` has the estimate, its error, its interval and a status at each value of x.
        With fewer than 20 rows near, or 5 at some instrument value, that is "no_solution".

    {errors}

    Notes
    -----
    The intervals are pointwise. Smoothing bias is largest within a bandwidth of either end of x.
    Controls are removed once, by 2SLS on the whole sample, which is only approximate where the
    effect varies with them or with anything correlated with them.

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> formula = "lwage ~ [college ~ nearc4]"
    >>> fit = mcjax.local_gmm(formula, card, "exper", moments="exogenous", grid=[8], bandwidth=9)
    >>> fit.curve.estimate.round(2).tolist()
    [0.51]
    """
    check_choice("moments", moments, ("higher", "exogenous"))
    check_choice("restriction", restriction, higher_moments.RESTRICTIONS)
    if restriction is not None and moments != "higher":
        raise DataError(f"restriction={restriction!r} needs moments='higher'. Drop one of them.")
    if bandwidth is not None and not (
        isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf
    ):
        raise DataError(
            f"bandwidth={bandwidth!r} must be a positive number, in the units of {x!r}."
        )
    options: dict[str, Any] = {
        "moments": moments,
        "restriction": restriction,
        "bandwidth": bandwidth,
    }
    fit = partial(fit_local_gmm, x=x, grid=_checked(grid), level=check_level(level), **options)
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, extra=(x,), **columns)


def fit_local_gmm(
    prepared: Prepared,
    *,
    x: str,
    moments: str = "higher",
    restriction: str | None = None,
    grid: int | np.ndarray = 19,
    bandwidth: float | None = None,
    level: float = 0.95,
) -> EffectCurve:
    if moments == "higher":
        refuse_binary_outcome(prepared, "Use moments='exogenous', or `bounds` in bins of x.")
    prepared.warn_if_effect_varies()
    values = prepared.sample.extra[x]
    if (distinct := len(np.unique(values))) < MIN_DISTINCT_VALUES:
        raise DataError(f"{x!r} has {distinct} distinct values, too few to smooth. Use by={x!r}.")
    first, last = np.quantile(values, [0.05, 0.95])
    points = np.linspace(float(first), float(last), grid) if isinstance(grid, int) else grid
    bandwidth = _default_bandwidth(values) if bandwidth is None else float(bandwidth)
    n_z = prepared.sample.n_z
    degree = higher_moments.cell_degree(n_z, restriction) if moments == "higher" else 3
    windows = [_window(prepared, (values - point) / bandwidth, degree) for point in points]
    filled = np.array([window is not None for window in windows])
    if not filled.any():
        raise DataError(
            f"Too few rows lie within {bandwidth:.3g} of any grid value of {x!r}. Widen the "
            "bandwidth, or move the grid to where the data are."
        )
    _warn_if_weak([window[0] for window in windows if window], x)
    # Thin windows borrow another's moments, so that the compiled shape does not depend on the data.
    stand_in = windows[filled.argmax()]
    cells, scales = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(w or stand_in for w in windows)
    )
    beta, variance, codes = _at_each_point(cells, moments=moments, restriction=restriction)

    statuses = np.where(filled, [Status(code).label for code in codes], "no_solution")
    scales = np.where(statuses == "no_solution", np.nan, scales * prepared.scale)
    # Two-way clusters can give a negative variance, and two clusters one of zero.
    lacking = (statuses != "no_solution") & ~(variance > ROUNDING**2)
    statuses = np.where(lacking, "not_estimable", statuses)
    estimate, error = beta * scales, np.sqrt(np.where(lacking, np.nan, variance.clip(0))) * scales
    margin = NormalDist().inv_cdf((1 + level) / 2) * error
    curve = {"x": points, "estimate": estimate, "std_error": error}
    curve |= {"lower": estimate - margin, "upper": estimate + margin, "status": statuses}
    notes = [
        f"The bandwidth is {bandwidth:.3g}. Intervals are pointwise and ignore smoothing bias."
    ]
    if not filled.all():
        notes.append(f"At {np.sum(~filled)} of the points too few rows are near for an estimate.")
    if lacking.any():
        notes.append(f"At {lacking.sum()} of the points the clusters are too few for an error.")
    model = EXOGENOUS if moments == "exogenous" else higher_moment_assumptions(restriction)
    return EffectCurve(
        method="local_gmm",
        title=f"Local GMM for the effect by {x}",
        sample=prepared.info,
        assumptions=f"{model} This holds at each value of {x}, and all varies smoothly with it.",
        notes=tuple(notes),
        level=level,
        covariate=x,
        bandwidth=bandwidth,
        curve=pd.DataFrame(curve),
    )


@compiled
def _at_each_point(
    cells: CellMoments, *, moments: str, restriction: str | None
) -> tuple[Array, ...]:
    higher = partial(higher_moments.estimate, restriction=restriction)
    fit = jax.vmap(higher if moments == "higher" else exogenous.estimate)(cells)
    return fit.params.beta, fit.covariance[:, 0, 0], jax.numpy.asarray(fit.status)


def _checked(grid: Any) -> int | np.ndarray:
    if isinstance(grid, Integral):
        return check_count("grid", grid, 2, MAX_GRID)
    try:
        points = np.asarray(grid)
    except ValueError:  # ragged
        points = np.asarray(grid, object)
    if points.ndim != 1 or points.dtype.kind not in "iuf" or not np.isfinite(points).all():
        raise DataError(f"grid={grid!r} must be a number of points, or a list of finite values.")
    check_count("len(grid)", len(points), 1, MAX_GRID)
    return points.astype(float)


def _default_bandwidth(values: np.ndarray) -> float:
    """Silverman's rule, shrinking as n^(−1/4) so that the bias vanishes faster than the error."""
    quartile_spread = np.subtract(*np.quantile(values, [0.75, 0.25])) / 1.349
    return float(2.34 * min(values.std(), quartile_spread or np.inf) * len(values) ** -0.25)


def _window(
    prepared: Prepared, distances: np.ndarray, degree: int
) -> tuple[CellMoments, float] | None:
    """The kernel-weighted cell moments, and the scale of their y; None if the rows are too few."""
    rows, noise, n_z = prepared.standardised.rows, prepared.noise, prepared.sample.n_z
    near = np.abs(distances) < 1
    counts = np.bincount(rows.rows.z[near], minlength=n_z)
    if counts.sum() < MIN_ROWS or counts.min() < MIN_ROWS_PER_VALUE:
        return None
    if rows.cluster is not None and np.ptp(rows.cluster[near]) == 0:
        return None
    kernel = np.where(near, 1 - distances**2, 0)
    rows = replace(rows, weights=kernel if rows.weights is None else kernel * rows.weights)
    # Distant rows still matter through the controls' coefficients, and as units of their strata.
    if noise is None and rows.strata is None:
        rows = jax.tree.map(lambda leaf: leaf[near], replace(rows, cluster_pairs=None))
    y = rows.rows.y - rows.mean(rows.rows.y)
    scale = float(np.sqrt(rows.mean(y * y))) or 1.0
    rows = replace(rows, rows=rows.rows._replace(y=y / scale))
    noise = noise and ControlNoise(noise.controls, *jax.tree.map(lambda e: e / scale, noise[1:]))
    cells = reduce_to_cells(rows, n_z, degree=degree, noise=noise)
    return cells._replace(n=np.float64(cells.n)), scale


def _warn_if_weak(windows: list[CellMoments], x: str) -> None:
    with np.errstate(divide="ignore", invalid="ignore"):
        weak = sum(not _first_stage_f(cells) >= WEAK_F for cells in windows)
    if weak:
        warn(
            f"The first stage is weak (F < {WEAK_F:g}) near {weak} of {len(windows)} values of "
            f"{x!r}: intervals there may be too short. A wider bandwidth may help."
        )


def _first_stage_f(cells: CellMoments) -> Numeric:
    try:
        return linear_fit(cells, centred(cells, cells.n_z)).first_stage_f
    except np.linalg.LinAlgError:  # T is constant in the window
        return 0.0
