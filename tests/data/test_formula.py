"""Formulas: their forms, transforms and factors, against pandas and formulaic's own matrices."""

import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import draw

from mcjax import DataError, McjaxWarning
from mcjax.data.load import load, required_columns


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    return draw(0, n=400).assign(
        x=rng.normal(size=400),
        w=rng.gamma(2, size=400),
        g=rng.integers(4, size=400),
        h=rng.choice(["a", "b", "c"], 400),
    )


def span(matrix):
    basis = np.linalg.qr(np.column_stack([np.ones(len(matrix)), matrix]))[0]
    return basis @ basis.T


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + C(g) + [t ~ z]",
        "y ~ [t ~ z] + x + C(g)",
        "y~x+[t~z]+C(g)",
        "y ~ 1 + x + C(g) + [t ~ C(z)]",
        "y ~ x + C(g) | t ~ z",
        "`y` ~ `x` + C(`g`, Treatment(2))\n + x | `t` ~ Q('z')",
    ],
)
def test_every_way_to_write_controls_gives_the_same_sample(data, formula):
    sample = load(formula, data)
    dummies = pd.get_dummies(data.g, drop_first=True)
    np.testing.assert_array_equal(sample.controls, np.column_stack([data.x, dummies]))
    np.testing.assert_array_equal(np.c_[sample.y, sample.t, sample.z], data[["y", "t", "z"]])
    assert sample.names.controls == ("x", "g[1]", "g[2]", "g[3]")


@pytest.mark.parametrize("formula", ["y ~ [t ~ z]", "y ~ 1 + [t ~ z]", "y ~ 1 | t ~ z"])
def test_no_controls(data, formula):
    assert load(formula, data).controls is None


@pytest.mark.parametrize(
    "controls",
    [
        "x*w",
        "h",
        "x:h",
        "C(g):h",
        "C(g)*h + x",
        "h/x",
        "(x + w + h)**2",
        "x*w*h - x:w",
        "np.log(w) + I(x**2) + {x*w} + I(x > 0)",
        "poly(x, 3):h + bs(w, df=4)",
        "center(x):scale(w)",
    ],
)
def test_controls_span_what_formulaic_builds(data, controls):
    theirs = np.asarray(formulaic.model_matrix(controls, data), dtype=float)[:, 1:]
    ours = load(f"y ~ {controls} + [t ~ z]", data).controls
    assert ours.shape == theirs.shape
    np.testing.assert_allclose(span(ours), span(theirs), atol=1e-9)


def test_transforms_in_every_role(data):
    formula = "np.log(w) ~ [I(x + z >= 0.5) ~ I(z + 2*(g > 1))]"
    sample = load(formula, data, auxiliary="I(h == 'a')")
    np.testing.assert_allclose(sample.y, np.log(data.w))
    np.testing.assert_array_equal(sample.t, data.x + data.z >= 0.5)
    np.testing.assert_array_equal(sample.z, data.z + 2 * (data.g > 1))
    np.testing.assert_array_equal(sample.v, data.h == "a")


def test_awkward_names(data):
    odd = data.rename(columns={"y": "pay ~ [$]", "t": "a|b", "z": "log.z", "x": "exp", "w": "str"})
    sample = load("I(2*`pay ~ [$]`) ~ exp(exp) + I(str**2) + [`a|b` ~ log.z]", odd)
    np.testing.assert_allclose(sample.y, 2 * data.y)
    np.testing.assert_allclose(sample.controls, np.c_[np.exp(data.x), data.w**2])


def test_the_square_of_a_byte_does_not_overflow(data):
    data["age"] = (20 + 10 * data.g).astype(np.int8)
    assert load("y ~ I(age**2) + [t ~ z]", data).controls.max() == 2500


def test_a_comparison_does_not_hide_a_missing_value(data):
    data.loc[:9, "x"] = np.nan
    assert load("y ~ [I(x + z > 0) ~ z]", data).dropped == 10


def test_rows_lost_to_a_transform_are_counted_and_their_levels_vanish(data):
    data.loc[data.g == 3, "w"] = -1.0
    lost = int((data.g == 3).sum())
    with pytest.warns(McjaxWarning, match=rf"np.log\(w\)' is undefined in {lost} rows"):
        sample = load("y ~ np.log(w) + C(g) + [t ~ z]", data)
    assert (sample.dropped, sample.nobs) == (lost, 400 - lost)
    assert sample.names.controls == ("np.log(w)", "g[1]", "g[2]")


def test_numbers_stored_as_text_compare_as_numbers(data):
    np.testing.assert_array_equal(load("y ~ [I(t == 1) ~ z]", data.astype({"t": str})).t, data.t)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t", "one treatment and its instrument"),
        ("y ~ [t ~ z] + [x ~ g]", "one treatment and its instrument"),
        ("y ~ x | g | h | t ~ z", "one treatment and its instrument"),
        ("y ~ x + [t]", "only `corrected`"),
        ("y ~ 1 | g[x] | t ~ z", r"add C\(g\):x"),
        ("y ~ [t + x ~ z]", "exactly one treatment"),
        ("y + x ~ [t ~ z]", "exactly one outcome"),
        ("y ~ 0 + x + [t ~ z]", "removes the intercept"),
        ("y ~ [t ~ z] - 1", "removes the intercept"),
        ("y ~ -1 | t ~ z", "removes the intercept"),
        ("hourly wage ~ [t ~ z]", "backticks"),
        ("y ~ x * + [t ~ z]", "cannot be read"),
        ("np.log(y ~ [t ~ z]", "never closed"),
        ("`y ~ [t ~ z]", "never closed"),
        ("y ~ nothing(x) + [t ~ z]", "cannot be computed.*nothing"),
        ("y ~ I(x.mean()) + [t ~ z]", "one value for each row"),
        ("poly(y, 2) ~ [t ~ z]", "several columns"),
        ("y ~ np.log(g) + [t ~ z]", "infinite.*log of zero"),
        ("y ~ np.log(ww) + [t ~ z]", "no column 'ww'. Did you mean 'w'"),
        ("y ~ [y ~ z]", "both sides"),
        (None, "must be a formula"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(DataError, match=message):
        load(formula, data)


def test_required_columns():
    formula = "np.log(`a b`) ~ x*C(g) + I(x.astype(int)) + [I(e >= 14) ~ z]"
    found = required_columns(formula, weights="weight (kg)", cluster="g", by="I(q > 0)")
    assert sorted(found) == ["a b", "e", "g", "q", "weight (kg)", "x", "z"]


def test_a_clean_csv_and_a_plain_formula_import_nothing_slow(data, tmp_path):
    data.to_csv(path := tmp_path / "clean.csv", index=False)
    script = (
        "import sys; from mcjax.data.load import load\n"
        "print(load('y ~ x + h + C(g) + [t ~ z]', sys.argv[1]).nobs)\n"
        "slow = {'jax', 'scipy', 'formulaic', 'pyreadstat', 'rdata', 'python_calamine'}\n"
        "print(sorted(slow & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert done.stdout.split() == ["400", "[]"], done.stderr
