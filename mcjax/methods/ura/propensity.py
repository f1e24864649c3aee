"""The chance of an instrument value given the controls, by logit."""

from typing import NamedTuple

import jax
import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.observations import Rows

STEPS = 30  # of Newton's method. Separated rows need about 25; others, under 10


class Propensity(NamedTuple):
    chance: Array  # at each row; NaN if the search failed
    regressors: Array
    information: Array
    misfit: Array  # the indicator less its chance

    def complement(self) -> "Propensity":
        return self._replace(chance=1 - self.chance, misfit=-self.misfit)

    def noise(self, rows: Rows, weighted: Array) -> Array:
        """What the logit's error adds to the influence of the mean of `weighted`, a sum over π."""
        pull = rows.weighted(self.regressors).T @ (weighted * (1 - self.chance)[:, None])
        slopes = namespace(self).linalg.solve(self.information, pull)
        return -self.misfit[:, None] * (self.regressors @ slopes)


def logit(rows: Rows, basis: Array, member: Array) -> Propensity:
    """The maximum-likelihood fit of the indicator `member` on an orthonormal `basis`."""
    xp = namespace(rows, basis, member)
    regressors = xp.vstack([xp.ones_like(member), basis.T]).T
    shares, eps = rows.weighted(xp.ones_like(member)), float(np.finfo(member.dtype).eps)
    # Where some rows are separated, the ridge lets the search stop. It does not move a maximum.
    ridge = eps ** (2 / 3) * xp.eye(regressors.shape[1], dtype=member.dtype)

    def newton(slopes: Array, _: None = None) -> tuple[Array, tuple[Array, Array, Array]]:
        chance = (1 + xp.tanh(regressors @ slopes / 2)) / 2
        scaled = regressors * xp.sqrt(shares * chance * (1 - chance) + eps**2)[:, None]
        information, score = scaled.T @ scaled + ridge, regressors.T @ (shares * (member - chance))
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
    return Propensity(
        xp.where(gain < eps**0.5, chance, np.nan), regressors, information, member - chance
    )
