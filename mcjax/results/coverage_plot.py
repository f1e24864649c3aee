"""Coverage curves: how often an interval holds each value of the parameter."""

import math
from typing import TYPE_CHECKING

import pandas as pd

from mcjax.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = ("estimator", "term", "truth", "level", "value", "coverage")
_LINE_STYLES = ("-", "--", "-.", ":")
_GUIDES = {  # vertical lines, for those of these columns that the frame has
    "truth": ("true value", "-"),
    "reduced_form": ("reduced form", ":"),
    "iv": ("IV estimand", "-."),
}
_SYMBOLS = {"alpha0": "α0", "alpha1": "α1", "beta": "β"}
_MOST_CELLS = 10  # on one pair of axes: matplotlib has as many default colours


def coverage_curves(frame: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw how often a study's intervals hold each value, for each setting and estimator.

    Parameters
    ----------
    frame : DataFrame
        What `StudyResult.coverage_curves()` returns, or up to ten of its settings.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    DataError
        If the frame lacks a column, or holds too many settings.

    Examples
    --------
    >>> import mcjax, pandas as pd
    >>> frame = pd.DataFrame({"value": [0.5, 1, 1.5], "coverage": [20.0, 95, 30]})
    >>> frame = frame.assign(estimator="effect", term="beta", truth=1.0, level=0.95)
    >>> mcjax.plots.coverage_curves(frame).get_ylabel()
    'Coverage (%)'
    """
    cells = _cells(frame)
    if len(cells) > _MOST_CELLS:
        raise DataError(
            f"The frame holds {len(cells)} cells, too many to tell apart. Select up to "
            f"{_MOST_CELLS}, as in frame.query('beta == 1')."
        )
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    _draw(ax, cells)
    ax.set(xlabel=_axis_label(frame), ylabel="Coverage (%)")
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def coverage_panels(frame: pd.DataFrame, title: str) -> "Figure":
    """A panel for each cell, on a figure that pyplot does not know of."""
    from matplotlib.figure import Figure

    cells = _cells(frame)
    columns = math.ceil(math.sqrt(len(cells)))
    rows = math.ceil(len(cells) / columns)
    figure = Figure(figsize=(max(3.2 * columns, 9), 2.4 * rows + 1.2), layout="constrained")
    for number, (name, cell) in enumerate(cells.items(), 1):
        ax = figure.add_subplot(rows, columns, number)
        _draw(ax, {name: cell})
        ax.set_title(name, fontsize="medium")
        ax.set_xlabel(_axis_label(frame) if number > len(cells) - columns else "")
    figure.suptitle(title)
    figure.supylabel("Coverage (%)", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _cells(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The frame by cell, named by the parameters (the columns before `estimator`) that vary."""
    if not isinstance(frame, pd.DataFrame) or frame.empty or not set(_COLUMNS) <= set(frame):
        raise DataError(
            f"Coverage curves need a frame with rows and the columns {', '.join(_COLUMNS)}, as "
            "StudyResult.coverage_curves() gives."
        )
    parameters = [*frame.columns[: list(frame.columns).index("estimator")], "term"]
    varying = [name for name in parameters if frame[name].nunique(dropna=False) > 1]
    if not varying:
        return {"": frame}
    return {
        ", ".join(_text(f"{name} = {x}", name) for name, x in zip(varying, key, strict=True)): cell
        for key, cell in frame.groupby(varying, sort=False, dropna=False)
    }


def _draw(ax: "Axes", cells: dict[str, pd.DataFrame]) -> None:
    single = len(cells) == 1
    for i, (name, cell) in enumerate(cells.items()):
        for j, (estimator, curve) in enumerate(cell.groupby("estimator", sort=False)):
            ax.plot(
                curve["value"],
                100 * curve["coverage"],
                color=f"C{j if single else i}",
                linestyle=_LINE_STYLES[j % len(_LINE_STYLES)],
                label=_text(str(estimator)) + ("" if single else f": {name}"),
            )
    frame = pd.concat(cells.values())
    for level in frame["level"].unique():
        label = f"nominal {100 * level:g}%"
        ax.axhline(100 * level, color="0.5", linewidth=0.8, linestyle="--", label=label)
    for column, (label, style) in _GUIDES.items():
        if column in frame and frame[column].nunique() == 1:
            ax.axvline(frame[column].iloc[0], color="0.3", lw=0.8, linestyle=style, label=label)
    ax.set_ylim(-2, 102)


def _axis_label(frame: pd.DataFrame) -> str:
    terms = " or ".join(_text(term, term) for term in frame["term"].unique())
    return f"Hypothesised {terms}"


def _text(text: str, name: str = "") -> str:
    """With a parameter's name as its symbol, and safe from being read as mathtext."""
    return text.replace(name, _SYMBOLS.get(name, name), 1).replace("$", r"\$")
