"""What every result shares: one list of lines, from which text, HTML, frames and JSON follow."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.errors import printable
from mcjax.results.interval import Interval, number, written
from mcjax.results.legible import legible
from mcjax.results.plugin import MaketablesPlugin
from mcjax.results.sample_info import SampleInfo

FORMAT_VERSION = 1  # of `to_dict()` and of the command's JSON
WIDTH = 88


class Line(NamedTuple):
    """One row of a result: an estimate, a set, a test, or an estimate with its interval."""

    term: str
    estimate: float = math.nan  # for a test, its statistic
    std_error: float = math.nan
    interval: Interval | None = None
    pvalue: float = math.nan

    def cells(self) -> list[str]:
        interval = "" if self.interval is None else written(self.interval)
        pvalue = "<0.001" if self.pvalue < 0.001 else number(round(self.pvalue, 3))
        return [self.term, number(self.estimate), number(self.std_error), interval, pvalue]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(MaketablesPlugin, ABC):
    """What every result has. Each prints as a table, pickles, and goes into `mcjax.table`.

    Attributes
    ----------
    method : str
        A stable key, such as "higher_moments".
    title : str
        The method's name.
    sample : SampleInfo
        The formula, the columns used, and the counts of rows, clusters and strata.
    assumptions : str
        What the result rests on, in plain words.
    notes : tuple of str
        Remarks on this fit.
    level : float or None
        The confidence level of the intervals; None where they are bounds.
    nobs, dropped : int
        The rows used, and those dropped for a missing value.
    """

    method: str
    title: str
    sample: SampleInfo
    assumptions: str = ""
    notes: tuple[str, ...] = ()
    level: float | None = None

    @abstractmethod
    def lines(self) -> list[Line]:
        """The rows of the result's table."""

    def details(self) -> dict[str, Any]:
        """What `to_dict` holds beyond the shared fields."""
        return {}

    @property
    def nobs(self) -> int:
        return self.sample.nobs

    @property
    def dropped(self) -> int:
        """The number of rows dropped for a missing value."""
        return self.sample.dropped

    def tidy(self) -> pd.DataFrame:
        """One row a line. `lower` and `upper` are the ends of a set's hull."""
        columns = ["method", "term", "estimate", "std_error", "lower", "upper", "empty", "pvalue"]
        rows = []
        for term, estimate, std_error, interval, pvalue in self.lines():
            hull = interval or Interval()
            empty = interval is not None and interval.is_empty
            rows.append(
                (self.method, term, estimate, std_error, hull.lower, hull.upper, empty, pvalue)
            )
        return pd.DataFrame(rows, columns=columns)

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `json.dumps(..., allow_nan=False)` accepts."""
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "method": self.method,
                "title": self.title,
                "sample": asdict(self.sample),
                "assumptions": self.assumptions,
                "notes": self.notes,
                "level": self.level,
                "lines": [line._asdict() for line in self.lines()],
                **self.details(),
            }
        )

    def table_cells(self) -> list[list[str]]:
        """The header and the lines as text, without the columns that are blank throughout."""
        return line_cells(self.lines(), self.level)

    def paragraphs(self) -> list[str]:
        """What is printed under the table."""
        return [*self.notes, *([f"Assumes: {self.assumptions}"] if self.assumptions else [])]

    def citations(self, format: str = "text") -> str:
        """The works to cite: mcjax, and the sources of the methods that this result used.

        Parameters
        ----------
        format : {"text", "bibtex"}
            One line for each work, or entries for a .bib file.

        Examples
        --------
        >>> import mcjax
        >>> result = mcjax.bounds("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card"))
        >>> "@misc{ditraglia2018," in result.citations("bibtex")
        True
        """
        from mcjax.results.bibliography import citations

        return citations(self._topics(), format)

    def _topics(self) -> set[str]:
        """The keywords, in references.bib, of the works behind this result."""
        variants = (getattr(self, name, None) for name in ("assume", "moments", "source"))
        design = ["two-way clusters"] if self.sample.second_cluster else []
        return {self.method, *(f"{self.method}:{name}" for name in variants if name), *design}

    def _headline(self) -> "Result":
        """The result that stands for this one where there is room for only one effect."""
        return self

    def summary(self) -> str:
        """The result as text. Characters that the output cannot hold are spelled out."""
        heading = f"{legible(printable(self.title))}\n{wrap(str(self.sample))}"
        blocks = [heading, text_table(self.table_cells()), *map(wrap, self.paragraphs())]
        return "\n\n".join(block for block in blocks if block)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        heading = f"<strong>{html.escape(self.title)}</strong><br>{html.escape(str(self.sample))}"
        notes = "".join(f"<p>{html.escape(text)}</p>" for text in self.paragraphs())
        return f"<div><p>{heading}</p>{html_table(self.table_cells())}{notes}</div>"


def plain(value: Any) -> Any:
    """`value` in JSON's own types; NaN and infinities become None."""
    if hasattr(value, "to_dict") and not isinstance(value, pd.DataFrame | pd.Series):
        return value.to_dict()
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("list"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        return value[:]  # a plain str, even of a subclass
    return value if value is None or isinstance(value, int) else str(value)


def line_cells(lines: Sequence[Line], level: float | None) -> list[list[str]]:
    interval = "bounds" if level is None else f"{100 * level:g}% interval"
    header = ["", "estimate", "std. error", interval, "p-value"]
    body = [line.cells() for line in lines]
    used = [i for i in range(len(header)) if any(row[i] for row in body)]
    return [[row[i] for i in used] for row in (header, *body)] if body else []


def wrap(text: str, bullet: bool = False) -> str:
    first, later = ("- ", "  ") if bullet else ("", "")
    return textwrap.fill(
        legible(printable(text)),
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
    )


def text_table(cells: Sequence[Sequence[str]], words_last: bool = False) -> str:
    """The first column flush left, the others flush right.

    With `words_last` the last column is flush left too, and wraps to fit the page.
    """
    rows = [[legible(printable(cell)) for cell in row] for row in cells]
    words = [row.pop() if words_last else "" for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row, last in zip(rows, words, strict=True):
        start = "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:]), ""])
        rest = textwrap.wrap(last, max(WIDTH - len(start), 16), subsequent_indent="  ")
        lines.append((start + ("\n" + " " * len(start)).join(rest)).rstrip())
    return "\n".join(lines)


def html_table(cells: Sequence[Sequence[str]]) -> str:
    rows = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(cells, ["th", *["td"] * len(cells)], strict=False)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
