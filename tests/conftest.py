import os
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "mcjax",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("mcjax")


def quick_compiling():
    """What a test jits mostly runs once, and unoptimised it compiles four times as fast.

    mcjax's own programs and studies set their level themselves, and run as they do for users.
    """
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it lacks
        flags += " --xla_cpu_use_fusion_emitters=false"
    return flags


def pytest_configure(config):
    """The workers of a run, and the processes that tests start, share what XLA compiles.

    JAX's cache is keyed on the traced program, so a test that patches our code cannot fool it.
    """
    os.environ["MCJAX_CACHE_DIR"] = ""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers use every core already
    os.environ.setdefault("XLA_FLAGS", quick_compiling())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="mcjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ.update(
            JAX_COMPILATION_CACHE_DIR=folder.name,
            JAX_COMPILATION_CACHE_MAX_SIZE=str(10**10),  # only a bounded cache takes a lock
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.2",
        )


@pytest.fixture
def x64():
    """For tests of the pure functions, which follow the dtype they are given."""
    import jax  # only after `pytest_configure`

    with jax.enable_x64(True):
        yield
