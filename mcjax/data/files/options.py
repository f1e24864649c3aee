"""The options of `read`, checked once."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mcjax.data.labels import fold
from mcjax.errors import DataError
from mcjax.limits import check_choice, check_count

LAYOUT_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "header_row")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class Options:
    file: str  # its name, quoted for messages
    columns: list[str] | None
    sheet: str | int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_row: int | None
    missing: Any

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                self.encoding = codecs.lookup(self.encoding).name
            except (LookupError, TypeError):
                raise DataError(
                    f"encoding= is {self.encoding!r}, which is not a known encoding. "
                    "Common ones are utf-8, utf-16, cp1252, cp1251, shift_jis and gbk."
                ) from None
        if self.delimiter is not None:
            self.delimiter = _DELIMITERS.get(str(self.delimiter), str(self.delimiter))
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise DataError(
                    f"delimiter= must be one character, 'tab' or 'space', not {self.delimiter!r}."
                )
        check_choice("decimal", "." if self.decimal is None else self.decimal, (".", ","))
        if self.header_row is not None:
            self.header_row = check_count("header_row", self.header_row, 1, 100_000)

    def allow(self, kind: str, *usable: str) -> None:
        """Refuse an option that this kind of file would ignore."""
        for name in LAYOUT_OPTIONS:
            if name not in usable and getattr(self, name) is not None:
                raise DataError(f"{name}= does not apply to {self.file}, {kind}. Leave it out.")

    def missing_in(self, column: str) -> list[Any]:
        values = self.missing.get(column) if isinstance(self.missing, Mapping) else self.missing
        if values is None:
            return []
        if isinstance(values, str) or not isinstance(values, Iterable):
            values = [values]
        # "age=99" is how the command says that a value is missing in one column only.
        parts = [value.partition("=") for value in values if isinstance(value, str)]
        return [*values, *(x for name, _, x in parts if x and fold(name) == fold(column))]
