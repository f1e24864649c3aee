"""Bounds for the effect and the rates, and the breakdown point."""

import math
from collections.abc import Hashable
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mcjax.docstrings import documented
from mcjax.errors import DataError
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_level, refuses_strata
from mcjax.methods.bounds.identified_set import RateSet, breakdown_point, weak_set
from mcjax.methods.bounds.projections import BoundSets, bound_sets, projections, reach
from mcjax.methods.rate_limits import RESTRICTIONS, RateLimits, describe, rate_limits
from mcjax.results.interval import Interval, number
from mcjax.results.sets import Bounds, Breakdown
from mcjax.summaries.sorted_cells import sort_cells

FIXED_RATES = (
    "The instrument is valid, and the rates of misreporting do not depend on it and sum to less "
    "than one."
)
NONDIFFERENTIAL = "Given the true treatment, the report says nothing more about the mean outcome."
_NO_LIMITS = RateLimits()


@refuses_strata
@documented
def bounds(
    formula: str,
    data: Any,
    *,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Bounds:
    """The weak and the sharp bounds of DiTraglia and García-Jimeno (2017, 2018) for β, α0 and α1.

    They are estimates, and do not allow for sampling error. `effect` adds a confidence set, and
    also takes absorbed effects, small groups and several instruments.

    Parameters
    ----------
    {shared}

    Returns
    -------
    Bounds
        For β, `weak` if the rates do not depend on the instrument, and `sharp` if misreporting is
        also non-differential. `alpha0`, `alpha1` and `frontier` describe the sharp set of rates.
        They are empty where the sample rules out the stated rates.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> print(mcjax.bounds("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card")).weak)
    [0.156, 1.317]
    """
    fit = partial(fit_bounds, limits=rate_limits(restriction, alpha0, alpha1))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


@refuses_strata
@documented
def breakdown(
    formula: str,
    data: Any,
    *,
    beta: float,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Breakdown:
    """How much misclassification, α0 + α1, would bring the effect down to `beta`.

    IV estimates β/(1 − α0 − α1) (DiTraglia and García-Jimeno 2018), so that is 1 − `beta`/IV.

    Parameters
    ----------
    {shared}
    beta : float
        The effect to come down to, in the units of the outcome.

    Returns
    -------
    Breakdown
        The `point` with its `interval`, and the most α0 + α1 that the bounds allow, in
        `weak_limit` and `sharp_limit`.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> print(f"{mcjax.breakdown('lwage ~ [college ~ nearc4]', card, beta=0.5).point:.2f}")
    0.62
    """
    if not isinstance(beta, Real) or not math.isfinite(beta):
        raise DataError(f"beta={beta!r} must be a finite number, in the units of the outcome.")
    fit = partial(fit_breakdown, beta=float(beta), level=check_level(level))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def _sets(prepared: Prepared, limits: RateLimits) -> tuple[BoundSets, RateSet]:
    cells = prepared.cells()
    prepared.require_marginal_first_stage()
    prepared.warn_if_weak("the IV estimate, which scales the bounds, is unreliable")
    table = sort_cells(prepared.without_v, prepared.sample.n_z)
    return bound_sets(cells, table, prepared.linear.iv * prepared.scale, limits)


def _weak_bounds(prepared: Prepared, restriction: str) -> Interval:
    weak = weak_set(prepared.cells(), rate_limits(restriction, None, None))
    return Interval(*projections(weak, reach(weak), prepared.linear.iv * prepared.scale)[0])


def fit_bounds(prepared: Prepared, *, limits: RateLimits = _NO_LIMITS) -> Bounds:
    found, sharp = _sets(prepared, limits)
    restricted = {
        name: _weak_bounds(prepared, name) for name in RESTRICTIONS if name and limits == _NO_LIMITS
    }
    notes = ["These bounds are estimates. `effect` also allows for sampling error."]
    if not sharp.exists:
        notes.append("The bounds are empty: this sample rules out the stated rates.")
    return Bounds(
        method="bounds",
        title="Bounds (DiTraglia and García-Jimeno)",
        sample=prepared.info,
        assumptions=(
            f"{FIXED_RATES}{describe(limits)} That gives the weak bounds. The sharp ones add: "
            f"{NONDIFFERENTIAL}"
        ),
        notes=tuple(notes),
        weak=Interval(*found.weak),
        sharp=Interval(*found.sharp),
        alpha0=Interval(*found.alpha0),
        alpha1=Interval(*found.alpha1),
        weak_alpha0=Interval(*found.weak_alpha0),
        weak_alpha1=Interval(*found.weak_alpha1),
        restricted=restricted,
        frontier=pd.DataFrame(
            sharp.frontier.T if sharp.exists else np.empty((0, 2)), columns=["alpha0", "alpha1"]
        ),
        symmetric=limits.symmetric,
    )


def fit_breakdown(prepared: Prepared, *, beta: float, level: float = 0.95) -> Breakdown:
    found, _ = _sets(prepared, _NO_LIMITS)
    weak_limit, sharp_limit = found.weak_alpha0[1] + found.weak_alpha1[1], 1 - found.s[0]
    margin = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(prepared.linear.iv_variance)
    theta1 = (prepared.linear.iv + margin * np.array([0, -1, 1])) * prepared.scale
    point, *ends = breakdown_point(beta, theta1)
    if theta1[1] <= 0 <= theta1[2]:  # the effect may already be zero
        ends.append(0.0)
    if point == 0:
        verdict = f"The IV estimate is already no larger in size than {number(beta)}."
    elif point == 1:
        verdict = "No amount of misclassification brings the effect to zero or changes its sign."
    else:
        allows = "allows" if point <= sharp_limit else "rules out"
        verdict = (
            f"The effect comes down to {number(beta)} if the two rates of misreporting sum to "
            f"{number(point)}. The estimated sharp set {allows} that much."
        )
    total = np.linspace(0, 1, 101)
    curve = pd.DataFrame((1 - total[:, None]) * theta1, columns=["estimate", "lower", "upper"])
    curve.insert(0, "misclassification", total)
    return Breakdown(
        method="breakdown",
        title=f"Breakdown point for β = {beta:g}",
        sample=prepared.info,
        assumptions=f"{FIXED_RATES} The sharp set adds: {NONDIFFERENTIAL}",
        notes=(verdict,),
        level=level,
        target=beta,
        point=float(point),
        interval=Interval(min(ends), max(ends)),
        weak_limit=float(weak_limit),
        sharp_limit=float(sharp_limit),
        curve=curve,
    )
