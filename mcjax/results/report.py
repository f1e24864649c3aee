"""One self-contained HTML page on an analysis."""

import base64
import html
import io
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.resources import files
from typing import Any

from mcjax import __version__
from mcjax.atomic import write_atomically
from mcjax.errors import DataError, printable
from mcjax.results import plots
from mcjax.results.analysis import Analysis
from mcjax.results.analysis.layout import short_page
from mcjax.results.analysis.view import NAMES, groups
from mcjax.results.base import Result
from mcjax.results.effect import Effect
from mcjax.results.entries import entries, key_to
from mcjax.results.plots.effects import effect_rows, height
from mcjax.waiting import slow

_PHONE, _DESKTOP = 4.0, 7.2  # widths in inches at which a plot's text comes out near the page's
_MOST_PLANES = 6  # groups of `by=` that get a plot of their rates
_MOST_ROWS = 40  # groups in a forest plot
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FOREST = (
    "The finding quotes the row in bold. The rows rest on different assumptions, so they need not "
    "agree. An arrow marks a set that runs on past the axis. The reduced form, where shown, is the "
    "instrument's effect."
)
_PLANE = (
    "The rates of misreporting that the data allow. The bounds are estimates. The confidence "
    "region allows for sampling error, so it can reach past them, and assumes a constant effect."
)
_CURVE = "The confidence set holds every effect whose p-value is above the dashed line."


@slow("Writing the report")
def report(analysis: Analysis, path: str | os.PathLike[str], command: str | None = None) -> None:
    """Write an analysis as one HTML page that loads nothing and holds no row of the data.

    The page has the finding, the intervals in order of what they assume, plots, diagnostics,
    every method's estimates and assumptions, the references, and how to reproduce it. With `by=`
    the finding is pooled, and each group has its own below. The forest plot of the groups is drawn
    for up to 40 of them, and the other plots for the first 6.

    Parameters
    ----------
    analysis : Analysis
        The result of `analyze`.
    path : str or path
        The file to write. A failed write leaves the old file as it was.
    command : str, optional
        What to show as the way to reproduce the analysis. By default, the call of `analyze`.

    Returns
    -------
    None

    Raises
    ------
    DataError
        If `analysis` is another result, or the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile, mcjax
    >>> analysis = mcjax.analyze("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "card.html")
    ...     mcjax.report(analysis, path)
    ...     "Effect, nondifferential" in path.read_text("utf-8")
    True
    """
    if not isinstance(analysis, Analysis):
        raise DataError(
            f"A report needs the result of mcjax.analyze, not a {type(analysis).__name__}. "
            "mcjax.table and mcjax.plots take the other results."
        )
    sections = {
        "The effect, by what is assumed": _main(analysis),
        "Diagnostics": _list(analysis.diagnostics()),
        f"The effect in each group of {analysis.by}": _groups(analysis),
        "How much misreporting": _rates(analysis),
        "Confidence curves": _curves(analysis),
        "The effect by each method": _table(analysis),
        "What each method assumes": _definitions(analysis.assumed()),
        "Remarks": _definitions(analysis.remarks()),
        "Not run": _definitions(analysis.not_run()),
        "Every estimate": "".join(map(_in_full, analysis._view().results.items())),
        "References": _list(analysis.citations().splitlines()),
        "Reproduce this": _reproduction(analysis, command),
    }
    sample = analysis.sample
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        _tag("title", f"The effect of {sample.treatment} on {sample.outcome}"),
        f"<style>{files('mcjax.results').joinpath('report.css').read_text('utf-8')}</style>",
        "</head><body><main>",
        _tag("h1", analysis.title),
        _tag("p", str(sample), "soft"),
        _tag("p", analysis.finding, "finding"),
        *(_tag("p", note) for note in analysis.notes),
        *(
            f"<section>{_tag('h2', name)}{body}</section>"
            for name, body in sections.items()
            if body
        ),
        f"</main><footer>Made with mcjax {__version__}.</footer></body></html>\n",
    ]
    write_atomically(path, "\n".join(page))


def _main(analysis: Analysis) -> str:
    page = short_page(analysis._view(all=False), "")
    table = _grid(page.table, bold=NAMES[page.view.lead]) + _tag("p", " ".join(page.key), "soft")
    return table + _forest(analysis, "The effect by each method", _FOREST)


def _groups(analysis: Analysis) -> str:
    parts, view, pieces = analysis.cells.values(), analysis._view(), []
    if 0 < len(parts) <= _MOST_ROWS and view.lead in view.results:
        pooling = getattr(view.overall().get(view.lead), "notes", ())
        caption = " ".join([f"{NAMES[view.lead]}, in each group and pooled.", *pooling])
        pieces.append(_forest(view.results[view.lead], "The effect in each group", caption))
    for part in parts:
        body = _tag("p", part.finding) + _table(part) + _list(part.diagnostics())
        pieces.append(_folded(f"{part.title}: {part.nobs:,} rows", body))
    return "".join(pieces)


def _rates(analysis: Analysis) -> str:
    if not {"bounds", "conditional"} & analysis.results.keys():
        return ""
    return _each_group(analysis, plots.rate_region, "The plane of the two rates", _PLANE)


def _curves(analysis: Analysis) -> str:
    def draw(key: str, part: Analysis, ax: Any) -> None:
        plots.confidence_curve(part[key], ax)

    def has_curve(key: str, result: Any) -> bool:
        if isinstance(result, Effect):
            return key == view.lead
        return getattr(result, "curve", None) is not None and len(result.curve) > 0

    view = analysis._view()
    return "".join(
        _each_group(analysis, partial(draw, key), NAMES[key], f"{NAMES[key]}. {_CURVE}", 3.3)
        for key, result in view.results.items()
        if all(has_curve(key, part) for part in groups(result))
    )


def _each_group(
    analysis: Analysis, plot: Callable[..., Any], alt: str, caption: str, tall: float = 4.0
) -> str:
    parts = list(analysis.cells.values())
    if len(parts) > _MOST_PLANES:
        caption += f" These are the first {_MOST_PLANES} of {len(parts)} groups."
    images = (
        (_tag("h3", part.title) if parts else "")
        + f'<img alt="{alt}" src="{_svg(partial(plot, part), _PHONE, tall)}">'
        for part in parts[:_MOST_PLANES] or [analysis]
    )
    return f"<figure>{''.join(images)}{_tag('figcaption', caption)}</figure>"


def _forest(result: Result, alt: str, caption: str) -> str:
    """Drawn twice, since the wide one's labels would be too small on a phone."""
    draw, tall = partial(plots.forest, result), height(len(effect_rows(result)))
    return (
        '<figure class="wide"><picture>'
        f'<source media="(max-width: 36rem)" srcset="{_svg(draw, _PHONE, tall)}">'
        f'<img alt="{alt}" src="{_svg(draw, _DESKTOP, 0.9 * tall)}">'
        f"</picture>{_tag('figcaption', caption)}</figure>"
    )


def _svg(draw: Callable[[Any], Any], *inches: float) -> str:
    """A plot as a data URL. Its text stays text, so the browser finds a font for any script."""
    from matplotlib import style
    from matplotlib.figure import Figure

    settings = {"svg.fonttype": "none", "svg.hashsalt": "mcjax", "font.size": 10}
    file = io.BytesIO()
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(inches[0], inches[1]), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"


def _in_full(item: tuple[str, Result]) -> str:
    key, result = item
    notes = [text for text in result.paragraphs() if not text.startswith("Assumes: ")]
    body = _grid(result.table_cells()) + "".join(_tag("p", note, "soft") for note in notes)
    return _folded(NAMES.get(key, result.title), _tag("p", result.title, "soft") + body)


def _reproduction(analysis: Analysis, command: str | None) -> str:
    if command is not None:
        return "<pre>" + "\n".join(map(_text, command.splitlines())) + "</pre>"
    sample = analysis.sample
    cluster = [sample.cluster, sample.second_cluster] if sample.second_cluster else sample.cluster
    known = {
        "auxiliary": sample.auxiliary,
        "weights": sample.weights,
        "cluster": cluster,
        "strata": sample.strata,
    }
    options = {**known, "by": analysis.by, "level": analysis.level, **analysis.options}
    keywords = "".join(f", {name}={x!r}" for name, x in options.items() if x is not None)
    call = _tag("pre", f"mcjax.analyze({sample.formula!r}, data{keywords})")
    return call + _tag("p", "Run this in Python with the same data.", "soft")


def _table(analysis: Analysis) -> str:
    return _grid(analysis.table_cells()) + _tag("p", " ".join(key_to(entries(analysis))), "soft")


def _grid(cells: list[list[str]], bold: str | None = None) -> str:
    if not cells:
        return ""
    header, *body = ([_text(cell) for cell in row] for row in cells)
    rows = []
    for name, *values in body:
        # A phone shows each cell under its own label, and bounds are no confidence interval.
        labels = ["range" if "bounds" in values and "%" in h else h for h in header[1:]]
        data = (f'<td data-label="{h}">{x}</td>' for h, x in zip(labels, values, strict=True))
        start = '<tr class="lead">' if name == bold else "<tr>"
        rows.append(f'{start}<th scope="row">{name}</th>{"".join(data)}</tr>')
    head = "".join(f'<th scope="col" data-label="{cell}">{cell}</th>' for cell in header)
    return (
        f'<div class="scroll"><table><thead><tr>{head}</tr></thead>'
        f"<tbody>{''.join(rows)}</tbody></table></div>"
    )


def _list(items: Iterable[str]) -> str:
    body = "".join(_tag("li", item) for item in items)
    return body and f"<ul>{body}</ul>"


def _definitions(texts: Mapping[str, str]) -> str:
    body = "".join(_tag("dt", name) + _tag("dd", text) for name, text in texts.items())
    return body and f"<dl>{body}</dl>"


def _folded(summary: str, body: str) -> str:
    return f"<details>{_tag('summary', summary)}{body}</details>"


def _tag(name: str, text: str, kind: str = "") -> str:
    attributes = f' class="{kind}"' if kind else ""
    return f"<{name}{attributes}>{_text(text)}</{name}>"


def _text(text: str) -> str:
    return html.escape(printable(text))
