"""Every method that applies to one data set, side by side."""

import math
import re
import textwrap
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

import pandas as pd

from mcjax.errors import printable
from mcjax.results.base import WIDTH, Line, Result, html_table, text_table, wrap
from mcjax.results.entries import Entry, entries, key_to
from mcjax.results.estimate import Estimate
from mcjax.results.grouped import Grouped
from mcjax.results.interval import Interval, number

# Each method's name, in the order of display.
NAMES = {
    "conditional": "Robust interval, conditional",
    "inequalities": "Robust interval, inequalities only",
    "bonferroni": "Robust interval, Bonferroni",
    "bounds": "Sharp and weak bounds",
    "higher_moments": "Higher-moment GMM",
    "exogenous": "GMM, exogenous treatment",
    "varying_rates": "Varying rates",
    "varying_rates_ci": "Varying rates, robust set",
    "lewbel": "Lewbel, exogenous treatment",
    "late": "LATE, Yanagi",
    "late_ci": "LATE, robust set",
    "ura_bounds": "LATE, Ura's interval",
    "naive": "IV and OLS",
}
_NO_MISREPORTING = "no_misclassification"
# The lines on the effect, for methods that have more than the one called beta.
_TERMS = {
    "bounds": {"beta": "Sharp bounds", "beta (weak)": "Weak bounds"},
    "naive": {
        "iv": "IV, ignoring misreporting",
        "ols": "OLS, ignoring misreporting",
        "reduced_form": "Reduced form",
    },
}
# Sentences of a method's notes that explain lines left out here, or repeat the table's key.
_NEEDLESS = re.compile(
    "s is 1 − |The three sets|Each of the two|These bounds are estimates|robust_ci also allows"
    "|`robust_ci` gives|The equations have a solution, but|The moment equations have no solution"
)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Result):
    """`analysis["conditional"]` is one method's result; `skipped` says why others did not run."""

    results: Mapping[str, Result]
    skipped: Mapping[str, str]
    options: Mapping[str, Any] = field(default_factory=dict)  # the keywords that reproduce it

    def __getitem__(self, key: str) -> Any:
        if key in self.skipped:
            raise KeyError(f"{key} did not run. {self.skipped[key]}")
        return self.results[key]

    @property
    def by(self) -> str | None:
        return next((r.by for r in self.results.values() if isinstance(r, Grouped)), None)

    @property
    def cells(self) -> dict[Hashable, "Analysis"]:
        """With `by=`, the analysis of each cell alone."""
        found: dict[Hashable, dict[str, Result]] = {}
        for key, result in self.results.items():
            for label, cell in result.cells.items() if isinstance(result, Grouped) else ():
                found.setdefault(label, {})[key] = cell
        return {
            label: replace(
                self, title=f"{self.by}={label}", sample=[*own.values()][-1].sample, results=own
            )
            for label, own in found.items()
        }

    @property
    def lead(self) -> str:
        """The key of the robust interval that the finding rests on."""
        first = getattr(self.overall().get("conditional"), "beta", Interval())
        return (
            "inequalities" if first.is_empty and "inequalities" in self.results else "conditional"
        )

    def overall(self) -> dict[str, Result]:
        """Each method's result for the whole sample: with `by=`, the pooled one."""
        whole = {k: r.pooled if isinstance(r, Grouped) else r for k, r in self.results.items()}
        return {key: result for key, result in whole.items() if result is not None}

    def entries(self) -> list[Entry]:
        """Each line on the effect, labelled for display."""
        found = []
        for key, result in _in_order(self.overall()):
            by_term = {entry.line.term: entry for entry in entries(result)}
            labels = _TERMS.get(key, {"beta": _name(key)})
            found += [by_term[term].called(labels[term]) for term in labels if term in by_term]
        return found

    def lines(self) -> list[Line]:
        return [entry.line for entry in self.entries()]

    def tidy(self) -> pd.DataFrame:
        """Every line of every method."""
        frames = [result.tidy().assign(method=key) for key, result in self.results.items()]
        return pd.concat(frames, ignore_index=True)

    @property
    def finding(self) -> str:
        """The leading result in plain words."""
        sets = {k: r.beta for k, r in self.overall().items() if hasattr(r, "beta")}
        if "conditional" not in sets:
            return f"There is no robust interval. {self.skipped.get('conditional', '')}".strip()
        common = f", or one effect for every cell of {self.by}" if self.by else ""
        rejected = f"The data reject the assumptions of the robust interval{common}: it is empty."
        if sets[self.lead].is_empty:
            return rejected
        claim = self._in_words(sets[self.lead])
        if self.lead == "inequalities":
            return f"{rejected} A second interval drops those on higher moments. {claim}"
        if "bonferroni" in sets and sets["bonferroni"].is_empty:
            return (
                f"{claim} Treat this with caution: the Bonferroni interval assumes the same and "
                "is empty, and a poor fit can make an interval narrow."
            )
        return claim

    def _in_words(self, interval: Interval) -> str:
        if interval.pieces == ((-math.inf, math.inf),):
            return "The instrument is too weak for these data to bound the effect."
        where = f"in {interval}"
        if len(interval.pieces) == 1 and interval.width < math.inf:
            where = f"between {number(interval.lower)} and {number(interval.upper)}"
        common = f", and on one effect for every cell of {self.by}" if self.by else ""
        return (
            f"With {100 * (self.level or 0):g}% confidence, the effect of {self.sample.treatment} "
            f"on {self.sample.outcome} lies {where}, allowing for endogeneity and misreporting. "
            f"An effect of zero is {'not ' if 0 in interval else ''}ruled out. "
            f"This rests on the assumptions of “{NAMES[self.lead]}”{common}."
        )

    def diagnostics(self) -> list[str]:
        results, found = self.overall(), []
        parts = self.cells.values() or [self]
        if strengths := [p["naive"].first_stage_f for p in parts if "naive" in p.results]:
            where = " in the weakest cell" if self.by else ""
            weak = ": the instrument is weak" if min(strengths) < 10 else ""
            found.append(f"The first-stage F is {min(strengths):,.1f}{where}{weak}.")
        if test := results.get(_NO_MISREPORTING):
            found.append(
                f"The test that nobody misreports gives {_pvalue(test.lines()[0].pvalue)}. A small "
                "p can also mean that the robust interval's assumptions fail."
            )
        bounds: Any = results.get("bounds")
        if hasattr(bounds, "alpha0") and not bounds.alpha0.is_empty:
            found.append(
                f"The sharp bounds are {bounds.alpha0} for α0, the share of the untreated who "
                f"report treatment, and {bounds.alpha1} for α1, the share of the treated who "
                "do not."
            )
        for key, result in results.items():
            if isinstance(result, Estimate) and (checks := _checks(result)):
                found.append(f"{'IV' if key == 'naive' else _name(key)}: {'; '.join(checks)}.")
        return found

    def assumed(self) -> dict[str, str]:
        """What the methods assume, by their names. Those that assume the same stand together."""
        return _merged((_name(key), result.assumptions) for key, result in _in_order(self.results))

    def remarks(self) -> dict[str, str]:
        """What the methods found amiss, by their names."""
        return _merged((_name(key), _remark(result)) for key, result in _in_order(self.results))

    def not_run(self) -> dict[str, str]:
        return _merged((_name(key), reason) for key, reason in self.skipped.items())

    def table_cells(self) -> list[list[str]]:
        header, *body = super().table_cells() or [[]]
        caveats = [entry.caveat for entry in self.entries()]
        if not any(caveats):
            return [header, *body]
        return [[*row, note] for row, note in zip([header, *body], ["note", *caveats], strict=True)]

    def _sections(self) -> dict[str, list[str]]:
        def listed(texts: Mapping[str, str]) -> list[str]:
            return [f"{names}: {text}" for names, text in texts.items()]

        sections = {
            "Diagnostics": self.diagnostics(),
            "Remarks": [*self.notes, *listed(self.remarks())],
            "What each method assumes": listed(self.assumed()),
            "Not run": listed(self.not_run()),
        }
        return {heading: items for heading, items in sections.items() if items}

    def paragraphs(self) -> list[str]:
        items = (item for section in self._sections().values() for item in section)
        return [f"Finding: {self.finding}", *key_to(self.entries()), *items]

    def summary(self) -> str:
        blocks = [
            f"{wrap(self.title)}\n{wrap(str(self.sample))}",
            wrap(f"Finding: {self.finding}"),
            text_table(self.table_cells()),
            "\n".join(map(wrap, key_to(self.entries()))),
            *("\n".join([h, *map(_bullet, items)]) for h, items in self._sections().items()),
        ]
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        sections = "".join(
            f"<h4>{heading}</h4><ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"
            for heading, items in self._sections().items()
        )
        return (
            f"<div><p><strong>{escape(self.title)}</strong><br>{escape(str(self.sample))}</p>"
            f"<p>Finding: {escape(self.finding)}</p>{html_table(self.table_cells())}"
            f"<p>{escape(' '.join(key_to(self.entries())))}</p>{sections}</div>"
        )

    def details(self) -> dict[str, Any]:
        return {
            "finding": self.finding,
            "results": self.results,
            "skipped": self.skipped,
            "options": self.options,
        }


def _in_order(results: Mapping[str, Result]) -> list[tuple[str, Result]]:
    """Those that speak of the effect."""
    keys = dict.fromkeys([*NAMES, *results])
    return [(key, results[key]) for key in keys if key in results and key != _NO_MISREPORTING]


def _name(key: str) -> str:
    return "Test that nobody misreports" if key == _NO_MISREPORTING else NAMES.get(key, key)


def _pvalue(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _checks(estimate: Estimate) -> list[str]:
    """Its estimates of the rates, and its tests."""
    rates = {"α0": estimate.params.get("alpha0"), "α1": estimate.params.get("alpha1")}
    return [
        *(f"{symbol} = {number(rate)}" for symbol, rate in rates.items() if pd.notna(rate)),
        *(f"{name}, {_pvalue(t.pvalue)}" for name, t in estimate.tests.items() if t.pvalue >= 0),
    ]


def _remark(result: Result) -> str:
    """A result's message and notes. With `by=`, what holds in every cell is said once."""
    if not isinstance(result, Grouped):
        text = " ".join([getattr(result, "message", ""), *result.notes]).strip()
        return " ".join(s for s in re.split(r"(?<=\.) ", text) if not _NEEDLESS.match(s))
    texts = {}
    for label, cell in result.cells.items():
        status = getattr(cell, "status", "ok").replace("_", " ")
        texts[f"{result.by}={label}"] = f"{'' if status == 'ok' else status + '.'} {_remark(cell)}"
    everywhere = len(set(texts.values())) == 1 and all(t[0] == " " for t in texts.values())
    merged = _merged((name, text.strip()) for name, text in texts.items())
    parts = [text if everywhere else f"In {names}: {text}" for names, text in merged.items()]
    return " ".join([*parts, *(result.pooled.notes if result.pooled else ())])


def _merged(texts: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Each distinct text, under all the names that it came with."""
    names: dict[str, list[str]] = {}
    for name, text in texts:
        names.setdefault(text, []).append(name)
    return {"; ".join(together): text for text, together in names.items() if text}


def _bullet(text: str) -> str:
    return textwrap.fill(
        printable(text), WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )
