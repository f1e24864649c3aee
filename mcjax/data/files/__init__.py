"""Reads data files as people save them. Each format's library is imported when it is needed."""

import os
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.column import number
from mcjax.data.files import typed
from mcjax.data.files.options import Options
from mcjax.data.files.unpacking import packer_of, unpack
from mcjax.data.labels import fold
from mcjax.errors import DataError, McjaxWarning
from mcjax.waiting import slow

__all__ = ["read"]

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
# What a file starts with counts for more than its name, which is often wrong.
_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "Excel",
    rb"PAR1\x15": "Parquet",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "Stata",
    rb"\$FL[23]": "SPSS",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n": "R data",
}
_SUFFIXES = {
    ".xlsx": "Excel",
    ".parquet": "Parquet",
    ".dta": "Stata",
    ".sav": "SPSS",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".rds": "R data",
    ".rda": "R data",
    ".rdata": "R data",
}
_PYREADSTAT = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


@slow("Reading the file")
def read(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Any = (),
) -> pd.DataFrame:
    """A CSV, TSV, Stata, SPSS, SAS, R, Excel or Parquet file as a DataFrame.

    The format is told from the content, which may be compressed with gzip, bzip2 or xz. Titles,
    empty rows, decimal commas and the usual marks for a missing value need no option.

    - Text: commas, semicolons, tabs, bars or spaces; a byte-order mark, UTF-16, any line ends.
      Western accents that are not UTF-8 are read as cp1252. Dates stay text.
    - Workbooks (.xlsx, .xls, .xlsb, .ods): formulas give their saved values. Error cells, and
      formulas saved without a value, are missing. A cell merged down a column holds for each of
      its rows in .xlsx and .xls; in the other two all but its first are missing, so unmerge it.
    - Stata (.dta) and SPSS (.sav, .zsav, .por): `.a` to `.z` and user-defined missing values are
      missing.
    - SAS (.sas7bdat, or one data set in an .xpt): `.A` to `.Z` and `._` are missing. Value labels
      come from NAME.sas7bcat or formats.sas7bcat beside a .sas7bdat.
    - R (.rds, .RData, .rda): data frames and tibbles, with factors, and haven's labels and missing
      values. Times are in UTC.
    - Parquet: pandas' categoricals stay factors; categories that are numbers come back sorted.

    Labelled text is replaced by its label; codes that share one stay apart, as in
    "Washington (041)". Messages number rows as a spreadsheet does.

    Parameters
    ----------
    path : str or path
        The file.
    columns : list of str, optional
        The only ones to read. They are matched ignoring case and spacing, and keep the spelling
        given here.
    sheet : str or int, optional
        A workbook's sheet or an .RData file's data frame, by name or by position from 1, where
        several have the columns.
    encoding : str, optional
        The code page, such as "cp1251", where it is neither Unicode nor the Western one.
    delimiter : str, optional
        One character, "tab" or "space", where it is none of the usual ones.
    decimal : {".", ","}, optional
        The decimal mark, where nothing in the file shows whether 1,234 is about one or a thousand.
    header_row : int, optional
        The row of column names, counted from 1, where it is not found in the first 200.
    missing : list or dict, optional
        Further values or value labels that mean missing: [-99, "refused"] for every column, or
        {"age": [99]} for one.

    Returns
    -------
    DataFrame
        Numbers with value labels stay numbers, and the labels are in `attrs["value_labels"]`.

    Raises
    ------
    DataError
        If the file is absent, damaged, ambiguous or past a size limit. The message names the row
        or the option that is needed.

    Warns
    -----
    McjaxWarning
        If a code page is guessed, or a row of units, a total or an impossible date is left out.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import mcjax
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("Wage;Enrolled\\n1.234,5;yes\\n-99;no\\n")
    ...     frame = mcjax.read(path, ["wage"], missing=[-99])
    >>> frame["wage"].tolist()
    [1234.5, nan]
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"`path` must be the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if columns is not None:
        columns = [columns] if isinstance(columns, str) else list(dict.fromkeys(map(str, columns)))
    settings = (sheet, encoding, delimiter, decimal, header_row, missing)
    options = Options(repr(os.fspath(path)), columns, *settings)
    try:
        frame = _read(file, options)
    except FileNotFoundError:
        raise DataError(f"There is no file {options.file}. Check its name and folder.") from None
    except OSError as error:
        raise DataError(f"{options.file} cannot be opened: {error.strerror}.") from None
    except MemoryError:
        raise DataError(
            f"{options.file} does not fit in memory. Save only the rows and columns that you need."
        ) from None
    _apply_missing(frame, options)
    return frame


def _read(file: Path, options: Options) -> pd.DataFrame:
    with file.open("rb") as handle:
        start = handle.read(64)
        packer = packer_of(start)
        kind = None if packer else _kind(start, file)
        raw = start + handle.read() if kind is None and not packer else b""
    if not start:
        raise DataError(f"{options.file} is empty. Export the data again.")
    try:
        if packer is not None:
            raw = unpack(file, options)
            inner = file.with_suffix("") if file.suffix.lower() in _PACKED_SUFFIXES else file
            kind = _kind(raw[:64], inner)
            if kind is not None:
                with tempfile.TemporaryDirectory() as folder:
                    (unpacked := Path(folder, file.name)).write_bytes(raw)
                    return _read_binary(unpacked, kind, options, inner)
        elif kind is not None:
            return _read_binary(file, kind, options, file)
    except (DataError, McjaxWarning, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        advice = "Unpack it if it is a zip archive. Otherwise it" if start[:2] == b"PK" else "It"
        raise DataError(
            f"{options.file} cannot be read as {kind or 'a compressed file'} ({error}). {advice} "
            "may be damaged, cut short or protected by a password: save it again."
        ) from error
    if re.match(rb"\W*<(\?xml|!doctype|html|table)", raw[:64], re.I) or file.suffix == ".json":
        raise DataError(f"{options.file} is HTML, XML or JSON. Save its table as CSV or .xlsx.")
    from mcjax.data.files.delimited import read_delimited

    return read_delimited(raw, options)


def _kind(start: bytes, file: Path) -> str | None:
    """The binary format, or None for text."""
    kinds = (kind for mark, kind in _SIGNATURES.items() if re.match(mark, start))
    return next(kinds, _SUFFIXES.get(file.suffix.lower()))


def _read_binary(file: Path, kind: str, options: Options, saved_as: Path) -> pd.DataFrame:
    if kind == "Excel":
        from mcjax.data.files.excel import read_excel

        return read_excel(file, options)
    if kind in _PYREADSTAT:
        return typed.read_statistical(file, options, _PYREADSTAT[kind], saved_as)
    if kind == "Parquet":
        return typed.read_parquet(file, options)
    from mcjax.data.files.r import read_r

    return read_r(file, options)


def _apply_missing(frame: pd.DataFrame, options: Options) -> None:
    """Blank the declared values, whether they are given as numbers, text or value labels."""
    for name in frame:
        if not (declared := options.missing_in(name)):
            continue
        words = {fold(str(value)) for value in declared}
        codes = {number(value) for value in declared} - {None}
        labels = frame.attrs.get("value_labels", {}).get(name, {})
        codes |= {code for code, label in labels.items() if fold(label) in words}
        series = frame[name]
        if series.dtype.kind in "iuf":
            absent = series.isin(_as_stored(codes, series))
        else:
            texts = series.astype(str)
            found = map(str, texts.unique())
            absent = texts.isin([x for x in found if fold(x) in words or number(x) in codes])
        if absent.any():
            frame[name] = series.mask(absent)


def _as_stored(codes: set[Any], series: pd.Series) -> set[Any]:
    """In single precision, which is Stata's default, 99.9 is stored as 99.90000153."""
    if series.dtype.kind != "f":
        return codes
    with np.errstate(over="ignore"):
        single = np.array_equal(series.astype(np.float32), series, equal_nan=True)
        return {float(np.float32(code)) for code in codes} if single else codes
