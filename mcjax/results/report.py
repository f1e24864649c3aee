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
from mcjax.results.analysis import NAMES, Analysis
from mcjax.results.base import Result
from mcjax.results.entries import entries, key_to
from mcjax.results.plots.effects import effect_rows, height

_PHONE, _DESKTOP = 4.0, 7.2  # widths in inches at which a plot's text comes out near the page's
_MOST_PLANES = 6  # cells of `by=` that get a plot of their rates
_MOST_ROWS = 40  # cells in a forest plot
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FOREST = (
    "The rows rest on different assumptions, listed below, so they need not agree. An arrow marks "
    "a set that runs on past the axis. The reduced form, where shown, is the instrument's effect."
)
_PLANE = (
    "The rates of misreporting that the data allow. The bounds are estimates. The confidence "
    "region allows for sampling error, so it can reach past them. It comes from another test than "
    "the p-value under Diagnostics, so the two can disagree on whether both rates may be zero."
)
_CURVE = "The confidence set holds every effect whose p-value is above the dashed line."


def report(analysis: Analysis, path: str | os.PathLike[str], command: str | None = None) -> None:
    """Write the finding, the plots, the diagnostics and the assumptions as one HTML page.

    `command` is shown as the way to reproduce it; the default is the call of `analyze`.
    """
    if not isinstance(analysis, Analysis):
        raise DataError(
            f"A report needs the result of mcjax.analyze, not a {type(analysis).__name__}. "
            "mcjax.table and mcjax.plots take the other results."
        )
    sections = {
        "The effect by each method": _effects(analysis),
        f"The effect in each cell of {analysis.by}": _cells(analysis),
        "How much misreporting": _rates(analysis),
        "Confidence curves": _curves(analysis),
        "Diagnostics": _list(analysis.diagnostics()),
        "What each method assumes": _definitions(analysis.assumed()),
        "Remarks": _definitions(analysis.remarks()),
        "Not run": _definitions(analysis.not_run()),
        "Every estimate": "".join(map(_in_full, analysis.results.items())),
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


def _effects(analysis: Analysis) -> str:
    return _forest(analysis, "The effect by each method", _FOREST) + _table(analysis)


def _cells(analysis: Analysis) -> str:
    cells, parts = analysis.cells.values(), []
    if 0 < len(cells) <= _MOST_ROWS and analysis.lead in analysis.results:
        pooling = getattr(analysis.overall().get(analysis.lead), "notes", ())
        caption = " ".join([f"{NAMES[analysis.lead]}, in each cell and pooled.", *pooling])
        parts.append(_forest(analysis[analysis.lead], "The effect in each cell", caption))
    for cell in cells:
        body = _tag("p", cell.finding) + _table(cell) + _list(cell.diagnostics())
        parts.append(_folded(f"{cell.title}: {cell.nobs:,} rows", body))
    return "".join(parts)


def _rates(analysis: Analysis) -> str:
    if not {"bounds", analysis.lead} & analysis.results.keys():
        return ""
    return _each_cell(analysis, plots.rate_region, "The plane of the two rates", _PLANE)


def _curves(analysis: Analysis) -> str:
    def draw(key: str, part: Analysis, ax: Any) -> None:
        plots.confidence_curve(part[key], ax)

    def has_curve(key: str) -> bool:
        curves = (getattr(p[key], "curve", None) for p in analysis.cells.values() or [analysis])
        return all(curve is not None and len(curve) for curve in curves)

    return "".join(
        _each_cell(analysis, partial(draw, key), NAMES[key], f"{NAMES[key]}. {_CURVE}", 3.3)
        for key in NAMES
        if key in analysis.results and has_curve(key)
    )


def _each_cell(
    analysis: Analysis, plot: Callable[..., Any], alt: str, caption: str, tall: float = 4.0
) -> str:
    cells = list(analysis.cells.values())
    if len(cells) > _MOST_PLANES:
        caption += f" These are the first {_MOST_PLANES} of {len(cells)} cells."
    images = (
        (_tag("h3", part.title) if cells else "")
        + f'<img alt="{alt}" src="{_svg(partial(plot, part), _PHONE, tall)}">'
        for part in cells[:_MOST_PLANES] or [analysis]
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
    known = {"auxiliary": sample.auxiliary, "weights": sample.weights, "cluster": sample.cluster}
    options = {**known, "by": analysis.by, "level": analysis.level, **analysis.options}
    keywords = "".join(f", {name}={x!r}" for name, x in options.items() if x is not None)
    call = _tag("pre", f"mcjax.analyze({sample.formula!r}, data{keywords})")
    return call + _tag("p", "Run this in Python with the same data.", "soft")


def _table(analysis: Analysis) -> str:
    return _grid(analysis.table_cells()) + _tag("p", " ".join(key_to(entries(analysis))), "soft")


def _grid(cells: list[list[str]]) -> str:
    if not cells:
        return ""
    header, *body = ([_text(cell) for cell in row] for row in cells)
    rows = []
    for name, *values in body:
        # A phone shows each cell under its own label, and bounds are no confidence interval.
        labels = ["range" if "bounds" in values and "%" in h else h for h in header[1:]]
        data = (f'<td data-label="{h}">{x}</td>' for h, x in zip(labels, values, strict=True))
        rows.append(f'<tr><th scope="row">{name}</th>{"".join(data)}</tr>')
    head = "".join(f'<th scope="col">{cell}</th>' for cell in header)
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
