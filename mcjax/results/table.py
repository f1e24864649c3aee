"""Several results in one table, as LaTeX, Markdown or CSV."""

import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mcjax.atomic import write_atomically
from mcjax.errors import DataError, printable
from mcjax.limits import check_choice
from mcjax.results.analysis import Analysis
from mcjax.results.base import Result
from mcjax.results.entries import Entry, entries, entry_cells, key_to, named
from mcjax.results.interval import Interval, written
from mcjax.results.latex import Figures, Term, tabular
from mcjax.results.legible import Text
from mcjax.results.specification import specification_rows
from mcjax.results.table_lines import chosen, effect_lines, labels_of, method_rows

_SUFFIXES = {".tex": "latex", ".md": "markdown", ".csv": "csv"}


def table(
    *results: Result | Mapping[Any, Result],
    format: str | None = None,
    path: str | os.PathLike[str] | None = None,
    effect_only: bool = False,
    terms: Sequence[str] | Mapping[str, str] | None = None,
) -> str:
    """Set results side by side, as a table for a paper.

    Under the estimates stand rows for what the specifications differ in: controls, fixed effects,
    weights, clusters and strata, then the first-stage F and the number of rows.

    Parameters
    ----------
    *results : Result, or one dict or list of them
        Each is a column, and a dict names the columns. One analysis alone has a row for each of
        its methods.
    format : {"latex", "markdown", "csv"}, optional
        By default what the suffix of `path` says, and Markdown without one. LaTeX needs no
        package. CSV has a row for each line of each result, at full precision.
    path : str or path, optional
        A file to write, in UTF-8. A failed write leaves the old file as it was.
    effect_only : bool
        Show each result's effect in one row, "Effect", with any estimated set in "Bounds" and the
        method below. `naive` gives IV, an analysis its leading result, and `by=` the pooled one.
    terms : list or dict, optional
        The lines to show, in order, by the names that the table gives them otherwise. A dict also
        labels them, as in {"beta": "College", "iv": "IV"}. By default all, with the effect first.

    Returns
    -------
    str
        The table.

    Raises
    ------
    DataError
        If something is no result, a term or the format is unknown, or the file cannot be written.

    Notes
    -----
    The CSV columns are result, term, estimate, std_error, lower, upper, pvalue, level, nobs,
    interval and note. `lower` and `upper` are the ends of a set's hull, blank where it is unbounded
    or empty, and `interval` spells out every piece. A test's `estimate` is its statistic.

    Names stay text: they are escaped, and control characters are spelled out. In CSV a name that
    starts with =, +, - or @ gets a leading apostrophe, so that a spreadsheet does not evaluate it.

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> columns = {
    ...     "(1)": mcjax.naive("lwage ~ [college ~ nearc4]", card),
    ...     "(2)": mcjax.naive("lwage ~ black + [college ~ nearc4]", card),
    ... }
    >>> rows = mcjax.table(columns, effect_only=True).splitlines()
    >>> [" ".join(row.split()) for row in rows if "Method" in row or "Controls" in row]
    ['| Method | IV | IV |', '| Controls | none | black |']
    """
    if format is None:
        format = "markdown" if path is None else format_of(path)
    check_choice("format", format, _SUFFIXES.values())
    only = results[0] if len(results) == 1 else None
    columns = named(only if isinstance(only, Mapping | list | tuple) else results)
    shown = {
        name: effect_lines(name, result) if effect_only else entries(result)
        for name, result in columns.items()
    }
    labels = labels_of(shown, terms)
    if terms is not None:
        shown = {name: chosen(lines, labels) for name, lines in shown.items()}
    if format == "csv":
        text = _csv(columns, shown, labels)
    else:
        if isinstance(only, Analysis) and not effect_only:
            (lines,) = shown.values()
            blocks, notes = _methods(lines, labels, only.level), [f"{only.sample}."]
        else:
            methods = method_rows(columns.values()) if effect_only else {}
            blocks, notes = _side_by_side(columns, shown, labels, methods), []
        if any(cell[:1] == "(" for row in blocks[1] for cell in row if isinstance(cell, Figures)):
            notes.append("Standard errors are in parentheses.")
        notes += key_to(entry for lines in shown.values() for entry in lines)
        text = (tabular if format == "latex" else _markdown)(blocks, " ".join(notes))
    if path is not None:
        write_atomically(path, text)
    return Text(text)


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file's suffix asks for."""
    try:
        return _SUFFIXES[Path(path).suffix.lower()]
    except KeyError:
        raise DataError(
            f"The table's file, {os.fspath(path)!r}, must end in .tex, .md or .csv."
        ) from None


def _methods(
    lines: list[Entry], labels: Mapping[str, str], level: float | None
) -> list[list[list[str]]]:
    header, *body = entry_cells([entry.called(labels[entry.line.term]) for entry in lines], level)
    return [[header], [[label, *map(Figures, cells)] for label, *cells in body]]


def _side_by_side(
    columns: Mapping[str, Result],
    lines: Mapping[str, list[Entry]],
    labels: Mapping[str, str],
    methods: dict[str, list[str]],
) -> list[list[list[str]]]:
    """The header, the terms and the foot. A caveat on a whole column stands once, in the foot."""
    stacks: dict[tuple[str, int], list[list[str]]] = {}
    foot: dict[str, list[str]] = {**methods, "Intervals": [], "Note": []}
    for i, (name, result) in enumerate(columns.items()):
        shown, repeats = lines[name], Counter[str]()
        caveats = {entry.caveat for entry in shown}
        shared = caveats.pop() if len(caveats) == 1 else ""
        for entry in shown:
            if isinstance(labels[entry.line.term], Term) and _is_in_foot(entry, result):
                continue
            repeats[term := entry.line.term] += 1  # rounding can give two lines one name
            stack = stacks.setdefault((term, repeats[term]), [[""] * 5 for _ in columns])
            stack[i] = _stack(entry, shared)
        has_level = result.level and any(entry.line.interval is not None for entry in shown)
        foot["Intervals"].append(f"{100 * (result.level or 0):g}%" if has_level else "")
        foot["Note"].append(shared)
    foot |= specification_rows([result.sample for result in columns.values()])
    body, order = [], {term: place for place, term in enumerate(labels)}
    for (term, _), stack in sorted(stacks.items(), key=lambda item: order[item[0][0]]):
        filled = [row for row in zip(*stack, strict=True) if any(row)]
        body += [["" if j else labels[term], *row] for j, row in enumerate(filled)]
    return [[["", *columns]], body, [[name, *row] for name, row in foot.items() if any(row)]]


def _is_in_foot(entry: Entry, result: Result) -> bool:
    """With one instrument the effective F is the first-stage F."""
    term, estimate, *_ = entry.line
    foot = result.sample.first_stage_f or math.nan
    return term in ("first_stage_f", "effective_f") and math.isclose(estimate, foot, rel_tol=1e-6)


def _stack(entry: Entry, shared: str) -> list[str]:
    _, estimate, error, interval, pvalue = entry.line.cells()
    pvalue = pvalue and (f"p < {pvalue[1:]}" if pvalue[0] == "<" else f"p = {pvalue}")
    figures = map(Figures, (estimate, error and f"({error})", interval, pvalue))
    return [*figures, "" if entry.caveat in (shared, entry.line.term.lower()) else entry.caveat]


def _markdown(blocks: list[list[list[str]]], notes: str) -> str:
    def text(cell: str) -> str:
        if isinstance(cell, Figures):
            return cell
        marks = r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])"  # an underscore inside a word is plain
        escaped = re.sub(marks, r"\\\g<0>", printable(cell))
        return re.sub("[&<>$]|(?<! )~|~(?! )", lambda found: f"&#{ord(found[0])};", escaped)

    rows = [[text(cell) for cell in row] for block in blocks for row in block]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    body = "".join(f"| {' | '.join(row)} |\n" for row in padded)
    return f"{body}\nNotes: {text(notes)}\n" if notes else body


def _csv(
    columns: Mapping[str, Result], lines: Mapping[str, list[Entry]], labels: Mapping[str, str]
) -> str:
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
        for entry in lines[name]:
            term, estimate, error, interval, pvalue = entry.line
            hull, level = interval or Interval(), entry.level if interval else None
            figures = [estimate, error, hull.lower, hull.upper, pvalue, level, result.nobs]
            whole = written(interval) if interval else ""
            writer.writerow(map(cell, [name, labels[term], *figures, whole, entry.caveat]))
    return file.getvalue()
