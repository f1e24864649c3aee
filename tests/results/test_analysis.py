"""The words and the layout of an analysis."""

from dataclasses import replace
from math import inf, nan

import pytest
from results import built

from mcjax.results.estimate import HypothesisTest

JOINT = HypothesisTest(**built.common("gms_test"), null="none", statistic=nan, pvalue=0.02)


def flat(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("effect", "words"),
    [
        (built.effect((0.5, 1.8)), "between 0.500 and 1.800, allowing for endogeneity and mis"),
        (built.effect((0.5, 1.8)), "An effect of zero is ruled out"),
        (built.effect((-1, 2)), "zero is not ruled out"),
        (built.effect((-inf, -1), (1, inf)), "lies below -1.000 or above 1.000"),
        (built.effect((0.1, 9), strength=5), "weak (F = 5.0), which the interval allows for"),
        (built.effect((-inf, inf), strength=1), "cannot bound the effect. The instrument is weak"),
        (built.effect(), "reject the assumptions"),
    ],
)
def test_the_finding(effect, words):
    assert words in built.analysis(effect=effect).finding


def test_the_finding_does_not_say_that_several_weak_instruments_are_allowed_for():
    several = replace(built.naive(12), effective_f=3)
    several = replace(several, params=several.params.rename({"first_stage": "first_stage[z]"}))
    found = built.analysis(effect=built.effect((0, 2), strength=3), naive=several)
    assert "(F = 3.0), which can pull the interval towards OLS" in found.finding
    assert found.diagnostics()[0] == "The effective first-stage F is 3.0: the instruments are weak."


def test_no_other_method_moves_the_finding():
    rejected = built.analysis(conditional=built.robust(), inequalities=built.robust((2, 3)))
    assert rejected.finding == built.analysis().finding
    assert "with caution" in " ".join(built.analysis(bonferroni=built.robust()).diagnostics())


def test_the_short_form_leaves_the_rest_to_the_full_one():
    analysis = built.analysis(no_misclassification=JOINT)
    short, full = analysis.summary(), flat(analysis.summary(all=True))
    assert short.split("\n\n")[1].startswith("Finding: With 95% confidence")
    assert repr(analysis) == short and "all=True" in short
    for words in ("Bonferroni", "Sharp bounds", "What conditional assumes.", "The joint test"):
        assert words in full and words not in short
    assert full.count("What conditional assumes.") == 1 and "p = 0.020" in full


def test_a_wide_set_wraps_the_assumptions_and_loses_none():
    summary = built.analysis(effect=built.effect((-inf, -1), (1, inf))).summary()
    assert max(map(len, summary.splitlines())) <= 88
    assert "[1.000, inf] + errors unrelated to outcome" in flat(summary)


def test_the_terminal_shows_names_as_text():
    name = " ".join(built.AWKWARD)
    analysis = built.analysis_by([name], name, built.with_name(name))
    assert (analysis.summary() + analysis.summary(all=True)).replace("\n", "").isprintable()


def test_methods_with_one_title_keep_their_own_assumptions():
    weaker = replace(built.robust((2, 3)), assumptions="Less.")
    assumed = built.analysis(conditional=built.robust(), inequalities=weaker).assumed()
    assert assumed["Robust interval, conditional"] == "What conditional assumes."
    assert assumed["Robust interval, inequalities only"] == "Less."
