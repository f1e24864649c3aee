"""`help()` on the functions that show results is complete, and its examples run."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import mcjax
from mcjax.docstrings import described_parameters

PLOTS = [getattr(mcjax.plots, name) for name in mcjax.plots.__all__]


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
@pytest.mark.parametrize("function", [mcjax.analyze, mcjax.table, mcjax.report, *PLOTS])
def test_it_describes_each_parameter_and_its_example_runs(function):
    text = inspect.getdoc(function)
    assert set(inspect.signature(function).parameters) <= described_parameters(text)
    assert all(f"\n{name}\n---" in text for name in ("Returns", "Raises", "Examples"))
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(text, {}, function.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
