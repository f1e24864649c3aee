"""What a result computes on demand comes from the data as they were at the call."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import FORMULA, draw

import mcjax


def mean(params, row):
    return jnp.stack([row["y"] - params["mean"]])


def influence(estimator, formula=FORMULA):
    return lambda data, **survey: estimator(formula, data, **survey).influence


def bootstrap(convert):
    def call(data, **survey):
        fit = mcjax.gmm(mean, {"mean": 0.0}, convert(data), **survey)
        return lambda: fit.bootstrap(20).draws

    return call


ON_DEMAND = {
    "naive": influence(mcjax.naive),
    "higher_moments": influence(mcjax.higher_moments),
    "with controls": influence(mcjax.higher_moments, FORMULA + " + x"),
    "mr_late": influence(mcjax.mr_late),
    "robust_ci": lambda data, **survey: (
        mcjax.robust_ci(FORMULA, data, grid=10, **survey).pvalue_surface
    ),
    "gmm on a frame": bootstrap(lambda frame: frame),
    "gmm on arrays": bootstrap(lambda frame: {name: frame[name].to_numpy() for name in frame}),
}


@pytest.mark.parametrize("name", ON_DEMAND)
def test_editing_the_data_in_place_changes_no_result(name):
    rng = np.random.default_rng(0)
    drawn = draw(0, beta=2).astype({"t": np.int8, "z": np.int8})  # types that need no conversion
    arrays = {column: drawn[column].to_numpy(copy=True) for column in drawn}
    arrays |= {"x": rng.normal(size=1000), "w": rng.uniform(0.5, 1, 1000)}
    arrays["g"] = rng.integers(100, size=1000)
    later = ON_DEMAND[name](pd.DataFrame(arrays, copy=False), weights="w", cluster="g")
    untouched = ON_DEMAND[name](pd.DataFrame(arrays, copy=True), weights="w", cluster="g")
    for array in arrays.values():
        rng.shuffle(array)
    pd.testing.assert_frame_equal(later(), untouched())
