import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import FORMULA, draw, reference

import mcjax
from mcjax.engine import Rows
from mcjax.summaries.cells import Row
from mcjax.summaries.sorted_cells import sort_cells


def ends(interval):
    return np.array([interval.lower, interval.upper])


@pytest.mark.parametrize("name", ["moderate", "negative"])
def test_corollaries_2_1_and_2_2(name):
    data = reference(name)
    means = data.groupby("z").mean()
    p, iv = means.t, means.y.diff()[1] / means.t.diff()[1]
    found = mcjax.bounds(FORMULA, data)
    assert ends(found.weak) == pytest.approx(
        np.sort([np.sign(p[1] - p[0]) * means.y.diff()[1], iv])
    )
    factors = {
        "alpha0=0": p.max(),
        "alpha1=0": 1 - p.min(),
        "symmetric": 1 - 2 * min(p.min(), 1 - p.max()),
    }
    for restriction, factor in factors.items():
        restricted = mcjax.bounds(FORMULA, data, restriction=restriction)
        assert ends(restricted.weak) == pytest.approx(np.sort([factor * iv, iv]))
        assert restricted.weak == found.restricted[restriction]
        assert ends(restricted.sharp & found.sharp) == pytest.approx(
            ends(restricted.sharp), abs=1e-6
        )


def test_the_mixture_example_of_the_slides():
    grid = np.linspace(-9, 9, 40_001)
    density = 0.7 * stats.norm.pdf(grid, -2) + 0.3 * stats.norm.pdf(grid, 2)
    table = sort_cells(Rows(Row(grid, 0 * grid, 0 * grid), density), 1)
    bottom, rest, whole = table.lowest_total(np.array([[0]]), np.array([[0.1, 0.9, 1]]))[0]
    assert (bottom / 0.1, (whole - rest) / 0.1) == pytest.approx((-3.58, 3.09), abs=0.03)


def assignable(data, alpha0, alpha1):
    """Whether each row can be given a probability of true treatment that fits the model."""
    for _, group in data.groupby("z"):
        t, y = group.t.to_numpy(), group.y.to_numpy()
        basis = np.stack([np.ones_like(y), y])
        treated = basis @ (t - alpha0) / (1 - alpha0 - alpha1)
        program = optimize.linprog(
            np.zeros(len(y)),
            A_eq=np.vstack([basis * t, basis * (1 - t)]),
            b_eq=np.r_[(1 - alpha1) * treated, alpha1 * treated],
            bounds=(0, 1),
        )
        if not program.success:
            return False
    return True


@pytest.mark.parametrize(("take_up", "digits"), [((0.15, 0.85), 6), ((0.8, 0.2, 0.5), 0)])
def test_the_sharp_set_is_what_a_linear_program_allows(take_up, digits):
    data = draw(0, n=400, beta=2, take_up=take_up).round(digits)
    found = mcjax.bounds(FORMULA, data)
    for alpha0, alpha1 in found.frontier.to_numpy()[8:-8:16]:
        assert assignable(data, alpha0 - 1e-4, alpha1 - 1e-4)
        assert not assignable(data, alpha0 + 1e-4, alpha1 + 1e-4)
    beyond = 1 - found.sharp.lower / found.sharp.upper + 1e-3
    assert not any(assignable(data, a, beyond - a) for a in np.linspace(0, beyond, 40))


def test_a_large_sample_holds_the_truth_and_beats_the_weak_bounds():
    found = mcjax.bounds(FORMULA, draw(0, n=200_000, beta=2))
    assert 2 in found.sharp and 0.1 in found.alpha0 and 0.2 in found.alpha1
    assert found.sharp.lower > 1.3 * found.weak.lower


@given(st.integers(0, 1000))
def test_weights_are_repeated_rows_and_labels_mirror(seed):
    data = draw(seed, n=300).assign(w=np.random.default_rng(seed).integers(1, 4, 300))
    weighted = mcjax.bounds(FORMULA, data, weights="w")
    mirrored = data.loc[data.index.repeat(data.w)].eval("t = 1 - t\ny = 1e6 + y")
    found = mcjax.bounds(FORMULA, mirrored)
    assert -ends(found.sharp)[::-1] == pytest.approx(ends(weighted.sharp), rel=1e-4)
    assert ends(found.alpha0) == pytest.approx(ends(weighted.alpha1), abs=1e-6)


def test_equal_cell_means_leave_the_weak_bounds():
    cell = np.linspace(-1, 1, 11)
    counts = {(0, 0): 4, (1, 0): 1, (0, 1): 2, (1, 1): 3}
    data = pd.concat(
        pd.DataFrame({"y": np.tile(cell, n) + z, "t": t, "z": z}) for (t, z), n in counts.items()
    )
    found = mcjax.bounds(FORMULA, data)
    assert ends(found.sharp) == pytest.approx(ends(found.weak)) == [1, 2.5]


def test_ranges_narrow_the_bounds_or_empty_them():
    card, formula = mcjax.datasets.load("card"), "lwage ~ [college ~ nearc4]"
    found = mcjax.bounds(formula, card, alpha0=(0.01, 0.05), alpha1=(0.04, 0.15))
    assert ends(found.sharp) == pytest.approx(1.3174 * np.array([0.8, 0.95]), abs=1e-3)
    assert mcjax.bounds(formula, card, alpha0=(0.4, 0.5)).weak.is_empty
    ruled_out = mcjax.bounds(formula, card, alpha0=(0.3, 0.5))
    assert ruled_out.sharp.is_empty and not ruled_out.weak.is_empty


def test_401k_has_no_false_positives():
    found = mcjax.bounds("nettfa ~ [p401k ~ e401k]", mcjax.datasets.load("401k"))
    assert found.alpha0.upper == 0 and 0 < found.alpha1.upper < found.weak_alpha1.upper


def test_controls_that_shift_y_leave_the_bounds():
    data = draw(0)
    data["x"] = np.random.default_rng(1).normal(size=1000) + data.z
    found = [mcjax.bounds("y ~ x + [t ~ z]", d).sharp for d in (data, data.eval("y = y + 9 * x"))]
    assert ends(found[0]) == pytest.approx(ends(found[1]))


@pytest.mark.parametrize(("name", "target"), [("moderate", 1.0), ("negative", -0.4)])
def test_the_breakdown_point_brings_the_bound_to_the_target(name, target):
    data = reference(name)
    found = mcjax.breakdown(FORMULA, data, beta=target)
    at_point = mcjax.bounds(FORMULA, data, alpha0=found.point / 4, alpha1=found.point * 3 / 4)
    assert ends(at_point.weak) == pytest.approx([target, target])
    assert found.interval.lower < found.point < found.interval.upper
    assert mcjax.breakdown(FORMULA, data, beta=-target).point == 1
    assert mcjax.breakdown(FORMULA, data, beta=9 * target).point == 0
