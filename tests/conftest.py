import jax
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


@pytest.fixture
def x64():
    """For tests of the pure functions, which follow the dtype they are given."""
    with jax.enable_x64(True):
        yield
