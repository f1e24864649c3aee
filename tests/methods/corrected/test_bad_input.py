"""What `corrected` refuses, and what it warns of."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mcjax
from tests.validated import COUNTS, IV, OLS, SOURCES, validated

DATA = validated(0)
TRUTH, SAMPLING, _, SECOND = SOURCES.values()


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ({}, {}, "needs a source"),
        ({}, TRUTH | SECOND, "more than one source"),
        ({}, TRUTH | {"counts": COUNTS}, "more than one source"),
        ({}, {"counts": COUNTS, "sampling": "chance"}, "only with truth="),
        ({}, {"truth": DATA.true}, "column's name"),
        ({}, {"truth": "admin"}, "admin"),
        ({}, {"second_report": "t"}, "identical"),
        ({"x": DATA.true}, {"truth": "true"}, "explain the true treatment"),
        ({"chance": 1e-300}, SAMPLING, "overflow"),
        ({"checked": np.nan}, TRUTH, "No row is checked"),
        ({"checked": DATA.checked.where(DATA.true == 1)}, TRUTH, "is untreated in 'checked'"),
        ({"checked": DATA.checked.where(DATA.t == 1)}, TRUTH, "is untreated in 't'"),
        ({"checked": DATA.checked + 1}, TRUTH, "labels of 'checked' differ"),
        ({"checked": DATA.checked.map({0: "a", 1: "b"})}, TRUTH, "labels of 'checked' differ"),
        ({"chance": DATA.chance * DATA.z}, SAMPLING, r"\(0, 1\], but 'chance' is 0"),
        ({"chance": 20}, SAMPLING, r"\(0, 1\], but 'chance' is 20"),
        ({"chance": DATA.chance.where(DATA.picked.notna())}, SAMPLING, "'chance' is missing"),
        ({}, {"counts": [[950, -50], [200, 800]]}, "negative"),
        ({}, {"counts": [[50, 950], [800, 200]]}, "α0 . α1 ≥ 1.*transposed.*swapped"),
        ({}, {"counts": [[50, 50], [50, 50]]}, "α0 . α1 ≥ 1"),
        ({}, {"counts": pd.DataFrame(COUNTS[::-1])}, "α0 . α1 ≥ 1"),
        ({}, {"counts": [[0, 0], [200, 800]]}, "nobody of one true value"),
        ({}, {"counts": [[0.95, 0.05], [0.2, 0.8]]}, "shares"),
        ({}, {"counts": [[950, np.nan], [200, 800]]}, "finite"),
        ({}, {"counts": [950, 50, 200, 800]}, "2 × 2"),
        ({}, {"counts": "table"}, "2 × 2"),
        ({"second": DATA.t}, SECOND, "identical"),
        ({"second": DATA.t.where(DATA.z == 1)}, SECOND, "identical"),
        ({"second": 1 - DATA.second}, SECOND, "swapped"),
        ({"second": np.nan}, SECOND, "missing in every row"),
        ({"second": 1}, SECOND, "are treated in 'second'"),
    ],
)
def test_an_error_names_its_cause(columns, options, cause):
    with pytest.raises(mcjax.DataError, match=cause):
        mcjax.corrected(IV, DATA.assign(**columns), **options)


@pytest.mark.parametrize(
    ("columns", "options", "doubt"),
    [
        ({"checked": DATA.true[:40]}, TRUTH, "Only 40 rows are checked"),
        ({"checked": DATA.true[DATA.state < 5]}, TRUTH | {"cluster": "state"}, "5 of the 40"),
        ({"checked": 1 - DATA.checked}, TRUTH, "not swapped"),
        ({}, {"truth": "picked"}, "not look like a random sample"),
        ({"checked": DATA.checked.where(DATA.y > 0)}, TRUTH, "not look like a random sample"),
        ({"checked": DATA.checked.where(DATA.x > -0.5)}, TRUTH, "not look like a random sample"),
        ({"chance": DATA.chance / 2}, SAMPLING, "not look drawn with the chances"),
        ({"chance": np.where(DATA.t, 1, 0.1)}, SAMPLING, "chance of 1 .* are not checked"),
        ({}, {"counts": [[600, 400], [0, 1000]]}, "do not carry over"),
        ({}, {"counts": [[95, 5], [2, 8]]}, "Few people"),
        ({}, {"counts": pd.crosstab(DATA.t, DATA.true)}, "transposed"),
        ({"second": DATA.second.where(DATA.y > 0)}, SECOND, "not look missing at random"),
        ({"z": DATA.pair % 2}, TRUTH, "weak"),
    ],
)
def test_a_warning_names_its_doubt(columns, options, doubt):
    with pytest.warns(mcjax.McjaxWarning, match=doubt):
        mcjax.corrected(IV, DATA.assign(**columns), **options)


@pytest.mark.parametrize("formula", [IV, OLS])
@pytest.mark.parametrize("source", SOURCES)
def test_sound_input_does_not_warn(formula, source):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert mcjax.corrected(formula, DATA, **SOURCES[source]).status == "ok"


@pytest.mark.parametrize("formula", [IV, OLS])
def test_checks_that_find_no_error_do_not_vouch_for_the_other_rows(formula):
    data = DATA.assign(t=DATA.true, checked=DATA.true[:100])
    some, every = (mcjax.corrected(formula, data, truth=name) for name in ("checked", "true"))
    assert some.beta.width > 1.1 * every.beta.width
    # Wilson's interval for no errors in 50 reaches 7%.
    assert some.conf_int().upper["alpha0"] > 0.04
    assert every.std_errors["alpha0"] == 0


def test_counts_without_an_error_leave_doubt():
    found = mcjax.corrected(IV, DATA, counts=[[100, 0], [0, 100]])
    assert found.conf_int().upper["alpha1"] == pytest.approx(0.037, abs=0.001)  # Wilson's


def test_counts_that_leave_no_true_variance_give_no_estimate():
    rare = DATA.assign(t=DATA.t * (DATA.x > 1.5))
    with pytest.warns(mcjax.McjaxWarning) as caught:
        found = mcjax.corrected(OLS, rare, counts=[[800, 200], [200, 800]])
    assert found.status == "no_solution" and np.isnan(found.params["beta"])
    assert any("more than all of the report's variance" in str(w.message) for w in caught)
