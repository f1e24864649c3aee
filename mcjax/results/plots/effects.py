"""The forest plot."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mcjax.results.analysis import Analysis
from mcjax.results.base import Result
from mcjax.results.entries import Entry, entries, named
from mcjax.results.grouped import Grouped
from mcjax.results.interval import Interval
from mcjax.results.plots import canvas
from mcjax.results.plots.canvas import BLUE, GREY, INK, RED, SKY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WANTED = "an analysis, or results that hold an effect"
_BOUNDS: dict[str, Any] = {"color": SKY, "linewidth": 7, "label": "bounds, no sampling error"}
_FENCE = 5  # ends this many typical spans away are cut off, so that the rest stay readable


@canvas.documented_plot
def forest(
    result: Result | Mapping[Any, Result] | Sequence[Result], ax: "Axes | None" = None
) -> "Axes":
    """Draw the effect by each method of an analysis, each group of `by=`, or each result.

    Estimated bounds are thick pale bars, and confidence sets thin lines. An arrow marks an end
    past the axis; if that end is finite, the figures stand above the line. Long names are cut
    short. An analysis has the order of its summary, with the finding's row in bold.

    Parameters
    ----------
    result : Result, or a dict or list of them
        An analysis, or results that hold an effect. A dict names the rows.
    {shared}

    {plot}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> found = {a: mcjax.effect("lwage ~ [college ~ nearc4]", card, assume=a)
    ...          for a in ("weak", "nondifferential")}
    >>> [label.get_text() for label in mcjax.plots.forest(found).get_yticklabels()]
    ['weak', 'nondifferential']
    """
    several = isinstance(result, Mapping | list | tuple)
    results: dict[str, Any] = named(result) if several else {"": result}
    rows = [row for name, one in results.items() for row in effect_rows(one, name)]
    ax = canvas.axes(ax, (7.0, height(len(rows))))
    ax.set_xlim(*_window(rows))
    ax.set_ylim(len(rows) - 0.4, -0.7)
    if 0 in Interval(*ax.get_xlim()):
        ax.axvline(0, color=GREY, linewidth=0.8)
    for y, row in enumerate(rows):
        _draw(ax, row, y)
    # Labels may take about two fifths of the room that the axes were given.
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    width = int(np.clip(6.5 * inches, 20, 36))
    ax.set_yticks(range(len(rows)), [canvas.literal(row.line.term, width) for row in rows])
    if isinstance(result, Analysis):
        _mark_main_rows(ax, result)
    ax.tick_params(axis="y", length=0, pad=7)
    ax.spines["left"].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(canvas.effect_label(*results.values(), width=int(1.3 * width)))
    canvas.legend(ax)
    return ax


def _mark_main_rows(ax: "Axes", analysis: Analysis) -> None:
    view = analysis._view()
    rows = view.rows()
    for row, label in zip(rows, ax.get_yticklabels(), strict=True):
        if row.key == view.lead:
            label.set_fontweight("bold")
    if 0 < (n_main := sum(bool(row.assumes) for row in rows)) < len(rows):
        ax.axhline(n_main - 0.5, color=GREY, linewidth=0.6, linestyle="--")


def height(rows: int) -> float:
    """In inches."""
    return 1.3 + 0.36 * rows


def effect_rows(result: Any, name: str = "") -> list[Entry]:
    def within(part: str) -> str:
        return f"{name}: {part}" if name else part

    if isinstance(result, Analysis):
        return [row.called(within(row.line.term)) for row in result.entries()]
    if isinstance(result, Grouped):
        parts = result.parts().items()
        return [row for part, cell in parts for row in effect_rows(cell, within(part))]
    found = {e.line.term: e for e in entries(result)} if isinstance(result, Result) else {}
    if "beta" in found:
        return [found["beta"].called(name or result.title)]
    if "iv" in found:
        return [found["iv"].called(within("IV"))]
    return canvas.refuse(result, "forest", _WANTED)


def _values(row: Entry) -> list[float]:
    ends = np.ravel([*(row.line.interval or Interval()).pieces, *(row.bounds or Interval()).pieces])
    return [x for x in (row.line.estimate, *ends) if math.isfinite(x)]


def _window(rows: list[Entry]) -> tuple[float, float]:
    values = np.array([x for row in rows for x in _values(row)])
    if not len(values):
        return -1, 1
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    reach = _FENCE * max(high - low, abs(low + high) / 4) or np.inf
    values = np.append(values, 0)
    shown = values[(low - reach <= values) & (values <= high + reach)]
    span = np.ptp(shown) or 1
    ends = [x for row in rows for piece in (row.line.interval or Interval()).pieces for x in piece]
    # An end that runs on gets room for a line before its arrow.
    before = 0.2 if min(ends, default=0) < shown.min() else 0.05
    after = 0.2 if max(ends, default=0) > shown.max() else 0.05
    return shown.min() - before * span, shown.max() + after * span


def _draw(ax: "Axes", row: Entry, y: int) -> None:
    _, estimate, _, interval, _ = row.line
    window, doubtful = Interval(*ax.get_xlim()), row.status != "ok"
    if (interval is None or interval.is_empty) and math.isnan(estimate):
        text = {"rejected": "empty: assumptions rejected", "bounds": "empty"}
        _write(ax, text.get(row.caveat, "no solution"), y, color=RED, va="center")
        return
    style: dict[str, Any] = {"color": INK if math.isfinite(estimate) else BLUE, "linewidth": 2}
    if row.level is None:
        style = _BOUNDS
    elif doubtful:
        style = {"color": RED, "linewidth": 1.3, "linestyle": ":"}
    elif math.isfinite(estimate):
        style |= {"linewidth": 1.3, "label": f"estimate, {canvas.percent(row.level)} interval"}
    else:
        style["label"] = f"{canvas.percent(row.level)} confidence set"
    if row.bounds is not None and not row.bounds.is_empty:
        canvas.draw_set(ax, row.bounds, y, **_BOUNDS)
    canvas.draw_set(ax, interval or Interval(), y, **style)
    if estimate in window:
        fill = "white" if doubtful else style["color"]
        ax.plot(estimate, y, "o", markersize=5, color=style["color"], markerfacecolor=fill)
    remarks = [row.caveat] if doubtful else []
    if not all(x in window for x in _values(row)):
        pieces = " ∪ ".join(f"[{a:.3g}, {b:.3g}]" for a, b in (interval or Interval()).pieces)
        remarks.append(pieces if math.isnan(estimate) else f"{estimate:.3g} {pieces}")
    if remarks:
        own = min(_values(row)), max(_values(row))
        middle = (np.clip(own, window.lower, window.upper).mean() - window.lower) / window.width
        _write(ax, ": ".join(remarks), y - 0.13, middle, color=style["color"], va="bottom")


def _write(ax: "Axes", text: str, y: float, near: float = 0.5, **style: Any) -> None:
    """`near` is a share of the axes' width. A long text has room only in the middle."""
    near = near if len(text) < 16 else 0.5
    x, align = (
        (0.02, "left") if near < 0.25 else (0.98, "right") if near > 0.75 else (near, "center")
    )
    ax.text(
        x,
        y,
        text,
        transform=ax.get_yaxis_transform(),
        ha=align,
        fontsize="small",
        bbox={"color": ax.get_facecolor(), "pad": 0},
        zorder=1.9 if style["va"] == "bottom" else 3,
        in_layout=False,
        **style,
    )
