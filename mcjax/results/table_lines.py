"""Which of the results' lines a table shows, and under what labels."""

from collections.abc import Iterable, Mapping
from typing import Any

from mcjax.errors import DataError
from mcjax.results.analysis.view import NAMES
from mcjax.results.base import Line, Result
from mcjax.results.entries import Entry, entries
from mcjax.results.latex import Term

_FIRST = ("beta", "Effect")
_METHODS = {**NAMES, "naive": "IV", "effect": "Bounds", "corrected": "Corrected"}
# How a result deals with misreporting, by its assumption, its source or its method.
_MISREPORTING = {
    "weak": "weak assumptions",
    "nondifferential": "nondifferential",
    "constant_rates": "constant rates",
    "truth": "checked rows",
    "counts": "outside counts",
    "second_report": "second report",
    "naive": "ignored",
    "ols": "ignored",
}


def labels_of(shown: Mapping[str, list[Entry]], terms: Any) -> dict[str, str]:
    """The label of each term to show, in order."""
    known = dict.fromkeys(entry.line.term for lines in shown.values() for entry in lines)
    if terms is None:
        return {term: Term(term) for term in sorted(known, key=lambda term: term not in _FIRST)}
    wanted = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    unknown = [term for term in wanted if not isinstance(term, str) or term not in known]
    if unknown or not wanted:
        cause = f"No result has the term {unknown[0]!r}" if unknown else "terms= is empty"
        raise DataError(f"{cause}. Choose from {', '.join(map(repr, known))}.")
    if isinstance(terms, Mapping):
        return {term: str(label) for term, label in terms.items()}
    return {term: Term(term) for term in wanted}


def chosen(lines: list[Entry], labels: Mapping[str, str]) -> list[Entry]:
    return [entry for term in labels for entry in lines if entry.line.term == term]


def effect_lines(name: str, result: Result) -> list[Entry]:
    """The result's one effect as "Effect", and the estimated set behind it as "Bounds"."""
    lines = {entry.line.term: entry for entry in entries(result._headline())}
    found = next((lines[term] for term in ("beta", "iv", "ols") if term in lines), None)
    if found is None:
        raise DataError(
            f"The result {name!r} has no single effect. Leave it out, or drop effect_only=True."
        )
    if found.level is None:
        return [found.called("Bounds")]
    bounds = [] if found.bounds is None else [Entry(Line("Bounds", interval=found.bounds), None)]
    return [found.called("Effect"), *bounds]


def method_rows(results: Iterable[Result]) -> dict[str, list[str]]:
    """What tells the columns apart once their effects share a row."""
    rows: dict[str, list[str]] = {"Method": [], "Misreporting": [], "Pooled over": []}
    for whole in results:
        result = whole._headline()
        variant = getattr(result, "assume", None) or getattr(result, "source", result.method)
        rows["Method"].append(_METHODS.get(result.method, result.title))
        rows["Misreporting"].append(_MISREPORTING.get(variant, ""))
        rows["Pooled over"].append(getattr(whole, "by", None) or "")
    return rows
