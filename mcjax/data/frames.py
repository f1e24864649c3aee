"""Whatever is passed as `data`, as a pandas frame that has the columns needed."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.files import read
from mcjax.data.files.options import LAYOUT_OPTIONS
from mcjax.data.labels import fold, unknown_column
from mcjax.data.variables import Variable, columns_of
from mcjax.errors import DataError, refuse_traced


def as_frame(data: Any, columns: Sequence[str] | None) -> pd.DataFrame:
    """A pandas frame is returned as it is. Of anything else only `columns` are converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        try:
            return read(data, columns)
        except DataError as error:
            if not any(f" {name}=" in str(error) for name in LAYOUT_OPTIONS):
                raise
            raise DataError(f"{error} File options go to mcjax.read.") from None
    if hasattr(data, "collect_schema"):
        return _from_polars(data, columns)
    if isinstance(data, Mapping):
        require(columns or (), list(data))
        arrays = {name: _concrete(data[name]) for name in columns or data}
        try:
            return pd.DataFrame(arrays, copy=False)
        except ValueError as error:
            raise DataError(
                f"The columns in `data` must be one-dimensional and equally long ({error})."
            ) from None
    refuse_traced(data)
    raise DataError(
        "`data` must be a pandas or polars frame, a dict of columns or the path of a file, not a "
        f"{type(data).__name__}."
    )


def find_variables(
    data: Any,
    variables: Sequence[Variable],
    convert: Callable[[Any, Sequence[str]], pd.DataFrame] = as_frame,
) -> tuple[pd.DataFrame, dict[Variable, Variable]]:
    """A frame with the variables' columns, and what each variable means in these data."""
    if isinstance(data, pd.DataFrame):
        return data, _readings(variables, lambda name: name in data or name in data.index.names)
    readings = _readings(variables, lambda name: True)
    try:  # a file's names are known only once it is opened
        return convert(data, columns_of(readings.values())), readings
    except DataError as error:
        if error._available is None:
            raise
        spell = fold if isinstance(data, str | os.PathLike) else str
        available = {spell(str(name)) for name in error._available}
        first, readings = readings, _readings(variables, lambda name: spell(name) in available)
        if readings == first:
            raise
    return convert(data, columns_of(readings.values())), readings


def _readings(
    variables: Sequence[Variable], has: Callable[[str], bool]
) -> dict[Variable, Variable]:
    return {variable: variable.reading(has) for variable in variables}


def _concrete(values: Any) -> Any:
    """A JAX array as NumPy's."""
    refuse_traced(values)
    return np.asarray(values) if type(values).__module__.startswith("jax") else values


def _from_polars(data: Any, columns: Sequence[str] | None) -> pd.DataFrame:
    schema = data.collect_schema()
    require(columns or (), schema.names())
    eager = data.lazy().select(columns or schema.names()).collect()
    converted = {}
    for name in columns or schema.names():
        series = eager.get_column(name)
        # Unlike an Enum's, a Categorical's order is only that of first appearance.
        series = series.cast(str) if str(series.dtype).startswith("Categorical") else series
        exact = series.dtype.is_integer() and series.has_nulls()
        converted[name] = series.to_pandas(use_pyarrow_extension_array=exact)
    return pd.DataFrame(converted, copy=False)


def series_of(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column, or else a level of the index."""
    try:
        series = frame[name]
    except KeyError:
        if name not in frame.index.names:
            raise unknown_column(name, [*frame.columns, *filter(None, frame.index.names)]) from None
        if frame.index.names.count(name) > 1:
            raise DataError(f"Several index levels are called {name!r}. Rename them.") from None
        series = pd.Series(frame.index.get_level_values(name))
    if not isinstance(series, pd.Series):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return series


def require(names: Iterable[str], available: Sequence[Hashable]) -> None:
    for name in names:
        if name not in available:
            raise unknown_column(name, available)
