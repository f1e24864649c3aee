"""Codes for non-response, value labels, missing marks and stray spellings."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FORMULA, draw

import mcjax
from mcjax import DataError, McjaxWarning, read
from mcjax.cli import main
from mcjax.data.column import column_of
from mcjax.data.load import load
from mcjax.data.nonresponse import find_codes, says_no_answer

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
N = 600
ROWS = np.arange(N)
DATA = draw(0, n=N)
SOME = ROWS % 20 == 7  # 30 rows
YES_NO = {1: "Yes", 2: "No"}


def stata(folder, labels, **columns):
    DATA.assign(**columns).to_stata(path := folder / "a.dta", value_labels=labels, version=118)
    return path


def codes_in(values):
    return {code.value: code.n_rows for code in find_codes(column_of("x", pd.Series(values)))}


ROLES = [
    ("x ~ [t ~ z]", {}),
    ("np.log(x) ~ [t ~ z]", {}),
    ("y ~ x + [t ~ z]", {}),
    ("y ~ C(x) + [t ~ z]", {}),
    ("y ~ 1 | x | t ~ z", {}),
    ("y ~ [I(x >= 3) ~ z]", {}),
    ("y ~ [t ~ x]", {}),
    (FORMULA, {"auxiliary": "x"}),
    (FORMULA, {"weights": "x"}),
    (FORMULA, {"strata": "x"}),
]


@pytest.mark.parametrize(("formula", "options"), ROLES)
def test_codes_warn_in_any_role_and_the_advice_works(tmp_path, formula, options):
    x = 1 + ROWS // 7 % 4
    path = stata(tmp_path, {"x": {5: "Don’t know"}}, x=np.where(SOME, 5, x))
    with pytest.warns(McjaxWarning, match=r"'x' holds 5 \('Don’t know'\) in 30 rows") as caught:
        assert load(formula, path, **options).nobs == N
    assert "missing={'x': [5]} to mcjax.read" in str(caught[0].message)
    assert load(formula, read(path, missing={"x": [5]}), **options).dropped == 30

    data = DATA.assign(x=np.where(SOME, 99, x))
    with pytest.warns(McjaxWarning, match="'x' holds 99 in 30 rows") as caught:
        load(formula, data, **options)
    data["x"] = eval(re.search(r"as with (.*)\.$", str(caught[0].message))[1])
    assert load(formula, data, **options).dropped == 30


def test_the_commands_advice_blanks_one_column_only(tmp_path, capsys):
    path = stata(tmp_path, {}, t=np.where(SOME, 9, DATA.t), y=ROWS % 12)
    assert main(["analyze", str(path), FORMULA]) == 2
    assert capsys.readouterr().err.endswith('pass --missing "t=9".\n')
    assert read(path, ["y", "t"], missing=["t=9"]).isna().sum().tolist() == [0, 30]


def test_labels_that_pandas_has_applied_warn_too(tmp_path):
    labels = {"x": {1: "Low", 2: "High", 8: "Refused", 9: "No answer"}}
    path = stata(tmp_path, labels, x=np.where(SOME, 8, 1 + ROWS // 7 % 2))
    for data in (pd.read_stata(path), pd.read_stata(path).astype({"x": str})):
        with pytest.warns(McjaxWarning, match="'x' holds 'Refused' in 30 rows, which"):
            load("y ~ x + [t ~ z]", data)


def test_codes_that_do_no_harm_raise_no_alarm():
    data = DATA.assign(x=np.where(SOME, 9999, ROWS % 50), unused=np.where(SOME, -9, DATA.z))
    load("y ~ x + [t ~ z]", data.assign(y=data.y.mask(SOME)))
    load(FORMULA, data.assign(t=np.where(SOME, 9, data.t)), unknown=9)
    load("y ~ [t ~ z]", data.assign(t=np.where(data.t, "Accepted", "Refused")), treated="Accepted")


def test_which_labels_say_no_answer():
    yes = ["REFUSED", "Dont know", "Don't know/Not sure", "-9. Refused", "[-1] keine Angabe", "DK"]
    yes += ["(VOL) Do not know", "Prefer not to say", "Not ascertained", "NIU (not in universe)"]
    yes += ["Can't say", "Respondent refused", "Does not wish to answer", "Not recorded"]
    no = ["No", "None", "Refugee", "Refused treatment", "Knows", "No school", "Missing teeth", 9]
    assert [label for label in yes + no if says_no_answer(label)] == yes


RNG = np.random.default_rng(0)
AGE, INCOME = RNG.integers(18, 86, N), RNG.lognormal(10, 1, N).round(-2)


@pytest.mark.parametrize(
    ("rest", "codes"),
    [
        (DATA.t, [9]),
        (DATA.t, [-9, 9]),
        (2 - DATA.t, [7, 9]),
        (1 + ROWS % 5, [8, 9]),
        (AGE, [98, 99]),
        (AGE, [-1]),
        (AGE, [-10, -9]),
        (AGE, [9990, 9994]),
        (AGE, [777, 999]),
        (INCOME, [-9, -8]),
        (INCOME, [9_999_999]),
        (DATA.y, [-99]),
        (DATA.y, [-9]),
        (np.float32(25 + DATA.y), [99.9]),
    ],
)
def test_unlabelled_codes_are_found(rest, codes):
    values = np.array(rest)
    values[SOME] = np.resize(codes, 30)
    expected = dict.fromkeys(codes, 30 // len(codes))
    assert codes_in(values) == codes_in(np.append(values, np.nan).astype("f4")) == expected
    if len(set(rest)) < 10:
        assert codes_in(pd.Categorical(values)) == expected


def test_one_very_far_code_is_enough():
    assert codes_in([*AGE, 9999]) == {9999: 1}
    assert codes_in([*INCOME, -9]) == {-9: 1}
    assert not codes_in([*INCOME, -5])


@pytest.mark.parametrize(
    "values",
    [
        [-1, 1],
        [-1, 0, 1],
        [0, 9],
        [1, 3, 9],
        [3, 4, 5, 8],
        [80, 85, 90, 95, 99],
        [90, 91, 92, 98],
        range(10),
        range(1, 1000),
        range(-9, 30),
        range(-5, 100, 5),
        [-1, *range(15)],
    ],
)
def test_ordinary_scales_hold_no_code(values):
    assert not codes_in(np.repeat(list(values), 25))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(0, 10**6), st.floats(0.5, 4), st.sampled_from([9, 99, 999]))
def test_a_thinning_tail_that_ends_at_a_code_is_no_code(seed, mean, top):
    counts = np.random.default_rng(seed).geometric(1 / (1 + mean * top / 9), 2000) - 1
    assert not codes_in(counts[counts <= top])
    assert not codes_in(np.minimum(counts, top)) or counts[counts < top].max() < 0.93 * top


def test_no_false_alarm_on_the_example_data():
    for name in ("card", "401k"):
        assert not any(codes_in(series) for _, series in mcjax.datasets.load(name).items())


@pytest.mark.parametrize(
    ("values", "labels", "advice"),
    [
        ([1, 2, 9], {**YES_NO, 9: "Don't know"}, None),
        ([1, 2, 3], {**YES_NO, 3: "Refused"}, None),
        ([0, 1, 9], None, None),
        ([1, 2, 3, 4], {**YES_NO, 3: "Partly", 4: "Refused"}, "I(t == 1)"),
        ([1, 2, 3, 4, 5, 6, 7, 9], None, "I(t >= 4)"),
        ([-9, -8, -7, 10, 12, 16, 99], None, "I(t >= 12)"),
        (["No", "Partly", "Refused", "Unknown", "Yes"], None, "I(t == 'Yes')"),
        ([1, 9], {1: "Joined", 9: "No answer"}, "treated='Joined'"),
    ],
)
def test_no_advice_makes_a_code_the_treatment(tmp_path, values, labels, advice):
    t = np.where(SOME, values[-1], np.resize(values[:-1], N))
    with pytest.raises(DataError) as caught, warnings.catch_warnings(action="ignore"):
        load(FORMULA, stata(tmp_path, {"t": labels} if labels else {}, t=t))
    found = re.findall(r"I\(.*?\)|treated='.*'", str(caught.value))
    assert found == ([advice] if advice else [])


@pytest.mark.parametrize(
    "labels",
    [
        *(YES_NO, {1: "No", 2: "Yes"}, {0: "no", 1: "yes"}, {1: "Y", 5: "N"}),
        *({1: "1.yes", 5: "5.no"}, {1: "(1) Yes", 2: "(2) No"}),
    ],
)
def test_a_yes_no_outcome_has_one_reading(tmp_path, labels):
    no, yes = sorted(labels, key=lambda code: "y" in labels[code].lower())
    path = stata(tmp_path, {"y": labels}, y=np.where(DATA.y > 0.5, yes, no))
    for data in (path, read(path), pd.read_stata(path)):
        np.testing.assert_array_equal(load(FORMULA, data).y, DATA.y > 0.5)


def test_an_outcome_whose_zero_is_yes_is_read_by_its_labels_aloud(tmp_path):
    path = stata(tmp_path, {"y": {0: "Yes", 1: "No"}}, y=1 * (DATA.y <= 0.5))
    with pytest.warns(McjaxWarning, match="0 labelled 'Yes'"):
        np.testing.assert_array_equal(load(FORMULA, path).y, DATA.y > 0.5)
    np.testing.assert_array_equal(load("I(y) ~ [t ~ z]", path).y, DATA.y <= 0.5)


@pytest.fixture
def labelled(tmp_path):
    labels = {name: {**YES_NO, 9: "Refused"} for name in "yt"}
    return read(stata(tmp_path, labels, y=np.where(DATA.y > -0.3, 1, 2), t=2 - DATA.t))


KEEPS = {
    "all": lambda frame: frame,
    "filtered": lambda frame: frame[ROWS % 3 > 0],
    "shuffled": lambda frame: frame.sample(frac=1, replace=True, random_state=0),
    "renumbered": lambda frame: frame[ROWS % 3 > 0].reset_index(drop=True),
    "sorted": lambda frame: frame.sort_values("t", ignore_index=True),
    "named": lambda frame: frame.set_axis(ROWS.astype(str)),
}


@pytest.mark.parametrize("how", KEEPS)
def test_labels_outlive_a_choice_of_rows_but_not_a_recoding(labelled, how):
    frame = KEEPS[how](labelled)
    sample = load(FORMULA, frame)
    np.testing.assert_array_equal(np.c_[sample.y, sample.t], frame[["y", "t"]] == 1)
    for recoded in (frame.t - 1, 2 - frame.t, frame.t == 2):
        sample = load(FORMULA, frame.assign(t=recoded))
        np.testing.assert_array_equal(sample.t, recoded)
        assert sample.names.treated == 1
    swapped = frame.assign(y=3 - frame.y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        y = load(FORMULA, swapped).y
    if how in ("all", "filtered", "shuffled"):
        assert not caught and (y == swapped.y).all()
        with pytest.raises(DataError, match=r"values 1 and 2\. Say which"):
            load(FORMULA, frame.assign(t=3 - frame.t))
    else:
        assert "If you have recoded it" in str(caught[0].message)


def test_labels_outlive_a_code_merged_into_an_answer(tmp_path):
    labels = {"t": {**YES_NO, 9: "Refused"}}
    frame = read(stata(tmp_path, labels, t=np.where(ROWS % 10 == 0, 9, 2 - DATA.t)))
    assert load(FORMULA, frame.replace({"t": {9: 2}})).names.treated == "Yes"


@pytest.mark.parametrize("mark", [".", "NA", " n/a", ".a", "NULL", "#N/A", "nan"])
def test_a_frame_has_a_files_missing_marks(tmp_path, mark):
    data = DATA.assign(age=AGE, g=np.resize(["north", "south", "west"], N)).astype(str)
    data["t"] = np.where(DATA.t, "yes", "no")
    for row, name in enumerate(data):
        data.loc[row, name] = mark
    data.to_csv(path := tmp_path / "a.csv")
    formula = "y ~ age + g + [t ~ z]"
    expected = load(formula, path)
    assert expected.dropped == 5
    polars = pl.DataFrame(data.to_dict("list"))
    for frame in (data, data.astype(object), data.astype(dict.fromkeys("ytz", "category")), polars):
        sample = load(formula, frame)
        assert sample.names.controls == expected.names.controls
        for part in ("y", "t", "z", "controls"):
            np.testing.assert_array_equal(getattr(sample, part), getattr(expected, part))


def test_na_among_codes_is_missing_aloud_unless_categorical():
    data = DATA.assign(g=np.resize(["NA", "EU", "AS"], N))
    with pytest.warns(McjaxWarning, match="'NA' in 'g' is read as missing"):
        assert load("y ~ g + [t ~ z]", data).dropped == N // 3
    assert load("y ~ g + [t ~ z]", data.astype({"g": "category"})).dropped == 0


def test_advice_on_a_word_in_a_frame_names_no_file_option():
    with pytest.raises(DataError, match=r"'\?'.*\.mask\(") as caught:
        load(FORMULA, DATA.assign(y=DATA.y.astype(str).mask(SOME, "?")))
    assert "mcjax.read" not in str(caught.value)


def with_rare(common, rare):
    return DATA.assign(g=np.where(ROWS < 3, rare, np.where(ROWS % 7 < 3, common, "South")))


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize(
    ("common", "rare"),
    [
        ("North", "North."),
        ("North", "Ｎｏｒｔｈ"),
        ("North East", "North-East"),
        ("Cote d'Ivoire", "Cote d’Ivoire"),
        ("Zone 1", "Zone-1"),
        ("カナ", "ｶﾅ"),
    ],
)
def test_a_rare_lookalike_warns(common, rare, dtype):
    with pytest.warns(McjaxWarning, match=f"{re.escape(repr(rare))} in 3 rows beside"):
        load("y ~ g + [t ~ z]", with_rare(common, rare).astype({"g": dtype}))


@pytest.mark.parametrize(
    ("common", "rare"),
    [("A", "A-"), ("A", "A+"), ("<5", ">5"), ("1-11", "11-1"), ("1.5x", "15x"), ("कम", "काम")],
)
def test_signs_and_marks_with_meaning_are_no_slips(common, rare):
    assert len(load("y ~ g + [t ~ z]", with_rare(common, rare)).names.controls) == 2
