"""How the data-facing functions call compiled code."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

from mcjax.engine.deferred import jax
from mcjax.process import require_own_backend
from mcjax.waiting import slow, waiting

T = TypeVar("T")

XLA_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older ones compile in half the time
    "xla_cpu_prefer_vector_width": 512,  # where the processor has them; an eighth faster
    "xla_backend_optimization_level": 3,  # XLA's default, kept whatever XLA_FLAGS says
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@cache
def compiler_options() -> dict[str, Any]:
    """Those of `XLA_OPTIONS` that this release of XLA has."""
    return {name: value for name, value in XLA_OPTIONS.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and JAX's default promotion rules, on which our code relies, in this thread."""
    require_own_backend()
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def compiled(function: Callable[..., T], brief: bool = False) -> Callable[..., T]:
    """`function` jitted in float64, returning NumPy arrays. No global JAX setting changes.

    Positional arguments are arrays or pytrees of them; keyword arguments are static. A program
    that holds none of the user's code is kept in the cache folder for later processes.
    A `brief` one, which runs for about a millisecond, is not worth optimising: that doubles the
    time to compile it.
    """
    name = f"{function.__module__}.{function.__qualname__}"
    ours = name.startswith("mcjax.") and "<" not in name  # so its name and our source fix it
    programs: dict[Any, Any] = {}

    def call(options: tuple[tuple[str, Any], ...], *args: Any) -> T:
        return function(*args, **dict(options))

    call.__name__ = function.__name__

    @cache
    def jitted() -> Any:
        options = compiler_options() | (_UNOPTIMISED if brief else {})
        return jax.jit(call, static_argnums=0, compiler_options=options)

    @slow("Compiling")
    def build(static: Any, args: Any) -> Any:
        return jitted().lower(static, *args).compile()

    def stored(static: Any, args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = (static, structure, *map(jax.typeof, leaves))
        if key not in programs:
            from mcjax.runtime.program_cache import stored_program  # which imports JAX

            programs[key] = stored_program(repr((name, brief, key)), lambda: build(static, args))
        return programs[key]

    @wraps(function)
    def run(*args: Any, **options: Any) -> T:
        static = tuple(sorted(options.items()))
        with numerics(), waiting("Computing"):
            config: Any = jax.config
            usual = not config.jax_disable_jit and config.jax_default_device is None
            if ours and usual and _is_plain(static):
                return jax.device_get(stored(static, args)(*args))
            return jax.device_get(jitted()(static, *args))

    return run


def _is_plain(value: Any) -> bool:
    """Whether `repr` tells all of it, as it does not of a function or an array."""
    if dataclasses.is_dataclass(value):
        return all(f.repr and _is_plain(getattr(value, f.name)) for f in dataclasses.fields(value))
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)
