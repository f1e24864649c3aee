"""The inversion for accelerators: what can be checked of it without one."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from support import draw

from mcjax import pure

# The condition of a loop whose number of trips is known beforehand.
COUNTED = re.compile(
    r"\s*(%\w+) = stablehlo.constant dense<\d+> : \S+"
    r"\s*(%\w+) = stablehlo.compare +LT, %iterArg\w*, \1,[^\n]*"
    r"\s*stablehlo.return \2 : \S+\s*"
)


def lowered(function, platform):
    columns = [jax.ShapeDtypeStruct([1000], dtype) for dtype in ("float32", "int32", "int32")]
    return jax.jit(function).trace(*columns).lower(lowering_platforms=(platform,)).as_text()


def loops_that_wait(program):
    conditions = re.findall(r"\bcond \{(.*?)\} do \{", program, re.DOTALL)
    assert len(conditions) == program.count("stablehlo.while") > 0
    return sum(not COUNTED.fullmatch(condition) for condition in conditions)


@pytest.mark.parametrize("method", ["bonferroni", "conditional"])
def test_off_the_cpu_no_loop_depends_on_the_data(method):
    interval = jax.jit(partial(pure.robust_ci, method=method))  # traced once for both
    on_cuda, on_cpu = lowered(interval, "cuda"), lowered(interval, "cpu")
    assert loops_that_wait(on_cuda) == 0 < loops_that_wait(on_cpu)
    assert "lapack" not in on_cuda and "callback" not in on_cpu


@pytest.mark.parametrize("method", ["bonferroni", "conditional"])
def test_the_static_inversion_gives_the_interval_of_the_search(method, x64):
    interval = partial(pure.robust_ci, method=method, grid=50, draws=2000)
    static = jax.jit(partial(interval, inversion="static"))
    frames = [draw(seed, beta=beta) for seed, beta in enumerate([0, 0.5, -1, 3])]
    for frame in [*frames, draw(0, alpha0=0, alpha1=0).eval("y = y * (1 + 4 * z)")]:
        columns = [frame[name].to_numpy() for name in "ytz"]
        expected = interval(*columns)
        for found, wanted in zip(static(*columns), expected, strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-7)
    assert expected.lower > expected.upper  # the last is empty
