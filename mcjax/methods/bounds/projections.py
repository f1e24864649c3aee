"""The identified sets projected on β and on each rate, with their derivatives in the data."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.deferred import jax, jnp
from mcjax.methods.bounds.identified_set import RateSet, mixture_slack, sharp_set, weak_set
from mcjax.methods.rate_limits import RateLimits
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.sorted_cells import SortedCells

_DIRECTIONS = np.array([[1, 0], [0, 1], [1, 1]])  # α0, α1 and their sum


class BoundSets(NamedTuple):
    """A pair is (lower, upper), and an empty one is (+∞, −∞)."""

    lower: Array  # the ends of `sharp`
    upper: Array
    sharp: Array  # for β
    weak: Array
    s: Array  # this and the next two project the sharp set
    alpha0: Array
    alpha1: Array
    weak_alpha0: Array
    weak_alpha1: Array


def projections(rates: RateSet, most: Array, theta1: Array) -> list[Array]:
    """β, s, α0 and α1, where `most` is the set's `reach`."""
    xp = namespace(rates, theta1)
    s = 1 - xp.stack([most[2], rates.least.sum()])
    pairs = [xp.sort(s * theta1), s, *(xp.stack([rates.least[j], most[j]]) for j in (0, 1))]
    return [xp.where(rates.exists, x, np.array([np.inf, -np.inf], x.dtype)) for x in pairs]


def reach(rates: RateSet) -> Array:
    """The largest α0, α1 and α0 + α1 of the set."""
    xp = namespace(rates)
    return xp.append(rates.frontier.max(axis=1), rates.frontier.sum(axis=0).max())


@np.errstate(all="ignore")
def bound_sets(
    cells: CellMoments, table: SortedCells, theta1: Array, limits: RateLimits
) -> tuple[BoundSets, RateSet]:
    """The projections, and the sharp set itself."""
    weak = weak_set(cells, limits)
    if namespace(table) is np:
        sharp = sharp_set(table, weak, limits.symmetric)
        most = reach(sharp)
    else:
        sharp = sharp_set(*jax.lax.stop_gradient((table, weak)), limits.symmetric)
        differentiable = jax.custom_jvp(_sharp_reach, nondiff_argnums=(3,))
        differentiable.defjvp(_by_the_envelope_theorem)
        most = differentiable(table, weak.frontier, sharp, limits.symmetric)
    beta, s, alpha0, alpha1 = projections(sharp, most, theta1)
    weak_beta, _, *weak_rates = projections(weak, reach(weak), theta1)
    return BoundSets(beta[0], beta[1], beta, weak_beta, s, alpha0, alpha1, *weak_rates), sharp


def _sharp_reach(table: SortedCells, most: Array, sharp: RateSet, symmetric: bool) -> Array:
    return reach(sharp)


def _by_the_envelope_theorem(
    symmetric: bool, primals: tuple[SortedCells, Array, RateSet], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """A bisection has no derivative. A maximum moves as its binding constraints do."""
    table, most, sharp = primals
    least, directions = sharp.least[:, None], _DIRECTIONS.astype(most.dtype)

    def constraints(table: SortedCells, most: Array, rates: Array) -> Array:
        diagonal = [rates - rates[::-1]] if symmetric else []
        return jnp.concatenate(
            [mixture_slack(table)(rates), most - rates, rates - least, *diagonal]
        )

    def change(direction: Array) -> Array:
        best = sharp.frontier[:, jnp.argmax(direction @ sharp.frontier), None]
        # With ties in y, one constraint can have a corner there: take its planes on both sides.
        aside = max(1e-5, 1e3 * float(jnp.finfo(most.dtype).eps)) * np.array([[1, -1], [-1, 1]])
        rates = jnp.clip(best + aside.astype(most.dtype), least, most)
        values, moved = jax.jvp(partial(constraints, rates=rates), (table, most), tangents[:2])
        along = jax.linearize(partial(constraints, table, most), rates)[1]
        slopes = jax.vmap(along)(jnp.eye(2, dtype=most.dtype)[..., None].repeat(2, axis=2))
        at_best = values + (slopes * (best - rates)[:, None]).sum(axis=0)
        return _multipliers(at_best.ravel(), slopes.reshape(2, -1), direction) @ moved.ravel()

    return reach(sharp), jax.vmap(change)(directions)


def _multipliers(slack: Array, slopes: Array, direction: Array) -> Array:
    """Lagrange's, for the maximum of direction·d where slack + d·slopes ≥ 0, with d in the plane.

    At most two constraints bind: the pair with the least value in the dual program.
    """
    cross = jnp.outer(slopes[0], slopes[1]) - jnp.outer(slopes[1], slopes[0])
    own = (direction[1] * slopes[0] - direction[0] * slopes[1]) / cross  # of i, paired with j
    slack = jnp.maximum(slack, 0) + jnp.finfo(slack.dtype).eps
    value = own * slack[:, None] + own.T * slack
    usable = (own >= 0) & (own.T >= 0) & jnp.isfinite(value)
    i, j = jnp.divmod(jnp.argmin(jnp.where(usable, value, np.inf)), len(slack))
    return jnp.zeros_like(slack).at[i].set(own[i, j]).at[j].set(own[j, i])
