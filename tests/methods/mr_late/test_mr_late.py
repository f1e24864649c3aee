"""MR-LATE."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from late_support import survey
from linearmodels.iv import IV2SLS
from support import FORMULA, compilations, draw

import mcjax
from mcjax import DataError, McjaxWarning
from mcjax.engine.observations import Rows
from mcjax.methods.mr_late import model as mr_late
from mcjax.summaries.cells import Row

CONTROLLED = "y ~ x + [t ~ z]"


def partly_unknown(frame):
    """More of the treated than of the others do not say."""
    hidden = np.random.default_rng(len(frame) + frame.t.sum()).random(len(frame))
    return frame.assign(t=frame.t.where(hidden > 0.15 + 0.3 * frame.t))


def population(treated_reports, untreated_reports):
    """Compliers have means 1 and 3. Reports are the chances of "treated", "control", unknown."""
    kinds = [(0.2, (1, 1), (9, 5)), (0.5, (0, 1), (1, 3)), (0.3, (0, 0), (-2, 9))]
    rows = []
    for (share, take_up, means), z, k in product(kinds, (0, 1), range(3)):
        chance = (untreated_reports, treated_reports)[take_up[z]][k]
        rows.append((means[take_up[z]], ("yes", "no", "unsure")[k], z, share * chance))
    return pd.concat([pd.DataFrame(rows, columns=["y", "t", "z", "w"])] * 300)


@given(st.floats(0.4, 0.8), st.floats(0.4, 0.8), st.sampled_from([0, 0.1]))
def test_population_values(treated, control, wrong):
    frame = population((treated, 0, 1 - treated), (wrong, control, 1 - control - wrong))
    result = mcjax.mr_late(FORMULA, frame, unknown="unsure", weights="w")
    inflation = treated / (treated - wrong)
    assert result.params.tolist() == pytest.approx([2 * inflation, 1 + 2 * inflation, 1])


def test_each_mean_is_a_2sls_coefficient():
    frame = partly_unknown(survey(0, "weights", 2000))
    with compilations() as seen:
        result = mcjax.mr_late(FORMULA, frame, weights="w", cluster="g")
    assert seen == [] and result.nobs == len(frame)
    for term, code in [("treated_mean", 1), ("control_mean", 0)]:
        rows = frame.assign(d=1.0 * (frame.t == code), yd=lambda f: f.y * f.d)
        model = IV2SLS.from_formula("yd ~ 1 + [d ~ z]", rows, weights=rows.w)
        oracle = model.fit(cov_type="clustered", clusters=rows.g)
        assert result.params[term] == pytest.approx(oracle.params.d)
        assert result.std_errors[term] == pytest.approx(oracle.std_errors.d)


def test_with_nothing_unknown_it_is_iv():
    frame = survey(0, "controls", 2000)
    result = mcjax.mr_late(CONTROLLED, frame)
    oracle = IV2SLS.from_formula("y ~ 1 + x + [t ~ z]", frame).fit()
    assert result.params.beta == pytest.approx(oracle.params.t)
    assert result.std_errors.beta == pytest.approx(oracle.std_errors.t)
    assert "IV estimate" in result.notes[0]


def test_with_controls_the_influence_function_is_the_gradient_in_the_weights(x64):
    frame = partly_unknown(survey(1, "controls", 300)).fillna(-1)
    row, controls = Row(*frame[["y", "t", "z"]].to_numpy().T), frame[["x", "v"]].to_numpy()
    weights = np.random.default_rng(0).dirichlet(np.full(300, 5))
    gradient = jax.jit(jax.jacrev(lambda w: mr_late.estimate(Rows(row, w), controls)[0].params))
    fit, _ = mr_late.estimate(Rows(row, weights), controls)
    assert np.transpose(gradient(weights)) == pytest.approx(fit.influence)


def test_units_labels_weights_and_controls_that_shift_y():
    frame = partly_unknown(survey(2, "controls", 2000)).assign(w=lambda f: 1 + f.g % 3)
    base = mcjax.mr_late(CONTROLLED, frame, weights="w")
    changed = frame.assign(y=1e6 - 3 * frame.y + 5 * frame.x, z=1 - frame.z)
    moved = mcjax.mr_late(CONTROLLED, changed, weights="w")
    assert moved.params.beta == pytest.approx(-3 * base.params.beta)
    assert moved.std_errors.beta == pytest.approx(3 * base.std_errors.beta)
    repeated = mcjax.mr_late(CONTROLLED, frame.loc[frame.index.repeat(frame.w)])
    assert repeated.params.values == pytest.approx(base.params.values)
    alone = mcjax.mr_late(CONTROLLED, frame.assign(row=frame.index), weights="w", cluster="row")
    assert alone.cov.values == pytest.approx(base.cov.values)
    grouped = mcjax.mr_late(CONTROLLED, frame, by="v", cluster="g")
    assert grouped.pooled.std_errors.beta < grouped.cells[0].std_errors.beta


@pytest.mark.parametrize(
    ("feature", "options"),
    [
        ("weights", {"weights": "w"}),
        ("clusters", {"cluster": "g"}),
        ("controls", {"formula": CONTROLLED}),
    ],
)
def test_coverage(feature, options):
    frames = (partly_unknown(survey(seed, feature, 3000, rate=0)) for seed in range(300))
    results = [mcjax.mr_late(data=frame, **{"formula": FORMULA, **options}) for frame in frames]
    covered = [abs(r.params.beta - 1) <= 1.96 * r.std_errors.beta for r in results]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.035)


def test_bad_and_doubtful_first_stages():
    with pytest.raises(DataError, match="does not move the share reported control"):
        frame = population((0.6, 0.3, 0.1), (0, 0.3, 0.7))
        mcjax.mr_late(FORMULA, frame, unknown="unsure", weights="w")
    with pytest.warns(McjaxWarning, match="same direction"):
        frame = population((0.5, 0.5, 0), (0.1, 0.1, 0.8))
        mcjax.mr_late(FORMULA, frame, unknown="unsure", weights="w")
    with pytest.warns(McjaxWarning, match="is weak"):
        mcjax.mr_late(FORMULA, draw(0, take_up=(0.5, 0.52)))
    with pytest.raises(DataError, match="binary instrument"):
        mcjax.mr_late(FORMULA, draw(0, take_up=(0.1, 0.5, 0.9)))
