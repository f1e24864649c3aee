"""Load the data and fit a method, on the whole sample or in each cell of `by=`."""

from collections.abc import Callable, Hashable
from typing import Any

from mcjax.data.load import load, load_by
from mcjax.errors import DataError
from mcjax.fitting.pooling import pool
from mcjax.fitting.prepare import Prepared
from mcjax.results.base import Result

Fitter = Callable[..., Result]  # takes a `Prepared`; those that give a set also take `level=`


def run(fit: Fitter, formula: str, data: Any, *, by: str | None = None, **columns: Any) -> Any:
    """`columns` are the options of `load`."""
    if by is None:
        return fit(Prepared(load(formula, data, **columns)))
    return fit_cells(fit, prepare_cells(formula, data, by, **columns), by)


def prepare_cells(formula: str, data: Any, by: str, **columns: Any) -> dict[Hashable, Prepared]:
    return in_each_cell(Prepared, load_by(formula, data, by, **columns), by)


def fit_cells(fit: Fitter, cells: dict[Hashable, Prepared], by: str) -> Result:
    def at_level(level: float) -> dict[Hashable, Any]:
        return in_each_cell(lambda prepared: fit(prepared, level=level), cells, by)

    samples = {label: prepared.sample for label, prepared in cells.items()}
    return pool(in_each_cell(fit, cells, by), samples, by, at_level)


def in_each_cell(
    function: Callable[[Any], Any], cells: dict[Hashable, Any], by: str
) -> dict[Hashable, Any]:
    found = {}
    for label, cell in cells.items():
        try:
            found[label] = function(cell)
        except DataError as error:
            raise DataError(f"In the cell {by}={label}: {error}") from error
    return found
