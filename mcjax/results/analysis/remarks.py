"""What is said under the table: diagnostics, assumptions, remarks, and what did not run."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from mcjax.results.analysis.finding import WEAK_F
from mcjax.results.analysis.view import JOINT_TEST, NAMES, View
from mcjax.results.base import Result
from mcjax.results.estimate import Estimate
from mcjax.results.grouped import Grouped
from mcjax.results.interval import number

# Sentences of a method's notes that explain lines left out here, or repeat the table's key.
_NEEDLESS = re.compile(
    "s is 1 − |The three sets|Each of the two|These bounds are estimates|`effect` also allows"
    "|`robust_ci` gives|The equations have a solution, but|The moment equations have no solution"
)
_RATES = (
    "{} for α0, the share of the untreated who report treatment, and {} for α1, the share of the "
    "treated who do not"
)
_DEPENDENCE = {
    "misreporting on z": "the instrument",
    "misreporting on y": "the outcome",
    "misreporting on x": "the controls",
}


def diagnostics(view: View) -> list[str]:
    parts = (_strength, _measured, _misreporting, _constant_effect, _estimates)
    return [sentence for part in parts for sentence in part(view)]


def assumed(view: View) -> dict[str, str]:
    """What the methods assume, by their names. Those that assume the same stand together."""
    return _merged((NAMES[key], result.assumptions) for key, result in _on_the_effect(view))


def remarks(view: View) -> dict[str, str]:
    return _merged((NAMES[key], _remark(result)) for key, result in _on_the_effect(view))


def not_run(view: View) -> dict[str, str]:
    return _merged((NAMES[key], reason) for key, reason in view.skipped.items())


def _on_the_effect(view: View) -> list[tuple[str, Result]]:
    return [(key, result) for key, result in view.results.items() if key != JOINT_TEST]


def _strength(view: View) -> Iterator[str]:
    if (f := view.first_stage_f) is not None:
        kind = "effective first-stage" if view.several_instruments else "first-stage"
        where = " in the weakest group" if view.by else ""
        weak = "the instruments are" if view.several_instruments else "the instrument is"
        yield f"The {kind} F is {f:,.1f}{where}{f': {weak} weak' if f < WEAK_F else ''}."


def _measured(view: View) -> Iterator[str]:
    """What `corrected` found of the misreporting."""
    if (found := view.overall().get("corrected")) is None:
        return
    if pd.notna(rates := found.params.reindex(["alpha0", "alpha1"])).all():
        yield f"The estimated rates are {_RATES.format(*map(number, rates))}."
    tests = [
        f"{role} ({_pvalue(found.tests[name].pvalue)})"
        for name, role in _DEPENDENCE.items()
        if name in found.tests
    ]
    if tests:
        yield f"Tests that misreporting does not depend on: {', '.join(tests)}."


def _misreporting(view: View) -> Iterator[str]:
    results = view.overall()
    lead: Any = results.get(view.lead)
    bounds: Any = results.get("bounds")
    if view.lead.startswith("effect") and hasattr(lead, "s") and not lead.bounds.is_empty:
        yield (
            f"Ignoring sampling error, the two rates of misreporting sum to at most "
            f"{number(1 - lead.s.lower)}, and the effect lies between {number(lead.bounds.lower)} "
            f"and {number(lead.bounds.upper)}."
        )
    if hasattr(bounds, "alpha0") and not bounds.alpha0.is_empty:
        yield f"The sharp bounds are {_RATES.format(bounds.alpha0, bounds.alpha1)}."


def _constant_effect(view: View) -> Iterator[str]:
    results = view.overall()
    empty = {k for k in ("conditional", "bonferroni") if k in results and results[k].beta.is_empty}
    if "conditional" in empty:
        yield "The conditional interval is empty: the data reject its assumptions."
    elif empty and "conditional" in results:
        yield (
            "Treat the conditional interval with caution: the Bonferroni interval assumes the "
            "same and is empty, and a poor fit can make an interval narrow."
        )
    if test := results.get(JOINT_TEST):
        yield (
            f"The joint test that nobody misreports, the effect is the same for everyone, and the "
            f"instrument leaves the error's variance and skewness alone gives "
            f"{_pvalue(test.pvalue)}. A small p rejects one of these, not necessarily the first."
        )


def _estimates(view: View) -> Iterator[str]:
    """Each estimate's rates and tests, but for those that `_measured` gives."""
    for key, result in view.overall().items():
        if not isinstance(result, Estimate):
            continue
        rates = {"α0": result.params.get("alpha0"), "α1": result.params.get("alpha1")}
        rates = {} if key == "corrected" else rates
        tests = {name: t.pvalue for name, t in result.tests.items() if name not in _DEPENDENCE}
        checks = [
            *(f"{symbol} = {number(rate)}" for symbol, rate in rates.items() if pd.notna(rate)),
            *(f"{name}, {_pvalue(pvalue)}" for name, pvalue in tests.items() if pvalue >= 0),
        ]
        if checks:
            yield f"{'IV' if key == 'naive' else NAMES[key]}: {'; '.join(checks)}."


def _pvalue(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def _remark(result: Result) -> str:
    """A result's message and notes. With `by=`, what holds in every group is said once."""
    if not isinstance(result, Grouped):
        text = " ".join([getattr(result, "message", ""), *result.notes]).strip()
        return " ".join(s for s in re.split(r"(?<=\.) ", text) if not _NEEDLESS.match(s))
    texts = {}
    for label, part in result.cells.items():
        status = getattr(part, "status", "ok").replace("_", " ")
        texts[f"{result.by}={label}"] = f"{'' if status == 'ok' else status + '.'} {_remark(part)}"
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
