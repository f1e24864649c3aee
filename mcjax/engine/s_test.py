"""The continuously updated S test (Stock and Wright 2000), profiled and inverted over β.

A model supplies `residuals(beta, nuisance)`, whose squared length is the statistic, a box for the
nuisance vector, and the critical value that its degrees of freedom call for.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, Flag, Numeric, PyTree, namespace
from mcjax.engine.gmm import whitener
from mcjax.engine.guards import require
from mcjax.engine.levenberg_marquardt import box, search
from mcjax.engine.observations import MomentFunction, Observations, at_rows
from mcjax.limits import check_count

REFINEMENTS = 60  # searches after the grid; if they run out, the ends are left too far out
ACCURACY = 1e-4  # of a minimised statistic
TIE = 1e-3  # two searches this close, in relative terms, found the same minimum


class Problem(NamedTuple):
    """The S statistic of one data set, as a function of β and a vector of nuisance parameters.

    Attributes
    ----------
    residuals : callable
        From `(beta, nuisance)` to the whitened mean moments, whose squared length is S.
    starts : callable
        From `beta` to a matrix of nuisance vectors, one start a row.
    lower, upper : array
        Bounds on the nuisance vector.
    """

    residuals: Callable[[Array, Array], Array]
    starts: Callable[[Array], Array]
    lower: Array
    upper: Array


class Profile(NamedTuple):
    """The least statistic found at β, which is never below the true minimum."""

    statistic: Array
    nuisance: Array
    converged: Array

    def rejects(self, critical: Numeric) -> Array:
        """A search that failed proves nothing, so it does not reject."""
        return self.converged & (self.statistic > critical + ACCURACY)


class Inversion(NamedTuple):
    """Tested values of β in increasing order. The last is repeated to fill a fixed shape.

    Attributes
    ----------
    beta, statistic : array
        Each value, and its statistic.
    kept, failed : array of bool
        Whether it is not rejected, and whether that is only because the search failed.
    """

    beta: Array
    statistic: Array
    kept: Array
    failed: Array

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
    values = at_rows(moments, params, data)
    return whitener(data.covariance(values)) @ data.mean(values)


def s_statistic(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """At the true `params` it is χ² with a degree of freedom a moment, identified or not."""
    return jnp.sum(whitened_moments(moments, params, data) ** 2)


def profile(
    problem: Problem, beta: Array, guess: Array | None = None, *, enough: Numeric = 0.0
) -> Profile:
    """Minimise over the nuisance parameters, from `guess` and from the problem's starts.

    The remaining starts are skipped once the statistic is below `enough`.
    """
    starts = jnp.asarray(problem.starts(beta))
    if guess is not None:
        starts = jnp.concatenate([guess[None], starts])

    residuals = partial(problem.residuals, beta)

    def try_next(state: PyTree) -> PyTree:
        best, count = state
        start, lower, upper = box(starts[count], problem.lower, problem.upper)
        found = search(residuals, start, lower, upper, tolerance=ACCURACY)
        statistic = found.cost
        better = statistic < best.statistic
        # A search may run out of steps a hair below the minimum at which another one converged.
        ties = jnp.abs(statistic - best.statistic) < TIE * (1 + statistic)
        converged = jnp.where(better, found.converged, best.converged)
        return Profile(
            jnp.where(better, statistic, best.statistic),
            jnp.where(better, found.x, best.nuisance),
            converged | (ties & (found.converged | best.converged)),
        ), count + 1

    def undecided(state: PyTree) -> Array:
        return (state[1] < len(starts)) & (state[0].statistic >= enough)

    nothing = Profile(jnp.asarray(jnp.inf, starts.dtype), starts[0], jnp.asarray(False))
    return jax.lax.while_loop(undecided, try_next, (nothing, 0))[0]


class _Curve(NamedTuple):
    """The points of an inversion under way, in increasing order, with the last one repeated."""

    angle: Array  # β = center + scale·tan(angle)
    found: Profile
    searches: Array


class _Move(NamedTuple):
    """The next search: at `angle`, for `slot`, with a start from the point `neighbour`."""

    slot: Array | np.integer
    neighbour: Array | np.integer
    angle: Array
    is_new: Flag
    wanted: Flag


def invert(
    problem: Problem,
    critical: Array,
    center: Array,
    scale: Array,
    *,
    grid: int = 41,
    tolerance: float = 1e-3,
) -> Inversion:
    """Invert the S test (Stock and Wright 2000) along the whole line, and refine the set's ends.

    Dips of the curve are followed down, in case a piece lies between two grid points.

    Parameters
    ----------
    problem : Problem
        The statistic, as a function of β and the nuisance parameters.
    critical : float
        Its critical value.
    center, scale : float
        Half of the grid lies within `scale` of `center`, and its ends stand for ±∞.
    grid : int
        How many values are tested first. If it is odd, `center` is one of them.
    tolerance : float
        An end of the set is refined until √S differs by less than this across it.

    Returns
    -------
    Inversion
        The values tested, and which are kept. Its `hull()` gives the set's ends.

    Raises
    ------
    DataError
        If `grid` is below 2, or the problem's starts are no matrix.
    """
    check_count("grid", grid, 2, 10**6)
    guess = jnp.asarray(problem.starts(center)[0])
    require(guess.ndim == 1, "starts must return a matrix, with one start a row.")
    test = partial(profile, problem)
    return invert_profile(test, guess, critical, center, scale, grid=grid, tolerance=tolerance)


def invert_profile(
    test: Callable[[Array, Array], Profile],
    guess: Array,
    critical: Numeric,
    center: Array,
    scale: Array,
    *,
    grid: int = 41,
    tolerance: float = 1e-3,
) -> Inversion:
    """`invert` for any `test(beta, guess)`.

    Given NumPy arrays the loop runs on the host, so that only `test` needs compiling.
    """
    xp, dtype, capacity = namespace(guess), guess.dtype, grid + REFINEMENTS
    reach = np.pi / 2 - np.finfo(dtype).eps ** (1 / 3)
    angle = np.pad(np.linspace(-reach, reach, grid, dtype=dtype), (0, REFINEMENTS), mode="edge")
    unknown = Profile(
        np.full(capacity, np.inf, dtype), xp.tile(guess, (capacity, 1)), np.zeros(capacity, bool)
    )

    def step(state: tuple[_Curve, _Move, Array]) -> tuple[_Curve, _Move, Array]:
        curve, move, count = state
        found = test(center + scale * xp.tan(move.angle), curve.found.nuisance[move.neighbour])
        curve = _record(curve, move, found)
        return curve, _next_move(curve, critical, tolerance), count + 1

    def unfinished(state: PyTree) -> Array:
        return state[1].wanted & (state[2] < capacity)

    first = _Move(np.int32(0), np.int32(0), angle[0], np.False_, np.True_)
    state: PyTree = (
        _Curve(angle, unknown, np.zeros(capacity, np.int32)),
        first,
        0,
    )
    if xp is np:
        with np.errstate(divide="ignore", invalid="ignore"):  # untested points are infinite
            while unfinished(state):
                state = step(state)
    else:
        state = jax.lax.while_loop(unfinished, step, state)
    angle, found, _ = state[0]
    kept = ~found.rejects(critical)
    failed = ~found.converged & ~(found.statistic <= critical)
    return Inversion(center + scale * xp.tan(angle), found.statistic, kept, failed)


def _next_move(curve: _Curve, critical: Numeric, tolerance: float) -> _Move:
    """Finish the grid; then retry the rejection just left of a piece; then split the widest gap."""
    xp = namespace(curve)
    kept = ~curve.found.rejects(critical)
    excess = xp.sqrt(curve.found.statistic) - xp.sqrt(critical + ACCURACY)
    width, rise = xp.diff(curve.angle), xp.diff(excess)
    is_gap = width > xp.finfo(width.dtype).eps ** 0.5
    edge = kept[:-1] != kept[1:]

    # A rejected local minimum may hide a piece, if a fall twice the steepest seen would reach it.
    flat = xp.zeros_like(width[:1])
    slope = xp.concatenate([flat, xp.where(is_gap, rise / width, 0), flat])
    is_dip = ~kept & (slope[:-1] <= 0) & (slope[1:] >= 0)
    steepest = xp.maximum(xp.abs(slope[:-1]), xp.abs(slope[1:]))
    needed = xp.where(is_dip, excess / (2 * steepest), xp.inf)
    dip = (width > needed[:-1]) | (width > needed[1:])

    is_open = is_gap & (dip | (edge & ~(xp.abs(rise) < tolerance)))
    # The grid is swept from the left, so only a left end has not yet had a start from inside.
    retry = edge & kept[1:] & (curve.searches[:-1] == 1)
    fresh = curve.searches[:-1] == 0
    priority = xp.where(fresh, 8, xp.where(retry, 4, xp.where(is_open, width, 0)))
    k = xp.argmax(priority).astype(np.int32)

    crossing = -excess[k] / rise[k]
    fraction = xp.where((crossing >= 0) & (crossing <= 1), xp.clip(crossing, 0.1, 0.9), 0.5)
    is_new = ~(fresh[k] | retry[k])
    inner = k + (excess[k + 1] < excess[k])
    return _Move(
        slot=k + is_new,
        neighbour=xp.where(fresh[k], xp.maximum(k - 1, 0), xp.where(is_new, inner, k + 1)),
        angle=curve.angle[k] + is_new * fraction * width[k],
        is_new=is_new,
        wanted=priority[k] > 0,
    )


def _record(curve: _Curve, move: _Move, found: Profile) -> _Curve:
    """Insert a new point, or update every copy of an old one whose statistic has fallen."""
    xp = namespace(curve)
    slots = xp.arange(len(curve.angle))
    source = slots - (move.is_new & (slots > move.slot))
    curve = jax.tree.map(lambda column: column[source], curve)
    here = xp.where(move.is_new, slots == move.slot, curve.angle == move.angle)
    better = here & (move.is_new | (found.statistic < curve.found.statistic * (1 - TIE)))
    return _Curve(
        xp.where(here, move.angle, curve.angle),
        Profile(
            xp.where(better, found.statistic, curve.found.statistic),
            xp.where(better[:, None], found.nuisance, curve.found.nuisance),
            xp.where(better, found.converged, curve.found.converged),
        ),
        xp.where(here, xp.where(move.is_new, 2, curve.searches + 1), curve.searches),
    )
