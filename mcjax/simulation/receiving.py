"""On a worker: check the user's packages, unpack a study's code, and compute a task."""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from mcjax.errors import DataError
from mcjax.simulation.source import package_digest


def compute(function: bytes, packages: dict[str, str], task: bytes) -> Any:
    for name, digest in packages.items():
        try:
            same = package_digest(name) == digest
        except (ImportError, AttributeError):
            same = False
        if not same:
            raise DataError(
                f"A worker lacks your package {name!r}, or has other code in it. Install the same "
                "one on every worker, and restart them."
            )
    return _unpacked(function)(pickle.loads(task))


@lru_cache(maxsize=2)
def _unpacked(function: bytes) -> Callable[[Any], Any]:
    """Kept between tasks, and with it the compiled kernels."""
    return pickle.loads(function)
