import os
import tempfile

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


def pytest_configure(config):
    """The workers of a run, and the processes that tests start, share what XLA compiles.

    JAX's cache is keyed on the traced program, so a test that patches our code cannot fool it.
    """
    os.environ["MCJAX_CACHE_DIR"] = ""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers use every core already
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
