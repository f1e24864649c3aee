"""Formats that store their columns' types: Stata, SPSS, SAS, R and Parquet."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.data.files.layout import choose_table, match_columns, named_table
from mcjax.data.files.options import Options, flag
from mcjax.data.frames import fold
from mcjax.errors import DataError


def read_statistical(path: Path, options: Options, reader: str) -> pd.DataFrame:
    """Extended and user-defined missing values come back from pyreadstat as NaN."""
    import pyreadstat

    options.allow("which stores its own layout", *(() if reader == "read_por" else ("encoding",)))
    read = getattr(pyreadstat, reader)
    settings = {} if options.encoding is None else {"encoding": options.encoding}
    try:
        names = read(path, metadataonly=True, **settings)[1].column_names
        stored = {name: names[at] for name, at in match_columns(names, options).items()}
        frame, about = read(path, usecols=list(set(stored.values())), **settings)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise DataError(
            f"The text in {options.file} is not in the encoding that the file declares. Give "
            f"{flag('encoding')}, such as cp1252."
        ) from None
    labels = about.variable_value_labels
    catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if reader == "read_sas7bdat" and (catalog := next(filter(Path.is_file, catalogs), None)):
        formats = pyreadstat.read_sas7bcat(catalog, **settings)[1].value_labels
        labels = {name: formats.get(key) for name, key in about.variable_to_label.items()}
    return _labelled({name: (frame[key], labels.get(key)) for name, key in stored.items()})


def _labelled(columns: Mapping[str, tuple[pd.Series, Mapping[Any, str] | None]]) -> pd.DataFrame:
    """Numbers stay numbers, with their labels in `attrs`; labelled text becomes its label."""
    values, value_labels = {}, {}
    for name, (series, labels) in columns.items():
        if labels and series.dtype.kind == "O":
            series = series.map(lambda code, labels=labels: labels.get(code, code))
        elif labels:
            numeric = {code: text for code, text in labels.items() if not isinstance(code, str)}
            value_labels[name] = {code: text.strip() for code, text in numeric.items() if text}
        values[name] = series
    frame = pd.DataFrame(values, copy=False)
    if value_labels:
        frame.attrs["value_labels"] = value_labels
    return frame


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    options.allow("a Parquet file")
    with path.open("rb") as handle:
        file = pyarrow.parquet.ParquetFile(handle)
        names = file.schema_arrow.names
        stored = {name: names[at] for name, at in match_columns(names, options).items()}
        table = file.read(list(set(stored.values())))
    columns = {}
    for name, key in stored.items():
        exact = {pa.int64(): pd.Int64Dtype()} if table[key].null_count else {}
        columns[name] = table[key].to_pandas(types_mapper=exact.get)
    return pd.DataFrame(columns)


class _RFrame(NamedTuple):
    columns: dict[str, Any]


class _RLabelled(NamedTuple):
    values: Any
    attributes: Mapping[str, Any]


def read_r(path: Path, options: Options) -> pd.DataFrame:
    import rdata

    options.allow("an R data file", "sheet", "encoding")
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _RFrame({str(key): x for key, x in columns.items()}),
        "haven_labelled": _RLabelled,
        "integer64": _integer64,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the classes it does not know, such as tibbles
        parsed = rdata.parser.parse_data(path.read_bytes(), extension=".rds")
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        found = rdata.conversion.convert(parsed, constructors, default_encoding=encoding)
    objects = found if isinstance(found, Mapping) else {path.stem: found}
    frames = {str(name): x.columns for name, x in objects.items() if isinstance(x, _RFrame)}
    if not frames:
        raise DataError(f"{options.file} holds no data frame. In R, save as.data.frame(x).")
    if options.sheet is not None:
        name = named_table(list(frames), "data frame", options)
    else:
        wanted = {fold(name) for name in options.columns or ()}
        fits = {name: (len(wanted & set(map(fold, x))), True) for name, x in frames.items()}
        name = choose_table(fits, "data frame", options)
    names, vectors = list(frames[name]), list(frames[name].values())
    positions = match_columns(names, options)
    return _labelled({name: _r_column(vectors[at]) for name, at in positions.items()})


def _integer64(values: np.ndarray, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps integers in the bits of doubles, with the smallest for NA."""
    integers = np.asarray(values, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _r_column(vector: Any) -> tuple[pd.Series, dict[Any, str] | None]:
    if isinstance(vector, _RLabelled):
        series, attributes = _r_column(vector.values)[0], vector.attributes
        absent = series.isin(np.asarray(attributes.get("na_values", [])))
        if "na_range" in attributes:
            absent |= series.between(*attributes["na_range"])
        labels = attributes.get("labels")
        if not hasattr(labels, "coords"):
            return series.mask(absent), None
        texts = labels.coords[labels.dims[0]].values.tolist()
        return series.mask(absent), dict(zip(labels.values.tolist(), texts, strict=True))
    if isinstance(vector, pd.api.extensions.ExtensionArray):
        return pd.Series(vector), None
    if isinstance(vector, _RFrame):
        vector = list(zip(*vector.columns.values(), strict=False))
    if isinstance(vector, Mapping | list):
        return pd.Series(list(vector.values() if isinstance(vector, Mapping) else vector)), None
    if np.ma.is_masked(vector):
        vector = vector.astype(np.float64).filled(np.nan)
    vector = np.asarray(vector)
    if vector.size != len(vector):  # a matrix; scale() makes one with a single column
        return pd.Series(vector.tolist()), None
    return pd.Series(vector.reshape(-1).astype(vector.dtype.newbyteorder("="))), None
