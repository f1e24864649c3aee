"""One column of any dtype as plain arrays: numbers, or codes into labels."""

import re
from collections.abc import Hashable, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.data.labels import (
    MISSING_MARKS,
    fold,
    is_missing_mark,
    listing,
    may_be_namibia,
    quote,
    tidy,
)
from mcjax.errors import DataError, warn

TRUTH = {"no": 0, "n": 0, "false": 0, "f": 0, "yes": 1, "y": 1, "true": 1, "t": 1}
_NUMBERED = re.compile(r"^[\[(]?\d+ ?[\]).:=-]? ?(?=(yes|no)$)")  # as in "5. No"
_NUMERAL = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)", re.I)
_FORMATTED = re.compile(r"[(+−-]?[$€£¥]? ?[−-]?[\d.,' ]*\d ?[%$€£)-]?")  # 1,5 or $12 or (3.0)


class Stray(NamedTuple):
    """The words in a column of text that is mostly numbers."""

    message: str
    rows: int


class Column(NamedTuple):
    name: str
    values: np.ndarray  # numbers with NaN for missing, or codes into `labels` with −1
    labels: tuple[Hashable, ...] | None = None
    is_text: bool = False  # its labels were not declared as categories
    value_labels: Mapping[Any, str] | None = None  # what a Stata or SPSS file calls its numbers
    stray: Stray | None = None  # found before any row is dropped
    from_file: bool = False  # so that advice can name an option of `read`

    def take(self, rows: np.ndarray) -> "Column":
        return self._replace(values=self.values[rows])

    def missing(self) -> np.ndarray | None:
        """A mask, or None where nothing is missing."""
        values = self.values
        if self.labels is not None:
            return values < 0 if values.min(initial=0) < 0 else None
        if values.dtype.kind != "f" or (least := values.min(initial=0)) == least:
            return None
        return np.isnan(values) if values.ndim == 1 else np.isnan(values).any(axis=1)


def column_of(name: str, series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return Column(name, series.values if dtype.isnative else series.values.astype(dtype.type))
    if isinstance(dtype, pd.CategoricalDtype):
        return _categorical(name, series.array.codes, tuple(map(plain, dtype.categories)))
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Take their real part, or another column.")
    if dtype.kind in "biuf":  # a nullable, Arrow or sparse dtype
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(values) >= 2**53).any():  # long ids must stay exact
            return Column(name, values)
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{name!r} holds lists or other containers. Give it one number or label a row."
        ) from None
    labels = found.tolist()
    if dtype.kind == "O" and all(isinstance(label, Number | np.bool_) for label in labels):
        values = np.array([*labels, np.nan], dtype=np.float64)
        if not (np.abs(values) >= 2**53).any() or np.isinf(values).any():
            return Column(name, values[codes])
    return _text_column(name, codes, labels)


def _categorical(name: str, codes: np.ndarray, labels: tuple[Hashable, ...]) -> Column:
    """Declared categories stay, but for a mark such as "." among numbers or yes and no."""
    short = (x for x in labels if isinstance(x, str) and len(x) < 10 and x != "<NA>")  # R's addNA
    if marks := set(filter(is_missing_mark, short)):
        kept = [label for label in labels if label not in marks]
        if all(number(label) is not None or truth(label) is not None for label in kept):
            position = {label: code for code, label in enumerate(kept)}
            recode = np.array([*(position.get(label, -1) for label in labels), -1], np.int32)
            return Column(name, recode[codes], tuple(kept))
    return Column(name, codes, labels)


def _text_column(name: str, codes: np.ndarray, found: list[Any]) -> Column:
    """Sorted labels. Spellings that differ in spacing or case are one, and "." or "NA" is none."""
    labels = [tidy(x) if isinstance(x, str) else plain(x) for x in found]
    keys = [label.casefold() if isinstance(label, str) else label for label in labels]
    if MISSING_MARKS.intersection(keys) - {""}:
        keys = ["" if key in MISSING_MARKS else key for key in keys]
        if (values := _as_numbers(keys)) is not None:  # the mark is all that made it text
            return Column(name, values[codes])
        others = [str(label) for key, label in zip(keys, labels, strict=True) if key != ""]
        if "NA" in labels and may_be_namibia(others):
            warn(
                f"'NA' in {name!r} is read as missing. If it is a code like the others (Namibia, "
                "North America), make the column categorical."
            )
    if len(set(keys) - {""}) == 1:  # case is all that tells them apart, as in AA, Aa, aa
        keys = [label if key != "" else key for key, label in zip(keys, labels, strict=True)]
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    spelling: dict[Hashable, Hashable] = {}
    for at in np.argsort(-counts, kind="stable"):
        spelling.setdefault(keys[at], labels[at])
    spelling.pop("", None)
    for key, label in zip(keys, labels, strict=True):
        if label != spelling.get(key, label) and truth(label) is None:
            warn(
                f"Labels of {name!r} that differ only in letter case, such as {quote(label)} and "
                f"{quote(spelling[key])}, are read as one. To keep them apart, make the column "
                "categorical or give them distinct names."
            )
            break
    order = sorted(spelling, key=_sort_key)
    position = {key: code for code, key in enumerate(order)}
    recode = np.array([*(position.get(key, -1) for key in keys), -1], dtype=np.int32)
    return Column(name, recode[codes], tuple(spelling[key] for key in order), is_text=True)


def _as_numbers(keys: list[Any]) -> np.ndarray | None:
    """One for each key, and NaN for −1. None if one is a word, or an id too long for a float."""
    parsed = [np.nan if key == "" else number(key) for key in keys]
    if None in parsed or any(isinstance(key, bool) for key in keys):
        return None
    values = np.array([*parsed, np.nan])
    return None if (np.abs(values[np.isfinite(values)]) >= 2**53).any() else values


def _sort_key(label: Hashable) -> tuple[float, str]:
    value = number(label)
    return (np.inf if value is None else value, str(label))


def plain(label: Any) -> Hashable:
    """A Python scalar, with 1.0 as 1: a missing value must not change what a label is called."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    whole = isinstance(label, float) and label.is_integer() and abs(label) < 2**53
    return int(label) if whole else label


def number(label: Any) -> float | None:
    if isinstance(label, str):
        return float(label) if _NUMERAL.fullmatch(label.strip()) else None
    return float(label) if isinstance(label, Number) else None  # type: ignore[arg-type]


def truth(label: Hashable) -> int | None:
    """1 for yes, true or 1; 0 for no, false or 0."""
    if (value := number(label)) is not None:
        return int(value) if value in (0, 1) else None
    return TRUTH.get(_NUMBERED.sub("", fold(label))) if isinstance(label, str) else None


def numbers(column: Column, index: pd.Index, *, copy: bool = False) -> np.ndarray:
    """A complete column as finite float64. Yes and no count as 1 and 0.

    `copy` is for what a result reads on demand, by when the user may have edited the frame.
    """
    values = column.values
    if column.stray is not None:
        raise DataError(column.stray.message)
    if column.labels is not None:
        parsed = np.array([number(label) for label in column.labels], dtype=np.float64)[values]
        if np.isnan(parsed).all():
            answers = np.array([truth(label) for label in column.labels], dtype=np.float64)[values]
            parsed = parsed if np.isnan(answers).all() else answers
        if np.isnan(parsed).any():
            raise DataError(
                f"{column.name!r} must be numeric, but it holds {listing(column.labels)}. Convert "
                "it to numbers, or use another column."
            )
        values = parsed
    if values.dtype.kind == "f":
        check_finite(column.name, values, index)
    return read_only(values.astype(np.float64, copy=copy))


def check_finite(name: str, values: np.ndarray, index: pd.Index) -> None:
    if not np.isfinite(values).all():
        rows = np.unique(np.nonzero(~np.isfinite(values))[0])
        raise DataError(
            f"{name!r} is infinite in {count(len(rows), 'row')}, first at index "
            f"{quote(index[rows[0]])}. Correct those values or set them to missing (the log of "
            "zero is a common cause)."
        )


def is_formatted_number(text: str) -> bool:
    """Such as 1,5 or $12: meant as a number, but not one that Python reads. Dates are not."""
    return bool(_FORMATTED.fullmatch(text)) and not re.search(r"\.\d\d?\.", text)


def find_stray(column: Column, index: pd.Index, file_rows: Mapping[str, int]) -> Stray | None:
    """Describe the first word in a text column whose rows or values are mostly numbers."""
    if not column.is_text or not column.labels:
        return None
    is_word = np.array([number(label) is None for label in column.labels])
    if not is_word.any():
        return None
    is_meant = ~is_word | [isinstance(x, str) and is_formatted_number(x) for x in column.labels]
    sizes = tally(column)
    if 2 * sizes[is_meant].sum() <= sizes.sum() and 2 * is_meant.sum() <= len(is_meant):
        return None
    first = int(np.append(is_word, False)[column.values].argmax())
    word, total = column.labels[column.values[first]], int(sizes[is_word].sum())
    row = file_rows.get(str(word))
    place = f"the row with index {quote(index[first])}" if row is None else f"row {row} of the file"
    others = f" ({total:,} rows are not plain numbers)" if total > 1 else ""
    remedy = f"Correct it, or if it marks a missing value, {how_to_blank(column, [word])}."
    if is_meant[column.values[first]]:
        remedy = "Write the numbers plainly, as in -1234.5, without units, brackets or separators."
    message = f"{column.name!r} is a column of numbers, but {place} holds {quote(word)}{others}."
    return Stray(f"{message} {remedy}", total)


def how_to_blank(column: Column, values: list[Any]) -> str:
    """Advice on making values missing that fits a file or a frame."""
    name, listed = column.name, f"[{', '.join(map(quote, values))}]"
    if column.from_file:
        return f"pass missing={{{name!r}: {listed}}} to mcjax.read"
    return f"set it to missing, as with data[{name!r}].mask(data[{name!r}].isin({listed}))"


def tally(column: Column) -> np.ndarray:
    """How many rows have each label."""
    shifted = np.add(column.values, 1, dtype=np.intp)
    return np.bincount(shifted, minlength=len(column.labels or ()) + 1)[1:]


def read_only(values: np.ndarray) -> np.ndarray:
    """A view through which the caller's data cannot be changed."""
    view = values.view()
    view.flags.writeable = False
    return view


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
