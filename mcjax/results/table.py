"""Several results in one table, as LaTeX, Markdown or CSV."""

import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcjax.atomic import write_atomically
from mcjax.errors import DataError, printable
from mcjax.limits import check_choice
from mcjax.results.analysis import Analysis
from mcjax.results.base import Result
from mcjax.results.entries import Entry, entries, key_to, named
from mcjax.results.interval import Interval

_SUFFIXES = {".tex": "latex", ".md": "markdown", ".csv": "csv"}
_SYMBOLS = {
    "beta": r"$\beta$",
    "alpha0": r"$\alpha_0$",
    "alpha1": r"$\alpha_1$",
    "theta1": r"$\theta_1$",
}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    # Braces keep these from being read as an option of the `\\` before them, or as a ligature.
    **{character: f"{{{character}}}" for character in "[]*-`'"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r'\texttt{"}',
    "α": r"$\alpha$",
    "β": r"$\beta$",
    "θ": r"$\theta$",
}
_LATEX_NUMBER = {"-": "$-$", "inf": r"$\infty$", "∪": r"$\cup$", "<": "$<$"}


class _Number(str):
    """A cell of figures, as opposed to a name that must stay text."""


def table(
    *results: Result | Mapping[Any, Result],
    format: str | None = None,
    path: str | os.PathLike[str] | None = None,
) -> str:
    """The results side by side, as text; a dict of them names the columns.

    `format` is "latex", "markdown" or "csv". It defaults to what the suffix of `path` says, and
    to Markdown without one. CSV has a row for each line of each result, at full precision.
    """
    if format is None:
        format = "markdown" if path is None else format_of(path)
    check_choice("format", format, _SUFFIXES.values())
    only = results[0] if len(results) == 1 else None
    columns = named(only if isinstance(only, Mapping | list | tuple) else results)
    if format == "csv":
        text = _csv(columns)
    else:
        blocks = _methods(only) if isinstance(only, Analysis) else _side_by_side(columns)
        notes = [str(only.sample) + "."] if isinstance(only, Analysis) else []
        if any(cell[:1] == "(" for row in blocks[1] for cell in row if isinstance(cell, _Number)):
            notes.append("Standard errors are in parentheses.")
        notes += key_to(entry for result in columns.values() for entry in entries(result))
        text = (_latex if format == "latex" else _markdown)(blocks, " ".join(notes))
    if path is not None:
        write_atomically(path, text)
    return text


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file's suffix asks for."""
    try:
        return _SUFFIXES[Path(path).suffix.lower()]
    except KeyError:
        raise DataError(
            f"The table's file, {os.fspath(path)!r}, must end in .tex, .md or .csv."
        ) from None


def _methods(analysis: Analysis) -> list[list[list[str]]]:
    header, *body = analysis.table_cells()
    return [[header], [[label, *map(_Number, cells)] for label, *cells in body]]


def _side_by_side(columns: Mapping[str, Result]) -> list[list[list[str]]]:
    """The header, the terms and the foot. A caveat on a whole column stands once, in the foot."""
    stacks: dict[tuple[str, int], list[list[str]]] = {}
    foot: dict[str, list[str]] = {"Intervals": [], "Note": [], "Outcome": [], "Rows": []}
    for i, result in enumerate(columns.values()):
        shown, repeats = entries(result), Counter[str]()
        caveats = {entry.caveat for entry in shown}
        shared = caveats.pop() if len(caveats) == 1 else ""
        for entry in shown:
            repeats[term := entry.line.term] += 1  # rounding can give two lines one name
            stack = stacks.setdefault((term, repeats[term]), [[""] * 5 for _ in columns])
            stack[i] = _stack(entry, shared)
        has_level = result.level and any(entry.line.interval is not None for entry in shown)
        foot["Intervals"].append(f"{100 * (result.level or 0):g}%" if has_level else "")
        foot["Note"].append(shared)
        foot["Outcome"].append(result.sample.outcome or "")
        foot["Rows"].append(f"{result.nobs:,}")
    body = []
    for (term, _), stack in stacks.items():
        filled = [row for row in zip(*stack, strict=True) if any(row)]
        body += [["" if j else term, *row] for j, row in enumerate(filled)]
    return [[["", *columns]], body, [[name, *row] for name, row in foot.items() if any(row)]]


def _stack(entry: Entry, shared: str) -> list[str]:
    _, estimate, error, interval, pvalue = entry.line.cells()
    pvalue = pvalue and (f"p < {pvalue[1:]}" if pvalue[0] == "<" else f"p = {pvalue}")
    figures = map(_Number, (estimate, error and f"({error})", interval, pvalue))
    return [*figures, "" if shared else entry.caveat]


def _latex(blocks: list[list[list[str]]], notes: str) -> str:
    def text(cell: str) -> str:
        if isinstance(cell, _Number):
            return re.sub("|".join(_LATEX_NUMBER), lambda found: _LATEX_NUMBER[found[0]], cell)
        escaped = "".join(_LATEX.get(character, character) for character in printable(cell))
        return _SYMBOLS.get(cell) or re.sub(r"(?<=\w)\{-\}(?=\w)", "-", escaped)

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(blocks[0][0]) - 1)}}}", r"\hline"]
    for block in filter(None, blocks):
        lines += [*(" & ".join(map(text, row)) + r" \\" for row in block), r"\hline"]
    lines.append(r"\end{tabular}")
    if notes:
        lines.append(rf"\par\smallskip{{\footnotesize {text(notes)}\par}}")
    return "\n".join(lines) + "\n"


def _markdown(blocks: list[list[list[str]]], notes: str) -> str:
    def text(cell: str) -> str:
        if isinstance(cell, _Number):
            return cell
        marks = r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])"  # an underscore inside a word is plain
        escaped = re.sub(marks, r"\\\g<0>", printable(cell))
        return re.sub("[&<>~$]", lambda found: f"&#{ord(found[0])};", escaped)

    rows = [[text(cell) for cell in row] for block in blocks for row in block]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    body = "".join(f"| {' | '.join(row)} |\n" for row in padded)
    return f"{body}\nNotes: {text(notes)}\n" if notes else body


def _csv(columns: Mapping[str, Result]) -> str:
    def cell(value: str | float | None) -> str | float | None:
        if isinstance(value, str):  # a spreadsheet takes an apostrophe to mean text
            formula = value.lstrip()[:1] in tuple("=+-@")
            return "'" * formula + printable(value)
        return value if value is not None and math.isfinite(value) else None

    file = io.StringIO()
    # Quoted text stays in one cell where the spreadsheet also splits at semicolons.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    numbers = ["estimate", "std_error", "lower", "upper", "pvalue", "level", "nobs"]
    writer.writerow(["result", "term", *numbers, "interval", "note"])
    for name, result in columns.items():
        for entry in entries(result):
            term, estimate, error, interval, pvalue = entry.line
            hull, level = interval or Interval(), entry.level if interval else None
            figures = [estimate, error, hull.lower, hull.upper, pvalue, level, result.nobs]
            writer.writerow(map(cell, [name, term, *figures, str(interval or ""), entry.caveat]))
    return file.getvalue()
