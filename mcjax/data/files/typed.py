"""Formats that store their columns' types: Stata, SPSS, SAS and Parquet."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from mcjax.data.column import plain
from mcjax.data.files.layout import match_columns
from mcjax.data.files.options import Options
from mcjax.data.files.times import DAY, Clock, clock_of
from mcjax.data.files.unpacking import check_expansion
from mcjax.data.labels import fold
from mcjax.data.value_labels import attach
from mcjax.errors import DataError, warn

_ICONV = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}  # pyreadstat takes iconv's names


def read_statistical(path: Path, options: Options, reader: str, saved_as: Path) -> pd.DataFrame:
    """Extended and user-defined missing values come back from pyreadstat as NaN.

    `path` may be an unpacked copy; SAS catalogs are looked for beside `saved_as`.
    """
    import pyreadstat

    options.allow("which stores its own layout", *(() if reader == "read_por" else ("encoding",)))
    read = getattr(pyreadstat, reader)
    settings = {}
    if options.encoding is not None:
        settings["encoding"] = _ICONV.get(options.encoding, options.encoding.replace("_", "-"))
    try:
        header = read(path, metadataonly=True, **settings)[1]
        names = header.column_names
        stored = {name: names[at] for name, at in match_columns(names, options).items()}
        wanted = set(stored.values())
        with path.open("rb") as handle:
            if handle.read(4) == b"$FL3":  # SPSS's .zsav
                n_values = (header.number_rows or 0) * len(wanted)
                check_expansion(n_values, path.stat().st_size, options, "values")
        frame, about = _with_times(partial(read, path, **settings), wanted, header, reader, options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if not isinstance(error, UnicodeError) and "encoding" not in str(error):
            raise
        raise DataError(
            f"The text in {options.file} is not in the encoding that the file declares. Give "
            f"encoding=, such as cp1252."
        ) from None
    if reader == "read_xport":
        _check_transport(path, options)
    labels = about.variable_value_labels
    if reader == "read_sas7bdat":
        formats = _sas_formats(saved_as, settings.get("encoding"))
        labels = {name: formats.get(_format_name(x)) for name, x in about.variable_to_label.items()}
    # Stata's integers come as objects if one of them is missing.
    columns = {name: (frame[key].infer_objects(), labels.get(key)) for name, key in stored.items()}
    return labelled_frame(columns, options)


def _with_times(
    read: Callable[..., Any], wanted: set[str], header: Any, reader: str, options: Options
) -> tuple[pd.DataFrame, Any]:
    """The wanted columns, with those that pyreadstat would convert wrongly converted here."""
    formats = header.original_variable_types
    clocks = {name: clock for name in wanted if (clock := clock_of(formats.get(name), reader))}
    times = {}
    if clocks:
        raw, about = read(usecols=list(clocks), disable_datetime_conversion=True)
        for name, clock in clocks.items():
            if clock.beyond(raw[name]).any():
                times[name] = clock.series(name, raw[name], options)
        if len(times) == len(wanted):
            return pd.DataFrame(times), about
    frame, about = read(usecols=list(wanted - set(times)))
    return frame.assign(**times), about


def _check_transport(path: Path, options: Options) -> None:
    """The format has no count of rows, so pyreadstat takes all that follows the header for rows."""
    raw = path.read_bytes()
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise DataError(f"{options.file} holds several data sets. Export the one you need alone.")
    if len(raw) % 80:
        warn(f"{options.file} ends within a record, so it may be cut short and lack rows.")


def _sas_formats(data: Path, encoding: str | None) -> dict[str, Any]:
    import pyreadstat

    catalogs = (data.with_suffix(".sas7bcat"), data.with_name("formats.sas7bcat"))
    if (catalog := next(filter(Path.is_file, catalogs), None)) is None:
        return {}
    try:
        formats = pyreadstat.read_sas7bcat(catalog, encoding)[1].value_labels
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        raise DataError(
            f"The value labels in {str(catalog)!r} cannot be read ({error}). Move that file away "
            "to read the data without them."
        ) from None
    return {_format_name(name): labels for name, labels in formats.items()}


def _format_name(text: str) -> str:
    """A column's format may carry a width, as in YESNO3., and no name ends in a digit."""
    return text.rstrip("0123456789.").upper()


def labelled_frame(
    columns: Mapping[str, tuple[pd.Series, Mapping[Any, str] | None]], options: Options
) -> pd.DataFrame:
    """Numbers stay numbers, with their labels in `attrs`; labelled text becomes its label."""
    values, value_labels = {}, {}
    for name, (series, given) in columns.items():
        labels = {
            code: text.strip() for code, text in (given or {}).items() if text and text.strip()
        }
        if labels and series.dtype.kind == "O":
            series = _labelled_text(series, labels, options.missing_in(name))
        elif numeric := {code: text for code, text in labels.items() if not isinstance(code, str)}:
            value_labels[name] = numeric
        values[name] = series
    frame = pd.DataFrame(values, copy=False)
    if value_labels:
        attach(frame, value_labels)
    return frame


def _labelled_text(series: pd.Series, labels: Mapping[Any, str], missing: list[Any]) -> pd.Series:
    """`missing` may name codes or labels. Codes that share a label stay apart."""
    absent = {fold(str(plain(value))) for value in missing}
    names = {code: labels.get(code, code) for code in series.dropna().unique()}
    names = {c: x for c, x in names.items() if absent.isdisjoint((fold(str(c)), fold(str(x))))}
    uses = Counter(names.values())
    return series.map({c: x if uses[x] == 1 else f"{x} ({c})" for c, x in names.items()})


def read_parquet(path: Path, options: Options) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet

    options.allow("a Parquet file")
    pa.array(pd.array([], "period[D]"))  # only now does pandas tell Arrow what its periods are
    with path.open("rb") as handle:
        file = pyarrow.parquet.ParquetFile(handle)
        names = file.schema_arrow.names
        stored = {name: names[at] for name, at in match_columns(names, options).items()}
        check_expansion(
            file.metadata.num_rows * len(stored), path.stat().st_size, options, "values"
        )
        table = file.read(list(set(stored.values())))
    # Arrow restores categories only if they are text, and numbers would enter as one control.
    described = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    factors = {x.get("field_name") for x in described if x.get("pandas_type") == "categorical"}
    long = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    columns = {}
    for name, key in stored.items():
        column = table[key]
        days = column.cast(pa.int32()).to_numpy() if column.type == pa.date32() else ()
        if Clock(DAY).beyond(days).any():
            series = Clock(DAY).series(name, days, options)
        else:
            series = column.to_pandas(types_mapper=long.get if column.null_count else None)
        columns[name] = series.astype("category") if key in factors else series
    return pd.DataFrame(columns)
