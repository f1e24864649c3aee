"""The LATE with a misclassified treatment and a discrete exogenous variable V (Yanagi 2018).

Every function takes `cells` by (z, V, T), as from `cell_moments(rows, 2, n_v, degree)`. The
least degree is 1; see `cell_degree`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, Numeric, indicators, present
from mcjax.engine.fit import Fit, sandwich
from mcjax.engine.gmm import fit_gmm, irreducible_misfit, whitener
from mcjax.engine.levenberg_marquardt import least_squares
from mcjax.engine.observations import at_rows
from mcjax.engine.status import Status
from mcjax.methods.late.structure import (
    Structure,
    admissible_box,
    closed_form,
    distance_from,
    overidentification,
    solve_rates,
    starting_points,
    unpacked,
)
from mcjax.methods.late.summary import Summary, summarise
from mcjax.summaries.cells import CellMoments, Row, independent_cell_moments


class Params(NamedTuple):
    """Equation 10. The rates are scalars, or hold one value for each z."""

    beta: Array
    alpha0: Array  # m0
    alpha1: Array  # m1
    first_stage: Array  # Δp*, of the true treatment
    mean_z: Array  # r
    take_up: Array  # (2, n_v): p*_zv
    tau: Array  # (2,): τ*_z


def moments(params: Params, row: Row) -> Array:
    """Equation 11."""
    beta, alpha0, alpha1, first_stage, r, true_p, tau = params
    y, t, z = row.y, row.t, row.z.astype(row.y.dtype)
    m0, m1 = (jnp.broadcast_to(rate, 2)[:, None] for rate in (alpha0, alpha1))
    s, tau = 1 - m0 - m1, tau[:, None]
    p = m0 + s * true_p
    in_cell = indicators(row.z, 2)[:, None] & indicators(present(row.v), true_p.shape[1])
    among_treated = (y * t - (1 - m1) * true_p * tau) / p
    among_untreated = (y * (1 - t) + (1 - m0) * (1 - true_p) * tau) / (1 - p)
    arm = jnp.stack([(1 - z) / (1 - r), z / r])
    true_t = (t * arm - m0[:, 0]) / s[:, 0]
    return jnp.hstack(
        [
            r - z,
            ((p - t) * in_cell).ravel(),
            ((tau + among_treated - among_untreated) * in_cell).ravel(),
            first_stage - (true_t[1] - true_t[0]),
            beta - y * (arm[1] - arm[0]) / first_stage,
        ]
    )


def cell_degree(n_v: int, rates: str) -> int:
    """The degree of cell moments to ask for. One will do, but two give the search its weight."""
    return 2 if overidentification(n_v, rates) else 1


def estimate(cells: CellMoments, *, rates: str = "equal") -> Fit:
    """The LATE of Yanagi (2018): the closed form, or else minimum distance over admissible values.

    The distance is weighted by the covariance across rows, which is optimal for independent rows
    and treats an integer weight as so many of them. That takes cells of degree 2. Those of degree 1
    give their sampling covariance.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments(rows, 2, n_v, degree=1)` of a standardised y.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values.

    Returns
    -------
    Fit
        Its `params` have the fields of `Params`. Where the exact equations have no root, β and the
        rates are NaN, with `Status.NO_SOLUTION`.

    Raises
    ------
    ValueError
        If the rates vary, and V has fewer than three values.
    """
    extra = overidentification(cells.n_v, rates)
    if extra < 0:
        raise ValueError("Rates that vary with z need three or more values of V.")
    summary, center = summarise(cells), cells.mean(cells.rows.y)

    def centred(params: Params, row: Row) -> Array:
        return moments(params, row._replace(y=row.y - center))

    if extra == 0:
        params = _complete(closed_form(summary, rates), summary.totals)
        fit = sandwich(centred, params, cells)
        shares = jnp.hstack([params.alpha0, params.alpha1, params.take_up.ravel()])
        outside = jnp.abs(shares - 0.5).max() > 0.5 + jnp.finfo(shares.dtype).eps ** 0.5
        no_root = (solve_rates(summary, rates)[1] <= 0).any()
        return fit.flag(outside, Status.OUT_OF_RANGE).flag(no_root, Status.NO_SOLUTION)

    weighing = _as_independent_rows(cells) if cells.degree >= 2 else cells
    distance = distance_from(summarise(weighing))

    def gaps(vector: Array) -> Array:
        return distance.gaps(unpacked(vector, cells.n_v))

    starts = jax.vmap(Structure.packed)(_starts(summary, rates))
    found = least_squares(gaps, starts, *admissible_box(cells.n_v, rates), max_steps=1000)
    params = _complete(unpacked(found.x, cells.n_v), distance.totals(gaps(found.x)))
    weight = whitener(weighing.covariance(at_rows(centred, params, weighing)))
    j_statistic = irreducible_misfit(
        gaps, found.x, distance.gaps_covariance(distance_from(summary))
    )
    fit = sandwich(centred, params, cells, weight)._replace(j_statistic=j_statistic)
    return fit.flag(found.at_bound.any(), Status.BOUNDARY).flag(
        ~found.converged, Status.NOT_CONVERGED
    )


def estimate_as_published(cells: CellMoments, y_range: Numeric = np.inf) -> Fit:
    """The estimator of Yanagi (2018, Tables 1–3): the identity weight, in the author's box.

    Probabilities lie in [0.001, 0.999], and rates in [0.001, 0.499].

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments(rows, 2, n_v, degree=1)`, of y as it is.
    y_range : float
        max y − min y, which bounds the size of β and τ*.

    Returns
    -------
    Fit
        The best point found, whatever the status. Unless it solves the equations, it depends on
        the zero and the units of y.

    Raises
    ------
    DataError
        If the degree of `cells` is too low.
    """
    summary = summarise(cells)
    starts = jax.vmap(_complete, (0, None))(_starts(summary, "equal"), summary.totals)
    start = jax.tree.map(lambda leaf: leaf[0], starts)
    lower = Params._make([-y_range, 0.001, 0.001, 0.001, 0.001, 0.001, -y_range])
    upper = Params._make([y_range, 0.499, 0.499, 0.999, 0.999, 0.999, y_range])
    return fit_gmm(
        moments,
        start,
        cells,
        weighting="one_step",
        lower=jax.tree.map(jnp.full_like, start, lower),
        upper=jax.tree.map(jnp.full_like, start, upper),
        starts=jax.tree.map(lambda leaf: leaf[1:], starts),
    )


def _as_independent_rows(cells: CellMoments) -> CellMoments:
    """Cells of degree 1, for n equally weighted, independent draws from the same distribution."""
    squared = cells.powers[..., :3].reshape(-1, 3) / cells.n
    return independent_cell_moments(cells.powers[..., :2], squared, cells.n)


def _complete(structure: Structure, totals: Array) -> Params:
    """Equations 18 and 19."""
    first_stage = structure.first_stage(totals)
    return Params(
        totals[2] / first_stage,
        structure.alpha0.squeeze(),
        structure.alpha1.squeeze(),
        first_stage,
        totals[3],
        structure.take_up,
        structure.curvature / structure.s,
    )


def _starts(summary: Summary, rates: str) -> Structure:
    """The closed form where there is one, then points with much and with little misreporting."""
    spread = starting_points(summary, rates, np.array([0, 0.9], summary.totals.dtype))
    exact = closed_form(summary, rates)
    exists = jnp.isfinite(exact.packed()).all()
    return jax.tree.map(
        lambda first, rest: jnp.concatenate([jnp.where(exists, first, rest[0])[None], rest]),
        exact,
        spread,
    )
