"""Bounds from non-differential misreporting (DGJ18 Theorem 2.2), with no grid of rates.

The suspects of an arm mix rightly and wrongly reported rows, and the wrongly reported have the
mean outcome of their true kind. For any cut q, with g = y − q or q − y and S marking the suspects,
that is possible only if

    rate ≤ E[g₊·S] / (E[g₊·S] + E[g·(1 − S)] + odds·E[g₋·S])

where odds is α/(1 − α) for the other rate. All arms and cuts together give the sharp set.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, group_sums, namespace
from mcjax.engine.derivatives import frozen
from mcjax.engine.observations import Rows
from mcjax.methods.effect.arms import quantiles
from mcjax.methods.effect.constraints import (
    Constraint,
    binomial_variance,
    gentle_coupling,
    lower_of,
    tightened,
)

# From the least y to the greatest, closest in the tails, where the best cut often lies.
_LEVELS = np.concatenate([[0], 1 / (1 + np.exp(np.linspace(7.1, -7.1, 62))), [1]])


class Cuts(NamedTuple):
    y: Array  # standardised
    values: Array  # ascending
    below: Array  # for each row, how many cuts lie below its y

    @classmethod
    def of(cls, rows: Rows, y: Array) -> "Cuts":
        xp = namespace(rows, y)
        y = y - rows.mean(y)
        y = y / xp.sqrt(rows.mean(y * y))
        values = quantiles(y, rows.weighted(xp.ones_like(y))[None], _LEVELS)[0]
        return cls(y, values, xp.searchsorted(frozen(values), frozen(y)))

    def score(self) -> Array:
        """A bounded, centred transform of y: about the logit of its rank."""
        above = namespace(self).searchsorted(frozen(self.values), frozen(self.y), side="right")
        return (self.below + above - len(_LEVELS)).astype(self.y.dtype)


class _Table(NamedTuple):
    """The three means of the inequality, as arrays (rate, arm, direction and cut)."""

    suspect: Array
    total: Array
    coupling: Array
    squares: Array  # Σ (share·g)², which sets the noise

    def best(self, odds: Array) -> tuple[Array, Array, Array]:
        """For each rate and arm: the cut whose bound is lowest, allowing for its noise."""
        xp = namespace(self)
        usable = self.total - self.suspect > 1e-6
        denominator = xp.where(usable, self.total + odds[:, None, None] * self.coupling, 1)
        bound = xp.where(usable, self.suspect / denominator, 1)
        noise = xp.sqrt(binomial_variance(bound, denominator**2 / (self.squares + 1e-30)))
        choice = xp.argmin(xp.where(usable, bound + noise / 2, np.inf), axis=-1)
        return choice, xp.take_along_axis(bound, choice[..., None], -1)[..., 0], xp.any(usable, -1)


def _table(rows: Rows, cuts: Cuts, t: Array, arms: list[Array]) -> _Table:
    xp, count = namespace(cuts, t), len(_LEVELS) + 1
    y, q = cuts.y, cuts.values
    codes = cuts.below + count * (t < 0.5)  # the suspects of α0 come first
    shares = [rows.weighted(arm / rows.mean(arm)) for arm in arms]
    sums = [group_sums(term, codes, 2 * count) for share in shares for term in (share, share * y)]
    running = xp.cumsum(xp.stack(sums).reshape(2, 2, 2, count), axis=-1)
    mass, total = running.transpose(1, 2, 0, 3)  # each (rate, arm, cut)
    under = q * mass[..., :-1] - total[..., :-1]
    gap = total[..., -1:] - q * mass[..., -1:]
    over = gap + under
    suspect = xp.maximum(xp.concatenate([over, under], axis=-1), 0)
    rest = xp.concatenate([gap, -gap], axis=-1)[::-1]
    squares = xp.stack([(s * s) @ (y * y) - 2 * q * (s * s @ y) + q * q * (s @ s) for s in shares])
    coupling = gentle_coupling(suspect, suspect + rest, xp.concatenate([under, over], axis=-1))
    return _Table(suspect, suspect + rest, coupling, xp.tile(xp.maximum(squares, 0), 2))


def with_mixtures(
    rows: Rows, cuts: Cuts, t: Array, take_up: list[Constraint], rates: Array, ceilings: Array
) -> list[Constraint]:
    """The constraints of `take_up`, tightened by the mixtures in the two arms that they rest on.

    `rates` are the bounds so far, and `ceilings` the stated ones.
    """
    xp, arms = namespace(cuts, t), [constraint.total for constraint in take_up]
    table = _table(rows, cuts, t, arms)
    for _ in range(3):  # each rate's bound depends a little on the other's
        choice, bounds, usable = table.best(other_odds(rates))
        lowest = xp.minimum(bounds.min(axis=1), ceilings)
        rates = (rates + 3 * xp.minimum(lowest, 0.99)) / 4
    direction, cut = xp.divmod(choice, len(_LEVELS))
    gaps = (1 - 2 * direction[..., None]).astype(t.dtype), cuts.values[cut][..., None]
    found = []
    for rate, (suspect, odds) in enumerate(zip((t, 1 - t), other_odds(rates), strict=True)):
        candidates = []
        for at, arm in enumerate(arms):
            g = gaps[0][rate, at] * (cuts.y - gaps[1][rate, at])
            g = arm * xp.where(usable[rate, at], g, 1)  # with one y in an arm, take-up is all
            coupling = xp.maximum(-g, 0) * suspect
            candidates.append(Constraint(g * suspect + coupling, g + coupling, coupling))
        best = lower_of(rows, candidates[0], candidates[1], odds)
        found.append(tightened(rows, take_up[rate], best, odds))
    return found


def other_odds(rates: Array) -> Array:
    """For (α0, α1), the odds of (α1, α0)."""
    return rates[::-1] / (1 + 1e-6 - rates[::-1])
