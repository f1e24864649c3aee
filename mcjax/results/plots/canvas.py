"""What the plots share: colours, labels, legends and the drawing of sets."""

import textwrap
from typing import TYPE_CHECKING, Any, NoReturn

from mcjax.docstrings import F, documented
from mcjax.errors import DataError, printable
from mcjax.results.base import Result
from mcjax.results.grouped import Grouped
from mcjax.results.interval import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito (2008): distinct under colour blindness.
BLUE, SKY, ORANGE, RED, GREEN = "#0072B2", "#A8D5F0", "#E69F00", "#D55E00", "#009E73"
INK, GREY = "#222222", "#6B6B6B"


_RETURNS = """Returns
-------
matplotlib.axes.Axes
    Save it with `ax.figure.savefig("figure.pdf")`.

Raises
------
DataError
    If the result is of another kind."""


def documented_plot(function: F) -> F:
    """Fill in the lines `{shared}` and `{plot}` of a plot's docstring."""
    function.__doc__ = (documented(function).__doc__ or "").replace("{plot}", _RETURNS)
    return function


def axes(ax: "Axes | None", size: tuple[float, float] = (5.5, 4.4)) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def refuse(result: object, plot: str, wanted: str) -> NoReturn:
    if isinstance(result, Grouped):
        raise DataError(f"{plot} draws {wanted}, one group at a time: pass result.cells[label].")
    found = f"the result of {result.method}" if isinstance(result, Result) else None
    raise DataError(f"{plot} draws {wanted}, but got {found or 'a ' + type(result).__name__}.")


def literal(text: str, width: int = 40, lines: int = 2) -> str:
    """Text that may hold a user's name: wrapped, cut short, and never read as mathtext."""
    wrapped = textwrap.wrap(printable(text), width, break_on_hyphens=False)
    if len(wrapped) > lines:  # names often differ only at their ends
        wrapped = [*wrapped[: lines - 1], "…" + printable(text)[1 - width :]]
    return "\n".join(wrapped).replace("$", r"\$")


def effect_label(*results: Result, width: int = 36) -> str:
    names = {(result.sample.treatment, result.sample.outcome) for result in results}
    treatment, outcome = names.pop()
    if names or not (treatment and outcome):
        return "Effect, β"
    return literal(f"Effect of {treatment} on {outcome}", width)


def percent(level: float | None) -> str:
    return f"{100 * (level or 0):.4g}%"


def legend(ax: "Axes", columns: int = 2) -> None:
    """Under the axis label, where it hides nothing. A label that repeats stands once."""
    from matplotlib.transforms import ScaledTranslation

    handles, labels = ax.get_legend_handles_labels()
    shown = dict(zip(labels, handles, strict=True))
    if not shown:
        return
    drop = (2.7 + 1.2 * (1 + ax.get_xlabel().count("\n"))) * float(ax.xaxis.label.get_fontsize())
    ax.legend(
        shown.values(),
        shown.keys(),
        loc="upper right",
        bbox_to_anchor=(1, 0),
        bbox_transform=ax.transAxes + ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans),
        borderaxespad=0,
        borderpad=0,
        columnspacing=1.2,
        handlelength=1.6,
        fontsize="small",
        frameon=False,
        ncols=columns,
    )


def draw_set(ax: "Axes", interval: Interval, y: float, **style: Any) -> None:
    """Each piece at height `y`, with an arrow where it leaves the axes' present limits."""
    left, right = ax.get_xlim()
    for lower, upper in interval.pieces:
        start, end = max(lower, left), min(upper, right)
        if start <= end:
            ax.plot([start, end], [y, y], solid_capstyle="butt", **style)
        for x in (lower, upper):  # a tick keeps a very short piece in sight
            marker = "<" if x < left else ">" if x > right else "|"
            at = min(max(x, left), right)
            ax.plot(at, y, marker=marker, markersize=7, color=style["color"], clip_on=False)
