"""Formats that store their columns' types: Stata, SPSS, SAS and Parquet."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mcjax.data.files.layout import match_columns
from mcjax.data.files.options import Options, flag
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
        formats = pyreadstat.read_sas7bcat(catalog, options.encoding)[1].value_labels
        labels = {name: formats.get(key) for name, key in about.variable_to_label.items()}
    return labelled_frame({name: (frame[key], labels.get(key)) for name, key in stored.items()})


def labelled_frame(
    columns: Mapping[str, tuple[pd.Series, Mapping[Any, str] | None]],
) -> pd.DataFrame:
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
