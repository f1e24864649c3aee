"""Bounds for the effect and the rates, and the breakdown point."""

import math
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from mcjax.errors import DataError
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_level
from mcjax.methods.bounds.identified_set import RateSet, breakdown_point, sharp_set, weak_set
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
    treated: Any = None,
) -> Bounds:
    """The weak and the sharp bounds of DiTraglia and García-Jimeno for β, α0 and α1.

    `restriction` is "alpha0=0", "alpha1=0" or "symmetric". `alpha0` and `alpha1` state outside
    knowledge of a rate, as a value or a range (lower, upper).
    """
    fit = partial(fit_bounds, limits=rate_limits(restriction, alpha0, alpha1))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def breakdown(
    formula: str,
    data: Any,
    *,
    beta: float,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    treated: Any = None,
) -> Breakdown:
    """How much misclassification, α0 + α1, would bring the effect down to `beta`."""
    if not isinstance(beta, Real) or not math.isfinite(beta):
        raise DataError(f"beta={beta!r} must be a finite number, in the units of the outcome.")
    fit = partial(fit_breakdown, beta=float(beta), level=check_level(level))
    return run(fit, formula, data, weights=weights, cluster=cluster, by=by, treated=treated)


def _take_up(prepared: Prepared) -> np.ndarray:
    mass = prepared.cells().powers[:, 0, :, 0]
    return mass[:, 1] / mass.sum(axis=1)


def _rate_sets(prepared: Prepared, limits: RateLimits) -> tuple[RateSet | None, RateSet | None]:
    prepared.require_marginal_first_stage()
    prepared.warn_if_weak("the IV estimate, which scales the bounds, is unreliable")
    weak = weak_set(_take_up(prepared), limits)
    if weak is None:
        return None, None
    return weak, sharp_set(
        sort_cells(prepared.without_v, prepared.sample.n_z), weak, limits.symmetric
    )


def fit_bounds(prepared: Prepared, *, limits: RateLimits = _NO_LIMITS) -> Bounds:
    weak, sharp = _rate_sets(prepared, limits)
    theta1 = prepared.linear.iv * prepared.scale

    def effect(rates: RateSet | None) -> Interval:
        return Interval() if rates is None else Interval(*sorted(s * theta1 for s in rates.s))

    def rate(rates: RateSet | None, j: int) -> Interval:
        return Interval() if rates is None else Interval(rates.least[j], rates.frontier[j].max())

    restricted = {
        name: effect(weak_set(_take_up(prepared), rate_limits(name, None, None)))
        for name in RESTRICTIONS
        if name and limits == _NO_LIMITS
    }
    notes = ["These bounds are estimates. robust_ci also allows for sampling error."]
    if sharp is None:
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
        weak=effect(weak),
        sharp=effect(sharp),
        alpha0=rate(sharp, 0),
        alpha1=rate(sharp, 1),
        weak_alpha0=rate(weak, 0),
        weak_alpha1=rate(weak, 1),
        restricted=restricted,
        frontier=pd.DataFrame(
            np.empty((0, 2)) if sharp is None else sharp.frontier.T, columns=["alpha0", "alpha1"]
        ),
        symmetric=limits.symmetric,
    )


def fit_breakdown(prepared: Prepared, *, beta: float, level: float = 0.95) -> Breakdown:
    weak_limit, sharp_limit = (
        1 - rates.s[0] for rates in _rate_sets(prepared, _NO_LIMITS) if rates is not None
    )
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
