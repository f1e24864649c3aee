"""Load the data and fit a method, on the whole sample or in each group of `by=`."""

from collections.abc import Callable, Hashable
from typing import Any

from mcjax.data.load import load, load_by
from mcjax.errors import DataError
from mcjax.fitting.pooling import pool
from mcjax.fitting.prepare import Prepared
from mcjax.fitting.sampling import units_by_stratum
from mcjax.results.base import Result
from mcjax.waiting import slow

Fitter = Callable[..., Result]  # takes a `Prepared`; those that give a set also take `level=`


@slow("Fitting")
def run(fit: Fitter, formula: str, data: Any, *, by: str | None = None, **columns: Any) -> Any:
    """`columns` are the options of `load`."""
    if by is None:
        return fit(Prepared(load(formula, data, **columns)))
    return fit_groups(fit, prepare_groups(formula, data, by, **columns), by)


def prepare_groups(formula: str, data: Any, by: str, **columns: Any) -> dict[Hashable, Prepared]:
    samples = load_by(formula, data, by, **columns)
    units = units_by_stratum(samples.values())
    return {label: Prepared(sample, units) for label, sample in samples.items()}


def fit_groups(fit: Fitter, groups: dict[Hashable, Prepared], by: str) -> Result:
    def at_level(level: float) -> dict[Hashable, Any]:
        return in_each_group(lambda prepared: fit(prepared, level=level), groups, by)

    samples = {label: prepared.sample for label, prepared in groups.items()}
    return pool(in_each_group(fit, groups, by), samples, by, at_level)


def in_each_group(
    function: Callable[[Any], Any], groups: dict[Hashable, Any], by: str
) -> dict[Hashable, Any]:
    found = {}
    for label, group in groups.items():
        try:
            found[label] = function(group)
        except DataError as error:
            raise DataError(f"In the group {by}={label}: {error}") from error
    return found
