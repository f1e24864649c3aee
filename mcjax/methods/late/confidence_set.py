"""The S test of β in Yanagi's model, and its confidence set."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine import s_test
from mcjax.engine.arrays import Array, Flag, namespace
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.methods.late.model import estimate
from mcjax.methods.late.structure import (
    Distance,
    Structure,
    admissible_box,
    distance_from,
    starting_points,
    unpacked,
)
from mcjax.methods.late.summary import Summary, summarise
from mcjax.summaries.cells import CellMoments

# In standard deviations of y. This faint ridge keeps τ* finite as the take-up nears 0 or 1.
HUGE_EFFECT = 300


def degrees_of_freedom(cells: CellMoments, fit: Fit) -> Array:
    """For the critical value, given the `fit` of `estimate`.

    Given β and the rates, the data pin down the p*_zv and τ*_z however weak V and z are, which
    leaves 2·n_v − 1 (Stock and Wright 2000, theorem 3). Minimising over a rate takes away one more
    only if that rate is well identified and off its bounds. As in Andrews and Cheng (2012), it
    counts as such if it is κ standard errors from both, where κ grows without limit in n.
    """
    xp, most = namespace(fit), 2 * cells.n_v - 1
    params, errors = fit.params, xp.sqrt(xp.abs(xp.diagonal(fit.covariance)))
    groups = params.alpha0.size
    margins = xp.sqrt(xp.maximum(2 * xp.log(xp.log(cells.n)), 4)) * errors
    rates = xp.stack([params.alpha0, params.alpha1]).reshape(2, groups)
    above_zero = rates > margins[1 : 1 + 2 * groups].reshape(2, groups)
    # α0 is at its upper bound where some p*_zv is 0, and α1 where some p*_zv is 1.
    room = xp.stack([params.take_up, 1 - params.take_up]).reshape(2, groups, -1)
    below_top = (room > margins[3 + 2 * groups : -2].reshape(groups, -1)).all(axis=-1)
    return most - (above_zero & below_top & (fit.status <= Status.BOUNDARY)).sum()


def nuisance_box(n_v: int, rates: str) -> tuple[Array, Array]:
    """The search is over a packed structure without its last two entries, which carry τ*_z."""
    lower, upper = admissible_box(n_v, rates)
    return lower[:-2], upper[:-2]


def problem(distance: Distance, rates: str) -> s_test.Problem:
    """Equations 14, 16 and 19, whitened in that order, so only the last weight moves with β."""
    summary = distance.summary

    def whitened(beta: Array, nuisance: Array, curvature: Array) -> Array:
        structure = unpacked(jnp.append(nuisance, curvature * summary.y_unit), summary.n_v)
        gaps = distance.gaps(structure)
        totals, root = distance.totals(gaps), distance.totals_root
        slopes = beta / jnp.broadcast_to(structure.s, 2)
        error = jnp.linalg.norm(root[2] - slopes[1] * root[1] + slopes[0] * root[0])
        reduced_form_gap = (totals[2] - beta * structure.first_stage(totals)) / error
        return jnp.hstack([gaps, reduced_form_gap, curvature / HUGE_EFFECT])

    def residuals(beta: Array, nuisance: Array) -> Array:
        # The moments are affine in the two τ*_z, so projection minimises over those exactly.
        corners = np.eye(3, 2, -1, nuisance.dtype)
        base, first, second = jax.vmap(whitened, (None, None, 0))(beta, nuisance, corners)
        first, second = first - base, second - base
        return _net_of(_net_of(base, first), _net_of(second, first))

    def starts(beta: Array) -> Array:
        p0, p1, reduced_form, _ = summary.totals
        s = beta * (p1 - p0) / reduced_form  # equation 7
        points = starting_points(summary, rates, jnp.reshape(s, 1))
        return jax.vmap(Structure.packed)(points)[:, :-2]

    return s_test.Problem(residuals, starts, *nuisance_box(summary.n_v, rates))


def _net_of(vector: Array, direction: Array) -> Array:
    return vector - direction * (vector * direction).sum() / (direction**2).sum()


def profile(distance: Distance, beta: Array, guess: Array, *, rates: str) -> s_test.Profile:
    return s_test.profile(problem(distance, rates), beta, guess)


def grid_frame(summary: Summary) -> tuple[Array, Array]:
    """A centre and a scale that span 0 to the IV estimate, widened by its sampling error."""
    p0, p1, reduced_form, _ = summary.totals
    variances = summary.covariance.diagonal()
    strength = (p1 - p0) ** 2 + variances[-4] + variances[-3]
    center = reduced_form * (p1 - p0) / strength / 2
    return center, (center**2 + 4 * variances[-2] / strength) ** 0.5


def hull(
    cells: CellMoments, *, rates: str = "equal", level: float = 0.95
) -> tuple[Array, Array, Flag]:
    """The hull of the set that the S test (Stock and Wright 2000) accepts, for studies.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments(rows, 2, n_v, degree=1)` of a standardised y.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values.
    level : float
        The confidence level.

    Returns
    -------
    lower, upper, failed : array
        The ends, and whether a failed search widened them. An empty set gives (inf, −inf). Each
        end errs outwards by about 1% of a standard error.

    Raises
    ------
    ValueError
        If the rates vary, and V has fewer than three values.
    """
    summary, critical = summarise(cells), _critical_value(cells, rates, level)
    (center, scale), searched = grid_frame(summary), problem(distance_from(summary), rates)
    test, guess = partial(s_test.profile, searched, enough=critical), searched.starts(center)[0]
    found = s_test.invert_profile(test, guess, critical, center, scale, grid=9, tolerance=0.02)
    return (*found.hull(), found.failed.any())


def accepts(cells: CellMoments, beta: Array, *, rates: str = "equal", level: float = 0.95) -> Array:
    """Whether the S test (Stock and Wright 2000) accepts one value of the LATE.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments(rows, 2, n_v, degree=1)` of a standardised y.
    beta : float
        The value, in the units of that y.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values.
    level : float
        The confidence level.

    Returns
    -------
    array of bool
        True also where the search failed, which proves nothing.

    Raises
    ------
    ValueError
        If the rates vary, and V has fewer than three values.
    """
    critical = _critical_value(cells, rates, level)
    searched = problem(distance_from(summarise(cells)), rates)
    return ~s_test.profile(searched, beta, enough=critical).rejects(critical)


def _critical_value(cells: CellMoments, rates: str, level: float) -> Array:
    by_df = [s_test.critical_value(level, df) for df in range(1, 2 * cells.n_v)]
    df = degrees_of_freedom(cells, estimate(cells, rates=rates))
    return jnp.asarray(by_df, cells.powers.dtype)[df - 1]
