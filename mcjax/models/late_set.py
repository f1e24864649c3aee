"""The S test of β in Yanagi's model, and its confidence set.

Given β and the rates, the data pin down p*_zv and τ*_z however weak V and z are, so minimising
over those 2·n_v + 2 parameters leaves a χ² with 2·n_v − 1 degrees of freedom (Stock and Wright
2000, theorem 3). Minimising over the rates as well, which may be unidentified, only lowers it.
"""

import jax
import jax.numpy as jnp

from mcjax.engine import s_test
from mcjax.engine.arrays import Array
from mcjax.models.cells import CellMoments
from mcjax.models.late_structure import (
    Distance,
    Structure,
    admissible_box,
    starting_points,
    unpacked,
    whiten,
)
from mcjax.models.late_summary import Summary, summarise

# In standard deviations of y. This faint ridge keeps τ* finite as the take-up nears 0 or 1.
HUGE_EFFECT = 300


def degrees_of_freedom(n_v: int) -> int:
    return 2 * n_v - 1


def problem(distance: Distance, rates: str) -> s_test.Problem:
    """Equations 14, 16 and 19, whitened in that order, so only the last weight moves with β."""
    summary = distance.summary

    def whitened(beta: Array, nuisance: Array, curvature: Array) -> Array:
        structure = unpacked(jnp.append(nuisance, curvature * summary.y_unit), summary.n_v)
        gaps = distance.gaps(structure)
        totals, root = distance.totals(gaps), distance.totals_root
        slopes = beta / jnp.broadcast_to(structure.s, 2)
        error = jnp.linalg.norm(root[2] - slopes[1] * root[1] + slopes[0] * root[0])
        wald = (totals[2] - beta * structure.first_stage(totals)) / error
        return jnp.hstack([gaps, wald, curvature / HUGE_EFFECT])

    def residuals(beta: Array, nuisance: Array) -> Array:
        # The moments are affine in the two τ*_z, so projection minimises over those exactly.
        corners = jnp.eye(3, 2, -1, nuisance.dtype)
        base, first, second = jax.vmap(whitened, (None, None, 0))(beta, nuisance, corners)
        first, second = first - base, second - base
        return _net_of(_net_of(base, first), _net_of(second, first))

    def starts(beta: Array) -> Array:
        p0, p1, reduced_form, _ = summary.totals
        s = beta * (p1 - p0) / reduced_form  # equation 7
        return jax.vmap(Structure.packed)(starting_points(summary, rates, s[None]))[:, :-2]

    lower, upper = admissible_box(summary.n_v, rates)
    return s_test.Problem(residuals, starts, lower[:-2], upper[:-2])


def _net_of(vector: Array, direction: Array) -> Array:
    return vector - direction * (vector * direction).sum() / (direction**2).sum()


def profile(distance: Distance, beta: Array, guess: Array, *, rates: str) -> s_test.Profile:
    return s_test.profile(problem(distance, rates), beta, guess)


def grid_frame(summary: Summary) -> tuple[Array, Array]:
    """Half of the grid goes between 0 and the IV estimate, widened by its sampling error."""
    p0, p1, reduced_form, _ = summary.totals
    variances = summary.covariance.diagonal()
    strength = (p1 - p0) ** 2 + variances[-4] + variances[-3]
    center = reduced_form * (p1 - p0) / strength / 2
    return center, (center**2 + 4 * variances[-2] / strength) ** 0.5


def hull(
    cells: CellMoments, *, rates: str = "equal", level: float = 0.95
) -> tuple[Array, Array, Array]:
    """The ends of the set's hull, and whether a failed search widened it. For studies.

    An empty set gives (inf, −inf). Each end errs outwards by up to 1% of a standard error.
    """
    critical = s_test.critical_value(level, degrees_of_freedom(cells.n_v))
    distance = whiten(summarise(cells))
    frame = grid_frame(distance.summary)
    inversion = s_test.invert(problem(distance, rates), critical, *frame, grid=9, tolerance=0.01)
    return (*inversion.hull(), inversion.failed.any())


def accepts(cells: CellMoments, beta: Array, *, rates: str = "equal", level: float = 0.95) -> Array:
    """Whether the set holds `beta`, by testing that value alone."""
    critical = s_test.critical_value(level, degrees_of_freedom(cells.n_v))
    found = s_test.profile(problem(whiten(summarise(cells)), rates), beta)
    return ~found.rejects(critical)
