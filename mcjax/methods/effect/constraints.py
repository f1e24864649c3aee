"""Upper bounds on one rate of misreporting, and how to choose among them despite their noise.

For α0 a row is *suspect* if it reports treatment, and for α1 if it reports none.
"""

from typing import NamedTuple

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.observations import Rows

# A difference of up to DOUBTFUL standard errors is taken for noise, and one of CLEAR as real.
DOUBTFUL, CLEAR = 2.0, 4.0


class Constraint(NamedTuple):
    """rate ≤ mean(suspect) / mean(total + odds·coupling), with the odds of the other rate.

    It is linear in the three means, so any average of valid constraints is valid.
    """

    suspect: Array  # (rows,), as are the next two
    total: Array
    coupling: Array

    @classmethod
    def on_share(cls, emphasis: Array, suspect: Array) -> "Constraint":
        """The rate is at most the share of suspects, under any `emphasis` blind to the report."""
        return cls(emphasis * suspect, emphasis, namespace(emphasis).zeros_like(emphasis))

    def at(self, rows: Rows, odds: Numeric) -> "Ceiling":
        denominator = self.total + odds * self.coupling
        scale = 1 / rows.mean(denominator)
        scaled = Constraint(*(term * scale for term in self))
        return Ceiling(rows.mean(scaled.suspect), scaled, denominator * scale)


class Ceiling(NamedTuple):
    """A constraint at given odds, scaled so that its denominator has mean 1."""

    value: Array
    constraint: Constraint
    denominator: Array

    @property
    def influence(self) -> Array:
        return self.constraint.suspect - self.value * self.denominator

    def effective_rows(self, rows: Rows) -> Array:
        return 1 / (rows.weighted(self.denominator) ** 2).sum()


def gentle_coupling(suspect: Array, total: Array, coupling: Array) -> Array:
    """The mean coupling, cut so that the rate never falls faster than the other one rises.

    Less coupling only loosens a constraint, so it stays valid.
    """
    xp, steep = namespace(coupling), (coupling * suspect - total**2).real > 0
    return xp.where(steep, total**2 / xp.where(steep, suspect, 1), coupling)


def blend(first: Ceiling, second: Ceiling, share: Array) -> Constraint:
    """`share` of the second constraint and the rest of the first."""
    pairs = zip(first.constraint, second.constraint, strict=True)
    return Constraint(*((1 - share) * one + share * other for one, other in pairs))


def credence(difference: Array, variance: Array) -> Array:
    """From 0 where a difference may well be noise to 1 where it is clearly positive."""
    xp = namespace(difference, variance)
    ratio = difference / xp.sqrt(variance + xp.finfo(variance.dtype).eps)
    return xp.clip((ratio - DOUBTFUL) / (CLEAR - DOUBTFUL), 0, 1)


def binomial_variance(share: Array, effective_rows: Array) -> Array:
    """With two rows of each kind added, so that a share of 0 is not taken as certain."""
    share = namespace(share).clip(share, 0, 1)
    padded = (share * effective_rows + 2) / (effective_rows + 4)
    return padded * (1 - padded) / effective_rows


def difference_variance(rows: Rows, first: Ceiling, second: Ceiling) -> Array:
    """Never less than if both bound: a heavy tail that no suspect shows is still noise."""
    xp = namespace(first, second)
    share = xp.clip(xp.minimum(first.value, second.value), 0, 1)
    if_both_bind = (rows.weighted(first.denominator - second.denominator) ** 2).sum()
    observed = rows.covariance((first.influence - second.influence)[:, None])[0, 0]
    return xp.maximum(observed, share * (1 - share) * if_both_bind)


def tightened(rows: Rows, current: Constraint, candidate: Constraint, odds: Numeric) -> Constraint:
    """`current`, moved to `candidate` as far as that is clearly lower.

    Taking the lower of two estimates outright would make the bound too low where they are equal.
    """
    old, new = current.at(rows, odds), candidate.at(rows, odds)
    return blend(old, new, credence(old.value - new.value, difference_variance(rows, old, new)))


def lower_of(rows: Rows, one: Constraint, other: Constraint, odds: Array) -> Constraint:
    """Whichever is clearly lower, and else their average by precision."""
    first, second = one.at(rows, odds), other.at(rows, odds)
    gap, variance = first.value - second.value, difference_variance(rows, first, second)
    kept_first = first.effective_rows(rows) * (1 - credence(gap, variance))
    kept_second = second.effective_rows(rows) * (1 - credence(-gap, variance))
    return blend(first, second, kept_second / (kept_first + kept_second))
