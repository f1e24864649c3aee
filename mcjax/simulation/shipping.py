"""A study's code on its way to a worker, which must compute just what this process would."""

import io
import pickle
import sys
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import jax

from mcjax.simulation.source import package_digests


class Parcel(NamedTuple):
    function: bytes
    packages: dict[str, str]  # the digest of each package of the user's that it needs


class _Pickler(cloudpickle.Pickler):
    """JAX rounds an array to 32 bits if it is unpickled while float64 is off, as on a worker."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return _exact_array, (pickle.dumps(value),)
        return super().reducer_override(value)


def _exact_array(pickled: bytes) -> jax.Array:
    with jax.enable_x64(True):
        return pickle.loads(pickled)


def pack(compute: Callable[..., Any], functions: Iterable[Callable[..., Any]]) -> Parcel:
    """A user's single-file module travels in the parcel; packages must be installed there."""
    names = {getattr(getattr(f, "func", f), "__module__", None) for f in functions}
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules: list[ModuleType] = [sys.modules[n] for n in names if n and n in sys.modules]
    loose = [module for module in modules if not module.__package__]
    for module in loose:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(compute)
    finally:
        for module in loose:
            cloudpickle.unregister_pickle_by_value(module)
    return Parcel(file.getvalue(), package_digests(m.__name__ for m in modules if m.__package__))


def on_worker(source: str) -> Callable[[bytes, dict[str, str], bytes], Any]:
    """What a worker calls. It travels by value, so that any mcjax, or none, can refuse it."""

    def call(function: bytes, packages: dict[str, str], task: bytes) -> Any:
        try:
            from mcjax.simulation.source import SOURCE as found
        except ImportError:
            return "A worker has an older mcjax, or none. Install this one on every worker."
        if found != source:
            return f"A worker has mcjax {found}, not {source}. Install this one on every worker."
        from mcjax.simulation.receiving import compute

        return compute(function, packages, task)

    return call
