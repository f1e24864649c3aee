"""The bytes of a text file as UTF-8."""

import codecs
import re

import pandas as pd

from mcjax.data.files.options import Options
from mcjax.data.labels import quote
from mcjax.errors import DataError, warn

_MARKS = (  # UTF-32 first, because its mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}


def to_utf8(raw: bytes, options: Options) -> tuple[bytes, bool]:
    """The text with \\n for line ends, and whether its code page had to be guessed."""
    encoding, guessed = options.encoding or _evident_encoding(raw), False
    if encoding is not None:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError as error:
            raise DataError(
                f"{options.file} is not valid {encoding} ({error}). Give its encoding with "
                f"encoding=, or save it again as UTF-8."
            ) from None
    elif not raw.isascii():
        text = raw.decode("utf-8", "surrogateescape")
        text, replaced = re.subn("[\udc80-\udcff]", lambda byte: _WESTERN[byte[0]], text)
        raw, guessed = (text.encode(), True) if replaced else (raw, False)
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", raw[:4096])) > 0.05 * len(raw[:4096]):
        raise DataError(
            f"{options.file} is not text, nor a Stata, SPSS, SAS, R, Excel or Parquet file. Save "
            f"it in one of these formats, or if it is text give encoding=."
        )
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw, guessed


def _evident_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2], raw[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


def check_guess(frame: pd.DataFrame, options: Options) -> None:
    """A guessed code page matters only where the text that was read is not ASCII."""
    for name, series in frame.items():
        labels = series.dropna().unique().tolist() if series.dtype.kind == "O" else []
        labels += [name] if options.columns is None else []
        foreign = [label for label in labels if not label.isascii()]
        if not foreign:
            continue
        letters = "".join(foreign)
        problem = f"{options.file} is not UTF-8. In the Western code page cp1252, {name!r} holds"
        if len(letters.encode("ascii", "ignore")) < 0.55 * len(letters):
            raise DataError(
                f"{problem} {quote(foreign[0])}, which looks wrong. Give the code page with "
                f"encoding=, such as cp1251, shift_jis, gbk or cp1252."
            )
        warn(f"{problem} {quote(foreign[0])}. If that is wrong, give encoding=.")
        return
