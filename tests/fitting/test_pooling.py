import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from support import FORMULA, draw

import mcjax


def cells(seed, betas, n=3000):
    frames = [draw([seed, g], n=n, beta=beta, rho=0).assign(g=g) for g, beta in enumerate(betas)]
    return pd.concat(frames, ignore_index=True)


def test_cells_are_separate_fits_and_the_pool_weights_them_by_precision():
    data = cells(0, [1, 1, 1])
    found = mcjax.exogenous(FORMULA, data, by="g")
    alone = [mcjax.exogenous(FORMULA, part) for _, part in data.groupby("g")]
    betas, errors = np.array([(r.params["beta"], r.std_errors["beta"]) for r in alone]).T
    assert [found[g].params["beta"] for g in range(3)] == pytest.approx(betas)
    assert found.params["beta"] == pytest.approx(np.average(betas, weights=errors**-2))
    assert found.nobs == 9000 and set(found.tidy().cell) == {"g=0", "g=1", "g=2", "pooled"}


def test_the_common_effect_test_has_its_size_and_power():
    pvalues = [
        mcjax.exogenous(FORMULA, cells(seed, [1, 1]), by="g").common.pvalue for seed in range(300)
    ]
    assert np.mean(np.array(pvalues) < 0.1) == pytest.approx(0.1, abs=0.05)
    assert mcjax.exogenous(FORMULA, cells(0, [1, 1.5]), by="g").common.pvalue < 0.001


def test_clusters_that_span_cells_match_an_interacted_regression():
    data = cells(0, [1, 1.2]).assign(school=np.arange(6000) % 50)
    data["y"] += np.random.default_rng(0).normal(size=50)[data.school] * data.z / 3
    fit = IV2SLS.from_formula("y ~ 1 + g + [t + t:g ~ z + z:g]", data).fit(
        cov_type="clustered", clusters=data.school
    )
    found = mcjax.naive(FORMULA, data, by="g", cluster="school")
    assert found.common.statistic == pytest.approx(fit.tstats["t:g"] ** 2)


def test_an_error_names_its_cell():
    data = cells(0, [1, 1]).eval("y = y * (g == 0) + (y > 0) * (g == 1)")
    with pytest.raises(mcjax.DataError, match=r"g=1.*binary"):
        mcjax.higher_moments(FORMULA, data, by="g")
