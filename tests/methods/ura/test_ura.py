"""Ura's bounds."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from late_support import survey
from support import FORMULA, compilations, draw

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.engine.observations import Rows
from mcjax.methods.ura import model as ura
from mcjax.methods.ura.arms import arms
from mcjax.summaries.cells import Row


def population(share, treated_law, untreated_law):
    """Laws over (y, T) in {0, 1}², for compliers in either state. The others are uniform."""
    y, t = np.divmod(np.arange(4), 2)
    laws = [untreated_law, treated_law]
    arms = [{"y": y, "t": t, "z": z, "w": (1 - share) / 4 + share * laws[z]} for z in (0, 1)]
    return pd.concat([pd.DataFrame(arm) for arm in arms] * 500)


laws = st.lists(st.floats(0.01, 1), min_size=4, max_size=4).map(np.array)


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
@given(st.floats(0.1, 0.9), laws, laws)
def test_population_bounds_hold_the_late_under_any_misreporting(share, treated, untreated):
    treated, untreated = treated + np.array([0, 200, 0, 300]) * treated.max(), untreated
    treated, untreated = treated / treated.sum(), untreated / untreated.sum()
    late, overlap = treated[2:].sum() - untreated[2:].sum(), np.minimum(treated, untreated).sum()
    result = mcjax.ura_bounds(FORMULA, population(share, treated, untreated), weights="w")
    assert result.total_variation == pytest.approx(share * (1 - overlap))
    assert result.bounds.pieces[0] == pytest.approx(sorted([share * late, late / (1 - overlap)]))


def test_one_bin_gives_the_itt_and_the_iv_estimate():
    frame = draw(0)
    means = frame.groupby("z").mean().diff().iloc[1]
    result = mcjax.ura_bounds(FORMULA, frame, bins=1)
    assert result.bounds.pieces[0] == pytest.approx((means.y, means.y / means.t))
    assert mcjax.ura_bounds(FORMULA, frame).bounds.upper <= result.bounds.upper + 1e-12
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["bins"] == 1


def test_the_interval_covers_a_tight_bound_that_the_plug_in_misses():
    def concentrated(seed, n=2000):
        """The upper bound is the LATE, 4, and all cells but two hold no compliers."""
        rng = np.random.default_rng(seed)
        (z, coin), complies = rng.integers(2, size=(2, n)), rng.random(n) < 0.3
        y = np.where(complies, 4 * z - 2, rng.uniform(-1, 1, n))
        return pd.DataFrame({"y": y, "t": np.where(complies, z, coin), "z": z})

    frames = map(concentrated, range(300))
    results = [mcjax.ura_bounds(FORMULA, frame, bins=10, draws=400) for frame in frames]
    assert np.mean([4 in result.bounds for result in results]) < 0.05
    assert np.mean([4 in result.beta for result in results]) >= 0.95
    assert np.median([result.beta.upper for result in results]) < 4.5


def test_with_clear_signs_each_end_misses_in_one_sample_of_forty():
    frames = (draw(seed, 1000, 0, 0) for seed in range(600))
    ends = np.array(
        [mcjax.ura_bounds(FORMULA, f, bins=2, draws=400).beta.pieces[0] for f in frames]
    )
    assert np.mean(ends[:, 0] > 0.7) == pytest.approx(0.025, abs=0.018)
    assert np.mean(ends[:, 1] < 1.0) == pytest.approx(0.025, abs=0.018)


@pytest.mark.parametrize(
    ("feature", "options"), [("weights", {"weights": "w"}), ("clusters", {"cluster": "g"})]
)
def test_coverage_of_the_lower_bound_with_survey_features(feature, options):
    def coverage(count, **options):
        frames = (survey(seed, feature, 2000).eval("y = -y") for seed in range(count))
        results = [mcjax.ura_bounds(FORMULA, frame, draws=400, **options) for frame in frames]
        return np.mean([r.beta.lower <= -1 and r.beta.upper >= -0.3 for r in results])

    assert coverage(200, **options) >= 0.93
    assert coverage(200) < 0.9


def test_units_labels_weights_and_clusters():
    frame = draw(1).assign(row=range(1000), w=lambda f: 1 + f.row % 3)
    with compilations() as seen:
        base = mcjax.ura_bounds(FORMULA, frame)
    assert seen == []
    for same in (
        mcjax.ura_bounds(FORMULA, frame, cluster="row").beta,
        mcjax.ura_bounds(FORMULA, frame.assign(y=1e6 + 9 * frame.y)).beta.scaled(1 / 9),
    ):
        assert same.pieces[0] == pytest.approx(base.beta.pieces[0])
    flipped = mcjax.ura_bounds(FORMULA, frame.assign(z=1 - frame.z))
    assert flipped.bounds.pieces[0] == pytest.approx(base.bounds.pieces[0])
    assert flipped.beta.pieces[0] == pytest.approx(base.beta.pieces[0], rel=0.02)
    weighted = mcjax.ura_bounds(FORMULA, frame, weights="w")
    repeated = mcjax.ura_bounds(FORMULA, frame.loc[frame.index.repeat(frame.w)])
    assert weighted.bounds.pieces[0] == pytest.approx(repeated.bounds.pieces[0])
    assert 1 in mcjax.ura_bounds(FORMULA, frame, by="w").pooled.beta


def test_the_pure_function_compiles_to_the_same_numbers(x64):
    rows = Rows(Row(*draw(2).to_numpy().T))
    assert np.array(jax.jit(ura.bounds)(rows)) == pytest.approx(np.array(ura.bounds(rows)))


def test_an_irrelevant_instrument_gives_the_whole_line():
    with pytest.warns(McjaxWarning, match="too weak to tell its direction"):
        result = mcjax.ura_bounds(FORMULA, draw(0, take_up=(0.5, 0.5)))
    assert result.beta.pieces == ((-np.inf, np.inf),)


def test_bad_input_names_its_cause():
    frame = draw(0).assign(x=lambda f: f.z + np.arange(1000) / 2000, g=np.arange(1000) % 9)
    with pytest.raises(DataError, match="all but determine 'z'"):
        mcjax.ura_bounds("y ~ x + [t ~ z]", frame)
    with pytest.raises(DataError, match="bins=0"):
        mcjax.ura_bounds(FORMULA, frame, bins=0)
    with pytest.raises(DataError, match="`effect`"):
        mcjax.ura_bounds("y ~ 1 | g | t ~ z", frame)


def confounded(seed, n=1500, take_up=(0.2, 0.8)):
    """The control moves z and y. The effect is 1, and y shows T*, so the upper bound is tight."""
    rng = np.random.default_rng(seed)
    x = rng.integers(3, size=n)
    z = rng.binomial(len(take_up) - 1, 1 / (1 + np.exp(0.6 - 0.6 * x)))
    true = rng.random(n) < np.array(take_up)[z]
    y = true + 0.3 * x + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"y": y, "t": true * 1, "z": z, "x": x, "w": rng.uniform(1, 3, n)})


def test_with_a_discrete_control_the_bounds_average_its_groups_laws():
    frame = confounded(0).assign(y=lambda f: f.y > 0.8, t=lambda f: f.t * (f.index % 5 > 0))
    shares = frame.groupby("x").w.sum() / frame.w.sum()
    laws = frame.pivot_table("w", ["x", "z"], ["y", "t"], "sum", fill_value=0)
    laws = laws.div(laws.sum(axis=1), axis=0)
    gaps = shares @ (laws.xs(1, level="z") - laws.xs(0, level="z"))
    found = mcjax.ura_bounds("y ~ C(x) + [t ~ z]", frame.eval("y = y * 1"), weights="w")
    assert [found.itt, found.total_variation] == pytest.approx(
        [gaps[True].sum(), gaps.abs().sum() / 2]
    )


@pytest.mark.parametrize("n_z", [2, 3])
def test_the_errors_are_the_derivatives_of_the_estimates_in_the_weights(n_z, monkeypatch):
    frame, seen = confounded(1, 400, (0.2, 0.8, 0.4)[:n_z]), []
    monkeypatch.setattr(ura, "_contrast_bounds", lambda _, *found, **__: seen.append(found[:2]))
    frame["y"] = frame.y.round()  # so that a change of weight moves no bin
    row, weights = Row(*frame[["y", "t", "z"]].to_numpy().T), frame.w.to_numpy()
    row = row._replace(z=row.z.astype(int))
    for step in (0, 1e-6):
        moved = weights * (1 + step * (frame.index < 7))
        ura.overall_bounds(arms(Rows(row, moved), 2, n_z, frame[["x"]].to_numpy(float)), None, 0.95)
    (gaps, influence), (moved_gaps, _) = seen
    expected = Rows(row, weights).weighted(influence)[:7].sum(axis=0)
    np.testing.assert_allclose((moved_gaps - gaps) / 1e-6, expected, atol=1e-6)


@pytest.mark.parametrize("take_up", [(0.2, 0.8), (0.2, 0.5, 0.8)])
def test_with_controls_the_interval_covers_a_tight_bound(take_up):
    frames = [confounded(seed, 1000, take_up) for seed in range(120)]
    results = [mcjax.ura_bounds("y ~ C(x) + [t ~ z]", f, bins=2, draws=400) for f in frames]
    assert np.mean([1 in result.beta for result in results]) >= 0.94
    assert np.median([result.bounds.upper for result in results]) == pytest.approx(1, abs=0.01)
    assert mcjax.ura_bounds(FORMULA, frames[0], bins=2).bounds.upper > 1.1


def test_a_logit_that_fits_badly_does_no_harm_where_the_means_are_linear():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=20_000)
    z = rng.random(20_000) < np.where(x > 0.5, 0.7, 0.2)
    frame = pd.DataFrame({"y": z + 5 * x + rng.normal(size=20_000), "t": z, "z": z, "x": x})
    assert mcjax.ura_bounds("y ~ x + [t ~ z]", frame).itt == pytest.approx(1, abs=0.05)


def test_more_values_give_2sls_and_each_neighbouring_pair():
    frame = draw(0, 4000, take_up=(0.5, 0.9, 0.1))
    found = mcjax.ura_bounds(FORMULA, frame, bins=1)
    assert found.bounds.upper == pytest.approx(mcjax.naive(FORMULA, frame).params["iv"])
    assert list(found.pairs) == [(2, 0), (0, 1)] and "LATE from 2 to 0" in found.summary()
    for pair, (bounds, beta) in found.pairs.items():
        alone = mcjax.ura_bounds(FORMULA, frame[frame.z.isin(pair)], bins=1)
        assert bounds.pieces[0] == pytest.approx(alone.bounds.pieces[0])
        assert beta.pieces[0] == pytest.approx(alone.beta.pieces[0], rel=0.03)
    json.dumps(found.to_dict(), allow_nan=False)


def test_rows_without_overlap_are_counted_and_left_out():
    frame = confounded(0).assign(
        z=lambda f: f.z | (f.index < 100), x=lambda f: f.x.mask(f.index < 100, 3)
    )
    with pytest.warns(McjaxWarning, match="In 100 of the 1,500 rows"):
        found = mcjax.ura_bounds("y ~ C(x) + [t ~ z]", frame, bins=1)
    rest = mcjax.ura_bounds("y ~ C(x) + [t ~ z]", frame[100:], bins=1)
    assert found.bounds.pieces[0] == pytest.approx(rest.bounds.pieces[0])
