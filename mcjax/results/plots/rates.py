"""The plane of the two misclassification rates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcjax.errors import DataError
from mcjax.results.analysis import Analysis
from mcjax.results.effect import Effect
from mcjax.results.estimate import Estimate
from mcjax.results.plots import canvas
from mcjax.results.plots.canvas import BLUE, GREEN, INK, ORANGE, SKY
from mcjax.results.sets import Bounds, RobustInterval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OnRates = Bounds | RobustInterval | Effect

_FEW = 100  # accepted points that are drawn one by one, since they do not show the grid's step
_SPECK = 0.02  # a region narrower than this is circled, or it could be missed


@canvas.documented_plot
def rate_region(result: Analysis | OnRates | Sequence[OnRates], ax: "Axes | None" = None) -> "Axes":
    """Draw the pairs of misreporting rates (α0, α1) that the data allow.

    The confidence region is the grid's accepted points: a line where a rate is fixed or the rates
    are equal, and circled when very small. For the Bonferroni and hybrid intervals its level is
    that of their first step, 97.5% for a 95% interval. An analysis shows the conditional
    interval's region, or if that is empty the region from the inequalities alone.

    Parameters
    ----------
    result : Analysis, Bounds, RobustInterval or Effect, or a list of the last three
        `bounds` gives the weak bounds and the sharp set, `robust_ci` the confidence region, and
        `effect` a line, the most that the two rates can sum to. An analysis gives all three,
        and any rates that `corrected` estimated.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> ax = mcjax.plots.rate_region(mcjax.bounds("lwage ~ [college ~ nearc4]", card))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['weak bounds', 'sharp set']
    """
    bounds, robust, effect = _sources(result)
    ax = canvas.axes(ax, (5.0, 4.8))
    points = [np.zeros((1, 2))]
    if bounds is not None:
        points.append(_draw_bounds(ax, bounds))
    if robust is not None:
        points.append(_draw_region(ax, robust))
    if effect is not None:
        ends = _draw_sum(ax, effect)
        if len(points) == 1:  # beside other sets, only a part of the line is of interest
            points.append(ends)
    if isinstance(result, Analysis) and result.lead == "corrected":
        points.append(_draw_estimate(ax, result["corrected"]))
    most = np.concatenate(points).max(axis=0)
    most = np.maximum(most, most.max() / 4) if most.any() else np.ones(2)
    ax.set_xlim(-0.04 * most[0], 1.06 * most[0])
    ax.set_ylim(-0.04 * most[1], 1.06 * most[1])
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    ax.set(xlabel="α0: untreated, reported as treated", ylabel="α1: treated, reported as untreated")
    canvas.legend(ax)
    return ax


def _sources(result: Any) -> list[Any]:
    """The bounds, the robust interval and the effect, each None if it was not given."""
    if isinstance(result, Analysis):
        if result.by:
            raise DataError(
                f"The rates may differ by {result.by}. Pass one group: analysis.cells[label]."
            )
        found: dict[str, Any] = result.results
        rejected = (
            found.keys() >= {"conditional", "inequalities"} and found["conditional"].beta.is_empty
        )
        keys = ("bounds", "inequalities" if rejected else "conditional", "effect")
        parts = [found[key] for key in keys if key in found]
        if not parts:
            raise DataError("This analysis has nothing on the rates to draw: see `.skipped`.")
    else:
        parts = list(result) if isinstance(result, list | tuple) and result else [result]
    for part in parts:
        if not isinstance(part, OnRates):
            canvas.refuse(part, "rate_region", "the result of effect, analyze, bounds or robust_ci")
    by_kind = {type(part): part for part in parts}
    if len(by_kind) < len(parts):
        raise DataError(
            "rate_region draws one result of bounds, of robust_ci and of effect at most."
        )
    return [by_kind.get(kind) for kind in (Bounds, RobustInterval, Effect)]


def _draw_sum(ax: "Axes", effect: Effect) -> np.ndarray:
    """Returns the ends of the line."""
    if effect.s.is_empty:
        ax.plot([], [], " ", label="effect's bounds: empty")
        return np.empty((0, 2))
    ends = (1 - effect.s.lower) * np.eye(2)
    ax.plot(*ends.T, color=GREEN, linewidth=1.3, zorder=4, label="largest sum, by effect")
    return ends


def _draw_estimate(ax: "Axes", corrected: Estimate) -> np.ndarray:
    """Returns the point, if there is one."""
    point = corrected.params[["alpha0", "alpha1"]].to_numpy()
    if np.isnan(point).any():
        return np.empty((0, 2))
    ax.plot(*point, "o", color=INK, markersize=5, zorder=5, label="estimate, by corrected")
    return point[None]


def _draw_bounds(ax: "Axes", bounds: Bounds) -> np.ndarray:
    """Returns the corners of the weak bounds."""
    if bounds.weak_alpha0.is_empty:
        ax.plot([], [], " ", label="bounds: empty")
        return np.empty((0, 2))
    (left, right), (bottom, top) = bounds.weak_alpha0.pieces[0], bounds.weak_alpha1.pieces[0]
    corners = np.array([(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)])
    if bounds.symmetric or left == right or bottom == top:
        corners = corners[[0, 2]]
    ax.plot(*corners.T, "--", color=INK, linewidth=1, zorder=4, label="weak bounds")
    edge = bounds.frontier[["alpha0", "alpha1"]].to_numpy()
    if not len(edge):
        ax.plot([], [], " ", label="sharp set: empty")
    elif bounds.symmetric or not (bounds.alpha0.width and bounds.alpha1.width):
        ends = np.array([(left, bottom), (bounds.alpha0.upper, bounds.alpha1.upper)])
        dot = "s" if (ends[0] == ends[1]).all() else ""
        style: dict[str, Any] = {"lw": 11, "ms": 11, "solid_capstyle": "butt", "zorder": 1}
        ax.plot(*ends.T, color=SKY, marker=dot, label="sharp set", **style)
    else:
        outline = np.vstack([(left, bottom), edge, (edge[-1, 0], bottom)])
        ax.fill(*outline.T, facecolor=SKY, edgecolor=BLUE, linewidth=1, label="sharp set")
        ax.fill(*outline.T, fill=False, edgecolor=BLUE, linewidth=1, zorder=3)
    return corners


def _draw_region(ax: "Axes", robust: RobustInterval) -> np.ndarray:
    """Returns the accepted points."""
    level = robust.level or 0
    if robust.method != "conditional":  # Bonferroni leaves the other half of the size to θ1
        level = (1 + level) / 2
    label = f"{canvas.percent(level)} confidence region"
    if robust.moments == "inequalities":
        label += ",\ninequalities only"
    points = robust.region[["alpha0", "alpha1"]].to_numpy()
    if not len(points):
        ax.plot([], [], " ", label=f"{label}: empty")
    elif len(points) <= _FEW or not np.ptp(points, axis=0).all() or not np.diff(points).any():
        ax.plot(*points.T, "o", color=ORANGE, markersize=4.5, markeredgewidth=0, label=label)
    else:
        _fill_cells(ax, points, label)
        if np.ptp(points, axis=0).max() < _SPECK:
            ax.plot(*points.mean(axis=0), "o", color=ORANGE, mfc="none", ms=16, clip_on=False)
    return points


def _fill_cells(ax: "Axes", points: np.ndarray, label: str) -> None:
    """A grid cell around each point, so that holes and separate pieces stay as they are."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    steps = np.array([np.median(np.diff(np.unique(axis))) for axis in points.T])
    points = points[np.lexsort(points.T[::-1])]
    moves = np.diff(points, axis=0)
    runs = np.split(points, np.flatnonzero((moves[:, 0] > 0) | (moves[:, 1] > 1.5 * steps[1])) + 1)
    corners = np.array([(run[0] - steps / 2, run[-1] + steps / 2) for run in runs])
    (x0, y0), (x1, y1) = np.clip(corners, points.min(axis=0), points.max(axis=0)).transpose(1, 2, 0)
    boxes = np.array([(x0, y0), (x1, y0), (x1, y1), (x0, y1)]).transpose(2, 0, 1)
    path = Path.make_compound_path_from_polys(boxes)
    ax.add_patch(PathPatch(path, color=ORANGE, alpha=0.7, lw=0, snap=False, zorder=2, label=label))
