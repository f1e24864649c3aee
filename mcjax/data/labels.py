"""Names and labels: how they are compared, and how messages show them."""

import difflib
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

from mcjax.errors import DataError

_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))
MISSING_MARKS = {"", ".", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#null!"}
MISSING_MARKS |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # as Stata exports them


def unknown_column(name: str, available: Iterable[Hashable], advice: str = "") -> DataError:
    names = list(available)
    folded = {fold(str(other)): other for other in names}
    if nearest := difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.6):
        hint = f"Did you mean {folded[nearest[0]]!r}?"
    else:
        hint = f"The columns are {listing(names, 12)}." if names else "The data have no columns."
    error = DataError(f"There is no column {name!r}. {hint} {advice}".rstrip())
    error._available = names
    return error


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks, and with accents stored in one way."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """What is left of a name or label when spacing and letter case are ignored."""
    return tidy(text).casefold()


def is_missing_mark(label: object) -> bool:
    return isinstance(label, str) and fold(label) in MISSING_MARKS


def may_be_namibia(labels: Sequence[str]) -> bool:
    """Whether 'NA' would fit among these other labels, as a code of two capitals."""
    return len(labels) > 1 and all(len(x) == 2 and x.isalpha() and x.isupper() for x in labels)


def listing(values: Sequence[object], most: int = 6) -> str:
    shown = ", ".join(quote(value) for value in values[:most])
    return shown + (", …" if len(values) > most else "")


def quote(value: object) -> str:
    """A value for a message: short, and with control characters escaped."""
    if not isinstance(value, str):
        return str(value)
    return repr(value if len(value) <= 60 else value[:59] + "…")
