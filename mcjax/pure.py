"""The methods as functions of arrays, for `jax.jit`, `jax.vmap` and `jax.grad`.

They take the keywords and defaults of the formula functions, and follow the dtype they are given.
"""

from importlib import import_module
from typing import Any

# For each function, its method's folder. Names load on first use.
_HOMES: dict[str, str] = {
    "corrected": "corrected",
    "effect": "effect",
    "robust_ci": "robust",
    "gms_test": "robust",
    "bounds": "bounds",
    "naive": "naive",
    "higher_moments": "point",
    "rate_difference": "point",
    "exogenous": "point",
    "lewbel": "point",
    "chen_hu_lewbel": "point",
    "varying_rates": "varying_rates",
    "late": "late",
    "mr_late": "mr_late",
    "ura_bounds": "ura",
}

__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mcjax.pure' has no attribute {name!r}")
    return getattr(import_module(f"mcjax.methods.{_HOMES[name]}.pure"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
