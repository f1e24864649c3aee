"""Results do not depend on the caller's JAX settings, nor on what JAX caches or shares."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import jax_settings

import mcjax
from mcjax.runtime.traced import Traced
from mcjax.simulation import Outcome, Study, run
from mcjax.simulation.shipping import pack

STRICT = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}


def jitted_product(*factors):
    array = np.array(factors)
    return jax.jit(lambda x: x * jnp.prod(array))


def test_an_estimate_under_strict_promotion():
    formula, card = "lwage ~ [college ~ nearc4]", mcjax.datasets.load("card")
    with jax_settings(**STRICT):
        found = mcjax.higher_moments(formula, card)
    assert found.params.equals(mcjax.higher_moments(formula, card).params)


def test_a_study_under_other_settings():
    study = Study("dgj", ["ols"], grid={"n": 50}, reps=2)
    with jax_settings(
        **STRICT,
        jax_disable_jit=True,
        jax_default_prng_impl="rbg",
        jax_threefry_partitionable=False,
        jax_random_seed_offset=3,
    ):
        found = run(study, progress=False).replications()
    assert found.equals(run(study, progress=False).replications())


def test_gmm_notices_a_new_array_in_a_jitted_helper():
    def moments(mean, row):
        return mean - helper(row["y"])

    for factor in (1.0, 10.0):
        helper = jitted_product(factor, 1.0)
        fit = mcjax.gmm(moments, 0.0, {"y": np.arange(9.0)}, weighting="one_step")
        assert fit.params.item() == pytest.approx(4 * factor)


def test_a_traced_function_keeps_the_arrays_that_it_read(x64):
    array = np.array([0.1, 0.2])
    traced = Traced.of(lambda x: x * jnp.asarray(array) + array, np.ones(2))
    array[:] = 100
    assert traced(np.ones(2)).tolist() == [0.2, 0.4]


def test_a_folder_notices_a_new_array_in_a_jitted_helper(tmp_path):
    def design(key, n):
        return helper(jax.random.normal(key)), {"mu": 0.0}

    study = Study(design, {"draw": lambda x: {"mu": Outcome(x)}}, grid={"n": 2}, reps=2)
    helper = jitted_product(1.0, 1.0)
    expected = run(study, tmp_path, progress=False).replications()
    helper = jitted_product(1.0, 10.0)
    with pytest.raises(mcjax.DataError, match="computes something else"):
        run(study, tmp_path, progress=False)

    manifest = json.loads((tmp_path / "study.json").read_text())
    del manifest["study"]["constants"]  # which is optional
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare" / "study.json").write_text(json.dumps(manifest))
    helper = jitted_product(1.0, 1.0)
    assert run(study, tmp_path / "bare", progress=False).replications().equals(expected)


def test_arrays_reach_a_worker_unrounded():
    with jax.enable_x64(True):
        arrays = (jnp.array([0.1]), jnp.array([2**40]), jnp.ones(1, np.float32), jax.random.key(1))
    arrived = pickle.loads(pack(lambda: arrays, []).function)()
    assert [x.dtype for x in arrived] == [x.dtype for x in arrays]
    assert [np.asarray(x).item() for x in arrived[:2]] == [0.1, 2**40]
