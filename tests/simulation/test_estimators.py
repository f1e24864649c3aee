"""A replication is what the formula function of the same name gives on the same rows."""

import inspect
from functools import partial
from itertools import permutations

import jax
import numpy as np
import pandas as pd
import pytest
from support import draw

import mcjax
from mcjax import DataError, pure
from mcjax.simulation import Study, kernel, resample, run
from mcjax.simulation.adapters import RENAMED
from mcjax.simulation.identity import describe
from mcjax.simulation.sample import SharedSample

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def replication(design, estimators, **grid):
    """What the study's estimators find for β on its first sample; that as a frame, and a draw.

    The sample is handed over as NumPy arrays, so that little is compiled.
    """
    study = Study(design, estimators, grid=grid, reps=1)
    describe(study)  # its options can be stored
    program = kernel.Program.of(study.cells[0], ())
    one = kernel.Inputs(*(x[0] for x in kernel.inputs(study, program, np.array([0]))))
    with kernel.fixed_settings():
        raw, truth = jax.device_get(jax.jit(partial(kernel.draw, study, program))(one))
        sample = SharedSample(raw, study.instrument_values, truth)
        found = {}
        for label in estimators:
            values = kernel.estimate(study, label, sample, truth, None)
            found[label] = {key[2]: float(x) for key, x in values.items() if key[1] == "beta"}
    columns = {k: x.ravel() for k, x in vars(sample.draw).items() if np.size(x) > 4}
    return pd.DataFrame(found).T, pd.DataFrame(columns), sample.draw


def ends(result):
    if hasattr(result, "sharp"):
        return [result.sharp.lower, result.sharp.upper]
    if isinstance(getattr(result, "beta", None), mcjax.Interval):
        return [result.beta.lower, result.beta.upper]
    return result.conf_int().loc["beta"].tolist()


def assert_same(found, expected, rel=1e-7):
    assert np.isfinite(expected).all()
    assert found[["lower", "upper"]].tolist() == pytest.approx(expected, rel=rel)


@pytest.fixture(scope="module")
def people():
    frame, rng = draw(0, 3000, 0, 0, beta=2.0), np.random.default_rng(1)
    frame["x"], frame["w"] = rng.normal(size=3000), rng.uniform(0.5, 2, 3000)
    return frame.assign(y=frame["y"] + frame["x"], g=rng.integers(300, size=3000))


def test_with_a_control_weights_and_clusters(people):
    design = resample("y ~ x + [t ~ z]", people, weights="w", cluster="g")
    options = {
        "effect": {"alpha1": (0.05, 0.4), "level": 0.9},
        "higher_moments": {"restriction": "alpha0=0"},
        "robust_ci": {"restriction": "symmetric", "moments": "inequalities", "draws": 500},
        "bounds": {"alpha0": (0.0, 0.15)},
        "corrected": {},
    }
    rates = {"alpha0": 0.1, "alpha1": 0.2, "checked": 0.1, "checked_treated": 0.3}
    found, frame, _ = replication(design, options, **rates)
    assert (frame["weights"] == 0).any()
    options["corrected"] = {"truth": "truth", "sampling": "sampling"}
    for name, own in options.items():
        sampling = {"weights": "weights", "cluster": "cluster"}
        result = getattr(mcjax, name)("y ~ controls + [t ~ z]", frame, **own, **sampling)
        assert_same(found.loc[name], ends(result))


def test_a_table_and_a_second_report():
    sources = {"counts": True, "second_report": True}
    estimators = {name: {"method": "corrected", name: True} for name in sources}
    grid = {"n": 2000, "alpha0": 0.1, "alpha1": 0.2, "validation_rows": 500, "second_alpha0": 0.2}
    found, frame, drawn = replication("dgj", estimators, **grid)
    for name, value in {"counts": drawn.counts, "second_report": "second_report"}.items():
        assert_same(found.loc[name], ends(mcjax.corrected("y ~ [t ~ z]", frame, **{name: value})))


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "needs one source"),
        ({"checked": 0.1, "validation_rows": 100}, {}, "among several"),
        ({"checked": 0.1}, {"counts": True}, "Set validation_rows"),
        ({"checked": 0.1}, {"sampling": True}, "Set checked_treated"),
        ({"checked": 0.1}, {"truth": "admin"}, "must be true or false"),
        ({}, {"counts": [[5, 95], [90, 10]]}, "transposed"),
    ],
)
def test_a_missing_source_of_validation_is_named(grid, options, message):
    with pytest.raises(DataError, match=message):
        run(Study("dgj", {"corrected": options}, grid={"n": 100} | grid, reps=1), progress=False)


def test_robust_ci_in_a_sample_so_large_that_its_grid_is_refined():
    estimators = {"robust_ci": {}, "other": {"method": "robust_ci", "interval": "conditional"}}
    found, frame, _ = replication("dgj", estimators, n=200_000, alpha0=0.1, alpha1=0.2, beta=3.0)
    for label, method in {"robust_ci": "bonferroni", "other": "conditional"}.items():
        assert_same(found.loc[label], ends(mcjax.robust_ci("y ~ [t ~ z]", frame, method=method)))


def test_a_label_does_not_change_what_method_means():
    with pytest.warns(mcjax.McjaxWarning, match="write interval='hybrid'"):
        study = Study("dgj", {"robust_ci": {"method": "hybrid"}}, grid={"n": 100})
    assert describe(study)["estimators"]["robust_ci"]["method"] == "hybrid"
    with pytest.raises(DataError, match="interval='best' is not known"):
        replication("dgj", {"robust_ci": {"interval": "best"}}, n=100)


def test_bounds_on_the_ratios_of_rates_admit_sums_that_vary():
    pairs = dict.fromkeys(permutations(range(3), 2), 0.5)
    options = {"method": "varying_rates_ci", "ends": False}
    estimators = {"equal": options, "bounded": options | {"ratio_bounds": pairs, "draws": 200}}
    grid = {"n": 20_000, "alpha_sum0": 0.06, "alpha_sum1": 0.4, "alpha_sum2": 0.09}
    found = run(Study("hs", estimators, grid=grid, reps=10), progress=False).summary()
    assert found["coverage_all"].iloc[0] == 0 and found["coverage_all"].iloc[1] >= 0.8


@pytest.mark.parametrize("name", pure.__all__)
def test_every_function_of_arrays_is_an_estimator_with_its_options(name):
    data = {"y", "t", "z", "auxiliary", "weights", "cluster", "strata", "controls", "level"}
    options = {
        RENAMED.get(key, key): parameter.default
        for key, parameter in inspect.signature(getattr(pure, name)).parameters.items()
        if key not in data and not key.startswith("n_")
    }
    assert Study("dgj", {name: options}, grid={"n": 100}).estimators[name].options == options


def test_effect_covers_where_a_constant_effect_is_rejected():
    estimators = {"effect": {}, "gms_test": {"draws": 500}}
    grid = {"n": 4000, "heterogeneity": 2.0, "alpha0": 0.05, "alpha1": 0.2}
    found = run(Study("heterogeneous", estimators, grid=grid, reps=100), progress=False)
    effect, true_rates = found.summary()["coverage"]
    assert effect >= 0.93 and true_rates < 0.5 and not found.summary()["failures"].any()
