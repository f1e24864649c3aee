"""A few cells of each published table, at fewer replications."""

import numpy as np
import pandas as pd
import pytest
from support import compilations

from mcjax import DataError
from mcjax.cli import main
from mcjax.simulation import published, replicate
from mcjax.simulation.published.table import Figure, tolerance
from mcjax.simulation.study import setting_identity

DGJ_CELLS = [
    {"alpha0": 0.0, "alpha1": 0.1, "beta": 0.75},
    {"alpha0": 0.1, "alpha1": 0.1, "beta": 2.0},
    {"alpha0": 0.3, "alpha1": 0.0, "beta": 1.5},
]
DGJ = {"reps": 200, "cells": DGJ_CELLS, "progress": False}


def assert_agrees(results, count):
    """The allowance is a 99% one, so among many figures one may pass it by a little."""
    assert len(results) == count
    distance = (results["ours"] - results["published"]).abs() / results["tolerance"]
    assert (distance <= 1.3).all() and results["agrees"].sum() >= count - count // 10, results


@pytest.fixture(scope="module")
def dgj_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dgj")
    replicate("dgj-6", folder, **DGJ)
    return folder


@pytest.mark.parametrize("table", ["1", "2", "3", "5", "6", "7", "8", "d13"])
def test_dgj_interval_tables_share_one_run(dgj_folder, table):
    with compilations() as compiled:
        found = replicate(f"dgj-{table}", dgj_folder, **DGJ)
    assert compiled == []
    assert_agrees(pd.read_csv(dgj_folder / "results.csv"), 3)
    assert "α0=0.3 α1=0.0" in repr(found)


def test_dgj_figure_5(dgj_folder):
    curves = replicate("dgj-f5", dgj_folder, **DGJ).curves
    assert (dgj_folder / "dgj-f5.png").read_bytes().startswith(b"\x89PNG")
    assert curves[["reduced_form", "iv"]].iloc[0].tolist() == pytest.approx([1.4, 2.5])
    by_estimator = curves.pivot(index="value", columns="estimator", values="coverage")
    assert (by_estimator["hybrid"] <= by_estimator["bonferroni"]).all()
    assert by_estimator.loc[2.0].min() > 0.9


def test_dgj_table_4():
    cells = [
        {"alpha0": a0, "alpha1": a1, "beta": 3.0} for a0, a1 in ((0, 0), (0.1, 0.1), (0.3, 0.3))
    ]
    assert_agrees(replicate("dgj-4", reps=2000, cells=cells, progress=False).results, 3)


@pytest.mark.parametrize(
    ("name", "cells", "reps", "count"),
    [
        ("hs-1", [{"alpha00": 0.035}], 60, 6),
        ("hs-a1", [{"n": 100_000, "beta": 1.5}], 100, 4),
        ("hs-a2", [{"alpha00": 0.11}], 60, 6),
        ("hs-a3", [{"alpha00": 0.055, "rho": 0.5}], 60, 6),
        ("hs-a4", [{"sd0": 0.625}], 60, 14),
    ],
)
def test_hs(name, cells, reps, count):
    assert_agrees(replicate(name, reps=reps, cells=cells, progress=False).results, count)


def test_yanagi():
    cells = [{"n": 1000, "design": design} for design in (1, 6)]
    assert_agrees(replicate("yanagi", reps=100, cells=cells, progress=False).results, 48)


@pytest.mark.parametrize(
    ("name", "setting", "method"),
    [
        ("conditional", {"alpha0": 0.3, "alpha1": 0.3, "beta": 3.0}, "conditional"),
        ("s-sets-hs", {"n": 1000, "beta": 0.25}, "set"),
        ("s-sets-yanagi", {"n": 500, "design": 2}, "set"),
        ("peers", {"unknown1": 0.5, "beta": 3.0}, "mr_late"),
    ],
)
def test_our_own_studies_cover(name, setting, method):
    found = replicate(name, reps=150, cells=[setting], progress=False)
    assert found.results.query("estimator == @method")["ours"].iloc[0] > 90
    assert f"{method}: coverage is" in repr(found) and found.results["failures"].min() == 0


def test_the_tolerance_counts_both_studies_and_rounding():
    mean = Figure("", "", {}, "", "mean", 1.0, decimals=2)
    assert tolerance(mean, 1, 0.03, 100, 100) == pytest.approx(0.005 + 2.5758 * 0.03 * 2**0.5, 1e-4)
    share = Figure("", "", {}, "", "coverage", 99.0, decimals=0, scale=100)
    expected = 0.5 + 257.58 * np.sqrt(0.995 * 0.005 / 1000)
    assert tolerance(share, 100.0, 0.0, 2000, 2000) == pytest.approx(expected, 1e-4)


def test_every_figure_has_its_cell_and_estimator():
    for name, table in published.tables().items():
        study = table.study()
        cells = set(map(setting_identity, study.cells))
        assert all(setting_identity(f.setting) in cells for f in table.figures), name
        assert {f.estimator for f in table.figures} <= study.estimators.keys(), name
        if name.startswith("dgj") and not table.curves:
            assert len(table.figures) == 128


def test_the_command(capsys, tmp_path):
    assert main(["replicate", "--list"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert {"dgj-8", "dgj-d18", "dgj-f6", "hs-a8", "yanagi-3", "conditional"} <= set(listed)
    for arguments, message in [
        (["dgj-9", "--out", str(tmp_path)], "no table 'dgj-9'"),
        (["dgj-1"], "--out"),
        (["dgj-1", "--reps", "0", "--out", str(tmp_path)], "--reps 0"),
        (["hs-1", "--statistic", "paper", "--out", str(tmp_path)], "dgj tables only"),
    ]:
        assert main(["replicate", *arguments]) == 2
        assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    with pytest.raises(DataError, match="matches no setting"):
        replicate("dgj-1", cells=[{"beta": 7}])
