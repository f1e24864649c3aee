"""Coding, missing values, weights, clusters, cells and refusals."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FORMULA, draw

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.data.coding import levels
from mcjax.data.column import Column
from mcjax.data.load import load, load_by, load_columns, load_columns_by

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
N = 400


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    rows = np.arange(N)
    return draw(0, n=N).assign(x=rng.normal(size=N), g=rows % 4, village=rows // 8, w=1.0)


def labelled(codes, *labels):
    return pd.Series(np.array(labels, dtype=object)[codes]).infer_objects()


def test_plain_columns_are_shared_but_cannot_be_changed(data):
    before = data.copy()
    sample = load("y ~ x + [t ~ z]", data.assign(z=data.z + 1), weights="w", cluster="village")
    assert np.shares_memory(load(FORMULA, data).y, data.y.to_numpy())
    assert not sample.y.flags.writeable and not sample.weights.flags.writeable
    assert not np.shares_memory(load(FORMULA, data, weights="w").weights, data.w.to_numpy())
    assert (sample.t.dtype, sample.z.dtype, sample.cluster.dtype) == (np.int8, np.int8, np.int32)
    assert sample.names.instrument_values == (1, 2)
    pd.testing.assert_frame_equal(data, before)


@given(
    st.sampled_from(["int8", "uint8", "int16", "int64", "uint64", "float32", "float64", "bool"]),
    st.lists(
        st.integers(-130, 260) | st.sampled_from([0, 1, 0.5, 2**40]), min_size=1, max_size=300
    ),
)
def test_levels_agree_with_numpy(dtype, values):
    with np.errstate(invalid="ignore"):
        values = np.array(values).astype(dtype)
    codes, found = levels(Column("x", values))
    expected, inverse = np.unique(values, return_inverse=True)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(codes, inverse)


@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize(
    "labels", [(False, True), (0.0, 1.0), ("no", "yes"), ("FALSE", "TRUE"), ("0", "1"), ("N", "Y")]
)
def test_binary_labels_need_no_option(data, labels, dtype):
    t, z = (labelled(data[name], *labels) for name in "tz")
    coded = data.assign(t=t, z=z)
    sample = load(FORMULA, coded if dtype is None else coded.astype({"t": dtype, "z": dtype}))
    np.testing.assert_array_equal(np.c_[sample.t, sample.z], data[["t", "z"]])
    assert sample.names.treated == labels[1]


def test_spellings_of_yes_are_one(data):
    t = labelled(2 * data.t + data.g % 2, "no", " No", "YES ", "y")
    np.testing.assert_array_equal(load(FORMULA, data.assign(t=t)).t, data.t)


@pytest.mark.parametrize(
    ("labels", "treated"), [((1, 2), 2), ((2, 1), "1"), (("pill", "Drug"), "drug"), ((1, 0), 0)]
)
def test_other_labels_need_treated(data, labels, treated):
    coded = data.assign(t=labelled(data.t, *labels))
    np.testing.assert_array_equal(load(FORMULA, coded, treated=treated).t, data.t)
    with pytest.raises(DataError, match="must be one of the values of 't'"):
        load(FORMULA, coded, treated="other")
    if labels != (1, 0):
        with pytest.raises(DataError, match=r"Say which one is treated.*treated="):
            load(FORMULA, coded)


def test_order_of_instrument_values(data):
    def order(z):
        sample = load(FORMULA, data.assign(z=z))
        assert [sample.names.instrument_values[code] for code in sample.z] == list(z)
        return sample.names.instrument_values

    text = labelled(data.g, "mid", "low", "top", "high")
    assert order(text) == ("high", "low", "mid", "top")
    ranked = ["low", "unused", "mid", "high", "top"]
    assert order(pd.Categorical(text, ranked)) == ("low", "mid", "high", "top")
    assert order(labelled(data.g, "10", "9", "-1", "2")) == ("-1", "2", "9", "10")
    assert order(labelled(data.g, 1e9, 0.5, -3, 7)) == (-3, 0.5, 7, 10**9)
    assert order(pd.Categorical(labelled(data.z, "no", "yes"), ["yes", "no"])) == ("no", "yes")


def test_labels_that_differ_in_case_are_merged_aloud_unless_categorical(data):
    z = labelled(data.g, "north", "North ", "south", "south")
    with pytest.warns(McjaxWarning, match="differ only in letter case"):
        assert load(FORMULA, data.assign(z=z)).n_z == 2
    assert load(FORMULA, data.assign(z=z.astype("category"))).n_z == 3
    assert load(FORMULA, data.assign(z=labelled(data.g, "AA", "Aa", "aa", "aa"))).n_z == 3


def test_missing_values_of_every_kind_are_dropped_and_counted(data):
    data = data.astype({"t": "boolean", "z": "Int64", "x": "float64[pyarrow]"})
    data = data.assign(g=labelled(data.g, *"abcd"), unused=np.nan).set_axis(np.arange(N) + 100)
    for row, name in enumerate(["y", "t", "z", "x", "g", "w", "village", "y"]):
        data.loc[100 + row, name] = None
    data.loc[108, "g"] = " "
    sample = load("y ~ x + g + [t ~ z]", data, weights="w", cluster="village")
    assert (sample.dropped, sample.nobs, sample.n_clusters) == (9, N - 9, 49)
    assert list(sample.index) == list(data.index[9:])
    np.testing.assert_array_equal(sample.y, data.y[9:])


def test_zero_weights_are_as_if_the_rows_were_absent(data):
    data = data.assign(**{"my weight (kg)": np.where(data.x > 0.5, 0, 2.5)})
    formula, kept = "y ~ I(x > x.median()) + [t ~ z]", data[data.x <= 0.5]
    sample = load(formula, data, weights="my weight (kg)")
    assert (sample.zero_weight, sample.dropped) == (N - len(kept), 0)
    np.testing.assert_array_equal(sample.controls, load(formula, kept).controls)


def test_long_cluster_ids_stay_apart(data):
    ids = pd.array(2**60 + data.village, dtype="Int64")
    assert load(FORMULA, data.assign(village=ids), cluster="village").n_clusters == 50


def test_doubtful_clusters_warn(data):
    with pytest.warns(McjaxWarning, match="'g' has only 4 clusters"):
        load(FORMULA, data, cluster="g")
    with pytest.warns(McjaxWarning, match="'z' is 1 lie in one cluster"):
        load(FORMULA, data.assign(village=data.village.where(data.z == 0, -1)), cluster="village")


def test_numbers_in_object_columns(data):
    sample = load(FORMULA, data.assign(y=[Decimal(str(y)) for y in data.y]), extra=["x"])
    np.testing.assert_array_equal(np.c_[sample.y, sample.extra["x"]], data[["y", "x"]])


def with_word(name):
    return lambda d: d.assign(**{name: d[name].astype(object).where(d.index != 7, "oops")})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(t=d.g), {}, "'t' must be binary.*4 values: 0, 1, 2, 3"),
        (lambda d: d.assign(t=d.x), {}, "'t' must be binary.*400 values"),
        (lambda d: d.assign(y=2.0), {}, "outcome 'y' is constant"),
        (lambda d: d.assign(t=1), {}, "treatment 't' is constant"),
        (lambda d: d.assign(z="a"), {}, "instrument 'z' is constant"),
        (lambda d: d, {"auxiliary": "w"}, "auxiliary variable 'w' is constant"),
        (lambda d: d, {"auxiliary": "x"}, "'x' has 400 distinct values.*limit is 20.*bin it"),
        (lambda d: d.assign(t=d.g % 2, z=d.g // 2), {}, "no first stage.*'t'.*0.5.*'z'"),
        (lambda d: d.assign(y=d.y.where(d.index != 3, np.inf)), {}, "'y' is infinite.*index 3"),
        (lambda d: d.assign(z=d.z.where(d.z == 0, np.inf)), {}, "'z' is infinite"),
        (lambda d: d.assign(w=np.inf), {"weights": "w"}, "'w' is infinite"),
        (lambda d: d.head(8), {}, "Too few rows: 8"),
        (lambda d: d.head(0), {}, "Too few rows: 0"),
        (lambda d: d.assign(y=np.nan), {}, "Too few rows.*'y' lacks 400"),
        (lambda d: d.assign(z=d.z.where(d.index > 1, 5)), {}, "'z' is 5 in 2 rows"),
        (lambda d: d, {"cluster": "vilage"}, "no column 'vilage'. Did you mean 'village'"),
        (lambda d: d.rename(columns={"x": "y"}), {}, "Several columns are called 'y'"),
        (lambda d: d, {"weights": "x"}, "weights 'x' are negative"),
        (lambda d: d.assign(w=0), {"weights": "w"}, "weights 'w' are all zero"),
        (lambda d: d, {"weights": np.ones(N)}, "weights= takes the name of one column"),
        (lambda d: d, {"cluster": "w"}, "'w' puts every row in a single cluster"),
        (with_word("y"), {}, "'y'.*index 7 holds 'oops'"),
        (with_word("t"), {}, "'t'.*index 7 holds 'oops'"),
        (with_word("z"), {}, "'z'.*index 7 holds 'oops'"),
        (lambda d: d.assign(y=labelled(d.g, *"abcd")), {}, "'y' must be numeric"),
        (lambda d: d.assign(y=pd.to_datetime(d.village)), {}, "'y' must be numeric"),
        (lambda d: d.assign(y=d.y * 1j), {}, "complex"),
        (lambda d: d.assign(z=[[1]] * N), {}, "'z' holds lists"),
        (lambda d: d.to_numpy(), {}, "must be a pandas or polars frame"),
    ],
)
def test_bad_input(data, change, options, message):
    with pytest.raises(DataError, match=message):
        load(FORMULA, change(data), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(c=3 - 2 * d.x), "'c' is collinear with 'x' "),
        (lambda d: d.assign(c=0.1), "'c' is constant"),
        (lambda d: d.assign(c="same"), "'c' is constant"),
        (lambda d: d.assign(c=1 - d.z), "instrument 'z' is collinear with the controls: 'c'"),
        (lambda d: d.assign(z=d.village % 3, c=d.village % 3 > 0), "instrument 'z' is collinear"),
        (lambda d: d.assign(c=d.t + d.x), "treatment 't' is collinear with the controls: 'x', 'c'"),
        (lambda d: d.assign(c=np.inf), "'c' is infinite"),
        (lambda d: d.assign(c=1e200 * d.y), "'c' is too large"),
        (lambda d: d.assign(c=pd.to_datetime(d.village)), "'c' holds dates"),
        (lambda d: d.assign(c=[f"id{row}" for row in d.index]), "Too few rows.*alone.*'c'"),
        (lambda d: d.assign(c=[f"{v},5" for v in d.village]), "holds '0,5'.*numbers plainly"),
        # The word's row is dropped for another reason, and the rest must not become a factor.
        (lambda d: with_word("c")(d.assign(c=d.village, y=d.y.where(d.index != 7))), "'oops'"),
    ],
)
def test_bad_controls_are_named(data, change, message):
    with pytest.raises(DataError, match=message):
        load("y ~ x + C(g) + c + [t ~ z]", change(data))


def test_large_offsets_and_perfect_compliance_are_not_collinearity(data):
    data = data.assign(year=2000 + data.village % 10, c=1e9 + data.x, t=data.z)
    assert load("y ~ c + year + I(year**2) + [t ~ z]", data).controls.shape == (N, 3)


def test_empty_cells_of_an_interaction_are_left_out(data):
    data = data.assign(h=np.where(data.g == 3, 0, data.village % 3))
    assert load("y ~ C(g)*C(h) + [t ~ z]", data).controls.shape == (N, 9)


def test_the_first_stage_is_weighted_and_left_to_the_estimator_under_controls(data):
    data = data.assign(t=data.g % 2, z=data.g // 2, w=1 + (data.g == 3))
    assert load(FORMULA, data, weights="w").nobs == load("y ~ x + [t ~ z]", data).nobs == N


def test_too_many_dummies_are_refused_before_they_are_allocated():
    data = draw(0, n=50_000).assign(g=np.arange(50_000) // 10)
    tracemalloc.start()
    with pytest.raises(DataError, match=r"4,999 columns.*'g'.*limit is 2,000"):
        load("y ~ C(g) + [t ~ z]", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.parametrize("treatment", ["t", "I(t > 0)"])
def test_a_missing_treatment_can_keep_its_row(data, treatment):
    data = data.assign(t=data.t.where(data.g > 0), y=data.y.where(data.index != 1))
    sample = load(f"y ~ [{treatment} ~ z]", data, unknown_treatment=True)
    np.testing.assert_array_equal(sample.t, data.t.fillna(-1).drop(1))
    assert sample.dropped == 1


@pytest.mark.parametrize("labels", [("no", "yes", "dk"), (0, 1, 9), (0, 1, "?")])
def test_a_third_label_can_be_unknown(data, labels):
    codes = data.t.where(data.g > 0, -1)
    sample = load(FORMULA, data.assign(t=labelled(codes, *labels)), unknown=labels[2])
    np.testing.assert_array_equal(sample.t, codes)


def test_cells_are_the_samples_of_their_own_rows(data):
    data = data.assign(t=labelled(data.t, "out", "in"), south=data.g > 1)
    data.loc[0, "x"] = np.nan
    formula = "y ~ x + C(g) + south:x + [t ~ z]"
    cells = load_by(formula, data, "south", treated="in", cluster="village")
    assert list(cells) == [False, True]
    for label, cell in cells.items():
        rows = data[data.south == label].dropna()
        alone = load("y ~ x + C(g) + [t ~ z]", rows, treated="in")
        for field in ("y", "t", "z", "controls", "index"):
            np.testing.assert_array_equal(getattr(cell, field), getattr(alone, field))
        np.testing.assert_array_equal(cell.cluster_ids[cell.cluster], rows.village)
        assert (cell.dropped, cell.names.treated) == (1, "in")


def test_controls_that_depend_only_on_the_cell_vanish(data):
    cells = load_by("y ~ g + I(g**2) + [t ~ z]", data, "g")
    assert [cell.controls for cell in cells.values()] == [None] * 4


def test_errors_in_cells(data):
    with pytest.raises(DataError, match="In the group g = 2: The treatment 't' is constant"):
        load_by(FORMULA, data.assign(t=data.t.where(data.g != 2, 1)), "g")
    with pytest.raises(DataError, match="In the group village = 0: Too few rows: 8"):
        load_by(FORMULA, data, "village")
    with pytest.raises(DataError, match="'c' is collinear with 'x'"):
        load_by("y ~ x + c + [t ~ z]", data.assign(c=2 * data.x), "g")
    with pytest.raises(DataError, match="limit is 500"):
        load_by(FORMULA, draw(0).assign(x=np.arange(1000)), "x")


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda d: pl.from_pandas(d).lazy(), dict])
def test_other_frames(data, convert):
    data = data.assign(t=labelled(data.t, "no", "yes"), g=data.g.astype("Int64").mask(data.x > 2))
    ours, theirs = (load("y ~ C(g) + [t ~ z]", d) for d in (convert(data), data))
    assert (ours.names, ours.dropped) == (theirs.names, theirs.dropped)
    np.testing.assert_array_equal(np.c_[ours.t, ours.controls], np.c_[theirs.t, theirs.controls])
    with pytest.raises(DataError, match="Did you mean 'village'"):
        load(FORMULA, convert(data), cluster="vilage")


def test_polars_enums_keep_their_order_and_categoricals_are_sorted(data):
    frame = pl.from_pandas(data.assign(z=labelled(data.g, "c", "a", "b", "b")))
    for dtype, order in [(pl.Categorical, "abc"), (pl.Enum(["b", "c", "a"]), "bca")]:
        assert load(FORMULA, frame.cast({"z": dtype})).names.instrument_values == tuple(order)


def test_columns_without_a_formula(data):
    data = data.assign(said=labelled(data.t, "out", "in"))
    data.loc[0, "x"], data.loc[1, "w"] = np.nan, 0
    options = {"weights": "w", "cluster": "village", "treatments": ["said"], "treated": "in"}
    found = load_columns(data, ["x"], **options)
    assert (found.nobs, found.dropped, found.zero_weight, found.n_clusters) == (N - 2, 1, 1, 50)
    np.testing.assert_array_equal(np.c_[*found.values.values()], data[["x", "t"]][2:])
    assert list(load_columns(data, None).values) == ["y", "t", "z", "x", "g", "village", "w"]
    cell = load_columns_by(data, ["x"], "g", **options)[3]
    np.testing.assert_array_equal(cell.values["x"], data.x[data.g == 3])


def test_shipped_data():
    card, savings = mcjax.datasets.load("card"), mcjax.datasets.load("401k")
    assert (card.shape, savings.shape) == ((3010, 35), (9275, 11))
    assert (card.college == (card.educ >= 14)).all()
    np.testing.assert_allclose(card.lwage, np.log(card.wage), rtol=2e-7)
    gaps = card.groupby("nearc4")[["lwage", "educ"]].mean().diff().iloc[1]
    assert gaps.lwage / gaps.educ == pytest.approx(0.188, abs=5e-4)
    assert savings.nettfa.mean() == pytest.approx(19.07, abs=5e-3)
    card.loc[0, "wage"] = -1
    assert mcjax.datasets.load("card").wage[0] == 548
    with pytest.raises(DataError, match="'card', '401k'"):
        mcjax.datasets.load("cards")
