"""The options of `read`, checked once."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mcjax.errors import DataError
from mcjax.limits import check_choice, check_count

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
                    f"{flag('encoding')} is {self.encoding!r}, which is not a known encoding. "
                    "Common ones are utf-8, utf-16, cp1252, cp1251, shift_jis and gbk."
                ) from None
        if self.delimiter is not None:
            self.delimiter = _DELIMITERS.get(str(self.delimiter), str(self.delimiter))
            if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise DataError(
                    f"{flag('delimiter')} must be one character, 'tab' or 'space', not "
                    f"{self.delimiter!r}."
                )
        check_choice("decimal", "." if self.decimal is None else self.decimal, (".", ","))
        if self.header_row is not None:
            self.header_row = check_count("header_row", self.header_row, 1, 100_000)

    def allow(self, kind: str, *usable: str) -> None:
        """Refuse an option that this kind of file would ignore."""
        for name in ("sheet", "encoding", "delimiter", "decimal", "header_row"):
            if name not in usable and getattr(self, name) is not None:
                raise DataError(
                    f"{flag(name)} does not apply to {self.file}, {kind}. Leave it out."
                )

    def missing_in(self, column: str) -> list[Any]:
        values = self.missing.get(column) if isinstance(self.missing, Mapping) else self.missing
        if values is None:
            return []
        return (
            list(values)
            if isinstance(values, Iterable) and not isinstance(values, str)
            else [values]
        )


def flag(option: str) -> str:
    """An option as Python and the command spell it."""
    return f"{option}= (--{option.replace('_', '-')})"
