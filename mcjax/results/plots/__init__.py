"""Plots of results. Each takes a result and `ax=None`, and returns the matplotlib Axes."""

from mcjax.results.coverage_plot import coverage_curves
from mcjax.results.plots.curves import (
    confidence_curve,
    effect_curve,
    rates_by_threshold,
    sensitivity,
)
from mcjax.results.plots.effects import forest
from mcjax.results.plots.planning import checking_plan
from mcjax.results.plots.rates import rate_region

__all__ = [
    "checking_plan",
    "confidence_curve",
    "coverage_curves",
    "effect_curve",
    "forest",
    "rate_region",
    "rates_by_threshold",
    "sensitivity",
]
