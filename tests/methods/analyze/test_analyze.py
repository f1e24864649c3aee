import json

import numpy as np
import pytest
from support import FORMULA, draw

import mcjax


def test_every_method_has_the_requested_level():
    data = draw(0, n=3000, beta=2, take_up=(0.3, 0.7))
    data["v"] = np.random.default_rng(1).random(3000) < 0.3 + 0.4 * data.t
    found = mcjax.analyze(FORMULA, data, auxiliary="v", level=0.9)
    assert {
        r.level for k, r in found.results.items() if k not in ("bounds", "no_misclassification")
    } == {0.9}
    assert (
        found["conditional"].beta
        == mcjax.robust_ci(FORMULA, data, method="conditional", level=0.9).beta
    )
    estimate = mcjax.higher_moments(FORMULA, data)
    line = next(line for line in found.lines() if line.term == "Higher-moment GMM")
    assert line.interval.upper == pytest.approx(
        estimate.params["beta"] + 1.644854 * estimate.std_errors["beta"]
    )


def test_a_rejected_model_falls_back_on_the_inequalities_and_says_so():
    data = draw(0, alpha0=0, alpha1=0).eval("y = y * (0.6 + z)")
    found = mcjax.analyze(FORMULA, data)
    assert found["conditional"].beta.is_empty and not found["inequalities"].beta.is_empty
    assert found.finding.startswith("The data reject")


def test_a_binary_outcome_skips_what_it_must_with_the_reason():
    with pytest.warns(mcjax.McjaxWarning, match="binary") as caught:
        found = mcjax.analyze(FORMULA, draw(0).eval("y = y > 0.5"))
    assert len(caught) == 1 and found["bonferroni"].moments == "inequalities"
    with pytest.raises(KeyError, match="is binary"):
        found["higher_moments"]


@pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")
def test_three_instrument_values_by_cells():
    data = draw(0, n=6000, beta=2, rho=0, take_up=(0.15, 0.5, 0.85)).assign(g=np.arange(6000) % 2)
    found = mcjax.analyze(FORMULA, data, by="g")
    assert set(found.skipped) == {"late", "ura_bounds"}
    assert 2 in found["conditional"].beta and 2 in found["bonferroni"].beta
    assert found["varying_rates"].params["beta"] == pytest.approx(2, abs=0.3)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["sample"]["nobs"] == 6000
    assert "by g" not in found.summary() and "pooled over g" in found.summary()
