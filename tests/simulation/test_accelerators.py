"""What can be checked of a GPU without one."""

import re

import jax
import numpy as np
import pytest

from mcjax import pure
from mcjax.simulation import Outcome, Study, designs, kernel

HOST_CALLS = re.compile(r"callback|infeed|outfeed|stablehlo\.send|stablehlo\.recv|lapack")


def lowered_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    return re.sub(r"#loc.*", "", exported.mlir_module())


def test_the_study_kernel_lowers_without_host_calls(x64):
    study = Study(
        "dgj", {"hybrid": {}, "conditional": {}}, grid={"n": 1000, "beta": [1, 2]}, reps=4
    )
    program = kernel.Program.of(study.cells[0], tuple(study.estimators))
    function = kernel.chunk_function(study, program, batch_size=4)
    text = lowered_for_cuda(function, kernel.inputs(study, program, np.arange(8)))
    assert "stablehlo.while" in text and not HOST_CALLS.search(text)


def test_the_grid_inversion_lowers_without_host_calls(x64):
    row = jax.eval_shape(lambda: designs.dgj(jax.random.key(0), 1000)[0])
    text = lowered_for_cuda(lambda row: pure.robust_ci(*row[:3]), row)
    assert "stablehlo.while" in text and not HOST_CALLS.search(text)


def test_a_host_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError)):  # export itself refuses one
        lowered_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.float32(1))


def test_an_accelerator_gets_the_largest_batch_that_fits(monkeypatch):
    def median(row):
        return {"beta": Outcome(jax.numpy.median(row.y))}

    monkeypatch.setattr(kernel, "_on_accelerator", lambda: True)
    study = Study("dgj", {"median": median}, grid={"n": 5000}, reps=64)
    program, budget = kernel.Program.of(study.cells[0], ("median",)), 10**7
    usage = kernel.Kernel(study, program, 64, budget, None).compiled.memory_analysis()
    assert budget / 4 < usage.temp_size_in_bytes < budget
