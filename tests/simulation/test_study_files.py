"""Bad studies are refused with the key at fault."""

from pathlib import Path

import jax
import numpy as np
import pytest

from mcjax import DataError
from mcjax.simulation import Outcome, Row, Study, load_study, run

VERSION_1 = Path(__file__).parent / "version1"
GOOD = (VERSION_1 / "study.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reps =", "repz =", "'repz'. Did you mean 'reps'"),
        ("reps = 6", "reps = 0", "reps=0"),
        ("reps = 6", "reps = 'many'", "reps='many'"),
        ("reps = 6", "reps = 40_000_000", "2 settings × reps=40,000,000 is above the limit"),
        ("reps = 6", "reps = ", "not valid TOML"),
        ("seed = 7", "seed = -1", "seed=-1"),
        ("level = 0.9", "level = 90", "level=90"),
        ("format_version = 1", "format_version = 3", "format_version=3"),
        ('design = "dgj"', "", "key design is missing"),
        ('"dgj"', '"dgi"', "design has the unknown value 'dgi'"),
        ('"dgj"', '"no_such_module:f"', "design='no_such_module:f' cannot be loaded"),
        ("n = 100", "", "key n"),
        ("n = 100", "n = 1e3", "n=1000.0"),
        ("n = 100", "n = 100_000_000", "n=100,000,000 is outside"),
        ("beta =", "betta =", "'betta'. Did you mean 'beta'"),
        ("[0.5, 2.0]", "[]", "grid.beta is empty"),
        ("[0.5, 2.0]", "[1, 1.0]", "a setting twice"),
        ("[0.5, 2.0]", "['big']", "beta='big' must be a number"),
        ("[0.5, 2.0]", "nan", "beta=nan"),
        ("alpha0 = 0.1", "alpha0 = 1.1", "alpha0=1.1"),
        ("alpha0 = 0.1", "alpha0 = 0.9", "sum to less than 1"),
        ("alpha0 = 0.1", "n = 50", "key n is in both"),
        ('"ols"', '"osl"', "estimators.naive.method"),
        ('"ols"', '"ols"\ngrid = 3', "estimators.naive there is no key 'grid'"),
        ('"ols"', '"bonferroni"\ngrid = 5000', "estimators.naive: grid=5,000"),
        ('"ols"', '"bonferroni"\nstatistic = "mine"', "estimators.naive: statistic='mine'"),
        ('"ols"', '"varying_rates"', "estimators.naive: .* three or more"),
        ('"ols"', '"effect"\nassume = "less"', "estimators.naive: assume='less'"),
        ('"ols"', '"effect"\nweights = "w"', "estimators.naive there is no key 'weights'"),
        ('"dgj"', '"resample"', "a table with formula and data"),
        ('"dgj"', '{ data = "x.csv" }', "key formula is missing"),
        ('"dgj"', '{ formula = "y ~ [t ~ z]" }', "either data"),
        ('"dgj"', '{ formula = "y ~ [t ~ z]", data = "x.csv" }', "no file .*x.csv"),
        ('"dgj"', '{ formula = "y ~ [t ~ z]", date = "x.csv" }', "Did you mean 'data'"),
        ('"dgj"', '{ formula = "y ~ [t ~ z]", data = "x", read.shet = 1 }', "mean 'sheet'"),
        ('"ols"', '"late"', "estimators.naive: This method needs V"),
    ],
)
def test_a_bad_study_file_names_the_key(tmp_path, old, new, message):
    assert old in GOOD
    (tmp_path / "bad.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(DataError, match=message):
        run(load_study(tmp_path / "bad.toml"), tmp_path / "out", progress=False)
    assert not (tmp_path / "out").exists()


def coin(key, n, values=2):
    z = jax.random.randint(key, (n,), 0, values.astype(int))
    return Row(1.0 * z, z > 0, z), {"beta": 1.0}


@pytest.mark.parametrize(
    ("design", "estimator", "message"),
    [
        (lambda key, n, values: 1.0, "ols", "must return \\(sample, truth\\)"),
        (lambda key, n, values: (1.0 if values else 0.0, {}), "ols", "design cannot be traced"),
        (lambda key, n, values: (values, {"beta": 1.0}), "ols", "Row\\(y, t, z\\)"),
        (coin, "ols", "instrument_values"),
        (coin, lambda row: row.y.mean(), "must return a Fit"),
        (coin, lambda row: {"b": Outcome(1.0)}, "Use the same name"),
        (coin, lambda row: {"beta": Outcome(row.y)}, "must be a scalar"),
        (coin, lambda row: {"beta": Outcome(np.mean(np.asarray(row.y)))}, "cannot be traced"),
    ],
)
def test_a_bad_function_is_explained(design, estimator, message):
    with pytest.raises(DataError, match=message):
        run(Study(design, [estimator], grid={"n": 50, "values": 3}, reps=2), progress=False)


def test_the_example_files_are_valid():
    studies = [load_study(path) for path in (VERSION_1.parents[2] / "examples").glob("*.toml")]
    assert sorted(len(study.cells) for study in studies) == [2, 3, 6]
