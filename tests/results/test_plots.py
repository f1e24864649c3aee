import subprocess
import sys
import warnings
from dataclasses import replace
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
import support
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from results import built

import mcjax
from mcjax import DataError, plots
from mcjax.errors import printable
from mcjax.results.local import EffectCurve

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),  # such as a layout that collapsed
    pytest.mark.filterwarnings("ignore:Glyph"),
]


def axes(*inches):
    return Figure(figsize=inches or (4, 4), layout="constrained").add_subplot()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, label):
    (artist,) = (child for child in ax.get_children() if child.get_label() == label)
    return artist


def row(ax, label):
    """The segments, the markers and the words on one row of a forest plot."""
    y = [tick.get_text().replace("\n", " ") for tick in ax.get_yticklabels()].index(label)
    lines = [line for line in ax.lines if set(line.get_ydata()) == {y}]
    segments = [tuple(line.get_xdata()) for line in lines if len(line.get_xdata()) == 2]
    markers = "".join(line.get_marker() for line in lines if len(line.get_xdata()) == 1)
    return segments, markers, [t.get_text() for t in ax.texts if round(t.get_position()[1]) == y]


def assert_nothing_is_clipped(ax):
    ax.figure.draw_without_rendering()
    page = ax.figure.bbox.padded(1)
    for box in (ax.get_tightbbox(), *(t.get_window_extent() for t in (*ax.texts, ax.xaxis.label))):
        assert page.contains(*box.min) and page.contains(*box.max)
    assert ax.get_position().width > 0.3


def local(**changes):
    curve = pd.DataFrame({"x": [3.0, 1, 2, 4], "estimate": [1.3, 1.1, nan, 1.4], "std_error": 0.1})
    curve = curve.assign(lower=curve["estimate"] - 0.2, upper=curve["estimate"] + 0.2)
    curve["status"] = ["ok", "ok", "no_solution", "out_of_range"]
    fields = built.common("local_gmm", covariate="age", bandwidth=1, curve=curve, level=0.9)
    return EffectCurve(**fields | changes)


def test_forest_shows_every_kind_of_line():
    ax = plots.forest(built.analysis(), axes(7, 5))
    left, right = ax.get_xlim()
    assert row(ax, "Robust interval, conditional") == ([(0.6, 1.7)], "||", [])
    assert row(ax, "LATE, robust set") == ([(left, -0.5), (0.3, right)], "<||>", [])
    assert row(ax, "Varying rates, robust set") == ([], "", ["empty: assumptions rejected"])
    assert row(ax, "LATE, Yanagi") == ([], "", ["no solution"])
    assert row(ax, "Higher-moment GMM")[1:] == ("||o", ["out of range"])
    assert row(ax, "GMM, exogenous treatment")[2] == ["boundary"]
    assert row(ax, "IV, ignoring misreporting")[0] == [pytest.approx((1.108, 1.892), abs=1e-3)]
    bounds = [tuple(x.get_xdata()) for x in ax.lines if x.get_label().startswith("bounds")]
    assert bounds == [(0.9, 1.5), (0.85, 1.5), (0.5, 1.5)]
    assert row(ax, "Effect, nondifferential")[0] == [(0.9, 1.5), (0.5, 1.8)]
    bold = [label.get_text() for label in ax.get_yticklabels() if label.get_fontweight() == "bold"]
    assert bold == ["Effect, nondifferential"]
    assert "bounds, no sampling error" in legend(ax)


def test_a_huge_interval_is_cut_and_says_so():
    ax = plots.forest(built.analysis(lewbel=built.estimate(300, 200, "out_of_range")), axes(4, 5))
    assert ax.get_xlim()[1] < 3
    assert row(ax, "Lewbel, exogenous treatment")[1:] == ("<>", ["out of range: 300 [-92, 692]"])
    assert_nothing_is_clipped(ax)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6)), min_size=1, max_size=5))
def test_each_estimate_is_in_view_or_written_out(values):
    ax = plots.forest({i: built.estimate(*pair) for i, pair in enumerate(values)}, axes())
    for i, (beta, _) in enumerate(values):
        _, markers, words = row(ax, str(i))
        if "o" in markers:
            assert ax.get_xlim()[0] < beta < ax.get_xlim()[1]
        else:
            assert words[0].startswith(f"{beta:.3g} [")


def test_forest_has_a_row_for_each_cell():
    cells = {"a": built.robust((0, 1)), "b": built.robust((-inf, inf))}
    ax = plots.forest(built.grouped(cells, built.confidence_set((0, 1))), axes())
    assert [row(ax, name)[1] for name in ("g=a", "g=b", "pooled")] == ["||", "<>", "||"]


@pytest.mark.parametrize("steps", [200, 700])
def test_the_region_covers_the_accepted_points_and_no_others(steps):
    region = built.grid(built.ring, steps)
    ax = plots.rate_region(built.robust((0, 1), region=region), axes())
    path = drawn(ax, "95% confidence region").get_path()
    nulls = built.grid(lambda a0, a1: (a0 < 0.3) & (a1 < 0.35), steps)[:: steps // 100]
    nudged = nulls + 1e-6 * (region.mean() - nulls)  # off the outer edge, which has no margin
    assert (path.contains_points(nudged) == nulls.index.isin(region.index)).all()


def test_the_plane_shows_both_sets_of_bounds():
    ax = plots.rate_region(built.analysis(), axes())
    assert legend(ax) == [
        "weak bounds",
        "sharp set",
        "95% confidence region",
        "largest sum, by effect",
    ]
    assert drawn(ax, "weak bounds").get_xydata().max(axis=0).tolist() == [0.25, 0.4]
    inside = drawn(ax, "sharp set").get_path().contains_points
    assert inside([(0.01, 0.01), (0.14, 0.27), (0.19, 0.25)]).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("keep", "bounds", "end"),
    [
        (lambda a0, a1: (a0 == 0) & (a1 < 0.6), built.bounds([(0, 0.2)], (0, 0.4)), [0, 0.2]),
        (lambda a0, a1: (a1 == 0) & (a0 < 0.6), built.bounds([(0.2, 0)], (0.4, 0)), [0.2, 0]),
        (lambda a0, a1: a0 == a1, built.bounds([(0.2, 0.2)], (0.3, 0.3), True), [0.2, 0.2]),
        (lambda a0, a1: a0 + a1 == 0, built.bounds([(0, 0)], (0, 0)), [0, 0]),
    ],
)
def test_sets_with_no_area_are_lines(keep, bounds, end):
    region = built.grid(keep)
    ax = plots.rate_region([built.robust((0, 1), region=region), bounds], axes())
    assert not any(isinstance(patch, PathPatch) for patch in ax.patches)
    assert np.array_equal(drawn(ax, "95% confidence region").get_xydata(), region)
    assert drawn(ax, "sharp set").get_xydata().tolist() == [[0, 0], end]
    assert_nothing_is_clipped(ax)


def test_the_legend_says_what_the_region_is():
    empty = plots.rate_region([built.bounds(()), built.robust(method="bonferroni")], axes())
    assert legend(empty)[1:] == ["sharp set: empty", "97.5% confidence region: empty"]
    weaker = built.robust((0, 2), moments="inequalities")
    analysis = built.analysis(conditional=built.robust(), inequalities=weaker)
    assert "inequalities only" in legend(plots.rate_region(analysis, axes()))[2]


def test_confidence_curve_marks_the_set_at_its_size():
    result = built.confidence_set((-0.7, 2.7))
    ax = plots.confidence_curve(result, axes())
    assert np.array_equal(ax.lines[0].get_xydata(), result.curve)
    assert np.allclose(drawn(ax, "95% confidence set").get_xydata(), [(-0.7, 0.05), (2.7, 0.05)])
    assert "95% confidence set: empty" in legend(plots.confidence_curve(built.confidence_set(), ax))


@pytest.mark.parametrize("take_up", [(0.15, 0.85), (0.48, 0.52)], ids=["strong", "weak"])
@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_the_plots_take_an_effect(take_up):
    with warnings.catch_warnings(action="ignore", category=mcjax.McjaxWarning):
        found = mcjax.effect(support.FORMULA, support.draw(0, take_up=take_up))
    ax = plots.confidence_curve(found, axes())
    beta, pvalue = ax.lines[0].get_data()
    clear = abs(pvalue - 0.05) > 1e-6  # the grid holds the set's ends, where rounding decides
    assert [b in found.beta for b in beta[clear]] == list(pvalue[clear] >= 0.05)
    assert beta[0] <= ax.get_xlim()[0] and ax.get_xlim()[1] <= beta[-1]
    ax = plots.sensitivity(found, axes())
    assert sorted(drawn(ax, "bounds, no sampling error").get_ydata()) == pytest.approx(
        [found.bounds.lower, found.bounds.upper]
    )
    assert_nothing_is_clipped(ax)
    line = drawn(plots.rate_region(found, axes()), "largest sum, by effect")
    assert line.get_xydata().sum(axis=1) == pytest.approx(1 - found.s.lower)


def test_the_plots_say_that_an_effect_is_empty():
    for plot in (plots.confidence_curve, plots.sensitivity, plots.rate_region):
        assert legend(plot(built.effect(), axes()))[-1].endswith(": empty")


def test_sensitivity_crosses_the_target_at_the_breakdown_point():
    result = mcjax.breakdown(support.FORMULA, support.draw(0), beta=1.0)
    ax = plots.sensitivity(result, axes())
    ((x, y),) = drawn(ax, f"breakdown point, {result.point:.3f}").get_xydata()
    assert np.interp(x, *drawn(ax, "effect").get_data()) == pytest.approx(y) == 1
    assert drawn(ax, "limit of the sharp set").get_xdata()[0] == result.sharp_limit
    assert_nothing_is_clipped(ax)


def test_effect_curve_does_not_bridge_a_point_with_no_solution():
    ax = plots.effect_curve(local(), axes())
    assert np.array_equal(drawn(ax, "estimate").get_ydata(), [1.1, nan, 1.3, 1.4], equal_nan=True)
    assert list(drawn(ax, "no solution").get_xdata()) == [2]
    assert drawn(ax, "out of range").get_xydata().tolist() == [[4, 1.4]]
    assert np.allclose(ax.collections[-1].get_segments(), [[(1, 0.9), (1, 1.3)]])


def test_rates_by_threshold_draws_both_rates_and_their_sum():
    true, noise = np.random.default_rng(0).normal(size=(2, 500))
    data = pd.DataFrame({"true": true, "said": true + noise})
    result = mcjax.rates_by_threshold("true", "said", data, grid=9, draws=100)
    ax = plots.rates_by_threshold(result, axes())
    first, second, total = (line.get_ydata() for line in ax.lines)
    assert np.array_equal(drawn(ax, "α0, false positives").get_ydata(), result.rates["alpha0"])
    assert np.allclose(first + second, total)
    assert_nothing_is_clipped(ax)


@pytest.mark.parametrize("name", built.AWKWARD)
def test_names_stay_text_and_fit_a_phone(name):
    sample = built.with_name(name)
    assert_nothing_is_clipped(plots.effect_curve(local(covariate=name, sample=sample), axes()))
    ax = plots.forest({name: built.estimate(sample=sample), "set": built.bounds()}, axes())
    assert_nothing_is_clipped(ax)
    assert_nothing_is_clipped(plots.forest(built.analysis(sample), axes(4, 5)))
    shown = ax.get_yticklabels()[0].get_text().replace(r"\$", "$")
    assert "".join(shown.split()).startswith("".join(printable(name).split())[:20])


@pytest.mark.parametrize(
    ("plot", "result", "message"),
    [
        (plots.forest, local(), "results that hold an effect, but got the result of local_gmm"),
        (plots.forest, {"a": 1}, "int in place of a result"),
        (plots.forest, pd.DataFrame(), "got a DataFrame"),
        (plots.rate_region, built.estimate(), "analyze, bounds or robust_ci"),
        (plots.rate_region, [built.bounds()] * 2, "one result of bounds"),
        (plots.rate_region, built.analysis_by("ab"), r"analysis.cells\[label\]"),
        (plots.confidence_curve, built.robust(), "varying_rates_ci or late_ci"),
        (plots.confidence_curve, replace(built.confidence_set(), curve=None), "late_ci"),
        (plots.sensitivity, built.bounds(), "result of breakdown"),
        (plots.effect_curve, built.grouped({1: local()}), r"result.cells\[label\]"),
        (plots.rates_by_threshold, None, "mcjax.rates_by_threshold"),
    ],
)
def test_the_wrong_result_is_refused(plot, result, message):
    with pytest.raises(DataError, match=message):
        plot(result)


def test_without_axes_a_plot_makes_its_own():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    first, second = plots.forest(built.analysis()), plots.rate_region(built.analysis())
    assert first.figure is not second.figure
    for ax in (first, second):
        assert_nothing_is_clipped(ax)
        plt.close(ax.figure)


def test_importing_the_plots_loads_neither_matplotlib_nor_jax():
    code = "import sys; from mcjax import plots, report, table; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "mcjax.results.coverage_plot" in loaded
    assert not {"matplotlib", "jax"} & set(loaded)
