"""From the cells of a text file or a sheet to typed columns: missing marks and number notation."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcjax.data.column import is_formatted_number, number, plain
from mcjax.data.files.options import Options
from mcjax.data.files.times import sheet_times
from mcjax.data.labels import MISSING_MARKS, fold, may_be_namibia, quote, tidy
from mcjax.errors import DataError, warn

_ASCII_FIGURES = str.maketrans("０１２３４５６７８９．，－＋−–’", "0123456789.,-+--'")
_OTHER = {".": ",", ",": "."}
_NOTATION = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?[0-9])"
        rf"(?:(?P<grouped>[1-9][0-9]{{0,2}}(?P<gap>[{other} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*)"
        rf"|(?P<digits>[0-9]*))(?:[{mark}][0-9]*)?(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}


def _match(text: str, mark: str) -> re.Match[str] | None:
    return _NOTATION[mark].fullmatch(text.translate(_ASCII_FIGURES))


def _only_with(text: str) -> str | None:
    """The decimal mark, if `text` is a number with that one and not with the other."""
    point, comma = _match(text, "."), _match(text, ",")
    return None if bool(point) == bool(comma) else "." if point else ","


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell proves: 12,5 does, and 1,234 does not."""
    texts = {tidy(cell) for cell in cells if isinstance(cell, str)}
    return {mark for text in texts if (mark := _only_with(text))}


def typed_frame(
    columns: Mapping[str, Any],
    row_numbers: Sequence[int],
    head: Sequence[Sequence[Any]],
    usual_mark: str | None,
    options: Options,
) -> pd.DataFrame:
    """Each column is an Arrow array of text or a list of cells. `head` has whole rows of data.

    `usual_mark` is the decimal mark to assume where no cell proves one.
    """
    if not len(row_numbers):
        raise DataError(f"{options.file} has column names but no rows of data. Export it again.")
    marked = (c for row in head for c in row if isinstance(c, str) and ("," in c or "." in c))
    marks = {options.decimal} if options.decimal else decimal_marks(marked)
    if options.decimal is None and marks == {","} and usual_mark == ".":
        marks = {".", ","}  # a stray "1,2" elsewhere is too little to turn 1.234 into 1234
    typed, word_rows = {}, {}
    for name, cells in columns.items():
        kinds = set(map(type, cells)) if isinstance(cells, list) else {str}
        if kinds == {str}:
            cells = pa.array(cells, pa.large_string()) if isinstance(cells, list) else cells
            if (values := _plain_numbers(cells, marks or {usual_mark})) is not None:
                typed[name] = values
                continue
        reader = _Cells(name, cells, row_numbers, options)
        typed[name] = reader.series(marks, usual_mark)
        if reader.word_rows:
            word_rows[name] = reader.word_rows
    frame = pd.DataFrame(typed, copy=False)
    if word_rows:
        frame.attrs["word_rows"] = word_rows
    return frame


def _plain_numbers(cells: Any, marks: Collection[str | None]) -> np.ndarray | None:
    """The quick way, for a column that holds nothing but ordinary numbers and blanks."""
    cells = pc.ascii_trim_whitespace(cells)
    gaps = pc.is_in(cells, pa.array(["", "NA", "."], cells.type))
    if pc.any(gaps).as_py():
        cells = pc.if_else(gaps, None, cells)
    used = {mark for mark in ".," if pc.any(pc.match_substring(cells, mark)).as_py()}
    if used and (used != marks or len(used) > 1):
        return None
    try:
        cells = pc.replace_substring(cells, ",", ".") if "," in used else cells
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if (np.abs(values) >= 2**53).any():
        return None
    return values.astype(np.int64) if not used and (values % 1 == 0).all() else values.copy()


class _Cells:
    """One column, as its distinct cells and each row's code into them."""

    def __init__(self, name: str, cells: Any, rows: Sequence[int], options: Options) -> None:
        self.name, self.rows, self.options = name, rows, options
        if isinstance(cells, list):
            cells = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
            self.codes, found = pd.factorize(np.array(cells, dtype=object), use_na_sentinel=False)
        else:
            self.codes, found = pd.factorize(pd.arrays.ArrowExtensionArray(cells))
        found = [tidy(cell) if isinstance(cell, str) else cell for cell in found.tolist()]
        absent = MISSING_MARKS | {fold(str(value)) for value in options.missing_in(name)}
        self.cells = [None if isinstance(c, str) and fold(c) in absent else c for c in found]
        self.texts = [cell for cell in self.cells if isinstance(cell, str)]
        self.word_rows: dict[str, int] = {}
        if "NA" in found and may_be_namibia(self.texts):
            warn(
                f"'NA' in {name!r} is read as missing. If it is a code like the others (Namibia, "
                "North America), rename it in the file."
            )

    def _first_row(self, distinct: list[Any], text: str) -> int:
        return int(self.rows[int((self.codes == distinct.index(text)).argmax())])

    def series(self, marks: set[str], usual_mark: str | None) -> pd.Series:
        present = [cell for cell in self.cells if cell is not None]
        if len(present) > len(self.texts):
            times = sheet_times(self.name, self.cells, self.codes, self.rows, self.options)
            if times is not None:
                return self._expanded(times)
        if present and all(str(cell).lower() in ("true", "false") for cell in present):
            truths = [None if cell is None else cell.lower() == "true" for cell in self.cells]
            return self._expanded(pd.array(truths, "boolean" if None in truths else "bool"))
        numerals = self._numerals(marks, usual_mark)
        texts = [None if c is None else numerals.get(c) or str(plain(c)) for c in self.cells]
        words = [text for text in texts if text is not None and number(text) is None]
        if not words:
            return self._numbers(texts)
        if len(words) < len(present) or any(map(is_formatted_number, words[:10])):
            self.word_rows = {word: self._first_row(texts, word) for word in words[:10]}
        return self._expanded(pd.array(texts, dtype=object)).infer_objects()

    def _expanded(self, distinct: Any) -> pd.Series:
        return pd.Series(distinct.take(self.codes))

    def _numbers(self, texts: list[str | None]) -> pd.Series:
        values = np.array([np.nan if text is None else float(text) for text in texts])
        whole = all(text is None or text.lstrip("+-").isdecimal() for text in texts)
        if whole and (np.abs(values) >= 2**53).any():  # long ids, which floats would merge
            if (np.abs(values) >= 2**63).any():
                return self._expanded(pd.array(texts, dtype=object))
            return self._expanded(pd.array([t and int(t) for t in texts], dtype="Int64"))
        return self._expanded(values.astype(np.int64) if whole and None not in texts else values)

    def _numerals(self, marks: set[str], usual_mark: str | None) -> dict[str, str]:
        """Python's spelling of each text that is a number in the column's notation."""
        figures = [text for text in self.texts if _match(text, ".") or _match(text, ",")]
        words = len(self.texts) - len(figures)
        if not figures or 2 * words > len(self.cells):
            return {}
        mark = self.options.decimal or self._mark(figures, marks, usual_mark)
        matches = {text: _match(text, mark) for text in figures}
        odd = [text for text, match in matches.items() if match is None]
        if not odd and self.options.decimal is None:
            odd = self._lone_groups(matches, mark)
        if odd:
            raise DataError(
                f"The numbers in {self.name!r} are read with {mark!r} as the decimal mark, but "
                f"{self._place(odd[0])} holds {quote(odd[0])}. Write them all in one way, or state "
                f"the mark with decimal=."
            )
        return {
            text: re.sub(f"[{_OTHER[mark]} ']", "", match[0]).replace(",", ".")
            for text, match in matches.items()
            if match
        }

    def _lone_groups(self, matches: Mapping[str, Any], mark: str) -> list[str]:
        """Texts such as 1,234 in a column that is not otherwise grouped: slips for 1.234?"""
        grouped = [text for text, match in matches.items() if match["gap"] == _OTHER[mark]]
        if not grouped or any(map(_only_with, grouped)):
            return []
        whole = all(mark not in text and len(x["digits"] or "") < 4 for text, x in matches.items())
        native = any(isinstance(cell, int | float) for cell in self.cells)
        return [] if whole and not native else grouped

    def _mark(self, figures: list[str], marks: set[str], usual_mark: str | None) -> str:
        proofs = [mark for text in figures if (mark := _only_with(text))]
        if proofs:
            return max(".,", key=proofs.count)
        doubtful = [text for text in figures if re.search("[.,．，]", text)]
        if len(marks) == 1:
            return next(iter(marks))
        commas = "," in marks or any("," in text for text in doubtful)
        if not doubtful or (usual_mark == "." and not commas):
            return "."
        raise DataError(
            f"In {self.name!r}, {quote(doubtful[0])} in {self._place(doubtful[0])} could have a "
            f"decimal mark or a thousands separator. Give decimal= the file's decimal "
            "mark, '.' or ','."
        )

    def _place(self, text: str) -> str:
        return f"row {self._first_row(self.cells, text)} of {self.options.file}"
