"""The values of the IV estimand that the test of Anderson and Rubin (1949) accepts."""

from statistics import NormalDist
from typing import NamedTuple

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.observations import Rows
from mcjax.summaries.ratio import Ratio


class AcceptedSet(NamedTuple):
    """The values from `lower` to `upper`, but for those between the ends of a gap.

    A weak instrument gives infinite ends. Without a gap, `gap_lower` is ∞ and `gap_upper` −∞.
    """

    lower: Array
    upper: Array
    gap_lower: Array
    gap_upper: Array


def accepted_set(found: Ratio, covariance: Array, level: float) -> AcceptedSet:
    """Every b for which reduced_form − b·first_stage, with this covariance, may be zero."""
    xp, critical = namespace(found, covariance), NormalDist().inv_cdf((1 + level) / 2) ** 2
    estimate = found.reduced_form / found.first_stage
    # In d = b − estimate the test accepts where curvature·d² + 2·tilt·d − room ≤ 0.
    curvature = found.first_stage**2 - critical * covariance[1, 1]
    tilt = critical * (covariance[0, 1] - estimate * covariance[1, 1])
    room = critical * (covariance[0, 0] - estimate * covariance[0, 1]) - estimate * tilt
    discriminant = tilt**2 + curvature * xp.maximum(room, 0)
    root = xp.sqrt(xp.where(discriminant <= 0, 1, discriminant)) * (discriminant > 0)
    divisor = xp.where(curvature == 0, -xp.finfo(covariance.dtype).eps, curvature)
    first, second = estimate - (tilt + root) / divisor, estimate - (tilt - root) / divisor
    unbounded = curvature <= 0
    split = unbounded & (discriminant > 0)
    return AcceptedSet(
        xp.where(unbounded, -xp.inf, first),
        xp.where(unbounded, xp.inf, second),
        xp.where(split, second, xp.inf),
        xp.where(split, first, -xp.inf),
    )


def homoskedastic_covariance(rows: Rows, found: Ratio, y: Array, t: Array, freedom: int) -> Array:
    """The textbook covariance for one instrument, on `freedom` residual degrees of freedom."""
    spread = rows.mean(found.index**2)
    z = found.index / spread
    errors = namespace(y, t).stack([y - found.reduced_form * z, t - found.first_stage * z]).T
    return rows.weighted(errors).T @ errors * spread / freedom
