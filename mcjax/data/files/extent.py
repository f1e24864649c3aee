"""How far a sheet's cells reach, found before calamine lays them out.

calamine allocates the whole rectangle, so one cell at XFD1048576 would take 550 GB.
"""

import posixpath
import re
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from mcjax.data.files.options import Options
from mcjax.data.files.unpacking import PIECE
from mcjax.errors import DataError
from mcjax.limits import MAX_SHEET_CELLS, MAX_SHEET_SPARSITY, SMALL_SHEET_CELLS

# A cell that is only formatted, <c r="A1" s="2"/>, takes no room.
_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]+)(\d+)["'][^>]*(?<!/)>(?!\s*</)""")


class Extent(NamedTuple):
    n_rows: int = 0
    n_columns: int = 0
    n_filled: int = 0

    def including(self, row: int, column: int, n_cells: int = 1) -> "Extent":
        return Extent(max(self.n_rows, row), max(self.n_columns, column), self.n_filled + n_cells)

    def check(self, options: Options) -> None:
        most = min(max(SMALL_SHEET_CELLS, MAX_SHEET_SPARSITY * self.n_filled), MAX_SHEET_CELLS)
        if self.n_rows * self.n_columns > most:
            raise DataError(
                f"A sheet of {options.file} reaches row {self.n_rows:,} and column "
                f"{_letters(self.n_columns)}, with {self.n_filled:,} cells filled. The limit for "
                f"such a sheet is {most:,} cells. Delete any cell far from the table (Ctrl+End "
                "goes to the last), or save the table as CSV."
            )


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(reversed(letters)))


def check_whole_book(archive: ZipFile, options: Options) -> None:
    """For .ods, whose sheets are all laid out on opening, and .xlsb."""
    for name in archive.namelist():
        if name == "content.xml" or re.fullmatch(r"xl/worksheets/[^/]+\.bin", name):
            with archive.open(name) as part:
                for extent in _ods(part) if name == "content.xml" else [_xlsb(part.read())]:
                    extent.check(options)


def check_sheet(archive: ZipFile, sheet: str, options: Options) -> None:
    """For .xlsx, where a stray cell in a sheet that is not read does no harm."""
    parts = {name.lower(): name for name in archive.namelist()}
    for name in _parts_of(sheet, archive, parts):
        extent, rest = Extent(), b""
        with archive.open(name) as part:
            while piece := part.read(PIECE):
                text = rest + piece
                rest = text[-200:]  # a cell may lie across two pieces
                if cells := _FILLED_CELL.findall(text):
                    letters, rows = map(set, zip(*cells, strict=True))
                    last = max(map(int, rows)), max(map(_column, letters))
                    extent = extent.including(*last, len(cells))
        extent.check(options)


def _parts_of(sheet: str, archive: ZipFile, parts: dict[str, str]) -> list[str]:
    """The part that holds a sheet, or every sheet's where the workbook does not say."""
    try:
        book, links = (
            ElementTree.fromstring(archive.read(parts[name]))
            for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        )
        entry = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(x.get("Target", "") for x in links if x.get("Id") == link)
        return [parts[posixpath.join("/xl", target).lower().lstrip("/")]]
    except (KeyError, StopIteration, ElementTree.ParseError):
        return [name for key, name in parts.items() if re.search(r"worksheets/[^/]+\.xml$", key)]


def _ods(part: IO[bytes]) -> list[Extent]:
    extents: list[Extent] = []
    row = column = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column
        if tag == "table:table":
            extents.append(Extent())
            row = 0
        elif tag == "table:table-row":
            row, column = row + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += (repeats := int(attributes.get("table:number-columns-repeated", 1)))
            if "office:value-type" in attributes or "table:formula" in attributes:
                extents[-1] = extents[-1].including(row, column, min(repeats, 100))

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(part)
    return extents


def _xlsb(content: bytes) -> Extent:
    """A record of kind 0 starts with its row, and one of kinds 2 to 11 with a cell's column."""
    extent, row = Extent(), 0
    for kind, at in _records(content):
        if kind == 0:
            row = int.from_bytes(content[at : at + 4], "little") + 1
        elif 2 <= kind <= 11:
            extent = extent.including(row, int.from_bytes(content[at : at + 4], "little") + 1)
    return extent


def _records(content: bytes) -> Iterator[tuple[int, int]]:
    """Each record's kind and where its data start. Kind and length come 7 bits a byte."""
    at = 0
    while at < len(content):
        fields = [0, 0]
        for field, most_bytes in enumerate((2, 4)):
            for shift in range(0, 7 * most_bytes, 7):
                fields[field] |= (content[at] & 127) << shift
                at += 1
                if content[at - 1] < 128:
                    break
        yield fields[0], at
        at += fields[1]
