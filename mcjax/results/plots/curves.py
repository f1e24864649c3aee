"""Curves: p-values, sensitivity, β(x) and rates by threshold."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mcjax.errors import DataError
from mcjax.results.effect import Effect
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import number
from mcjax.results.local import EffectCurve
from mcjax.results.plots import canvas
from mcjax.results.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, RED, SKY
from mcjax.results.sets import Breakdown
from mcjax.results.thresholds import ThresholdRates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.4  # on each side of a confidence set, as a share of its width


@canvas.documented_plot
def confidence_curve(result: Effect | ConfidenceSet, ax: "Axes | None" = None) -> "Axes":
    """Draw the p-value of each effect. The set at any level is where the curve is high enough.

    Parameters
    ----------
    result : Effect or ConfidenceSet
        The result of `effect`, `varying_rates_ci` or `late_ci`.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> mcjax.plots.confidence_curve(mcjax.effect("lwage ~ [college ~ nearc4]", card)).get_ylabel()
    'p-value'
    """
    if isinstance(result, Effect):
        curve, marker = _pvalues(result), ""
    elif isinstance(result, ConfidenceSet) and result.curve is not None:
        curve, marker = result.curve.sort_values("beta"), "."
    else:
        wanted = "the result of effect, varying_rates_ci or late_ci"
        canvas.refuse(result, "confidence_curve", wanted)
    if curve.empty:
        raise DataError("This confidence set has no p-value to draw: see its notes.")
    ax, name = canvas.axes(ax), f"{canvas.percent(result.level)} confidence set"
    significance = 1 - (result.level or 0)
    ax.plot(curve["beta"], curve["pvalue"], marker=marker, color=INK, linewidth=1.3, markersize=3)
    ax.axhline(significance, color=GREY, lw=0.8, linestyle="--", label=f"p = {significance:.3g}")
    # The tested values reach far into the tails, where nothing happens.
    ends = [x for x in np.ravel(result.beta.pieces) if np.isfinite(x)]
    if result.beta.width == np.inf or len(set(ends)) < 2:
        ends += [*curve["beta"].quantile([0.15, 0.85])]
    margin = _MARGIN * (np.ptp(ends) or 1)
    ax.set(xlim=(min(ends) - margin, max(ends) + margin), ylim=(-0.03, 1.03))
    canvas.draw_set(ax, result.beta, significance, color=BLUE, linewidth=3, label=name)
    if result.beta.is_empty:
        ax.plot([], [], " ", label=f"{name}: empty")
    ax.set(xlabel=canvas.effect_label(result), ylabel="p-value")
    canvas.legend(ax)
    return ax


def _pvalues(result: Effect) -> pd.DataFrame:
    """A fine grid around the set, and a point further out on each side."""
    ends = [x for x in (result.iv, *np.ravel(result.beta.pieces)) if np.isfinite(x)]
    if result.beta.width == np.inf or result.beta.is_empty:
        ends.append(0.0)
    reach = np.ptp(ends) or 1
    beta = np.linspace(min(ends) - reach, max(ends) + reach, 601)
    beta = np.concatenate([[beta[0] - reach], beta, [beta[-1] + reach]])
    return pd.DataFrame({"beta": beta, "pvalue": result.pvalue(beta)})


@canvas.documented_plot
def sensitivity(result: Effect | Breakdown, ax: "Axes | None" = None) -> "Axes":
    """Draw the effect at each amount of misreporting, with the most that the data allow.

    Parameters
    ----------
    result : Effect or Breakdown
        The result of `effect` or `breakdown`.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> found = mcjax.effect("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> mcjax.plots.sensitivity(found).get_xlim() == (0, 1)
    True
    """
    if not isinstance(result, Effect | Breakdown):
        canvas.refuse(result, "sensitivity", "the result of breakdown or effect")
    ax = canvas.axes(ax)
    if isinstance(result, Effect):
        _draw_effect(ax, result)
    else:
        _draw_breakdown(ax, result)
    ax.set(xlim=(0, 1), xlabel="Misclassification, α0 + α1", ylabel=canvas.effect_label(result))
    canvas.legend(ax)
    return ax


def _draw_effect(ax: "Axes", result: Effect) -> None:
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot([0, 1], [result.iv, 0], color=INK, linewidth=1.3, label="IV × (1 − α0 − α1)")
    if not result.s.is_empty:
        s = np.array([result.s.upper, result.s.lower])
        style: dict[str, Any] = {"lw": 7, "solid_capstyle": "butt", "zorder": 1.5}
        ax.plot(1 - s, s * result.iv, color=SKY, label="bounds, no sampling error", **style)
    name = f"{canvas.percent(result.level)} confidence set"
    ends = [x for x in np.ravel(result.beta.pieces) if np.isfinite(x)]
    ax.update_datalim([(0, end) for end in ends] or [(0, 0)])
    ax.autoscale_view()
    ax.set_ylim(ax.get_ylim())
    for piece in result.beta.pieces:
        ax.axhspan(*np.clip(piece, *ax.get_ylim()), color=BLUE, alpha=0.1, lw=0, label=name)
    if result.beta.is_empty:
        ax.plot([], [], " ", label=f"{name}: empty")


def _draw_breakdown(ax: "Axes", result: Breakdown) -> None:
    curve = result.curve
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


@canvas.documented_plot
def effect_curve(result: EffectCurve, ax: "Axes | None" = None) -> "Axes":
    """Draw the effect against a covariate, with its pointwise band.

    Parameters
    ----------
    result : EffectCurve
        The result of `local_gmm`. Points without a regular estimate are marked.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> pension = mcjax.datasets.load("401k")
    >>> curve = mcjax.local_gmm("nettfa ~ [p401k ~ e401k]", pension, "age", grid=3)
    >>> mcjax.plots.effect_curve(curve).get_xlabel()
    'age'
    """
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


@canvas.documented_plot
def rates_by_threshold(result: ThresholdRates, ax: "Axes | None" = None) -> "Axes":
    """Draw the two rates of misreporting and their sum at each threshold, with pointwise bands.

    Parameters
    ----------
    result : ThresholdRates
        The result of `mcjax.rates_by_threshold`.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> import numpy as np, pandas as pd
    >>> true, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> data = pd.DataFrame({"true": true, "said": true + noise})
    >>> rates = mcjax.rates_by_threshold("true", "said", data, grid=9, draws=100)
    >>> mcjax.plots.rates_by_threshold(rates).get_xlabel()
    'Threshold'
    """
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
