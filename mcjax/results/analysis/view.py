"""What an analysis shows: its methods' names, their order, and their lines on the effect."""

import math
from typing import Any, NamedTuple

from mcjax.results.base import Result, SampleInfo
from mcjax.results.entries import Entry, entries
from mcjax.results.grouped import Grouped

JOINT_TEST = "no_misclassification"
# The methods of the short form. After `corrected`, each assumes more than the one before it.
MAIN = {
    "corrected": "Corrected for misreporting",
    "ura_bounds": "LATE, Ura's interval",
    "effect_weak": "Effect, weak assumptions",
    "effect_nondifferential": "Effect, nondifferential",
    "effect_constant_rates": "Effect, constant rates",
    "conditional": "Robust interval, conditional",
    "naive": "IV and OLS",
    "ols": "OLS",  # stands in for `naive` where there is no instrument
}
NAMES = {
    **MAIN,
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
    JOINT_TEST: "Joint test of one effect and no misreporting",
}
# The lines on the effect, for methods that have more than the one called beta.
_TERMS = {
    "bounds": {"beta": "Sharp bounds", "beta (weak)": "Weak bounds"},
    "naive": {
        "iv": "IV, ignoring misreporting",
        "ols": "OLS, ignoring misreporting",
        "reduced_form": "Reduced form",
    },
    "ols": {"ols": "OLS, ignoring misreporting"},
}
# What each line of the short form assumes of misreporting, by its key and term or variant.
_IN_BRIEF = {
    ("corrected", "truth"): "the checked rows are right",
    ("corrected", "counts"): "the counts' rates hold here",
    ("corrected", "second_report"): "reports err independently",
    ("ura_bounds", "beta"): "reports unmoved by instrument",
    ("effect_weak", "beta"): "rates unmoved by instrument",
    ("effect_nondifferential", "beta"): "+ errors unrelated to outcome",
    ("effect_constant_rates", "beta"): "+ the same rates for all",
    ("conditional", "higher"): "nondifferential, constant effect, variance, skewness",
    ("conditional", "inequalities"): "nondifferential, constant effect",
    ("naive", "iv"): "no misreporting",
    ("naive", "ols"): "+ no endogeneity",
    ("ols", "ols"): "no misreporting",
}


class MethodRow(NamedTuple):
    key: str
    entry: Entry  # its term is the label to show
    assumes: str  # in a few words; empty for a line that the short form leaves out


class View(NamedTuple):
    """Some or all of an analysis, in the order of display and under the keys of `NAMES`."""

    title: str
    sample: SampleInfo
    level: float
    lead: str
    by: str | None
    results: dict[str, Any]
    skipped: dict[str, str]
    notes: tuple[str, ...]

    @property
    def several_instruments(self) -> bool:
        return any("first_stage" not in part.params for part in groups(self.results.get("naive")))

    @property
    def first_stage_f(self) -> float | None:
        """The effective F, by which weakness is judged; with `by=`, the weakest group's."""
        strengths = [part.effective_f for part in groups(self.results.get("naive"))]
        return min(filter(math.isfinite, strengths), default=None)

    def overall(self) -> dict[str, Any]:
        return overall(self.results)

    def rows(self) -> list[MethodRow]:
        found = []
        for key, result in self.overall().items():
            by_term = {entry.line.term: entry for entry in entries(result)}
            first = groups(self.results[key])[0]
            variant = getattr(first, "source", None) or getattr(first, "moments", None)
            found += [
                MethodRow(
                    key, by_term[term].called(name), _IN_BRIEF.get((key, variant or term), "")
                )
                for term, name in _TERMS.get(key, {"beta": NAMES[key]}).items()
                if term in by_term
            ]
        return found


def overall(results: dict[str, Any]) -> dict[str, Any]:
    """Each result for the whole sample: with `by=`, the pooled one."""
    whole = {key: r.pooled if isinstance(r, Grouped) else r for key, r in results.items()}
    return {key: result for key, result in whole.items() if result is not None}


def groups(result: Result | str | None) -> list[Any]:
    """The result in each group, or in the whole sample; nothing for a method that did not run."""
    if isinstance(result, Grouped):
        return list(result.cells.values())
    return [result] if isinstance(result, Result) else []
