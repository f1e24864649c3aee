"""The chance of an instrument value given the controls, by logit."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.deferred import jax
from mcjax.engine.observations import Rows

STEPS = 30  # of Newton's method. Separated rows need about 25; others, under 10


class Propensity(NamedTuple):
    chance: Array  # at each row; NaN if the search failed
    misfit: Array  # the indicator less its chance
    regressors: Array
    information: Array
    shares: Array  # each row's weight in a mean

    def complement(self) -> "Propensity":
        return self._replace(chance=1 - self.chance, misfit=-self.misfit)

    def noise(self, terms: Array, member: Array) -> Array:
        """The logit's part in the influence of the members' `terms`, which divide by `chance`."""
        pull = (self.regressors.T * (self.shares * member * (1 - self.chance))) @ terms
        slopes = namespace(self).linalg.solve(self.information, pull)
        return (-slopes.T @ self.regressors.T * self.misfit).T


def ridge(regressors: Array) -> Array:
    """Enough to invert products in which separated rows have no weight, and too little to show."""
    eps = float(np.finfo(regressors.dtype).eps)
    return eps ** (2 / 3) * np.eye(regressors.shape[1], dtype=regressors.dtype)


def logit(rows: Rows, regressors: Array, member: Array) -> Propensity:
    """The maximum-likelihood fit of the indicator `member` on orthonormal `regressors`."""
    xp = namespace(rows, regressors, member)
    shares, eps = rows.weighted(xp.ones_like(member)), float(np.finfo(member.dtype).eps)

    def newton(slopes: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        chance = (1 + xp.tanh(regressors @ slopes / 2)) / 2
        information = (regressors.T * (shares * chance * (1 - chance))) @ regressors
        information += ridge(regressors)
        score = regressors.T @ (shares * (member - chance))
        step = xp.linalg.solve(information, score)
        return slopes + step, (chance, information, score @ step)

    slopes = xp.zeros(regressors.shape[1], member.dtype)
    if xp is np:
        for _ in range(STEPS):
            slopes, (chance, information, gain) = newton(slopes)
            if gain < eps:
                break
    else:
        slopes = jax.lax.scan(lambda at, _: (newton(at)[0], None), slopes, length=STEPS)[0]
        chance, information, gain = newton(slopes)[1]
    chance = xp.where(gain < eps**0.5, chance, np.nan)
    return Propensity(chance, member - chance, regressors, information, shares)
