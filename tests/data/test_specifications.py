"""Absorbed effects, instruments, clusters, strata, reports, singletons and redundant columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FORMULA, draw

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.data.column import Column
from mcjax.data.factors import crossed, singletons
from mcjax.data.load import load, load_by, load_columns, required_columns

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning")
N = 1200


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    data = draw(0, n=N).assign(
        x=rng.normal(size=N),
        far=rng.gamma(2, size=N),
        age=rng.integers(20, 30, N),
        state=rng.integers(32, size=N),
        year=rng.integers(2000, 2006, N),
        judge=np.arange(N) % 200,
    )
    return data.assign(region=data.state // 8, cohort=data.year - data.age)


def numbered(data, *names):
    return data.groupby(list(names)).ngroup().to_numpy()


def dummies(data, *names):
    return pd.get_dummies(numbered(data, *names)).to_numpy(float)


def assert_same_span(ours, theirs):
    """Beside an intercept, and with no column of ours to spare."""
    ours, theirs = (np.c_[np.ones(len(x)), x] for x in (ours, theirs))
    ranks = [np.linalg.matrix_rank(x) for x in (ours, theirs, np.c_[ours, theirs])]
    assert ranks == [ours.shape[1]] * 3


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x | state + region^year | t ~ z + far",
        "y ~ x | C(state) + region:year | t ~ 1 + z + far",
        "y ~ 0 + x | state + region^year | t ~ z + far + x",
        "y ~ x + [t ~ z + far] | state + region^year",
    ],
)
def test_absorbed_effects_and_several_instruments(data, formula):
    sample = load(formula, data)
    assert (sample.names.absorbed, sample.names.instrument) == (("state", "region:year"), "z + far")
    assert (sample.z, sample.names.instruments) == (None, ("z", "far"))
    np.testing.assert_array_equal(sample.absorbed, [data.state, numbered(data, "region", "year")])
    np.testing.assert_array_equal(sample.instruments, data[["z", "far"]])
    np.testing.assert_array_equal(sample.controls, data[["x"]])


def test_one_instrument_with_few_values_stays_discrete(data):
    sample = load("y ~ 1 | state | t ~ age", data)
    assert (sample.controls, sample.instruments, sample.n_z) == (None, None, 10)
    assert load("y ~ x | 0 | t ~ z", data).absorbed == ()


@pytest.mark.parametrize(
    ("controls", "instruments", "right"),
    [
        ("1", "far", lambda d: d[["far"]]),
        ("1", "state", lambda d: d[["state"]]),
        ("1", "C(judge)", lambda d: dummies(d, "judge")),
        ("1", "poly(far, 2)", lambda d: np.c_[d.far, d.far**2]),
        ("x", "z*x", lambda d: np.c_[d.x, d.z, d.z * d.x]),
        ("C(region)", "C(state)", lambda d: dummies(d, "state")),
        ("C(region)", "C(z):C(region)", lambda d: dummies(d, "z", "region")),
    ],
)
def test_instruments_span_their_terms_beyond_the_controls(data, controls, instruments, right):
    sample = load(f"y ~ {controls} + [t ~ {instruments}]", data.sort_values("state"))
    ours = np.column_stack([x for x in (sample.controls, sample.instruments) if x is not None])
    assert_same_span(ours, right(data.sort_values("state")))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ [t ~ z + I(2*z)]", {}, r"instrument 'I\(2\*z\)' is collinear with 'z'"),
        ("y ~ [t ~ z]", {"cluster": {"CRV1": "state+year"}}, r"cluster=\['state', 'year'\]"),
        ("y ~ C(state) + [t ~ z + region]", {}, "instrument 'region' is collinear"),
        ("y ~ I(2*far) + [t ~ far]", {}, "instrument 'far' is collinear"),
        ("y ~ far + [t ~ far]", {}, "no instrument"),
        ("y ~ C(state) + [t ~ C(region) + C(state)]", {}, "collinear with the controls"),
        ("y ~ [t ~ z + y]", {}, "both sides"),
        ("y ~ 1 | far | t ~ z", {}, "alone in a level.*'far'.*continuous"),
        (FORMULA, {"cluster": ["state", "year", "age"]}, "one column or two, not 3"),
        (FORMULA, {"cluster": []}, "one column or two, not 0"),
        (FORMULA, {"cluster": [1, 2]}, "cluster= takes the name"),
        (FORMULA, {"cluster": ["state", "judge"], "strata": "year"}, "strata= takes one cluster"),
    ],
)
def test_bad_designs(data, formula, options, message):
    with pytest.raises(DataError, match=message):
        load(formula, data, **options)


def test_two_cluster_columns_keep_their_ids_across_groups(data):
    data = data.assign(judge=data.judge.mask(data.index == 0), old=data.age > 24)
    for label, group in load_by(FORMULA, data, "old", cluster=["judge", "state"]).items():
        rows = data[data.old == label].dropna()
        np.testing.assert_array_equal(group.cluster_ids[group.cluster], rows.judge)
        np.testing.assert_array_equal(group.second_cluster_ids[group.second_cluster], rows.state)
        assert (group.names.cluster, group.names.second_cluster) == ("judge", "state")
    for one in (["state"], ("state", "state")):
        assert load(FORMULA, data, cluster=one).names == load(FORMULA, data, cluster="state").names
    with pytest.raises(DataError, match="one cluster column"):
        load_columns(data, ["x"], cluster=["judge", "state"])


def test_units_are_numbered_within_strata(data):
    data = data.assign(psu=data.judge % 2)
    sample = load(FORMULA, data, strata="state", cluster="psu")
    np.testing.assert_array_equal(sample.cluster, numbered(data, "state", "psu"))
    np.testing.assert_array_equal(sample.strata_ids[sample.strata], data.state)


def test_a_stratum_with_one_unit_is_reported(data):
    data = data.assign(psu=np.where(data.state == 3, 0, data.judge % 2))
    with pytest.warns(McjaxWarning, match="1 of the 32 strata of 'state'"):
        mcjax.naive(FORMULA, data, strata="state", cluster="psu")


def test_optional_columns_and_an_exogenous_treatment(data):
    data = data.assign(p=data.far.mask(data.x > 0))
    sample = load("y ~ x + [t] | state", data, optional=["p", "I(p > 1)"], exogenous=True)
    assert (sample.nobs, sample.z, sample.instruments, sample.n_z) == (N, None, None, 0)
    np.testing.assert_array_equal(sample.extra["p"], data.p)
    np.testing.assert_array_equal(
        sample.extra["I(p > 1)"], (data.p > 1).mask(data.x > 0).astype(float)
    )
    assert load("y ~ p + [t ~ z]", data, optional=["p"]).dropped == data.p.isna().sum()


def with_report(data, own, others):
    """The treatment in `own` labels, and z as a report of it in `others`, where x < 0."""
    t, report = np.array(own, dtype=object)[data.t], np.array(others, dtype=object)[data.z]
    return data.assign(t=t, report=np.where(data.x < 0, report, None)).infer_objects()


@pytest.mark.parametrize(
    ("own", "others", "treated"),
    [
        ((0, 1), (0.0, 1.0), None),
        ((False, True), (0, 1), None),
        (("no", "yes"), ("N", "YES"), None),
        ((2, 1), ("2", "1"), 1),
        ((1, 0), (1, 0), 0),
        (("pill", "Drug"), ("Pill", "drug"), "drug"),
    ],
)
def test_reports_are_coded_like_the_treatment(data, own, others, treated):
    data = with_report(data, own, others)
    sample = load(FORMULA, data, reports=["report"], treated=treated)
    np.testing.assert_array_equal(sample.reports["report"], data.z.where(data.x < 0, -1))


@pytest.mark.parametrize(
    ("own", "others"), [((0, 1), (1, 2)), ((0, 1), ("no", "yes")), (("no", "yes"), ("no", "maybe"))]
)
def test_reports_with_other_labels_are_refused(data, own, others):
    with pytest.raises(DataError, match="labels of 'report' differ from those of the treatment"):
        load(FORMULA, with_report(data, own, others), reports=["report"])


def test_value_labels_decide_where_both_reports_have_them(data):
    data = with_report(data, (2, 1), (1, 2))
    data.attrs["value_labels"] = {"t": {1: "yes", 2: "no"}, "report": {1: "no", 2: "yes"}}
    for label, group in load_by(FORMULA, data, "region", reports=["report"]).items():
        expected = data.z.where(data.x < 0, -1)[data.region == label]
        np.testing.assert_array_equal(group.reports["report"], expected)


def test_required_columns_know_every_option():
    options = {"cluster": ["c", "d"], "optional": ["p"], "reports": ["r"], "weights": "w"}
    found = required_columns("y ~ lag(x) | a^b | t ~ z + C(j)", **options)
    assert sorted(found) == list("abcdjprtwxyz")
    assert required_columns("y ~ [t]", strata="s") == ["y", "t", "s"]


@given(st.lists(st.tuples(*[st.integers(0, 12)] * 3), min_size=1, max_size=60), st.integers(1, 3))
def test_singletons_agree_with_dropping_them_round_by_round(rows, n_factors):
    left = frame = pd.DataFrame(rows).iloc[:, :n_factors]
    while not (shared := np.all([left[k].duplicated(keep=False) for k in left], axis=0)).all():
        left = left[shared]
    gone = singletons([crossed([Column("", frame[k].to_numpy())]) for k in frame])
    assert list(frame.index if gone is None else frame.index[~gone]) == list(left.index)


@pytest.mark.parametrize(
    ("formula", "n_lost"),
    [
        ("y ~ x | g + h | t ~ z", 40),
        ("y ~ x + C(g) + C(h) + [t ~ z]", 40),
        ("y ~ x + C(g) | h | t ~ z", 40),
        ("y ~ x + name + [t ~ z]", 1),
        ("y ~ x + I(name == 'rare') + [t ~ z]", 1),
        ("y ~ C(pair)*x + [t ~ z]", 2),
    ],
)
def test_rows_that_are_fit_exactly_are_as_if_absent(data, formula, n_lost):
    row = np.arange(N)
    data = data.assign(  # the first 40 rows are a chain, each link freed by the one before
        g=np.where(row < 40, 100 + (row + 1) // 2, data.state),
        h=np.where(row < 40, row // 2, data.year),
        name=np.where(row == 0, "rare", np.where(data.age > 24, "old", "young")),
        pair=np.where(row < 2, -1, data.region),
    )
    sample = load(formula, data, cluster="g")
    assert (sample.singletons, sample.dropped, list(sample.index)) == (
        n_lost,
        0,
        list(row[n_lost:]),
    )
    assert sample.n_clusters == data.g[n_lost:].nunique()
    if "I(" not in formula:
        rest = load(formula, data[n_lost:], cluster="g")
        assert rest.singletons == 0
        assert_same_span(sample.controls, rest.controls)


def test_singletons_move_neither_the_bounds_nor_the_warning_of_few_clusters(data):
    data = data.head(800).assign(g=np.r_[np.repeat(range(20), 20), np.arange(20, 420)])
    found = []
    for rows in (data, data[:400]):
        with pytest.warns(McjaxWarning) as caught:
            found.append(mcjax.bounds("y ~ x + C(g) + [t ~ z]", rows, cluster="g"))
        assert any("only 20 clusters" in str(warning.message) for warning in caught)
    assert (found[0].sharp, found[0].nobs) == (found[1].sharp, 400)
    assert "400 dropped as singletons" in str(found[0].summary())


def test_losing_most_rows_as_singletons_warns(data):
    with pytest.warns(McjaxWarning, match="900 of the 1,200 rows are alone.*'g'"):
        load("y ~ 1 | year + g | t ~ z", data.assign(g=np.maximum(data.index, 299)))


def test_singletons_are_those_of_each_group(data):
    data = data.assign(old=data.age > 24)
    for label, group in load_by("y ~ 1 | judge | t ~ z", data, "old").items():
        assert group.singletons == (data.judge[data.old == label].value_counts() == 1).sum() > 0


def test_an_extreme_control_keeps_its_row(data):
    assert load("y ~ x + [t ~ z]", data.assign(x=data.x.mask(data.index == 5, 1e8))).nobs == N


@pytest.mark.parametrize(
    ("controls", "right"),
    [
        ("C(state) + C(region)", lambda d: [dummies(d, "state")]),
        ("C(region) + C(state)", lambda d: [dummies(d, "state")]),
        (
            "C(state) + C(region):C(year)",
            lambda d: [dummies(d, "state"), dummies(d, "region", "year")],
        ),
        (
            "C(state) + C(year) + C(state):year",
            lambda d: [dummies(d, "year"), *trends(d, "state", 1)],
        ),
        ("C(region)*(year + I(year^2))", lambda d: trends(d, "region", 2)),
        (
            "C(age) + C(year) + C(cohort)",
            lambda d: [dummies(d, name) for name in ("age", "year", "cohort")],
        ),
        ("C(state) + region", lambda d: [dummies(d, "state")]),
        ("C(year) + age + cohort", lambda d: [dummies(d, "year"), d.age]),
        ("poly(x, 3) + x", lambda d: [d.x, d.x**2, d.x**3]),
        ("x + poly(x, 3)", lambda d: [d.x, d.x**2, d.x**3]),
        ("bs(x, df=4, include_intercept=True)", lambda d: [d.x, d.x**2, d.x**3]),
        ("cr(region, df=4)", lambda d: [dummies(d, "region")]),
    ],
)
def test_overlapping_factors_and_bases_lose_only_redundant_columns(data, controls, right):
    ours = load(f"y ~ {controls} + [t ~ z]", data).controls
    assert_same_span(ours / ours.std(axis=0), np.column_stack(right(data)))


def trends(data, name, degree):
    return [
        dummies(data, name) * (data[["year"]].to_numpy() - 2003) ** k for k in range(degree + 1)
    ]


def test_a_column_lost_to_rounding_is_not_lost_silently(data):
    with pytest.warns(McjaxWarning, match="very nearly collinear.*centre"):
        load("y ~ poly(year, 3, raw=True) + [t ~ z]", data)
