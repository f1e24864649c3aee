"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any
from zipfile import ZipFile

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mcjax.data.files import layout
from mcjax.data.files.cells import typed_frame
from mcjax.data.files.extent import check_sheet, check_whole_book
from mcjax.data.files.layout import HEAD_ROWS
from mcjax.data.files.options import Options
from mcjax.data.files.unpacking import check_archive
from mcjax.errors import DataError


def read_excel(path: Path, options: Options) -> pd.DataFrame:
    options.allow("a workbook", "sheet", "decimal", "header_row")
    # From an open file, so that the content tells the format, whatever the name.
    with path.open("rb") as file:
        archive = ZipFile(file) if file.read(2) == b"PK" else None  # an .xls file is none
        if archive is not None:
            check_archive(archive, path.stat().st_size, options)
            check_whole_book(archive, options)
        file.seek(0)
        return _read_book(CalamineWorkbook.from_filelike(file), archive, options)


def _read_book(book: CalamineWorkbook, archive: ZipFile | None, options: Options) -> pd.DataFrame:
    def rows_of(name: str, n_rows: int | None = None) -> list[list[Any]]:
        if archive is not None:
            check_sheet(archive, name, options)
        return _rows(book.get_sheet_by_name(name), n_rows, options)

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is not None:
        names = [layout.named_table([sheet.name for sheet in sheets], "sheet", options)]
    else:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    name = names[0]
    if len(names) > 1:
        fits = {name: _fit(rows_of(name, layout.depth(options)), options) for name in names}
        name = layout.choose_table(fits, "sheet", options)
    rows = rows_of(name)
    header = layout.find_header(rows[: layout.depth(options)], options)
    advice = f"This is the sheet {name!r}; sheet= picks another." if sheets[1:] else ""
    positions = layout.locate(header, options, advice)
    below = rows[header.at + 1 :]
    body = [row for row in below[:HEAD_ROWS] if not layout.is_empty(row)]
    kept = list(layout.data_rows(enumerate(below, header.at + 2), body, options))
    columns = {name: [row[at] for _, row in kept] for name, at in positions.items()}
    return typed_frame(columns, [number for number, _ in kept], body, ".", options)


def _fit(head: list[list[Any]], options: Options) -> tuple[int, bool]:
    """How many wanted columns a sheet has, and whether it looks like data and not like notes."""
    header = layout.find_header(head, options)
    below = [row for row in head[header.at + 1 :] if any(map(layout.is_figure, row))]
    return header.matches, sum(map(bool, header.names)) > 1 and len(below) > 4


def _rows(sheet: Any, n_rows: int | None, options: Options) -> list[list[Any]]:
    """The cells from A1 on. A cell merged down a column holds for each of its rows."""
    try:
        rows = sheet.to_python(skip_empty_area=False, nrows=n_rows) if sheet.start else []
    except BaseException as error:  # older calamines panic, which is no Exception
        if "out of range" not in str(error):
            raise
        raise DataError(
            f"The sheet {sheet.name!r} of {options.file} has a date out of range, which shows as "
            "####. Correct that cell, or upgrade python-calamine."
        ) from None
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows
