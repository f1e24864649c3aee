"""The sign of β where rates vary with the instrument.

Equations 2 and 8 of Haider and Stephens (2022) hold for −β if they hold for β, so their tests speak
only of |β|. A second test rules on the sign, and Bonferroni's inequality joins the two.
"""

from importlib import import_module
from statistics import NormalDist
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.s_test import Inversion
from mcjax.methods.varying_rates.model import GivenZ
from mcjax.summaries.cells import CellMoments

SIGNED_CASES = ("endogenous", "exogenous")
SIGN_SHARE = 0.1  # of the test's size


def special(*trees: PyTree) -> ModuleType:
    """The special functions that go with `namespace(*trees)`. SciPy is slow to import."""
    return import_module("scipy.special" if namespace(*trees) is np else "jax.scipy.special")


class Signs(NamedTuple):
    """Statistics that have the sign of β, and that put a floor under |β| where `floors` is 1."""

    estimates: Array
    errors: Array
    floors: float

    def pvalue(self, beta: Array) -> Array:
        xp = namespace(self, beta)
        reach, beta = xp.abs(self.estimates), xp.asarray(beta)[..., None]
        excess = xp.where(self.estimates * beta < 0, reach, self.floors * (reach - xp.abs(beta)))
        return 2 * len(reach) * special(excess).ndtr(-xp.max(excess / self.errors, axis=-1))

    def allowed(self, significance: float) -> tuple[Array, Array]:
        """The ends of the interval of β whose `pvalue` is at least `significance`."""
        xp = namespace(self)
        margin = -NormalDist().inv_cdf(significance / (2 * len(self.errors))) * self.errors
        least, most = xp.max(self.estimates - margin), xp.min(self.estimates + margin)
        return (
            xp.where(least > 0, self.floors * least, -xp.inf),
            xp.where(most < 0, self.floors * most, xp.inf),
        )


def signs(cells: CellMoments, observed: GivenZ, covariance: Array, case: str) -> Signs:
    """`covariance` is the sampling covariance of the flattened `observed`."""
    if case not in SIGNED_CASES:
        raise ValueError(f"case={case!r} is not one of {SIGNED_CASES}.")
    xp, row, n_z = namespace(cells), cells.rows, cells.n_z
    if case == "exogenous":
        # Misclassification pulls the OLS slope given z towards zero, but not past it.
        y, t = row.y - observed.mean[row.z], row.t - observed.take_up[row.z]
        spread = xp.maximum(cells.mean(t * t), xp.finfo(y.dtype).eps)  # 0 if z fixes T
        slope = cells.mean(y * t) / spread
        variance = cells.covariance((t * (y - slope * t) / spread)[:, None])[0]
        return Signs(slope[None], xp.sqrt(xp.abs(variance) + xp.finfo(y.dtype).tiny), 1.0)

    def t_ratios(values: Array, start: int) -> Array:
        j, k = np.triu_indices(n_z, 1)
        block = covariance[start : start + n_z, start : start + n_z]
        variances = block[j, j] + block[k, k] - 2 * block[j, k]
        return (values[j] - values[k]) / xp.sqrt(variances)

    # Assumption 5: between two values of z, E[y] and take-up move together only if β ≥ 0.
    outcome, take_up = t_ratios(observed.mean, 0), t_ratios(observed.take_up, 2 * n_z)
    weaker = xp.minimum(xp.abs(outcome), xp.abs(take_up))
    return Signs(xp.sign(outcome * take_up) * weaker, xp.ones_like(weaker), 0.0)


def magnitude_level(level: float) -> float:
    """The confidence level that is left for |β|."""
    return 1 - (1 - SIGN_SHARE) * (1 - level)


def joint_pvalue(sign: Signs, beta: Array, magnitude_pvalue: Array) -> Array:
    xp = namespace(sign, beta, magnitude_pvalue)
    both = xp.minimum(magnitude_pvalue / (1 - SIGN_SHARE), sign.pvalue(beta) / SIGN_SHARE)
    return xp.minimum(both, 1)


class SignedSet(NamedTuple):
    """A confidence set for β with its confidence curve."""

    inversion: Inversion
    beta: Array
    pvalue: Array


def signed_set(magnitudes: Inversion, pvalues: Array, sign: Signs, level: float) -> SignedSet:
    """From a test of |β|, inverted at `magnitude_level(level)`, to the set for β."""
    xp = namespace(magnitudes, sign)
    mirrored, pvalues = jax.tree.map(lambda x: xp.concatenate([x[::-1], x]), (magnitudes, pvalues))
    beta = xp.concatenate([-magnitudes.beta[::-1], magnitudes.beta])
    below, above = mirrored._replace(beta=beta).brackets()
    lower, upper = sign.allowed(SIGN_SHARE * (1 - level))
    possible = (above > lower) & (below < upper)
    inversion = Inversion(
        xp.clip(beta, lower, upper),
        mirrored.statistic,
        mirrored.kept & possible,
        mirrored.failed & possible,
    )
    return SignedSet(inversion, beta, joint_pvalue(sign, beta, pvalues))
