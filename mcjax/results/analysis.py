"""Every method that applies to one data set, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.estimate import HypothesisTest
from mcjax.results.grouped import Grouped
from mcjax.results.interval import Interval, number

# Key, term and label of each line, in the order of display.
_EFFECTS = (
    ("conditional", "beta", "Robust interval, conditional"),
    ("inequalities", "beta", "Robust interval, inequalities only"),
    ("bonferroni", "beta", "Robust interval, Bonferroni"),
    ("bounds", "beta", "Sharp bounds*"),
    ("bounds", "beta (weak)", "Weak bounds*"),
    ("higher_moments", "beta", "Higher-moment GMM"),
    ("exogenous", "beta", "GMM, exogenous treatment"),
    ("varying_rates", "beta", "Varying rates"),
    ("varying_rates_ci", "beta", "Varying rates, robust set"),
    ("lewbel", "beta", "Lewbel"),
    ("late", "beta", "LATE"),
    ("late_ci", "beta", "LATE, robust set"),
    ("ura_bounds", "beta", "LATE, Ura's bounds"),
    ("naive", "iv", "IV, ignoring misreporting"),
    ("naive", "ols", "OLS, ignoring misreporting"),
    ("naive", "reduced_form", "Reduced form"),
)
BOUNDS_NOTE = "* Estimated bounds, which do not allow for sampling error."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Result):
    """`analysis["conditional"]` is one method's result; `skipped` says why others did not run."""

    results: Mapping[str, Result]
    skipped: Mapping[str, str]

    def __getitem__(self, key: str) -> Any:
        if key in self.skipped:
            raise KeyError(f"{key} did not run. {self.skipped[key]}")
        return self.results[key]

    def overall(self) -> dict[str, Result]:
        """Each method's result for the whole sample: with `by=`, the pooled one."""
        whole = {k: r.pooled if isinstance(r, Grouped) else r for k, r in self.results.items()}
        return {key: result for key, result in whole.items() if result is not None}

    def effects(self) -> list[tuple[str, Line]]:
        """Each line on the effect, labelled for display, with the key of its method."""
        lines = {key: result.lines() for key, result in self.overall().items()}
        return [
            (key, line._replace(term=label))
            for key, term, label in _EFFECTS
            for line in lines.get(key, [])
            if line.term == term
        ]

    def lines(self) -> list[Line]:
        return [line for _, line in self.effects()]

    def tidy(self) -> pd.DataFrame:
        """Every line of every method."""
        frames = [result.tidy().assign(method=key) for key, result in self.results.items()]
        return pd.concat(frames, ignore_index=True)

    @property
    def finding(self) -> str:
        """The leading result in plain words."""
        found = {key: line.interval for key, line in self.effects()}
        lead, weaker = found.get("conditional"), found.get("inequalities")
        if lead is None:
            return f"There is no robust interval. {self.skipped.get('conditional', '')}".strip()
        if not lead.is_empty:
            return self._in_words(lead)
        rejected = "The data reject the assumptions of the robust interval: it is empty."
        if weaker is None or weaker.is_empty:
            return rejected
        return f"{rejected} Dropping those on the error's higher moments: {self._in_words(weaker)}"

    def _in_words(self, interval: Interval) -> str:
        where = f"in {interval}"
        if len(interval.pieces) == 1 and interval.width < float("inf"):
            where = f"between {number(interval.lower)} and {number(interval.upper)}"
        elif interval.pieces == ((-float("inf"), float("inf")),):
            return "The instrument is too weak for these data to bound the effect."
        zero = "An effect of zero is " + ("not ruled out." if 0 in interval else "ruled out.")
        return (
            f"With {100 * (self.level or 0):g}% confidence, the effect of the true "
            f"{self.sample.treatment} on {self.sample.outcome} lies {where}, allowing for "
            f"endogeneity and misreporting. {zero}"
        )

    def diagnostics(self) -> list[str]:
        results, found = self.overall(), []
        if (strength := getattr(results.get("naive"), "first_stage_f", None)) is not None:
            found.append(
                f"The first-stage F is {strength:,.1f}" + (": weak." if strength < 10 else ".")
            )
        if isinstance(test := results.get("no_misclassification"), HypothesisTest):
            pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
            found.append(f"The test that nobody misreports gives {pvalue}.")
        if rates := [
            line
            for line in getattr(results.get("bounds"), "lines", list)()
            if line.term in ("alpha0", "alpha1")
        ]:
            found.append(
                f"The sharp bounds are {rates[0].interval} for α0, the share of the untreated who "
                f"report treatment, and {rates[1].interval} for α1, the share of the treated who do not."
            )
        return found

    def table_cells(self) -> list[list[str]]:
        header, *body = super().table_cells()
        for row in body:
            if not any(row[1:]):
                row[-1] = "no solution"
        return [header, *body]

    def explanations(self) -> dict[str, str]:
        """By title, what each method found amiss and what it assumes."""
        first_to_assume: dict[str, str] = {}
        texts = {}
        for key, result in self.results.items():
            *remarks, assumes = result.paragraphs()
            earlier = first_to_assume.setdefault(assumes, result.title)
            if earlier != result.title:
                assumes = f"Assumes the same as “{earlier}”."
            if key != "no_misclassification":
                texts[result.title] = " ".join([assumes, *remarks])
        return texts

    def paragraphs(self) -> list[str]:
        return [
            BOUNDS_NOTE,
            f"Finding: {self.finding}",
            *filter(None, [" ".join(self.diagnostics())]),
            *self.notes,
            *(f"{title}. {text}" for title, text in self.explanations().items()),
            *(f"Not run: {key}. {reason}" for key, reason in self.skipped.items()),
        ]

    def details(self) -> dict[str, Any]:
        return {"finding": self.finding, "results": self.results, "skipped": self.skipped}
