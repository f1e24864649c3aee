"""Effects of a binary treatment that is both endogenous and misreported."""

from importlib import import_module
from typing import Any

from mcjax import process  # noqa: F401  (it must see every fork from here on)
from mcjax.errors import DataError, McjaxWarning

__version__ = "0.1.0"

# Names load on first use, so that `mcjax --help` and `import mcjax` do not wait for JAX.
_HOMES = {
    "analyze": "methods.analyze.api",
    "bounds": "methods.bounds.api",
    "breakdown": "methods.bounds.api",
    "chen_hu_lewbel": "methods.point.comparators_api",
    "corrected": "methods.corrected.api",
    "effect": "methods.effect.api",
    "exogenous": "methods.point.api",
    "gmm": "methods.gmm.api",
    "gms_test": "methods.robust.rate_test_api",
    "higher_moments": "methods.point.api",
    "late": "methods.late.api",
    "late_ci": "methods.late.api",
    "lewbel": "methods.point.comparators_api",
    "local_gmm": "methods.point.local_api",
    "mr_late": "methods.mr_late.api",
    "naive": "methods.naive.api",
    "rate_difference": "methods.point.api",
    "rates_by_threshold": "methods.varying_rates.thresholds_api",
    "robust_ci": "methods.robust.api",
    "ura_bounds": "methods.ura.api",
    "varying_rates": "methods.varying_rates.api",
    "varying_rates_ci": "methods.varying_rates.api",
    "read": "data.files",
    "Interval": "results.interval",
    "report": "results.report",
    "table": "results.table",
}
_MODULES = {
    "datasets": "data.datasets",
    "engine": "engine",
    "models": "models",
    "plots": "results.plots",
    "pure": "pure",
    "simulation": "simulation",
}

__all__ = ["DataError", "McjaxWarning", *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        value = getattr(import_module(f"mcjax.{_HOMES[name]}"), name)
    elif name in _MODULES:
        value = import_module(f"mcjax.{_MODULES[name]}")
    else:
        raise AttributeError(f"module 'mcjax' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
