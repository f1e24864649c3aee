"""A result's lines, each with the caveat that a table or a plot must show beside it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from mcjax.errors import DataError
from mcjax.results.base import Line, Result, line_cells
from mcjax.results.grouped import Grouped
from mcjax.results.interval import Interval
from mcjax.results.local import EffectCurve

CAVEATS = {
    "bounds": "not a confidence interval, since they do not allow for sampling error",
    "rejected": "no value fits the data, so they reject this method's assumptions",
    "out of range": "the solution has a rate or share that is no probability",
    "boundary": "on the edge of what is possible, where the interval is unreliable",
    "not estimable": "the clusters or strata leave nothing from which to estimate its error",
    "no solution": "the method gives no estimate on these data",
}


class Entry(NamedTuple):
    line: Line
    level: float | None  # of the line's interval; None for bounds
    status: str = "ok"
    bounds: Interval | None = None  # the estimated set behind a confidence set for the effect

    @property
    def caveat(self) -> str:
        """A key of `CAVEATS`, or nothing."""
        if self.status != "ok":
            return self.status.replace("_", " ")
        if self.line.interval is None:
            return ""
        if self.level is None:
            return "bounds"
        return "rejected" if self.line.interval.is_empty else ""

    def called(self, label: str) -> "Entry":
        return self._replace(line=self.line._replace(term=label))


def entries(result: Result) -> list[Entry]:
    """One for each of `result.lines()`."""
    if isinstance(result, Grouped):
        return [
            entry.called(f"{name}: {entry.line.term}")
            for name, part in result.parts().items()
            for entry in entries(part)
        ]
    if isinstance(result, EffectCurve):
        pairs = zip(result.lines(), result.curve["status"], strict=True)
        return [Entry(line, result.level, status) for line, status in pairs]
    if hasattr(result, "entries"):  # an analysis, whose lines come from several methods
        return result.entries()
    status, bounds = getattr(result, "status", "ok"), getattr(result, "bounds", None)
    return [
        Entry(line, result.level, status, bounds if line.term == "beta" else None)
        for line in result.lines()
    ]


def entry_cells(shown: Sequence[Entry], level: float | None) -> list[list[str]]:
    """A header and a row for each entry, with a column of caveats if there are any."""
    table = line_cells([entry.line for entry in shown], level) or [[""]]
    if any(caveats := [entry.caveat for entry in shown]):
        table = [[*row, note] for row, note in zip(table, ["note", *caveats], strict=True)]
    return table


def key_to(shown: Iterable[Entry]) -> list[str]:
    """A sentence for each caveat that occurs."""
    used = {entry.caveat for entry in shown}
    return [f"{name.capitalize()}: {text}." for name, text in CAVEATS.items() if name in used]


def named(results: Any) -> dict[str, Result]:
    """A mapping of results with its names as text, or a sequence of them numbered."""
    labelled = isinstance(results, Mapping)
    pairs = list(results.items() if labelled else enumerate(results, 1))
    if not pairs:
        raise DataError("There is no result to show. Pass one or more, or a dict that names them.")
    for _, result in pairs:
        if not isinstance(result, Result):
            raise DataError(
                f"Got a {type(result).__name__} in place of a result. Pass what mcjax's functions "
                "return, or one dict that names them."
            )
    found = {str(key) if labelled else f"({key}) {result.method}": result for key, result in pairs}
    if len(found) < len(pairs):
        raise DataError("Two results have names that read the same. Rename one.")
    return found
