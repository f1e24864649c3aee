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
from mcjax.results.interval import Interval, number

FORMAT_VERSION = 1  # of `to_dict()` and of the command's JSON
WIDTH = 88


@dataclass(frozen=True)
class SampleInfo:
    """The data behind a result."""

    nobs: int
    formula: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    treated: str | None = None
    instrument: str | None = None
    auxiliary: str | None = None
    controls: int = 0
    weights: str | None = None
    cluster: str | None = None
    n_clusters: int | None = None
    dropped: int = 0
    zero_weight: int = 0
    absorbed: tuple[str, ...] = ()  # the factors whose effects are absorbed
    absorbed_levels: tuple[int, ...] = ()  # how many levels each has
    singletons: int = 0  # rows dropped for being alone in a level
    second_cluster: str | None = None
    n_second_clusters: int | None = None
    strata: str | None = None
    n_strata: int | None = None
    control_terms: tuple[str, ...] = ()
    first_stage_f: float | None = None

    def __str__(self) -> str:
        parts = [self.formula, f"{self.nobs:,} rows"]
        if self.treated not in (None, "1", "1.0", "True"):
            parts.append(f"treated: {self.treated}")
        if self.dropped:
            parts.append(f"{self.dropped:,} dropped for missing values")
        if self.zero_weight:
            parts.append(f"{self.zero_weight:,} of weight zero left out")
        if self.singletons:
            parts.append(f"{self.singletons:,} dropped as singletons")
        for name, levels in zip(self.absorbed, self.absorbed_levels, strict=True):
            parts.append(f"{levels:,} effects of {name}")
        if self.weights:
            parts.append(f"weighted by {self.weights}")
        if self.n_clusters:
            parts.append(f"{self.n_clusters:,} clusters of {self.cluster}")
        if self.n_second_clusters:
            parts[-1] += f" and {self.n_second_clusters:,} of {self.second_cluster}"
        if self.n_strata:
            parts.append(f"{self.n_strata:,} strata of {self.strata}")
        return "; ".join(part for part in parts if part)


class Line(NamedTuple):
    """One row of a result: an estimate, a set, a test, or an estimate with its interval."""

    term: str
    estimate: float = math.nan  # for a test, its statistic
    std_error: float = math.nan
    interval: Interval | None = None
    pvalue: float = math.nan

    def cells(self) -> list[str]:
        interval = "" if self.interval is None else str(self.interval)
        pvalue = "<0.001" if self.pvalue < 0.001 else number(round(self.pvalue, 3))
        return [self.term, number(self.estimate), number(self.std_error), interval, pvalue]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(ABC):
    """A result with `summary()`, `tidy()` and `to_dict()`."""

    method: str  # a stable key, such as "higher_moments"
    title: str
    sample: SampleInfo
    assumptions: str = ""  # in plain words
    notes: tuple[str, ...] = ()
    level: float | None = None  # of the intervals; None where they are bounds

    @abstractmethod
    def lines(self) -> list[Line]: ...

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
        interval = "bounds" if self.level is None else f"{100 * self.level:g}% interval"
        header = ["", "estimate", "std. error", interval, "p-value"]
        body = [line.cells() for line in self.lines()]
        used = [i for i in range(len(header)) if any(row[i] for row in body)]
        return [[row[i] for i in used] for row in (header, *body)] if body else []

    def paragraphs(self) -> list[str]:
        return [*self.notes, *([f"Assumes: {self.assumptions}"] if self.assumptions else [])]

    def summary(self) -> str:
        heading = f"{printable(self.title)}\n{wrap(str(self.sample))}"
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
    return value if value is None or isinstance(value, int | str) else str(value)


def wrap(text: str) -> str:
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def text_table(cells: Sequence[Sequence[str]]) -> str:
    """The first column flush left, the others flush right."""
    rows = [[printable(cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def html_table(cells: Sequence[Sequence[str]]) -> str:
    rows = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(cells, ["th", *["td"] * len(cells)], strict=False)
    ]
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
