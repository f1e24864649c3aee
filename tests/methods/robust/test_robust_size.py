"""Simulated size and coverage. A bound is the nominal rate plus three Monte Carlo errors."""

import numpy as np
import pytest
from support import FORMULA, draw

import mcjax

pytestmark = pytest.mark.filterwarnings("ignore::mcjax.McjaxWarning")


def slack(rate, reps):
    return 3 * np.sqrt(rate * (1 - rate) / reps)


def rejections(make, reps, formula=FORMULA, **options):
    return np.mean(
        [mcjax.gms_test(formula, make(seed), **options).pvalue < 0.1 for seed in range(reps)]
    )


@pytest.mark.parametrize("moments", ["higher", "exogenous", "inequalities"])
def test_size_and_power(moments):
    def make(alpha0, alpha1):
        rho = 0 if moments == "exogenous" else 0.5
        return lambda seed: draw(seed, n=2000, alpha0=alpha0, alpha1=alpha1, beta=1.5, rho=rho)

    truth = {"alpha0": 0.1, "alpha1": 0.2, "moments": moments}
    assert rejections(make(0.1, 0.2), 500, **truth) <= 0.1 + slack(0.1, 500)
    assert rejections(make(0, 0.1), 30, **truth) > 0.9
    if moments != "inequalities":  # without misreporting only the equalities bind: size is exact
        assert rejections(make(0, 0), 500, moments=moments) == pytest.approx(
            0.1, abs=slack(0.1, 500)
        )


def test_size_is_exact_with_three_instrument_values():
    def make(seed):
        return draw(seed, n=3000, alpha0=0, alpha1=0, take_up=(0.2, 0.8, 0.5))

    assert rejections(make, 500) == pytest.approx(0.1, abs=slack(0.1, 500))


def survey(seed, alpha0=0.0, alpha1=0.0, take_up=(0.15, 0.85)):
    """Clustered errors and instrument, a control tied to z and T, and sampling on the outcome."""
    rng = np.random.default_rng([1, seed])
    data = draw(seed, n=4000, alpha0=alpha0, alpha1=alpha1, take_up=take_up).sort_values("z")
    data["g"] = np.arange(4000) // 16
    data["y"] += 0.5 * rng.normal(size=250)[data.g]
    data["w"] = np.where((data.y > 1) & (data.z == 1), 2.0, 1.0)
    data["x"] = rng.normal(size=4000) + data.z
    data["y"] += 2 * data.x
    return data[rng.random(4000) < 1 / data.w]


DESIGN = {"weights": "w", "cluster": "g"}


def test_size_is_exact_in_a_survey_only_with_its_design():
    formula = "y ~ x + [t ~ z]"
    assert rejections(survey, 400, formula, **DESIGN) == pytest.approx(0.1, abs=slack(0.1, 400))
    assert rejections(survey, 40, formula, cluster="g") > 0.3


@pytest.mark.parametrize("method", ["bonferroni", "conditional"])
def test_coverage_in_a_survey(method):
    def interval(data):
        return mcjax.robust_ci("y ~ x + [t ~ z]", data, method=method, grid=50, **DESIGN).beta

    covered = [1 in interval(survey(seed, 0.1 * (seed % 2), 0.04)) for seed in range(150)]
    assert np.mean(covered) >= 0.95 - slack(0.95, 150)
    data = survey(0)
    assert interval(data.eval("y = y - 40 * x")).pieces[0] == pytest.approx(
        interval(data).pieces[0]
    )


def test_conditional_coverage_with_an_unbalanced_instrument():
    def unbalanced(seed):
        data = draw(seed, n=1800, alpha0=0, alpha1=0, beta=3)
        return data[(data.z == 0) | (data.index < 200)]

    sets = [mcjax.robust_ci(FORMULA, unbalanced(s), method="conditional").beta for s in range(400)]
    assert np.mean([3 in found for found in sets]) >= 0.95 - slack(0.95, 400)


def test_conditional_coverage_with_a_weak_instrument():
    samples = (draw(seed, alpha0=0, alpha1=0, rho=0.9, take_up=(0.47, 0.53)) for seed in range(300))
    sets = [mcjax.robust_ci(FORMULA, data, method="conditional").beta for data in samples]
    assert np.mean([1 in found for found in sets]) >= 0.95 - slack(0.95, 300)
    assert 0.1 < np.mean([found.width == np.inf for found in sets]) < 0.9
