"""CSV and its relatives: by Arrow where every line is a row of data, else row by row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcjax.data.files import layout
from mcjax.data.files.cells import typed_frame
from mcjax.data.files.decoding import check_guess, to_utf8
from mcjax.data.files.layout import Header
from mcjax.data.files.options import Options
from mcjax.errors import DataError


class _Dialect(NamedTuple):
    delimiter: str
    header: Header
    body: list[list[str]]  # the first rows below the header, without the empty ones
    start: int  # the number of lines down to the header's last

    @property
    def width(self) -> int:
        """How many fields most rows have."""
        sizes = Counter(map(len, self.body))
        return sizes.most_common(1)[0][0] if sizes else len(self.header.names)


def read_delimited(raw: bytes, options: Options) -> pd.DataFrame:
    options.allow("a text file", "encoding", "delimiter", "decimal", "header_row")
    raw, guessed = to_utf8(raw, options)
    dialect = _with_row_names(raw, _dialect(raw, options))
    advice = "It is not UTF-8, so it may need encoding=." if guessed else ""
    if dialect.width == 1 or not dialect.header.matches:
        advice += " If the columns are not split properly, give delimiter=."
    positions = layout.locate(dialect.header, options, advice.strip())
    found = _regular(raw, dialect, positions, options)
    columns, row_numbers = found or _row_by_row(raw, dialect, positions, options)
    # Semicolons are the sign of a locale in which 1.234 may be a thousand and more.
    usual_mark = None if dialect.delimiter == ";" else "."
    frame = typed_frame(columns, row_numbers, dialect.body, usual_mark, options)
    if guessed:
        check_guess(frame, options)
    return frame


def _records(raw: bytes, delimiter: str) -> Iterator[tuple[list[str], list[str]]]:
    """Each row's fields, and the lines that it takes up."""
    lines: list[str] = []

    def feed() -> Iterator[str]:
        for line in io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline="\n"):
            lines.append(line)
            yield line.strip() + "\n" if delimiter == " " else line

    for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
        yield row, lines.copy()
        lines.clear()


def _dialect(raw: bytes, options: Options) -> _Dialect:
    """The delimiter under which the wanted names appear and the rows have as many fields."""
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', raw, re.I)
    given = options.delimiter or (declared[1].decode() if declared else None)
    found: list[_Dialect] = []
    for delimiter in given or ",;\t| ":
        if found and delimiter.encode() not in raw[:100_000]:
            continue
        head: list[tuple[list[str], list[str]]] = []
        with suppress(csv.Error):  # perhaps only under this delimiter; a full read says where
            head.extend(islice(_records(raw, delimiter), layout.depth(options)))
        header = layout.find_header([row for row, _ in head], options)
        body = [row for row, _ in head[header.at + 1 :] if not layout.is_empty(row)]
        start = sum(len(lines) for _, lines in head[: header.at + 1])
        found.append(dialect := _Dialect(delimiter, header, body, start))
        if header.matches > 1 and header.matches == len(options.columns or ()):
            return dialect
    return max(found, key=_plausibility)


def _plausibility(dialect: _Dialect) -> tuple[int, ...]:
    words, width = sum(map(layout.is_word, dialect.header.names)), dialect.width
    share = 1.0 if dialect.delimiter == " " else 0.7  # any sentence has spaces
    even = sum(len(row) == width for row in dialect.body) >= share * len(dialect.body)
    fits = even and abs(width - len(dialect.header.names)) <= 1 and min(words, width) > 1
    figures = sum(layout.is_figure(cell) for row in dialect.body[:20] for cell in row)
    return (
        dialect.header.matches,
        fits,
        dialect.delimiter != " ",
        figures,
        -dialect.header.at,
        words,
    )


def _with_row_names(raw: bytes, dialect: _Dialect) -> _Dialect:
    """R's write.table starts each row with a quoted name that has no heading."""
    header = dialect.header
    if dialect.width != len(header.names) + 1 or not any(row[-1] for row in dialect.body):
        return dialect
    lines = list(islice(io.BytesIO(raw), dialect.start, dialect.start + 20))
    if not all(line.startswith(b'"') for line in lines if line.strip()):
        return dialect
    return dialect._replace(header=header._replace(names=["", *header.names]))


def _regular(
    raw: bytes, dialect: _Dialect, positions: dict[str, int], options: Options
) -> tuple[dict[str, Any], range] | None:
    """The columns as Arrow text, or None if anything about the rows needs a closer look."""
    delimiter, body, width = dialect.delimiter, dialect.body, len(dialect.header.names)
    if delimiter == " " or not delimiter.isascii() or not body or not positions:
        return None
    start = sum(map(len, islice(io.BytesIO(raw), dialect.start)))
    tail = raw[-4096:]
    end = len(raw) - len(tail) + len(tail.rstrip(b"\n"))
    last = next(_records(raw[raw.rfind(b"\n", 0, end) + 1 : end] + b"\n", delimiter))[0]
    if layout.is_empty(last) or layout.footer_kind(last, body) or layout.units(body, options):
        return None
    if b'"' in raw and f'{delimiter} "'.encode() in raw:  # Arrow would keep these quotes
        return None
    keys = [str(at) for at in dict.fromkeys(positions.values())]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[start:end]),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=list(map(str, range(width)))),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                include_columns=keys, column_types=dict.fromkeys(keys, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != raw.count(b"\n", start, end) + 1:
        return None
    if pc.any(pc.equal(pc.utf8_trim_whitespace(table[0]), "")).as_py():
        empty_row = re.compile(rb'\n[ \t"' + re.escape(delimiter).encode() + rb"]*\n")
        if empty_row.search(raw, start - 1, end):
            return None
    first = dialect.header.at + 2
    return {name: table[str(at)] for name, at in positions.items()}, range(
        first, first + len(table)
    )


def _row_by_row(
    raw: bytes, dialect: _Dialect, positions: dict[str, int], options: Options
) -> tuple[dict[str, Any], list[int]]:
    names = dialect.header.names
    named = max(at for at, name in enumerate(names) if name) + 1
    sizes = {len(names), max(dialect.width, named)}
    columns: dict[str, list[str]] = {name: [] for name in positions}
    row_numbers = []
    for number, row in layout.data_rows(_body(raw, dialect, options), dialect.body, options):
        if len(row) not in sizes or not layout.is_empty(row[len(names) :]):
            cause = "Complete or delete the row; the file may have been cut short."
            if len(row) > len(names):
                cause = (
                    f"Put quotes round any value that contains {dialect.delimiter!r}, or check "
                    f"delimiter= and header_row=."
                )
            raise DataError(
                f"Row {number} of {options.file} has {len(row)} fields, and the header has "
                f"{len(names)}. {cause}"
            )
        row_numbers.append(number)
        for name, at in positions.items():
            columns[name].append(row[at])
    return columns, row_numbers


def _body(raw: bytes, dialect: _Dialect, options: Options) -> Iterator[tuple[int, list[str]]]:
    """The numbered rows below the header. A stray quote would swallow rows, so it is refused."""
    number, delimiter = 0, dialect.delimiter
    try:
        for row, lines in _records(raw, delimiter):
            if len(lines) > 1 and number > dialect.header.at:
                list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
                if all(line.count(delimiter) >= max(dialect.width - 1, 1) for line in lines):
                    raise csv.Error
            number += 1
            if number > dialect.header.at + 1:
                yield number, row
    except csv.Error:
        raise DataError(
            f'Row {number + 1} of {options.file} opens a quote (") that runs on into the rows '
            "below. Close the quote or remove it."
        ) from None
