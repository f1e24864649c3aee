"""The tests of what misreporting depends on, and of two reports' independence."""

import numpy as np
import pandas as pd
import pytest

import mcjax
from tests.validated import IV, OLS, on_y, validated

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def pvalues(data, formula=IV, **known):
    tests = mcjax.corrected(formula, data, **known).tests
    return pd.Series({name.split()[-1]: test.pvalue for name, test in tests.items()})


@pytest.mark.parametrize(
    "known",
    [
        {"truth": "checked"},
        {"truth": "picked", "sampling": "chance", "weights": "w", "cluster": "state"},
        {"second_report": "second"},
    ],
)
def test_a_true_null_is_seldom_rejected(known):
    found = pd.DataFrame([pvalues(validated(seed, 800), **known) for seed in range(60)])
    assert ((found < 0.05).mean() <= 0.12).all()
    assert found.mean().between(0.38, 0.68).all()


@pytest.mark.parametrize("cause", ["z", "y", "x"])
def test_only_the_cause_of_misreporting_is_found(cause):
    cut = {"z": 0.5, "y": 2.3, "x": 0.3}[cause]  # about the median of the treated
    data = validated(0, 6000, rates=lambda d: (0.05, np.where(d[cause] > cut, 0.35, 0.1)))
    found = pvalues(data, truth="checked")
    assert found[cause] < 1e-3
    if cause != "y":  # y moves with x, so errors that follow y also follow x
        assert (found.drop(cause) > 0.01).all()


def test_only_columns_of_the_formula_are_tested():
    assert list(pvalues(validated(0), OLS, truth="checked").index) == ["y", "x"]
    assert list(pvalues(validated(0), "y ~ [t ~ z]", truth="checked").index) == ["z", "y"]


def test_two_reports_reject_errors_that_depend_on_y():
    with pytest.warns(mcjax.McjaxWarning, match="over-identification test rejects"):
        assert pvalues(validated(0, 5000, rates=on_y), second_report="second").item() < 1e-3
