"""JAX, imported when it is first used.

Importing it takes longer than all the rest of an analysis that runs in NumPy. `jax` and `jnp` only
stand in for the modules, so test a namespace with `is np`.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar, cast

from mcjax.process import require_own_backend

__all__ = ["jax", "jax_is_loaded", "jit", "jnp", "pytree_dataclass", "ravel_pytree"]

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_imported = cache(import_module)


class _Module:
    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # tools that inspect a module's globals ask for these
            raise AttributeError(attribute)
        if self is jnp:  # `jax` itself also serves NumPy code, with its pytrees
            require_own_backend()
        return getattr(_imported(self.__name__), attribute)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _Module("jax"), _Module("jax.numpy")


def jax_is_loaded() -> bool:
    """Until it is, no array can be JAX's."""
    return "jax" in sys.modules


def ravel_pytree(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    require_own_backend()
    return import_module("jax.flatten_util").ravel_pytree(tree)


def jit(function: F, **options: Any) -> F:
    """`jax.jit` for the top level of a module."""
    jitted = cache(lambda: jax.jit(function, **options))

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        require_own_backend()
        return jitted()(*args, **keywords)

    return cast(F, call)


def pytree_dataclass(cls: type[T]) -> type[T]:
    """`jax.tree_util.register_dataclass`, as soon as anyone imports JAX."""

    def register(*_: Any) -> None:
        jax.tree_util.register_dataclass(cls)

    if jax_is_loaded():
        register()
    else:
        import_module("wrapt").register_post_import_hook(register, "jax")
    return cls
