"""Summaries against exact sampling theory, and their errors against repeated studies."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

from mcjax import DataError
from mcjax.results.coverage_plot import coverage_curves
from mcjax.simulation import Outcome, Study, ledger, quantiles, run
from mcjax.simulation import result as results
from mcjax.simulation.outcome import record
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


def rays(x):
    """All but the values within 1 of the mean, with a redundant piece and an empty one."""
    middle, far = x.mean(), jnp.inf
    ends = [[middle + 1, far], [far, -far], [-far, middle - 1], [middle + 2, middle + 3]]
    return {"mu": Outcome(pieces=jnp.array(ends))}


def islands(x):
    return {"mu": Outcome(pieces=x.mean() + jnp.array([[-2, -1], [1, 2], [1.5, 3]]))}


def test_a_union_is_scored_by_the_set():
    study = Study(normal, [rays, islands], grid={"n": 2, "mean": 0}, reps=REPS)
    found, mean = run(study, progress=False), stats.norm(0, 0.5**0.5)
    summary = found.summary().set_index("estimator")
    assert summary.loc["rays", "coverage"] == pytest.approx(2 * mean.sf(1), abs=0.02)
    assert summary["median_width"].tolist() == pytest.approx([np.inf, 3])
    curve = found.coverage_curves("mu", [0, 1.5, 50]).query("estimator == 'islands'")
    at = curve["value"].to_numpy()
    expected = mean.cdf(at + 2) - mean.cdf(at + 1) + mean.cdf(at - 1) - mean.cdf(at - 3)
    assert curve["coverage"].to_numpy() == pytest.approx(expected, abs=0.025)


@jax.jit
def stored_union(pieces):
    return record("x", {"mu": Outcome(pieces=pieces)}, {"mu": 0.0}, 0.95)


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(-5, 5)), min_size=4, max_size=4))
def test_stored_pieces_are_disjoint_and_hold_the_same_points(pieces):
    fields = {column[2]: float(x) for column, x in stored_union(np.array(pieces, float)).items()}
    for point in np.arange(-5, 5.5, 0.5):
        count = sum(fields[f"lower_{k}"] <= point <= fields[f"upper_{k}"] for k in range(1, 5))
        assert count == any(lower <= point <= upper for lower, upper in pieces)


@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([3, 50, 10**9]))
def test_order_statistics_are_exact(seed, n_blocks, n_values):
    rng = np.random.default_rng(seed)
    lengths = [3 * quantiles._STRIDE, *rng.integers(0, 2000, n_blocks - 1)]
    blocks = [rng.integers(n_values, size=length) + rng.choice([0.0, 40]) for length in lengths]
    for end in (np.inf, -np.inf):
        blocks[0][rng.random(lengths[0]) < 0.4] = end
    whole = np.sort(np.concatenate(blocks))
    ranks = [0, len(whole) - 1, *rng.integers(len(whole), size=20)]
    assert quantiles.Ordered(blocks.copy).at(ranks).tolist() == whole[ranks].tolist()


@pytest.fixture
def little_memory(monkeypatch):
    def limit(block):
        monkeypatch.setattr(ledger, "HELD_BYTES", 20_000)
        for module in (ledger, results):
            monkeypatch.setattr(module, "BLOCK", block)

    return limit


@pytest.mark.parametrize("saved", [False, True])
def test_blocks_from_disk_give_the_same_summaries(result, little_memory, tmp_path, saved):
    expected = [result.summary(), result.coverage_curves("mu"), result.replications()]
    little_memory(900)
    for _ in range(1 + saved):
        found = run(result.study, tmp_path if saved else None, chunk_size=700, progress=False)
    copy = pickle.loads(pickle.dumps(found))
    frames = [found.summary(), found.coverage_curves("mu"), found.replications()]
    for path in tmp_path.glob("chunks/*"):
        path.unlink()
    for frame, other in zip([*frames, copy.replications()], [*expected, expected[2]], strict=True):
        pd.testing.assert_frame_equal(frame, other, rtol=1e-9, atol=1e-12)
    if saved:
        with pytest.raises(DataError, match="keep them in place"):
            found.replications()


def test_memory_does_not_grow_with_the_replications(little_memory, tmp_path):
    little_memory(10_000)
    reps = 600_000  # whose six fields take 29 MB
    study = Study(normal, [average], grid={"n": 2, "mean": 0}, reps=reps)
    tracemalloc.start()
    try:
        summary = run(study, tmp_path, chunk_size=5000, progress=False).summary()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * reps and summary["coverage"].item() == pytest.approx(0.95, abs=0.001)


def test_monte_carlo_errors_match_the_spread_over_studies():
    rng, studies = np.random.default_rng(0), []
    for _ in range(500):
        estimate, error = rng.gamma(4, size=500), rng.gamma(9, 0.2, size=500)
        fields = {"estimate": estimate, "lower": estimate - error, "upper": estimate + error}
        fields |= {"truth": np.full(500, 3.0), "status": np.zeros(500)}
        studies.append(summarise([fields].copy, 0.95))
    for name in ("bias", "sd", "rmse", "coverage", "median_width"):
        values, errors = np.transpose([study[name] for study in studies])
        assert errors.mean() == pytest.approx(values.std(), rel=0.1), name
