"""The confidence set for β = s·RF/FS, from the reduced form, the first stage and bounds on s.

docs/maths/effect.md gives the argument for its coverage.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.derivatives import frozen, value_and_jacobian

PIECES = 3  # a set is an interval, two rays, or two rays and an interval
_erfc = np.frompyfunc(math.erfc, 1, 1)


class Halves(NamedTuple):
    """What the design says of θ1 = RF/FS, and what the evidence on misreporting says of s."""

    estimates: Array  # RF, FS, the least s and the greatest s
    covariance: Array  # (4, 4), or several such: each moment then takes its largest variance
    skew: Numeric = 0.0  # by how much skewness may have moved a t-ratio near its critical value


def moments(estimates: Array) -> Array:
    """The coefficients on (1, b) of m1 = s̄·RF − b·FS and m2 = b·FS − s̲·RF.

    b lies between s̲·θ1 and s̄·θ1 exactly when the two have one sign. Nothing divides by FS.
    """
    xp = namespace(estimates)
    reduced_form, first_stage, least, greatest = estimates
    m1 = xp.stack([greatest * reduced_form, -first_stage])
    m2 = xp.stack([-least * reduced_form, first_stage])
    return xp.stack([m1, m2])


class SignTest(NamedTuple):
    """The test that m1 and m2 have one sign, at b = unit·tan(angle), which reaches ±∞."""

    coefficients: Array  # (moment, 2), on (cos, sin) of the angle
    covariances: Array  # (·, moment, 2, 2)
    unit: Array
    skew: Numeric

    @classmethod
    def of(cls, halves: Halves) -> "SignTest":
        xp = namespace(halves)
        covariance = halves.covariance.reshape(-1, 1, 4, 4)
        sizes = frozen(halves.estimates**2 + xp.diagonal(covariance.max(axis=(0, 1))))
        unit = xp.sqrt(sizes[0] / sizes[1])
        scales = xp.stack([xp.ones_like(unit), unit]) / xp.sqrt(sizes[0])
        coefficients, jacobian = value_and_jacobian(moments, halves.estimates)
        jacobian = jacobian * scales[:, None]
        return cls(coefficients * scales, jacobian @ covariance @ jacobian.mT, unit, halves.skew)

    def pvalue(self, angles: Array) -> Array:
        """Φ(−|t1|) + Φ(−|t2|) where the t-ratios differ in sign, and at least ½ elsewhere."""
        xp = namespace(self, angles)
        directions = xp.stack([xp.cos(angles), xp.sin(angles)]).reshape(2, -1)
        variances = (directions * (self.covariances @ directions)).sum(axis=2).max(axis=0)
        floor = xp.finfo(variances.dtype).eps ** 2  # where y is an exact function of T and z
        t1, t2 = self.coefficients @ directions / xp.sqrt(xp.maximum(variances, floor))
        # Skewness thickens one tail and thins the other. We take it to thicken the nearer.
        middle, gap = abs(t1 - t2) / 2, abs(t1 + t2) / 2
        gap = gap + xp.minimum(gap, self.skew)
        tails = _normal_tail(xp.stack([middle - gap, middle + gap]))
        return (tails[0] + tails[1]).reshape(angles.shape)

    def landmarks(self, significance: float) -> Array:
        """Ascending angles: where each t-ratio is zero, and between which each end must lie."""
        xp = namespace(self)
        coefficients, covariances = frozen(self.coefficients), frozen(self.covariances)
        one_sided, two_sided = (-NormalDist().inv_cdf(significance / sides) for sides in (1, 2))
        critical = [one_sided - 0.01, two_sided + frozen(self.skew) + 0.01]  # clear of rounding
        squares = coefficients[:, :, None] * coefficients[:, None, :]
        forms = xp.concatenate([squares - c**2 * each for c in critical for each in covariances])
        # t² − critical² has the sign of mean + radius·cos(2·angle − phase).
        mean, half = (forms[:, 0, 0] + forms[:, 1, 1]) / 2, (forms[:, 0, 0] - forms[:, 1, 1]) / 2
        radius, phase = xp.hypot(half, forms[:, 0, 1]), xp.arctan2(forms[:, 0, 1], half)
        reach = xp.arccos(xp.clip(-mean / xp.where(radius > 0, radius, 1), -1, 1))
        zeros = xp.arctan2(-coefficients[:, 0], coefficients[:, 1])
        angles = xp.concatenate([(phase - reach) / 2, (phase + reach) / 2, zeros])
        edge = xp.full(1, np.pi / 2, angles.dtype)
        return xp.concatenate([-edge, xp.sort((angles + edge) % np.pi - edge), edge])


def pvalue(halves: Halves, beta: Array) -> Array:
    """For each null in `beta`."""
    xp, test = namespace(halves, beta), SignTest.of(halves)
    return xp.minimum(test.pvalue(xp.arctan(beta / test.unit)), 1)


def confidence_set(halves: Halves, level: float) -> Array:
    """The nulls that pass, as `PIECES` ascending rows (lower, upper). Unused rows are (+∞, −∞)."""
    xp, test, significance = namespace(halves), SignTest.of(halves), 1 - level
    marks = test.landmarks(significance)
    angles = xp.append(_between(marks[:-1], marks[1:], 4)[:, :-1], marks[-1])
    accepted = test.pvalue(angles) >= significance
    passing, last = xp.where(accepted, np.arange(len(angles)), -1), len(angles) - 1
    beyond = np.zeros(1, bool)
    opens = accepted & ~xp.concatenate([beyond, accepted[:-1]])
    closes = accepted & ~xp.concatenate([accepted[1:], beyond])
    firsts, lasts = (xp.sort(xp.where(at, passing, last + 1))[:PIECES] for at in (opens, closes))
    used = firsts <= last
    lasts = xp.append(lasts[:-1], passing.max())  # any further pieces join the last one
    inside = xp.minimum(xp.stack([firsts, lasts], axis=1), last)
    outside = xp.clip(inside + np.array([-1, 1]), 0, last)
    ends = test.unit * xp.tan(_crossing(test, angles[inside], angles[outside], significance))
    endless = np.array([-np.inf, np.inf], ends.dtype)
    pieces = xp.where(used[:, None], xp.where(inside == outside, endless, ends), -endless)
    return xp.where(xp.isfinite(halves.covariance.sum() + halves.estimates.sum()), pieces, np.nan)


def _between(start: Array, end: Array, steps: int) -> Array:
    return start[..., None] + (end - start)[..., None] * np.linspace(
        0, 1, steps + 1, dtype=start.dtype
    )


def _crossing(test: SignTest, inside: Array, outside: Array, significance: float) -> Array:
    """Where the p-value falls to `significance`. A last Newton step carries the derivative."""
    xp = namespace(test)
    for _ in range(2):
        points = _between(inside, outside, 8)
        passed = xp.cumprod(test.pvalue(points[..., 1:-1]) >= significance, axis=-1)
        step = (outside - inside) / 8
        inside = inside + step * passed.sum(axis=-1).astype(step.dtype)
        outside = inside + step
    root = inside + step / 2
    for _ in range(2):
        root = frozen(root)
        before, here, after = test.pvalue(xp.stack([root - step / 4, root, root + step / 4]))
        fall = frozen(before - after)
        move = (here - significance) / xp.where(fall > 1e-30, fall, np.inf) / 2
        root = root + step * xp.clip(move, -1, 1)
    return root


def _normal_tail(ratios: Array) -> Array:
    if namespace(ratios) is np:  # SciPy's takes half a second to import
        return np.asarray(_erfc(ratios / math.sqrt(2)), ratios.dtype) / 2
    from jax.lax import erfc

    return erfc(ratios / math.sqrt(2)) / 2
