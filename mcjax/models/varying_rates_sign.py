"""The sign of β where rates vary with the instrument.

Equations 2 and 8 of Haider and Stephens (2022) hold for −β if they hold for β, so their tests speak
only of |β|. A second test rules on the sign, and Bonferroni's inequality joins the two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr, ndtri

from mcjax.engine.arrays import Array
from mcjax.engine.s_test import Inversion
from mcjax.models.varying_rates import Summary

SIGNED_CASES = ("endogenous", "exogenous")
SIGN_SHARE = 0.1  # of the test's size


class Signs(NamedTuple):
    """Statistics that have the sign of β, and that put a floor under |β| where `floors` is 1."""

    estimates: Array
    errors: Array
    floors: float

    def pvalue(self, beta: Array) -> Array:
        size = jnp.abs(self.estimates)
        excess = jnp.where(self.estimates * beta < 0, size, self.floors * (size - jnp.abs(beta)))
        return 2 * len(size) * ndtr(-jnp.max(excess / self.errors))

    def allowed(self, size: float) -> tuple[Array, Array]:
        """The ends of the interval of β whose `pvalue` is at least `size`."""
        margin = -ndtri(jnp.asarray(size / (2 * len(self.errors)), self.errors.dtype)) * self.errors
        least, most = jnp.max(self.estimates - margin), jnp.min(self.estimates + margin)
        return (
            jnp.where(least > 0, self.floors * least, -jnp.inf),
            jnp.where(most < 0, self.floors * most, jnp.inf),
        )


def signs(observed: Summary, covariance: Array, shares: Array, case: str) -> Signs:
    """`covariance` is the sampling covariance of the flattened `observed`."""
    if case not in SIGNED_CASES:
        raise ValueError(f"case={case!r} is not one of {SIGNED_CASES}.")
    j, k = np.triu_indices(len(shares), 1)
    flat, unravel = ravel_pytree(observed)

    def statistics(point: Array) -> Array:
        mean, with_treatment, take_up, _ = unravel(point)
        if case == "exogenous":  # OLS given z, which misclassification pulls towards zero
            return (shares @ with_treatment / (shares @ (take_up * (1 - take_up))))[None]
        return jnp.concatenate([mean[j] - mean[k], take_up[j] - take_up[k]])

    slopes = jax.jacfwd(statistics)(flat)
    estimates, errors = statistics(flat), jnp.sqrt(jnp.sum(slopes @ covariance * slopes, axis=1))
    if case == "exogenous":
        return Signs(estimates, errors, 1.0)
    # Assumption 5: between two values of z, E[y] and take-up move together only if β ≥ 0.
    outcome, take_up = (estimates / errors).reshape(2, -1)
    weaker = jnp.minimum(jnp.abs(outcome), jnp.abs(take_up))
    return Signs(jnp.sign(outcome * take_up) * weaker, jnp.ones_like(weaker), 0.0)


def size_level(level: float) -> float:
    """The confidence level that is left for |β|."""
    return 1 - (1 - SIGN_SHARE) * (1 - level)


def joint_pvalue(sign: Signs, beta: Array, size_pvalue: Array) -> Array:
    both = jnp.minimum(size_pvalue / (1 - SIGN_SHARE), sign.pvalue(beta) / SIGN_SHARE)
    return jnp.minimum(both, 1)


class SignedSet(NamedTuple):
    """A confidence set for β with its confidence curve."""

    inversion: Inversion
    beta: Array
    pvalue: Array


def signed_set(sizes: Inversion, pvalues: Array, sign: Signs, level: float) -> SignedSet:
    """From a test of |β|, inverted at `size_level(level)`, to the set for β."""
    mirrored, pvalues = jax.tree.map(lambda x: jnp.concatenate([x[::-1], x]), (sizes, pvalues))
    beta = jnp.concatenate([-sizes.beta[::-1], sizes.beta])
    below, above = mirrored._replace(beta=beta).brackets()
    lower, upper = sign.allowed(SIGN_SHARE * (1 - level))
    possible = (above > lower) & (below < upper)
    inversion = Inversion(
        jnp.clip(beta, lower, upper),
        mirrored.statistic,
        mirrored.kept & possible,
        mirrored.failed & possible,
    )
    return SignedSet(inversion, beta, jax.vmap(joint_pvalue, (None, 0, 0))(sign, beta, pvalues))
