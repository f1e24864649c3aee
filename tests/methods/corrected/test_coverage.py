"""Simulated coverage, bias and width. benchmarks/corrected_coverage.py does more, on real data."""

import numpy as np
import pytest

import mcjax
import mcjax.pure
from benchmarks.corrected_coverage import SETTINGS, simulate
from tests.validated import (
    IV,
    OLS,
    RATES,
    SECOND_RATES,
    SOURCES,
    on_y,
    reported,
    two_stage,
    validated,
)

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def simulated(source, reps, instrument=True, **design):
    fits = []
    for seed in range(reps):
        data = validated(seed, 800, **design)
        known = {option: data.get(str(name), name) for option, name in SOURCES[source].items()}
        if source == "counts":
            wrong = np.random.default_rng([1, seed]).binomial(100, RATES)
            known["counts"] = [[100 - wrong[0], wrong[0]], [wrong[1], 100 - wrong[1]]]
        z = data.z if instrument else None
        fits.append(mcjax.pure.corrected(data.y, data.t, z, controls=data.x, **known))
    return stacked(fits)


def stacked(fits):
    return type(fits[0])(*map(np.array, zip(*fits, strict=True)))


def coverage(fits):
    return ((fits.pieces[..., 0] <= 2) & (fits.pieces[..., 1] >= 2)).any(axis=1).mean()


@pytest.mark.parametrize("instrument", [True, False])
@pytest.mark.parametrize("source", SOURCES)
def test_the_set_covers_and_the_errors_match_the_spread(source, instrument):
    design = {"rates": on_y} if source in ("truth", "sampling") else {}
    fits = simulated(source, 80, instrument, endogeneity=0.8 * instrument, **design)
    assert coverage(fits) >= 0.9
    assert abs(np.median(fits.estimate) - 2) < 0.4 * fits.estimate.std()
    assert 0.8 < np.median(fits.std_error) / fits.estimate.std() < 1.45


@pytest.mark.parametrize(
    "name", ["a tenth checked", "unequal chances", "weights", "clusters", "100 checked"]
)
def test_it_covers_on_real_assets_and_is_nearly_as_short_as_with_the_truth(name):
    columns = {"nettfa": "y", "p401k": "t", "e401k": "z"}
    pension = mcjax.datasets.load("401k")[list(columns)].rename(columns=columns)
    found = simulate(name, SETTINGS[name]._replace(reps=40), pension, seed=0)
    assert found["reps"] == 40 and found["coverage"] >= 0.9
    if name != "clusters":  # whose shocks no number of rows averages out
        assert found["width"] < 0.6 * found["alone"]
    if name in ("a tenth checked", "clusters"):
        assert found["width"] < 1.1 * found["known"]


def shared_labels(rng):
    """A cluster's rows have one treatment, one label and one check."""
    z, cluster = rng.integers(2, size=300), np.arange(300).repeat(8)
    true = (rng.random(300) < 0.1 + 0.8 * z).astype(int)
    t, truth = reported(true, (0.03, 0.05), rng), np.where(rng.random(300) < 0.1, true, np.nan)
    y = 2 * true[cluster] + 0.5 * rng.normal(size=2400)
    return {"y": y, "t": t[cluster], "z": z[cluster], "truth": truth[cluster], "cluster": cluster}


def small_arm(rng):
    """Nearly all the errors are in an arm that gets about four checks."""
    z = (rng.random(2500) < 0.04).astype(int)
    true = (rng.random(2500) < 0.2 + 0.6 * z).astype(int)
    t, truth = reported(true, (0.01, 0.3 * z), rng), np.where(rng.random(2500) < 0.04, true, np.nan)
    return {"y": 2 * true + 0.5 * rng.normal(size=2500), "t": t, "z": z, "truth": truth}


def rare_treatment(rng, gain_if_missed=0.0):
    """Flagged rows are checked most, so the checks often find no case that was missed."""
    true = (rng.random(4000) < 0.04).astype(int)
    t = reported(true, (0.005, 0.4), rng)
    gain = np.where(t, (2 - 0.4 * gain_if_missed) / 0.6, gain_if_missed)
    chances = np.where(t, 0.6, 0.04)
    truth = np.where(rng.random(4000) < chances, true, np.nan)
    y = gain * true + 0.5 * rng.normal(size=4000)
    return {"y": y, "t": t, "truth": truth, "sampling": chances}


@pytest.mark.parametrize("draw", [shared_labels, small_arm, rare_treatment])
def test_the_set_covers_where_the_checks_often_miss_the_errors_that_matter(draw):
    fits = [mcjax.pure.corrected(**draw(np.random.default_rng(seed))) for seed in range(60)]
    assert coverage(stacked(fits)) >= 0.93


def test_missed_cases_of_a_rare_treatment_widen_the_set_towards_zero_alone():
    found = mcjax.pure.corrected(**rare_treatment(np.random.default_rng(0), gain_if_missed=2))
    assert 0 < found.lower < 2 < found.upper < 3
    assert found.upper - found.estimate < found.estimate - found.lower < 1.96 * found.std_error


def test_rates_are_covered_where_two_reports_seldom_differ():
    covered = []
    for seed in range(60):
        data, rng = (
            validated(seed, 800, rates=lambda _: (0.03, 0.03)),
            np.random.default_rng(seed + 60),
        )
        second = reported(data.true[:150], (0.03, 0.03), rng).reindex(data.index)
        found = mcjax.pure.corrected(data.y, data.t, data.z, second_report=second)
        covered.append(abs(found.alpha0 - 0.03) < 1.96 * np.sqrt(found.covariance[1, 1]))
    assert np.mean(covered) >= 0.93


def test_the_set_covers_with_a_weak_instrument():
    fits = simulated("truth", 60, rates=on_y, push=0.1, endogeneity=2)
    assert coverage(fits) >= 0.9
    assert np.isinf(fits.upper).mean() > 0.5


@pytest.mark.parametrize("source", SOURCES)
def test_a_large_sample_gives_the_true_effect_and_rates(source):
    found = mcjax.corrected(IV, validated(0, 40_000, endogeneity=1), **SOURCES[source])
    assert (abs(found.params - [2, *RATES]) < 3 * found.std_errors).all()
    assert (found.std_errors < [0.06, 0.008, 0.015]).all()
    if source == "second_report":
        assert found.second_rates.estimate.tolist() == pytest.approx(SECOND_RATES, abs=0.01)


def test_unchecked_rows_are_used():
    data = validated(0, 5000, rates=on_y, share=0.1, endogeneity=4)
    alone = data.dropna(subset="checked")
    known, few = (two_stage(d, "true", d.z, d.x)[1] for d in (data, alone))
    width = mcjax.corrected(IV, data, truth="checked").beta.width / (2 * 1.96)
    assert width < min(1.1 * known, 0.4 * few)


@pytest.mark.parametrize("source", SOURCES)
def test_effects_of_pairs_do_not_attenuate_ols(source):
    found = mcjax.corrected("y ~ x + [t] | pair", validated(0, 30_000), **SOURCES[source])
    assert abs(found.params["beta"] - 2) < 3 * found.std_errors["beta"] < 0.25


def test_pairs_may_be_checked_together_and_err_together():
    data, rng = validated(0, 40_000, endogeneity=0), np.random.default_rng(1)
    shared = rng.random((3, len(data)))[:, data.pair]
    true = data.true.where(shared[0] < 0.3, data.true.groupby(data.pair).transform("first"))
    data = data.assign(
        y=2 * true + 5 * rng.normal(size=len(data)),
        t=true ^ (shared[1] < 0.2),
        checked=true.where(shared[2] < 0.3),
    )
    found = mcjax.corrected("y ~ [t] | pair", data, truth="checked", cluster="pair")
    assert abs(found.params["beta"] - 2) < 3 * found.std_errors["beta"] < 1


def test_two_reports_without_a_signal_give_a_set_from_bounds():
    data = validated(0).assign(y=np.random.default_rng(1).normal(size=1200))
    with pytest.warns(mcjax.McjaxWarning, match="weakly identified"):
        found = mcjax.corrected("y ~ [t]", data, second_report="second")
    assert 0 in found.beta and found.beta.width < 0.6


@pytest.mark.parametrize("formula", [IV, OLS])
def test_a_pilot_foretells_the_width_with_more_checks(formula):
    pilot, full = (
        mcjax.corrected(formula, validated(0, 6000, rates=on_y, share=share), truth="checked")
        for share in (0.05, 0.4)
    )
    every = mcjax.corrected(formula, validated(0, 6000, rates=on_y), truth="true")
    expected = pilot.plan([pilot.n_checked, full.n_checked, 6000]).width.tolist()
    assert expected[0] == pytest.approx(pilot.beta.width, rel=0.03)
    assert expected[1:] == pytest.approx([full.beta.width, every.beta.width], rel=0.25)
    table = pilot.plan()
    assert table.width.is_monotonic_decreasing and table.relative_width[6000] == 1


def test_a_plan_needs_checked_rows_and_a_possible_number():
    data = validated(0)
    with pytest.raises(mcjax.DataError, match="pilot"):
        mcjax.corrected(IV, data, **SOURCES["counts"]).plan()
    with pytest.raises(mcjax.DataError, match="checked"):
        mcjax.corrected(IV, data, truth="checked").plan(5000)


def test_the_plan_is_drawn():
    from matplotlib.figure import Figure

    pilot = mcjax.corrected(IV, validated(0), truth="checked")
    line = mcjax.plots.checking_plan(pilot, Figure().subplots()).lines[0]
    assert line.get_ydata() == pytest.approx(pilot.plan(line.get_xdata()).width.to_numpy())
