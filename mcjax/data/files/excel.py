"""Excel and OpenDocument workbooks."""

from pathlib import Path
from typing import Any

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mcjax.data.files import layout
from mcjax.data.files.cells import typed_frame
from mcjax.data.files.layout import HEAD_ROWS
from mcjax.data.files.options import Options


def read_excel(path: Path, options: Options) -> pd.DataFrame:
    options.allow("a workbook", "sheet", "decimal", "header_row")
    with path.open("rb") as file:  # so that the content tells the format, whatever the name
        book = CalamineWorkbook.from_filelike(file)
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if options.sheet is not None:
        names = [layout.named_table([sheet.name for sheet in sheets], "sheet", options)]
    else:
        names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    name = names[0]
    if len(names) > 1:
        fits = {name: _fit(book.get_sheet_by_name(name), options) for name in names}
        name = layout.choose_table(fits, "sheet", options)
    rows = _rows(book.get_sheet_by_name(name))
    header = layout.find_header(rows[: layout.depth(options)], options)
    advice = f"This is the sheet {name!r}; sheet= picks another." if sheets[1:] else ""
    positions = layout.locate(header, options, advice)
    below = rows[header.at + 1 :]
    body = [row for row in below[:HEAD_ROWS] if not layout.is_empty(row)]
    kept = list(layout.data_rows(enumerate(below, header.at + 2), body, options))
    columns = {name: [row[at] for _, row in kept] for name, at in positions.items()}
    return typed_frame(columns, [number for number, _ in kept], body, ".", options)


def _fit(sheet: Any, options: Options) -> tuple[int, bool]:
    """How many wanted columns a sheet has, and whether it looks like data and not like notes."""
    head = _rows(sheet, layout.depth(options))
    header = layout.find_header(head, options)
    below = [row for row in head[header.at + 1 :] if any(map(layout.is_figure, row))]
    return header.matches, sum(map(bool, header.names)) > 1 and len(below) > 4


def _rows(sheet: Any, count: int | None = None) -> list[list[Any]]:
    """The cells from A1 on. A cell merged down a column holds for each of its rows."""
    rows = sheet.to_python(skip_empty_area=False, nrows=count) if sheet.start else []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return rows
