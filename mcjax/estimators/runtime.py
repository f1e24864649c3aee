"""How the data-facing functions call compiled code."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`function` jitted in float64, returning NumPy arrays. No global JAX setting changes.

    Positional arguments are arrays or pytrees of them; keyword arguments are static.
    """

    def call(options: tuple[tuple[str, Any], ...], *args: Any) -> T:
        return function(*args, **dict(options))

    call.__name__ = function.__name__
    jitted = jax.jit(call, static_argnums=0)

    @wraps(function)
    def run(*args: Any, **options: Any) -> T:
        with jax.enable_x64(True):
            return jax.device_get(jitted(tuple(sorted(options.items())), *args))

    return run
