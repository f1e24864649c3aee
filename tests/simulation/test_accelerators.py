"""What can be checked of a GPU without one."""

import re

import jax
import numpy as np
import pytest

from mcjax.simulation import Outcome, Study, kernel

HOST_CALLS = re.compile(r"infeed|outfeed|stablehlo\.send|stablehlo\.recv|lapack")


def calls_the_host(function, *arguments):
    """Without a GPU, a callback shows in the CPU's program; lowering it for CUDA would raise."""
    traced = jax.jit(function).trace(*arguments)
    if "callback" in traced.lower(lowering_platforms=("cpu",)).as_text():
        return True
    return bool(HOST_CALLS.search(traced.lower(lowering_platforms=("cuda",)).as_text()))


def test_the_study_kernel_lowers_without_host_calls(x64):
    estimators = {"hybrid": {}, "robust_ci": {"interval": "conditional"}, "corrected": {}}
    study = Study("dgj", estimators, grid={"n": 1000, "beta": [1, 2], "checked": 0.1}, reps=4)
    program = kernel.Program.of(study.cells[0], tuple(study.estimators))
    function = kernel.chunk_function(study, program, batch_size=4)
    assert not calls_the_host(function, kernel.inputs(study, program, np.arange(8)))


@pytest.mark.parametrize(
    "on_the_host", [lambda x: jax.pure_callback(np.sin, x, x), lambda x: jax.debug.print("{}", x)]
)
def test_a_host_callback_would_be_noticed(on_the_host):
    assert calls_the_host(on_the_host, np.float32(1))


def test_an_accelerator_gets_the_largest_batch_that_fits(monkeypatch):
    def median(row):
        return {"beta": Outcome(jax.numpy.median(row.y))}

    monkeypatch.setattr(kernel, "_on_accelerator", lambda: True)
    study = Study("dgj", {"median": median}, grid={"n": 5000}, reps=64)
    program, budget = kernel.Program.of(study.cells[0], ("median",)), 10**7
    usage = kernel.Kernel(study, program, 64, budget, None).compiled.memory_analysis()
    assert budget / 4 < usage.temp_size_in_bytes < budget
