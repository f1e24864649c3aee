"""Whatever is passed as `data`, as a pandas frame that has the columns needed."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from mcjax.data.files import read
from mcjax.data.files.options import LAYOUT_OPTIONS
from mcjax.data.labels import unknown_column
from mcjax.errors import DataError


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
        try:
            return pd.DataFrame({name: data[name] for name in columns or data}, copy=False)
        except ValueError as error:
            raise DataError(
                f"The columns in `data` must be one-dimensional and equally long ({error})."
            ) from None
    raise DataError(
        "`data` must be a pandas or polars frame, a dict of columns or the path of a file, not a "
        f"{type(data).__name__}."
    )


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
    try:
        series = frame[name]
    except KeyError:
        raise unknown_column(name, frame.columns) from None
    if not isinstance(series, pd.Series):
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    return series


def require(names: Iterable[str], available: Sequence[Hashable]) -> None:
    for name in names:
        if name not in available:
            raise unknown_column(name, available)
