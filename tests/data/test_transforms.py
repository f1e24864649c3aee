"""Transforms and names mean what their writer means: each against a column computed beforehand."""

import subprocess
import sys

import formulaic
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FORMULA, draw

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.data.load import load, load_by
from mcjax.data.request import read_required
from mcjax.data.terms import expand

pytestmark = pytest.mark.filterwarnings("error::mcjax.McjaxWarning", "ignore:.*is undefined in")
N = 400


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    age = rng.integers(18, 70, N)
    return draw(0, n=N).assign(
        x=rng.normal(size=N),
        age=age,
        old=age > 44,
        a=rng.integers(2, size=N),
        b=rng.integers(2, size=N).astype(float),
        inc=rng.integers(10_000, 300_000, N),
        person=np.arange(N) % 80,
        day=pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(4000, size=N), "D"),
    )


def computed(term, data):
    return load(f"{term} ~ [t ~ z]", data).y


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(age^2)", lambda d: d.age**2),
        ("I(1 + 2*age^2/100)", lambda d: 1 + d.age**2 / 50),
        ("age^2", lambda d: d.age**2),
        ("log(age) ** 0.5", lambda d: np.log(d.age) ** 0.5),
        ("{age - 40}^2", lambda d: (d.age - 40) ** 2),
        ("np.prod([inc, inc, inc, inc], axis=0)", lambda d: d.inc**4.0),
        ("as.numeric(old == TRUE)", lambda d: d.old),
        ("I(-x^2)", lambda d: -(d.x**2)),
        ("I(age^-1)", lambda d: 1 / d.age),
        ("I(2^age)", lambda d: 2.0**d.age),
        ("I(inc**4)", lambda d: d.inc**4.0),
        ("I(inc*inc*inc*inc)", lambda d: d.inc**4.0),
        ("np.power(inc, 4)", lambda d: d.inc**4.0),
        ("inc.pow(4)", lambda d: d.inc**4.0),
        ("I(day.dt.year**6)", lambda d: d.day.dt.year**6.0),
        ("I((2**60 + age) % 7)", lambda d: (2**60 + d.age) % 7),
        ("I((a == 1) + (b == 1))", lambda d: d.a + d.b),
        ("I(old - (a == 1))", lambda d: d.old.astype(int) - d.a),
        ("np.add(old, a == 1)", lambda d: d.old.astype(int) + d.a),
        ("I(-old)", lambda d: -d.old.astype(int)),
        ("I(~a)", lambda d: 1 - d.a),
        ("I(~(old*(x > 0)))", lambda d: ~(d.old & (d.x > 0))),
        ("I(a & b)", lambda d: d.a * d.b),
        ("I(a == 0 & old)", lambda d: (d.a == 0) & d.old),
        ("I(age > 30 & x < 0 | b == 1)", lambda d: ((d.age > 30) & (d.x < 0)) | (d.b == 1)),
        ("I(old and not b)", lambda d: d.old & (d.b == 0)),
        ("I(old ^ (x > 0))", lambda d: d.old != (d.x > 0)),
        ("I(age & 4 > 0)", lambda d: (d.age & 4) > 0),
        ("sqrt(age)", lambda d: d.age**0.5),
        ("ln(age)", lambda d: np.log(d.age)),
        ("log(age, 10)", lambda d: np.log10(d.age)),
        ("exp10(x)", lambda d: 10**d.x),
        ("ifelse(old, x, 0)", lambda d: d.x * d.old),
        ("I(x.values * x.size)", lambda d: d.x * N),
        ("I(x - x.iloc[0])", lambda d: d.x - d.x[0]),
    ],
)
def test_operators_compute_on_numbers(data, term, right):
    np.testing.assert_allclose(computed(term, data), right(data).astype(float), rtol=1e-14)


@given(
    st.sampled_from(["int8", "uint8", "int16", "int32", "int64", "uint64", "Int64", "float32"]),
    st.recursive(
        st.sampled_from(["age", "a", "(age > 40)", "(a == 1)", "3"]),
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
            | st.builds("({})**{}".format, inner, st.sampled_from([2, 5]))
        ),
        max_leaves=4,
    ),
)
def test_no_result_depends_on_the_storage_type(data, dtype, expression):
    rows = data.head(40)
    exact = [eval(expression, {"age": int(r.age), "a": int(r.a)}) for r in rows.itertuples()]
    found = computed(f"I(x + {expression})", rows.astype({"age": dtype, "a": dtype}))
    np.testing.assert_allclose(found, rows.x + np.array(exact, dtype=float), rtol=1e-9)


def test_a_raw_polynomial_does_not_overflow(data):
    sample = load("y ~ poly(inc, 4, raw=True) + [t ~ z]", data)
    np.testing.assert_allclose(sample.controls[:, 3], data.inc**4.0)


@pytest.mark.parametrize("factor", ["factor(age)", "as.factor(age)", "i(age)", "i(age, ref=30)"])
def test_other_spellings_of_a_factor(data, factor):
    ours, theirs = (load(f"y ~ {term} + [t ~ z]", data) for term in (factor, "C(age)"))
    np.testing.assert_array_equal(ours.controls, theirs.controls)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ("i.age", r"write C\(age\)"),
        ("c.age", "write age"),
        ("i(age, x)", r"C\(g\):x"),
        ("C(a, b)", "a factor is one column"),
        ("I(C(a) + C(b))", "computes with a factor"),
        ("I(a ^ b)", "is a power.*a != b"),
        ("I(age & a)", "Compare first"),
        ("sin(x)", r"np\.sin"),
        ("offset(x)", r"defined\)\. Correct it"),
        ("pmax(x, 0)", r"np\.maximum"),
        ("max(x, 0)", r"np\.maximum"),
        ("l(x, 1)", r"shift\(1\)"),
        ("D.x", r"diff\(\)"),
        ("i.a##c.x", r"C\(a\)\*x"),
        ("(age > 40)", r"condition in I"),
        ("I(age %in% c(20, 30))", "isin"),
        ("I(age == 20 | 30)", "isin"),
        ("I(!old)", "write ~"),
        ("old + t:old", "'t:old' reads the treatment's column 't'.*by="),
        ("I(t*x)", "treatment's column.*by="),
        ("I(t.values*x)", "treatment's column.*by="),
        ("lag(t)", "treatment's column"),
        ("I(t.groupby(person).transform('mean'))", "treatment's column"),
        ("I(y > 0)", "outcome's column 'y'.*by="),
        ("y.diff()", "outcome's column"),
    ],
)
def test_bad_controls_name_the_remedy(data, controls, message):
    with pytest.raises(DataError, match=message):
        load(f"y ~ {controls} + [t ~ z]", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age + age:age | t ~ z", r"square, write I\(age\^2\)"),
        ("y ~ a-x | t ~ z", "'x' is not there to be removed"),
        ("y ~ lag(x) | person | t ~ z", "those of another unit"),
        ("y ~ gappy.fillna(0) | t ~ z", "rows that lack 'gappy' are dropped first"),
        ("y ~ 1 | t ~ z + z:t", "instrument 'z:t' reads the treatment's column 't'"),
        ("y ~ 1 | t ~ I(y > 0)", "reads the outcome's column 'y'"),
        ("I(inc / age) ~ inc | t ~ z", "outcome's column 'inc'. Keep it only if"),
    ],
)
def test_terms_that_seldom_mean_what_they_say_warn(data, formula, message):
    with pytest.warns(McjaxWarning, match=message):
        load(formula, data.assign(gappy=data.x.where(data.old)))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a*x - a - a:x | t ~ z",
        "y ~ x.fillna(0) | (t ~ z)",
        "y ~ x | t ~ z + I(t.groupby(person).transform('sum') - t)",
        "y ~ x.groupby(person).shift(0) | person | (t ~ z)",
    ],
)
def test_their_sound_relatives_do_not(data, formula):
    np.testing.assert_array_equal(load(formula, data).controls[:, 0], data.x)


def test_controls_and_the_columns_of_a_transformed_role(data):
    for formula in ("y ~ age + [I(age > 44) ~ z]", "y ~ 1 | age | I(age > 44) ~ z"):
        with pytest.raises(DataError, match="treatment's column 'age'"):
            load(formula, data)
    with pytest.raises(DataError, match="outcome's column 'inc'"):
        load("log(inc) ~ inc + [t ~ z]", data)
    with pytest.warns(McjaxWarning, match="treatment's column 'x'.*keep it only if"):
        load("y ~ x + [I(x + z > 0) ~ z]", data)
    assert load("I(y - x) ~ x + [t ~ z]", data).nobs == N
    with pytest.warns(McjaxWarning, match="undefined in 80 rows"):
        formula = "y.groupby(person).diff() ~ y.groupby(person).shift() + C(person) + [t ~ z]"
        assert load(formula, data).nobs == N - 80


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("lag(x)", lambda d: d.x.shift()),
        ("x.diff(2)", lambda d: d.x.diff(2)),
        ("I(x.groupby(person).shift(-1))", lambda d: d.groupby("person").x.shift(-1)),
        ("I(x.rolling(3).mean())", lambda d: d.x.rolling(3).mean()),
        ("np.cumsum(age)", lambda d: d.age.cumsum()),
        ("I(x.shift().fillna(0))", lambda d: d.x.shift().fillna(0)),
        ("I(lag(x) > 0)", lambda d: (d.x.shift() > 0).mask(d.x.shift().isna())),
        ("lag(x > 0)", lambda d: (d.x > 0).mask(d.x.isna()).shift()),
        ("I(age / age.cumsum().max())", lambda d: d.age / d.age.sum()),
        ("I(x.groupby(a).transform('mean'))", lambda d: d.groupby("a").x.transform("mean")),
        (
            "I(x.groupby(person).rolling(2).sum())",
            lambda d: d.x + d.groupby("person").x.shift(),
        ),
        (
            "I(x.groupby(person).transform(lambda s: s - s.min()))",
            lambda d: d.x - d.groupby("person").x.transform("min"),
        ),
    ],
)
def test_windows_see_the_rows_before_any_is_dropped(data, term, right):
    rows = data.index
    data = data.assign(y=data.y.mask(rows % 11 == 0), x=data.x.mask(rows % 17 == 0), w=rows % 13)
    data = data.assign(before=right(data).astype(float)).set_axis(rows[::-1])
    ours, theirs = (load(f"y ~ {x} + [t ~ z]", data, weights="w") for x in (term, "before"))
    assert (ours.dropped + ours.zero_weight) == (theirs.dropped + theirs.zero_weight)
    np.testing.assert_array_equal(ours.index, theirs.index)
    np.testing.assert_allclose(ours.controls, theirs.controls)


def test_a_statistic_of_a_window_is_that_of_the_rows_used(data):
    with pytest.warns(McjaxWarning, match="undefined in 1 row,"):
        found = computed("center(lag(x))", data)
    np.testing.assert_allclose(found, data.x[:-1] - data.x[:-1].mean())


@pytest.mark.parametrize("form", ["frame", "dict", "polars", "path", "command"])
def test_dotted_names_and_names_that_look_like_calls(data, form, tmp_path):
    names = {"inc": "hourly.wage", "age": "hh.size", "x": "wave.1", "a": "class", "b": "log(b)"}
    odd = data.rename(columns=names).assign(hh=data.person, **{"log(size)": data.age})
    formula = "log(hourly.wage/hh.size) ~ I(wave.1^2) + C(class) + log(b) + I(hh.values) + [t ~ z]"
    options = {"weights": "log(size)", "cluster": "I(hh // 2)"}
    odd.to_csv(path := tmp_path / "odd.csv", index=False)
    forms = {
        "frame": lambda: odd,
        "dict": lambda: dict(odd),
        "polars": lambda: pl.from_pandas(odd),
        "path": lambda: path,
        "command": lambda: read_required(path, formula, options, delimiter=","),
    }
    sample = load(formula, forms[form](), **options)
    np.testing.assert_allclose(sample.y, np.log(data.inc / data.age))
    np.testing.assert_allclose(sample.controls, np.c_[data.x**2, data.a, data.b, data.person])
    np.testing.assert_array_equal(sample.weights, data.age)
    assert sample.n_clusters == 40
    with pytest.raises(DataError, match=r"write C\(hh\)"):
        load("t ~ i.hh + [z ~ hh]", forms[form]())


def test_an_option_prefers_the_column_of_that_name(data):
    both = data.assign(**{"log(age)": data.inc})
    np.testing.assert_array_equal(load(FORMULA, both, weights="log(age)").weights, data.inc)
    np.testing.assert_array_equal(load(FORMULA, data, weights="log(age)").weights, np.log(data.age))


def test_index_levels_are_columns(data):
    formula = "y ~ x + C(a) | person | t ~ z"
    panel = data.set_index(["person", "a", "x"])
    ours, theirs = (load(formula, d, cluster="person") for d in (panel, data))
    for field in ("controls", "absorbed", "cluster"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))
    assert list(load_by(FORMULA, data.set_index("old"), "old")) == [False, True]
    with pytest.raises(DataError, match="Did you mean 'person'"):
        load(FORMULA, panel, cluster="persn")


@pytest.mark.parametrize(
    "text", ["C(age) + C(person)", "age + person", "age^person", "age, person", "I(age) + I(a)"]
)
def test_options_take_no_arithmetic_on_factors(data, text):
    with pytest.raises(DataError, match=r"no arithmetic.*cluster=\['a', 'b'\]"):
        load(FORMULA, data, cluster=text)
    with pytest.raises(DataError, match="strata= takes no arithmetic"):
        load(FORMULA, data, strata=text)
    with pytest.raises(DataError, match="by= takes no arithmetic"):
        load_by(FORMULA, data, text)
    with pytest.raises(DataError, match="computes with a factor"):
        load(FORMULA, data, auxiliary="C(a) + C(b)")


@given(
    st.recursive(
        st.sampled_from("abcd"),
        lambda inner: (
            st.builds("{}{}{}".format, inner, st.sampled_from("+:*/"), inner)
            | st.builds("({0}+{1}{2}".format, inner, inner, st.sampled_from([")", ")**2", "-a:b)"]))
        ),
        max_leaves=6,
    )
)
def test_terms_expand_as_in_formulaic(text):
    try:
        terms = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, TypeError):
        return
    theirs = {frozenset(factor.expr for factor in term.factors) - {"1"} for term in terms}
    assert set(map(frozenset, expand(text))) == theirs


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda y: jax.vmap(f)(y[None])])
def test_traced_data_point_to_the_pure_functions(data, transform):
    def fit(y):
        return mcjax.naive(FORMULA, {"y": y, "t": data.t, "z": data.z}).params["iv"]

    with pytest.raises(DataError, match=r"jax\.jit.*mcjax\.pure"):
        transform(fit)(data.y.to_numpy(np.float32))


def test_traced_arrays_in_place_of_a_formula_or_a_name_point_there_too(data):
    for fit in (lambda y: mcjax.naive(y, data), lambda w: mcjax.naive(FORMULA, data, weights=w)):
        with pytest.raises(DataError, match=r"mcjax\.pure"):
            jax.jit(fit)(np.ones(N))


def test_concrete_jax_arrays_are_data(data):
    arrays = {name: jax.device_put(data[name].to_numpy(np.float32)) for name in "ytz"}
    np.testing.assert_allclose(load(FORMULA, arrays).y, data.y, rtol=1e-6)


EXPLOSIONS = """
import resource, numpy as np, pandas as pd, formulaic
from mcjax import DataError
from mcjax.data.load import load
names = [f"x{at}" for at in range(30)]
rng = np.random.default_rng(0)
data = pd.DataFrame(rng.integers(2, size=(50_000, 33)), columns=["y", "t", "z", *names])
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for terms in [
    "poly(x0, 5000)", "poly(x0, degree=10**9, raw=True)", "bs(x0, df=5000)", "cr(x0, df=10**6)",
    "bs(x0, degree=1500)", "cc(x0, knots=np.linspace(0, 1, 9000))",
    f"({'+'.join(names)})**5", f"({'+'.join(names)})^999999999", "*".join(names),
    ":".join(f"C({name})" for name in names),
]:
    for formula in (f"y ~ {terms} + [t ~ z]", f"y ~ [t ~ {terms}]"):
        try:
            load(formula, data)
        except DataError as error:
            print(str(error).replace("\\n", " "))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the memory in use from /proc")
def test_huge_terms_are_refused_by_a_stated_limit_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", EXPLOSIONS], capture_output=True, text=True)
    messages = done.stdout.splitlines()
    assert len(messages) == 20, done.stderr
    assert [line for line in messages if "limit" not in line and "alone" not in line] == []
