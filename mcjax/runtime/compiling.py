"""How the data-facing functions call compiled code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_capacities: set[int] = set()
_store: ContextVar[Any] = ContextVar("store", default=None)


@cache
def compiler_options() -> dict[str, Any]:
    options = {
        "xla_cpu_use_fusion_emitters": False,  # the older ones compile in half the time
        "xla_cpu_prefer_vector_width": 512,  # where the processor has them; an eighth faster
    }
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # a release of XLA without these options
        return {}
    return options


@contextmanager
def numerics() -> Iterator[None]:
    """Float64 and JAX's default promotion rules, on which our code relies, in this thread."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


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
        with numerics():
            static = tuple(sorted(options.items()))
            if (store := _store.get()) is None:
                return jax.device_get(jitted()(static, *args))
            leaves, structure = jax.tree.flatten(args)
            shapes = [(jax.typeof(leaf), isinstance(leaf, int | float)) for leaf in leaves]
            name = f"{function.__module__}.{function.__qualname__}"
            program = store.program(
                repr((name, static, structure, shapes)),
                lambda: jitted().lower(static, *args).compile(),
            )
            return jax.device_get(program(*args))

    return run


@contextmanager
def stored_programs() -> Iterator[None]:
    """Within the block, compiled programs are kept in the user's cache folder."""
    from mcjax.runtime.program_cache import ProgramCache, default_folder

    folder = default_folder()
    # A program that JAX's own cache supplies is serialised without its machine code.
    unfit = jax.config.values["jax_compilation_cache_dir"] or jax.config.values["jax_disable_jit"]
    token = _store.set(None if folder is None or unfit else ProgramCache(folder))
    try:
        yield
    finally:
        _store.reset(token)


def row_capacity(rows: int) -> int:
    """How many rows to pad to, so that samples of about one size share compiled code.

    Padding is never summed. The capacity can change the order of a sum, and so only its rounding.
    """
    in_use = [size for size in _capacities if rows <= size <= 4 * rows]
    if in_use:
        return min(in_use)
    wanted = rows + rows // 8
    step = 1 << max(wanted.bit_length() - 4, 0)
    size = next((4**k for k in (6, 7, 8) if 4**k >= wanted), -(-wanted // step) * step)
    _capacities.add(size)
    return size
