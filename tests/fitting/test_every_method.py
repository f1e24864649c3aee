"""Each method takes a design rightly, or refuses it and names one that can."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import FORMULA

import mcjax
from mcjax import DataError, McjaxWarning

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def survey(n=6000):
    rng, rows = np.random.default_rng(0), np.arange(n)
    z, z3, v = rng.integers([2, 3, 2], size=(n, 3)).T
    true = rng.random(n) < 0.05 + 0.2 * z + 0.22 * z3 + 0.25 * v
    frame = pd.DataFrame({"y": 3 * true + rng.normal(size=n), "z": z, "z3": z3, "v": v})
    frame = frame.assign(t=1.0 * (true ^ (rng.random(n) < 0.1)), x=rng.normal(size=n))
    return frame.assign(a=rows % 60, b=rows // 100, stratum=rows % 20).eval("pair = 100 * a + b")


DATA = survey()
ESTIMATES = {
    "late": (partial(mcjax.late, auxiliary="v"), "z"),
    "mr_late": (mcjax.mr_late, "z"),
    "varying_rates": (mcjax.varying_rates, "z3"),
}
SETS = {
    "late_ci": (partial(mcjax.late_ci, auxiliary="v"), "z"),
    "ura_bounds": (mcjax.ura_bounds, "z"),
    "varying_rates_ci": (mcjax.varying_rates_ci, "z3"),
}
ON_CELLS = {
    **ESTIMATES,
    **SETS,
    **{name: (getattr(mcjax, name), "z") for name in ("higher_moments", "rate_difference")},
    **{name: (getattr(mcjax, name), "z3") for name in ("exogenous", "lewbel", "chen_hu_lewbel")},
    "local_gmm": (partial(mcjax.local_gmm, x="x"), "z"),
}


@pytest.mark.parametrize("name", ON_CELLS)
@pytest.mark.parametrize("formula", ["y ~ 1 | a | t ~ {}", "y ~ [t ~ {} + x]", "y ~ [t ~ pair]"])
def test_absorbed_effects_and_other_instruments_point_to_effect(name, formula):
    method, instrument = ON_CELLS[name]
    with pytest.raises(DataError, match=r"(cannot absorb|needs one instrument).*`effect`"):
        method(formula.format(instrument), DATA)


@pytest.mark.parametrize("name", SETS)
def test_a_set_refuses_two_way_clusters(name):
    method, instrument = SETS[name]
    with pytest.raises(DataError, match=r"two-way clusters.*`effect`"):
        method(f"y ~ [t ~ {instrument}]", DATA, cluster=["a", "b"])


@pytest.mark.parametrize(
    "method",
    [
        *(mcjax.bounds, mcjax.breakdown, mcjax.robust_ci, mcjax.gms_test, mcjax.gmm),
        *(mcjax.rates_by_threshold, mcjax.pure.bounds, mcjax.pure.robust_ci, mcjax.pure.gms_test),
    ],
)
def test_a_method_without_strata_points_to_effect(method):
    with pytest.raises(DataError, match=r"cannot take strata.*`effect`"):
        method(FORMULA, DATA, strata="stratum")


@pytest.mark.parametrize("name", ESTIMATES)
def test_an_estimate_has_the_variance_of_its_design(name):
    method, instrument = ESTIMATES[name]
    fit = partial(method, f"y ~ x + [t ~ {instrument}]", DATA)
    a, b, pair, both = (fit(cluster=c).cov.beta.beta for c in ("a", "b", "pair", ["a", "b"]))
    assert both == pytest.approx(a + b - pair)
    totals = fit().influence().beta.groupby([DATA.stratum, DATA.a]).sum()
    expected = 3 * totals.groupby("stratum").var().sum()  # three clusters a stratum
    assert fit(cluster="a", strata="stratum").cov.beta.beta == pytest.approx(expected)


@pytest.mark.parametrize("name", SETS)
def test_strata_remove_the_variance_between_them_from_a_set(name):
    method, instrument = SETS[name]
    centred = DATA[instrument] - DATA[instrument].mean()
    shifted = DATA.assign(y=DATA.y + centred * (DATA.stratum - 9.5) / 10)
    fit = partial(method, f"y ~ [t ~ {instrument}]", shifted, cluster="a")
    assert 0 < fit(strata="stratum").beta.width < 0.9 * fit().beta.width


def test_errors_that_are_zero_by_construction_are_not_estimable():
    assert mcjax.mr_late(FORMULA, DATA, cluster="z").status == "not_estimable"
    assert mcjax.varying_rates("y ~ [t ~ z3]", DATA, cluster="z3").status == "not_estimable"
    with pytest.raises(DataError, match="zero by construction"):
        mcjax.ura_bounds(FORMULA, DATA, cluster="z")


@pytest.mark.parametrize("name", ["mr_late", "ura_bounds", "varying_rates", "late"])
def test_small_groups_warn_by_their_leverage(name):
    method, instrument = ON_CELLS[name]
    small = DATA.head(400).assign(group=np.arange(400) // 8)
    with pytest.warns(McjaxWarning, match=r"mean leverage of 0\.12.*`effect`"):
        method(f"y ~ C(group) + [t ~ {instrument}]", small)


@pytest.mark.parametrize("name", ["varying_rates", "varying_rates_ci"])
def test_a_floor_under_the_outcome_rules_out_a_constant_effect(name):
    with pytest.warns(McjaxWarning, match="at its minimum"):
        found = ON_CELLS[name][0]("y ~ [t ~ z3]", DATA.assign(y=DATA.y.clip(0)))
    assert "same for everyone" in found.assumptions
