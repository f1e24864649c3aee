"""The continuously updated S test (Stock and Wright 2000), profiled and inverted over β.

A model supplies `residuals(beta, nuisance)`, whose squared length is the statistic, a box for the
nuisance vector, and the critical value that its degrees of freedom call for.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.gmm import whitener
from mcjax.engine.least_squares import box, search
from mcjax.engine.observations import MomentFunction, Observations, evaluate

REFINEMENTS = 60  # searches after the grid; if they run out, the set is left too wide
ACCURACY = 1e-5  # of a minimised statistic


class Problem(NamedTuple):
    """The S statistic of one data set, as a function of β and a vector of nuisance parameters."""

    residuals: Callable[[Array, Array], Array]  # (beta, nuisance) -> whitened mean moments
    starts: Callable[[Array], Array]  # beta -> (starts, nuisance parameters)
    lower: Array
    upper: Array


class Profile(NamedTuple):
    """The least statistic found at β, which is never below the true minimum."""

    statistic: Array
    nuisance: Array
    converged: Array

    def rejects(self, critical: Array) -> Array:
        """A search that failed proves nothing, so it does not reject."""
        return self.converged & (self.statistic > critical)


class Inversion(NamedTuple):
    """Tested values of β in increasing order. The last is repeated to fill a fixed size."""

    beta: Array
    statistic: Array
    kept: Array  # not rejected
    failed: Array  # kept only because the search failed

    def brackets(self) -> tuple[Array, Array]:
        """The tested values on either side of each; infinite beyond the first and the last.

        The set is the union of the brackets of the kept values, so its ends err outwards.
        """
        xp = namespace(self)
        infinity = xp.full(1, xp.inf, self.beta.dtype)
        padded = xp.concatenate([-infinity, self.beta, infinity])
        return padded[:-2], padded[2:]

    def hull(self) -> tuple[Array, Array]:
        """The ends of the set's hull: (inf, −inf) if it is empty."""
        xp = namespace(self)
        below, above = self.brackets()
        return xp.where(self.kept, below, xp.inf).min(), xp.where(self.kept, above, -xp.inf).max()


def critical_value(level: float, df: int) -> float:
    """The χ² quantile."""
    from scipy.special import chdtri  # slow to import

    return float(chdtri(df, 1 - level))


def whitened_moments(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """The mean moments, whitened by their own covariance at `params`; NaN if that is singular."""
    values = evaluate(moments, params, data)
    return whitener(data.covariance(values)) @ data.mean(values)


def s_statistic(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """At the true `params` it is χ² with a degree of freedom a moment, identified or not."""
    return jnp.sum(whitened_moments(moments, params, data) ** 2)


def profile(problem: Problem, beta: Array, guess: Array | None = None) -> Profile:
    """Minimise over the nuisance parameters, from the problem's starts and from `guess`."""
    starts = problem.starts(beta)
    if guess is not None:
        starts = jnp.concatenate([guess[None], starts])

    # The search stops at a gain of 4·eps times its cost. A constant added to the cost turns that
    # into ACCURACY, and spares it the slow last steps to machine precision.
    constant = ACCURACY / (4 * float(jnp.finfo(starts.dtype).eps))

    def residuals(nuisance: Array) -> Array:
        return jnp.append(problem.residuals(beta, nuisance), constant**0.5)

    def descend(start: Array) -> Profile:
        nuisance, cost, converged, _ = search(residuals, *box(start, problem.lower, problem.upper))
        return Profile(jnp.maximum(cost - constant, 0), nuisance, converged)

    found = jax.lax.map(descend, starts)
    statistics = jnp.where(jnp.isnan(found.statistic), jnp.inf, found.statistic)
    best = jnp.argmin(statistics)
    # A search may run out of steps a hair below the minimum at which another one converged.
    confirmed = found.converged & (statistics <= statistics[best] * (1 + 1e-3))
    converged = confirmed.any() & jnp.isfinite(statistics[best])
    return Profile(statistics[best], found.nuisance[best], converged)


class _Curve(NamedTuple):
    """The points of an inversion under way, in increasing order, with the last one repeated."""

    angle: Array  # β = center + scale·tan(angle)
    found: Profile
    searches: Array


class _Move(NamedTuple):
    """The next search: at `angle`, for `slot`, with a start from the point `neighbour`."""

    slot: Array
    neighbour: Array
    angle: Array
    is_new: Array
    wanted: Array


def invert(
    problem: Problem,
    critical: Array,
    center: Array,
    scale: Array,
    *,
    grid: int = 41,
    tolerance: float = 1e-3,
) -> Inversion:
    """Test β along the whole line, and then refine the ends of the set.

    Half of the grid lies within `scale` of `center`, which is itself tested if `grid` is odd, and
    its ends stand for ±∞. An end of the set is refined until √S differs by less than `tolerance`
    across it. Dips of the curve are followed down, in case a piece lies between two grid points.
    """
    nuisance = problem.starts(center)[0]
    dtype, size = nuisance.dtype, grid + REFINEMENTS
    slots = jnp.arange(size)
    reach = jnp.pi / 2 - jnp.finfo(dtype).eps ** (1 / 3)
    angle = reach * (2 * jnp.minimum(slots, grid - 1).astype(dtype) / (grid - 1) - 1)
    unknown = Profile(
        jnp.full(size, jnp.inf, dtype), jnp.tile(nuisance, (size, 1)), jnp.zeros(size, bool)
    )

    def step(state: tuple[_Curve, _Move, Array]) -> tuple[_Curve, _Move, Array]:
        curve, move, count = state
        guess = curve.found.nuisance[move.neighbour]
        found = profile(problem, center + scale * jnp.tan(move.angle), guess)
        curve = _record(curve, move, found)
        return curve, _next_move(curve, critical, tolerance), count + 1

    curve = _Curve(angle, unknown, jnp.zeros(size, jnp.int32))
    first = _Move(jnp.int32(0), jnp.int32(0), angle[0], jnp.asarray(False), jnp.asarray(True))
    curve, _, _ = jax.lax.while_loop(
        lambda state: state[1].wanted & (state[2] < size), step, (curve, first, jnp.int32(0))
    )
    kept = ~curve.found.rejects(critical)
    failed = kept & ~(curve.found.statistic <= critical)
    return Inversion(center + scale * jnp.tan(curve.angle), curve.found.statistic, kept, failed)


def _next_move(curve: _Curve, critical: Array, tolerance: float) -> _Move:
    """Finish the grid; then retry the rejection just left of a piece; then split the widest gap."""
    kept = ~curve.found.rejects(critical)
    excess = jnp.sqrt(curve.found.statistic) - jnp.sqrt(critical)
    width, rise = jnp.diff(curve.angle), jnp.diff(excess)
    is_gap = width > jnp.finfo(width.dtype).eps ** 0.5
    edge = kept[:-1] != kept[1:]

    # A rejected local minimum may hide a piece, if a fall twice the steepest seen would reach it.
    slope = jnp.pad(jnp.where(is_gap, rise / width, 0), 1)
    is_dip = ~kept & (slope[:-1] <= 0) & (slope[1:] >= 0)
    steepest = jnp.maximum(jnp.abs(slope[:-1]), jnp.abs(slope[1:]))
    needed = jnp.where(is_dip, excess / (2 * steepest), jnp.inf)
    dip = (width > needed[:-1]) | (width > needed[1:])

    is_open = is_gap & (dip | (edge & ~(jnp.abs(rise) < tolerance)))
    # The grid is swept from the left, so only a left end has not yet had a start from inside.
    retry = edge & kept[1:] & (curve.searches[:-1] == 1)
    fresh = curve.searches[:-1] == 0
    priority = jnp.where(fresh, 8, jnp.where(retry, 4, jnp.where(is_open, width, 0)))
    k = jnp.argmax(priority).astype(jnp.int32)

    crossing = -excess[k] / rise[k]
    fraction = jnp.where((crossing >= 0) & (crossing <= 1), jnp.clip(crossing, 0.1, 0.9), 0.5)
    is_new = ~(fresh[k] | retry[k])
    inner = k + (excess[k + 1] < excess[k])
    return _Move(
        slot=k + is_new,
        neighbour=jnp.where(fresh[k], jnp.maximum(k - 1, 0), jnp.where(is_new, inner, k + 1)),
        angle=curve.angle[k] + is_new * fraction * width[k],
        is_new=is_new,
        wanted=priority[k] > 0,
    )


def _record(curve: _Curve, move: _Move, found: Profile) -> _Curve:
    """Insert a new point, or update every copy of an old one whose statistic has fallen."""
    slots = jnp.arange(len(curve.angle))
    source = slots - (move.is_new & (slots > move.slot))
    curve = jax.tree.map(lambda column: column[source], curve)
    here = jnp.where(move.is_new, slots == move.slot, curve.angle == move.angle)
    better = here & (move.is_new | (found.statistic < curve.found.statistic * (1 - 1e-3)))
    return _Curve(
        jnp.where(here, move.angle, curve.angle),
        Profile(
            jnp.where(better, found.statistic, curve.found.statistic),
            jnp.where(better[:, None], found.nuisance, curve.found.nuisance),
            jnp.where(better, found.converged, curve.found.converged),
        ),
        jnp.where(here, jnp.where(move.is_new, 2, curve.searches + 1), curve.searches),
    )
