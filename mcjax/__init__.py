"""Effects of a binary treatment that is both endogenous and misreported."""

from importlib import import_module
from typing import Any

from mcjax.errors import DataError, McjaxWarning

__version__ = "0.1.0"

# Names load on first use, so that `mcjax --help` and `import mcjax` do not wait for JAX.
_HOMES = {
    "analyze": "estimators.analyze",
    "bounds": "estimators.bounds",
    "breakdown": "estimators.bounds",
    "chen_hu_lewbel": "estimators.comparators",
    "exogenous": "estimators.point",
    "gmm": "estimators.gmm",
    "gms_test": "estimators.rate_test",
    "higher_moments": "estimators.point",
    "late": "estimators.late",
    "late_ci": "estimators.late",
    "lewbel": "estimators.comparators",
    "local_gmm": "estimators.local",
    "mr_late": "estimators.mr_late",
    "naive": "estimators.naive",
    "rate_difference": "estimators.point",
    "rates_by_threshold": "estimators.validation",
    "robust_ci": "estimators.robust",
    "ura_bounds": "estimators.ura",
    "varying_rates": "estimators.varying_rates",
    "varying_rates_ci": "estimators.varying_rates",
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
