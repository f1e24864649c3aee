"""How the data-facing functions call compiled code."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_capacities: set[int] = set()


@cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile our programs in half the time, and run them as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without the option
        return {}
    return options


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`function` jitted in float64, returning NumPy arrays. No global JAX setting changes.

    Positional arguments are arrays or pytrees of them; keyword arguments are static.
    """

    def call(options: tuple[tuple[str, Any], ...], *args: Any) -> T:
        return function(*args, **dict(options))

    call.__name__ = function.__name__

    @cache
    def jitted() -> Any:
        return jax.jit(call, static_argnums=0, compiler_options=compiler_options())

    @wraps(function)
    def run(*args: Any, **options: Any) -> T:
        with jax.enable_x64(True):
            return jax.device_get(jitted()(tuple(sorted(options.items())), *args))

    return run


def row_capacity(rows: int) -> int:
    """How many rows to pad to, so that samples of about one size share compiled code.

    Padding is never summed, so results do not depend on it.
    """
    in_use = [size for size in _capacities if rows <= size <= 4 * rows]
    if in_use:
        return min(in_use)
    wanted = rows + rows // 8
    step = 1 << max(wanted.bit_length() - 4, 0)
    size = next((4**k for k in (6, 7, 8) if 4**k >= wanted), -(-wanted // step) * step)
    _capacities.add(size)
    return size
