"""Results built from chosen numbers, so that showing them needs no estimation."""

from dataclasses import replace
from math import inf, nan

import numpy as np
import pandas as pd

from mcjax import DataError, Interval
from mcjax.results.analysis import Analysis
from mcjax.results.analysis.fits import Fits, Step
from mcjax.results.base import SampleInfo
from mcjax.results.effect import Effect
from mcjax.results.estimate import ConfidenceSet, Estimate
from mcjax.results.grouped import Grouped
from mcjax.results.naive import NaiveEstimates
from mcjax.results.sets import Bounds, RobustInterval

SAMPLE = SampleInfo(1200, "y ~ [t ~ z]", "y", "t", "1", "z", first_stage_f=40.0)
AWKWARD = [
    "<b>cost</b> & <i>more",
    r"US$ per $\frac{x_1^2",
    "a|b *c* _d_ `e` [f](g) ~~h~~",
    "=1+1",
    "50% of #1 {net} \\ \"gross\"; 'x'",
    "two\nlines\x1b[1m",
    "größe 収入",
    "household_income_before_taxes_and_transfers_in_constant_dollars_" * 2,
]


def common(method, **changes):
    assumptions = f"What {method} assumes."
    return {
        "method": method,
        "title": method,
        "sample": SAMPLE,
        "assumptions": assumptions,
    } | changes


def estimate(beta=1.0, error=0.25, status="ok", method="higher_moments", term="beta", **changes):
    return Estimate(
        **common(method, **changes),
        params=pd.Series([beta], [term]),
        cov=pd.DataFrame([[error**2]], [term], [term]),
        status=status,
    )


def unsolved(**changes):
    return estimate(nan, nan, "no_solution", **changes)


def naive(strength=40.0):
    terms = ["ols", "iv", "first_stage"]
    return NaiveEstimates(
        **common("naive"),
        params=pd.Series([-0.2, 1.5, 0.3], terms),
        cov=pd.DataFrame(np.diag([0.01, 0.04, 0.002]), terms, terms),
        first_stage_f=strength,
        effective_f=strength,
    )


def confidence_set(*pieces, method="late_ci"):
    beta = np.linspace(-4, 6, 41)
    curve = pd.DataFrame({"beta": beta, "pvalue": np.exp(-((beta - 1) ** 2))})
    return ConfidenceSet(**common(method), level=0.95, beta=Interval.union(pieces), curve=curve)


def grid(keep, steps=200):
    alpha0, alpha1 = (x.ravel() / steps for x in np.mgrid[:steps, :steps])
    return pd.DataFrame({"alpha0": alpha0, "alpha1": alpha1})[keep(alpha0, alpha1)]


def ring(alpha0, alpha1):
    distance = np.hypot(alpha0 - 0.15, alpha1 - 0.2)
    return (distance > 0.04) & (distance < 0.1)


def robust(*pieces, region=None, method="conditional", moments="higher"):
    if region is None:
        region = grid(ring) if pieces else grid(ring)[:0]
    return RobustInterval(
        **common(method),
        level=0.95,
        beta=Interval.union(pieces),
        s=Interval(0.5, 1),
        theta1=Interval(1, 2),
        moments=moments,
        _region=lambda: region,
        _surface=None,
    )


def bounds(frontier=((0, 0.3), (0.15, 0.28), (0.2, 0.1)), weak=(0.25, 0.4), symmetric=False):
    edge = pd.DataFrame(np.reshape(frontier, (-1, 2)), columns=["alpha0", "alpha1"])
    alpha0, alpha1 = (Interval(0, edge[c].max()) if len(edge) else Interval() for c in edge)
    return Bounds(
        **common("bounds"),
        weak=Interval(0.5, 1.5),
        sharp=Interval(0.85, 1.5) if len(edge) else Interval(),
        alpha0=alpha0,
        alpha1=alpha1,
        weak_alpha0=Interval(0, weak[0]),
        weak_alpha1=Interval(0, weak[1]),
        restricted={},
        frontier=edge,
        symmetric=symmetric,
    )


def effect(*pieces, strength=40.0):
    return Effect(
        **common("effect"),
        level=0.95,
        beta=Interval.union(pieces),
        bounds=Interval(0.9, 1.5) if pieces else Interval(),
        s=Interval(0.6, 1) if pieces else Interval(),
        iv=1.5,
        first_stage_f=strength,
        assume="nondifferential",
        _pvalue=lambda beta: np.exp(-((beta - 1.2) ** 2)),
        _pool=None,
        _linearised=None,
    )


def analysis_of(outcomes, sample=SAMPLE, **options):
    """Each outcome is a result, or the reason why its method did not run."""

    def step(outcome):
        def run():
            if isinstance(outcome, str):
                raise DataError(outcome)
            return replace(outcome, sample=sample)

        return Step(run)

    fits = Fits().plan({key: step(one) for key, one in outcomes.items() if one is not None})
    shared = common("analyze", sample=sample, assumptions="")
    return Analysis(**shared, level=0.95, options=options, _fits=fits)


def analysis(sample=SAMPLE, **changes):
    """One line of every kind. A method set to None is left out."""
    outcomes = {
        "effect": effect((0.5, 1.8)),
        "conditional": robust((0.6, 1.7)),
        "bonferroni": robust((0.4, 1.9), method="bonferroni"),
        "bounds": bounds(),
        "higher_moments": estimate(1.1, status="out_of_range"),
        "exogenous": estimate(0.7, 0.1, "boundary", "exogenous"),
        "varying_rates_ci": confidence_set(method="varying_rates_ci"),
        "lewbel": f"Too few values of {sample.instrument}.",
        "late": unsolved(method="late"),
        "late_ci": confidence_set((-inf, -0.5), (0.3, inf)),
        "naive": naive(getattr(changes.get("effect"), "first_stage_f", 40.0)),
    }
    return analysis_of(outcomes | changes, sample)


def grouped(cells, pooled=None, by="g"):
    first = next(iter(cells.values()))
    shared = common(first.method, sample=first.sample)
    return Grouped(**shared, level=first.level, by=by, cells=cells, pooled=pooled)


def analysis_by(labels, by="g", sample=SAMPLE):
    whole = analysis(sample)
    pooled = {"conditional": replace(confidence_set((0.7, 1.6)), curve=None), "naive": naive()}
    pooled["effect"] = effect((0.6, 1.7))
    results = {
        key: grouped(dict.fromkeys(labels, result), pooled.get(key), by)
        for key, result in whole.results.items()
    }
    return analysis_of(results | whole.skipped, sample)


def with_name(name):
    return SampleInfo(1200, f"`{name}` ~ [t ~ z]", name, "t", "1", name)
