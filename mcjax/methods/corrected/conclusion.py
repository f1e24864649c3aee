"""From what any source of validation gives to β, its errors and its confidence set."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, namespace
from mcjax.engine.observations import Rows
from mcjax.engine.status import Status
from mcjax.methods.effect.accuracy import Accuracy
from mcjax.methods.effect.halves import Linearised
from mcjax.methods.effect.joining import Halves, confidence_set


class Bracket(NamedTuple):
    """β is a ratio times an unknown factor between a least value and 1."""

    values: Array  # the numerator, the denominator and the least factor
    influence: Array  # (rows, 3)
    needed: Array  # whether it replaces a correction that the data hardly identify


class Unseen(NamedTuple):
    """How wrong reports that the checks missed could move β's numerator and denominator."""

    covariance: Array  # (2, 2), of moves in either direction
    enlarging: Array  # the variance of moves that can only take the denominator away from zero

    def widen(self, halves: Halves, level: float) -> Halves:
        """The enlarging moves stretch the set towards zero alone, as a bound on a factor.

        As a variance, the missed cases of a rare treatment would make the set unbounded.
        """
        xp, (numerator, denominator) = namespace(self, halves), halves.estimates[:2]
        covariance = halves.covariance + xp.pad(self.covariance, (0, 2))
        contrast = xp.stack([denominator, -numerator])
        variance = xp.maximum((contrast @ covariance[..., :2, :2] @ contrast).max(), 0)
        variance = variance + xp.finfo(variance.dtype).tiny
        spreads = xp.sqrt(variance) + xp.sqrt(variance + self.enlarging * numerator**2)
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.enlarging * abs(numerator) / spreads
        least = 1 / (1 + reach / abs(denominator))
        estimates = xp.stack([numerator, denominator, least, xp.ones_like(least)])
        return halves._replace(estimates=estimates, covariance=covariance)


class Correction(NamedTuple):
    """What a source of validation says."""

    values: Array  # the numerator and denominator of β, then α0, α1 and any further rates
    influence: Array  # (rows, values)
    added: Array  # (values, values): the covariance that the rows' influence does not show
    solved: Flag = np.True_
    bracket: Bracket | None = None
    unseen: Unseen | None = None  # what the set uses in place of `added`


class Conclusion(NamedTuple):
    """β and the rates. Their covariance is that of `influence` plus `added`."""

    params: Array
    influence: Array
    added: Array
    halves: Halves  # what the set was made from
    pieces: Array
    status: Array


def conclude(rows: Rows, correction: Correction, level: float) -> Conclusion:
    """Fieller's set, which does not divide by the first stage."""
    values, influence, added, solved, bracket, unseen = correction
    xp, beta, rates = namespace(correction), values[0] / values[1], values[2:]
    identity = np.eye(len(values), dtype=values.dtype)
    jacobian = xp.concatenate([(identity[:1] - beta * identity[1:2]) / values[1], identity[2:]])
    one, status = xp.ones((), values.dtype), xp.asarray(Status.OK)
    bracketed: Flag = False
    estimates, errors = xp.append(values[:2], one), xp.pad(influence[:, :2], ((0, 0), (0, 1)))
    if bracket is not None:
        bracketed = bracket.needed
        estimates = xp.where(bracketed, bracket.values, estimates)
        errors = xp.where(bracketed, bracket.influence, errors)
        bounded = xp.clip(
            beta, *xp.sort(estimates[0] / estimates[1] * xp.append(estimates[2], one))
        )
        beyond = bracketed & (bounded != beta)
        covariance = rows.covariance(influence[:, 2:]) + added[2:, 2:]
        rates, refuted = _probabilities(rates, covariance, bracketed)
        beta = xp.where(beyond, bounded, beta)
        status = xp.where(beyond, Status.BOUNDARY, xp.where(refuted, Status.OUT_OF_RANGE, status))
    factor = Accuracy(estimates[2], one, errors[:, 2], 0 * one, np.False_)
    halves = Linearised(estimates[0], estimates[1], errors[:, :2], factor).halves(rows, level)
    # Skewness cancels between the two tails of a test of one value.
    halves = halves._replace(skew=halves.skew * bracketed)
    if unseen is None:
        halves = halves._replace(covariance=halves.covariance + xp.pad(added[:2, :2], (0, 2)))
    else:
        halves = unseen.widen(halves, level)
    pieces = confidence_set(halves, level)
    if bracket is None:  # a variance of T* that is clearly negative rules out every β
        nothing = np.array([np.inf, -np.inf], values.dtype)
        pieces = xp.where(solved | xp.isinf(pieces[0, 0]), pieces, nothing)
    return Conclusion(
        xp.where(solved, xp.append(beta, rates), np.nan),
        influence @ jacobian.T,
        jacobian @ added @ jacobian.T,
        halves,
        pieces,
        xp.where(solved, status, Status.NO_SOLUTION),
    )


def _probabilities(rates: Array, covariance: Array, rough: Flag) -> tuple[Array, Array]:
    """The rates within [0, 1], unless one is clearly outside; and whether one is.

    A true rate of 0 is estimated below 0 half the time, which refutes nothing.
    """
    xp = namespace(rates)
    nearest = xp.clip(rates, 0, 1)
    refuted = ((rates - nearest) ** 2 > 9 * xp.diagonal(covariance) + 1e-12).any() & ~rough
    return xp.where(refuted, rates, nearest), refuted
