"""Summaries against exact sampling theory, and their errors against repeated studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from mcjax import DataError
from mcjax.results.coverage_plot import coverage_curves
from mcjax.simulation import Outcome, Study, run
from mcjax.simulation.statistics import summarise

REPS = 4000


def normal(key, n, mean):
    return mean + jax.random.normal(key, (n,)), {"mu": mean}


def average(x):
    return {"mu": Outcome(x.mean(), len(x) ** -0.5)}


def fragile(x, truth):
    """Fails in a quarter of the samples, and gives an empty set in another."""
    share = jax.scipy.stats.norm.cdf(x[0] - truth["mu"])
    reach = jnp.where(share < 0.25, jnp.nan, jnp.where(share < 0.5, -jnp.inf, 1.0))
    return {"mu": Outcome(lower=truth["mu"] - reach, upper=truth["mu"] + reach)}


def z_test(x, truth):
    distance = jnp.abs(x.mean() - truth["mu"]) * len(x) ** 0.5
    return {"joint": Outcome(pvalue=2 * jax.scipy.stats.norm.sf(distance))}


@pytest.fixture(scope="module")
def result():
    grid = {"n": 25, "mean": [0, 3]}
    return run(Study(normal, [average, fragile, z_test], grid=grid, reps=REPS), progress=False)


def test_the_sample_mean_has_its_known_law(result):
    for _, row in result.summary().query("estimator == 'average'").iterrows():
        assert row["truth"] == row["design_mean"]
        for name, expected in {"bias": 0, "sd": 0.2, "rmse": 0.2, "coverage": 0.95}.items():
            assert abs(row[name] - expected) < 3.5 * row[f"{name}_se"] < 0.015
        assert row["median_width"] == pytest.approx(2 * 1.959964 * 0.2)


def test_a_pvalue_decides_coverage(result):
    coverage = result.summary().pivot(columns="estimator", values="coverage")
    assert coverage["z_test"].tolist() == coverage["average"].tolist()


def test_failures_are_counted_under_both_conventions(result):
    row = result.summary().query("estimator == 'fragile'").iloc[0]
    rows = result.replications().query("estimator == 'fragile' and design_mean == 0")
    assert len(rows) == REPS and row["failures"] == rows["lower"].isna().sum()
    shares = row[["failure_rate", "empty_rate", "coverage_all", "coverage"]].tolist()
    assert shares == pytest.approx([0.25, 0.25, 0.5, 2 / 3], abs=0.03)
    assert row["median_width"] == 2


def test_iv_fails_where_the_first_stage_is_exactly_zero():
    study = Study("dgj", ["iv"], grid={"n": 30, "take_up0": 0.5, "take_up1": 0.5}, reps=100)
    rows = run(study, progress=False).replications().set_index("term")
    is_zero = rows.loc["first_stage", "estimate"].abs().to_numpy() < 1e-12
    assert is_zero.any() and (is_zero == (rows.loc["beta", "status"] > 0)).all()


def test_the_coverage_curve_is_one_minus_power(result):
    curve = result.coverage_curves("mu").query("estimator == 'average' and design_mean == 3")
    shift = (curve["value"] - 3) / 0.2
    expected = stats.norm.cdf(shift + 1.96) - stats.norm.cdf(shift - 1.96)
    assert curve["coverage"].to_numpy() == pytest.approx(expected, abs=0.03)
    assert (curve["value"] == 3).any() and curve["coverage"].min() < 0.05
    with pytest.raises(DataError, match="interval for 'beta'"):
        result.coverage_curves()


def test_the_plot_draws_each_curve(result):
    frame = result.coverage_curves("mu", values=[0, 1, 3])
    ax = coverage_curves(frame, Figure().subplots())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert len(lines) == 5 and list(lines["nominal 95%"]) == [95, 95]
    assert lines["average: design_mean = 3"] == pytest.approx([0, 0, 95], abs=1.5)
    with pytest.raises(DataError, match="coverage_curves"):
        coverage_curves(result.summary())


def test_monte_carlo_errors_match_the_spread_over_studies():
    rng, studies = np.random.default_rng(0), []
    for _ in range(500):
        estimate, error = rng.gamma(4, size=500), rng.gamma(9, 0.2, size=500)
        fields = {"estimate": estimate, "lower": estimate - error, "upper": estimate + error}
        fields |= {"truth": np.full(500, 3.0), "status": np.zeros(500)}
        studies.append(summarise(fields, 0.95))
    for name in ("bias", "sd", "rmse", "coverage", "median_width"):
        values, errors = np.transpose([study[name] for study in studies])
        assert errors.mean() == pytest.approx(values.std(), rel=0.1), name
