"""Curves: p-values, sensitivity, β(x) and rates by threshold."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mcjax.errors import DataError
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import number
from mcjax.results.local import EffectCurve
from mcjax.results.plots import canvas
from mcjax.results.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, RED
from mcjax.results.sets import Breakdown
from mcjax.results.thresholds import ThresholdRates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def confidence_curve(result: ConfidenceSet, ax: "Axes | None" = None) -> "Axes":
    """The p-value of each β. The confidence set at any level is where the curve is above it."""
    if not isinstance(result, ConfidenceSet) or result.curve is None:
        canvas.refuse(result, "confidence_curve", "the result of varying_rates_ci or late_ci")
    if result.curve.empty:
        raise DataError("This confidence set has no p-value to draw: see its notes.")
    ax, curve = canvas.axes(ax), result.curve.sort_values("beta")
    size, name = 1 - (result.level or 0), f"{canvas.percent(result.level)} confidence set"
    ax.plot(curve["beta"], curve["pvalue"], ".-", color=INK, linewidth=1.3, markersize=3)
    ax.axhline(size, color=GREY, linewidth=0.8, linestyle="--", label=f"p = {size:.3g}")
    # The tested values reach far into the tails, where nothing happens.
    ends = [x for x in np.ravel(result.beta.pieces) if np.isfinite(x)]
    if result.beta.width == np.inf or len(set(ends)) < 2:
        ends += [*curve["beta"].quantile([0.15, 0.85])]
    margin = 0.4 * (np.ptp(ends) or 1)
    ax.set(xlim=(min(ends) - margin, max(ends) + margin), ylim=(-0.03, 1.03))
    canvas.draw_set(ax, result.beta, size, color=BLUE, linewidth=3, label=name)
    if result.beta.is_empty:
        ax.plot([], [], " ", label=f"{name}: empty")
    ax.set(xlabel=canvas.effect_label(result), ylabel="p-value")
    canvas.legend(ax)
    return ax


def sensitivity(result: Breakdown, ax: "Axes | None" = None) -> "Axes":
    """The effect at each amount of misclassification, with the most that the bounds allow."""
    if not isinstance(result, Breakdown):
        canvas.refuse(result, "sensitivity", "the result of breakdown")
    ax, curve = canvas.axes(ax), result.curve
    x = curve["misclassification"]
    ax.plot(x, curve["estimate"], color=BLUE, label="effect")
    band = f"{canvas.percent(result.level)} interval"
    _band(ax, x, curve["lower"], curve["upper"], BLUE, label=band)
    ax.axhline(result.target, color=RED, linewidth=1, label=f"β = {result.target:g}")
    if 0 < result.point < 1:
        label = f"breakdown point, {number(result.point)}"
        ax.plot(result.point, result.target, "o", color=RED, label=label)
    ax.axvline(result.sharp_limit, color=INK, linewidth=1, label="limit of the sharp set")
    ax.axvline(result.weak_limit, color=INK, linewidth=1, ls="--", label="limit of the weak bounds")
    ax.axvspan(result.weak_limit, 1, color="0.92", zorder=0)
    ax.set(xlim=(0, 1), xlabel="Misclassification, α0 + α1", ylabel=canvas.effect_label(result))
    canvas.legend(ax)
    return ax


def effect_curve(result: EffectCurve, ax: "Axes | None" = None) -> "Axes":
    """β(x) with its pointwise band. Points without a regular estimate are marked."""
    if not isinstance(result, EffectCurve):
        canvas.refuse(result, "effect_curve", "the result of local_gmm")
    ax, curve = canvas.axes(ax), result.curve.sort_values("x")
    x, estimate, status = curve["x"], curve["estimate"], curve["status"]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(x, estimate, "o-", color=BLUE, markersize=4, label="estimate")
    band = f"{canvas.percent(result.level)} pointwise band"
    _band(ax, x, curve["lower"], curve["upper"], BLUE, label=band)
    for name, marker in (("out_of_range", "o"), ("boundary", "s")):
        if (at := status == name).any():
            label = name.replace("_", " ")
            ax.plot(x[at], estimate[at], marker, color=RED, mfc="white", ms=5, label=label)
    if (at := status == "no_solution").any():
        foot = ax.get_xaxis_transform()
        ax.plot(
            x[at], np.full(at.sum(), 0.025), "x", color=RED, transform=foot, label="no solution"
        )
    ax.set(xlabel=canvas.literal(result.covariate), ylabel=canvas.effect_label(result))
    canvas.legend(ax)
    return ax


def rates_by_threshold(result: ThresholdRates, ax: "Axes | None" = None) -> "Axes":
    """α0, α1 and their sum at each threshold, with pointwise bands."""
    if not isinstance(result, ThresholdRates):
        canvas.refuse(result, "rates_by_threshold", "the result of mcjax.rates_by_threshold")
    ax, x = canvas.axes(ax), result.rates.index
    for term, label, color, style in (
        ("alpha0", "α0, false positives", ORANGE, "--"),
        ("alpha1", "α1, false negatives", GREEN, "-."),
        ("alpha_sum", "α0 + α1", BLUE, "-"),
    ):
        marker = "o" if len(x) < 15 else ""
        ax.plot(x, result.rates[term], color=color, ls=style, marker=marker, ms=4, label=label)
        _band(ax, x, result.lower[term], result.upper[term], color)
    _band(ax, [], [], [], GREY, label=f"{canvas.percent(result.level)} pointwise bands")
    ax.set_ylim(bottom=0)
    ax.set(xlabel="Threshold", ylabel="Misclassification rate")
    canvas.legend(ax)
    return ax


def _band(ax: "Axes", x: Any, lower: Any, upper: Any, color: str, label: str | None = None) -> None:
    """A point with no neighbour has no area to fill, so it gets a bar."""
    x, lower, upper = (np.asarray(values, dtype=float) for values in (x, lower, upper))
    ax.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0, label=label)
    known = np.pad(np.isfinite(lower), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    ax.vlines(x[alone], lower[alone], upper[alone], color=color, alpha=0.3, linewidth=5)
