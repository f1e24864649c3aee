"""Integer codes for the treatment, the instrument and other discrete columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.column import Column, check_finite, number, numbers, plain, read_only, truth
from mcjax.data.labels import fold, listing, quote
from mcjax.data.nonresponse import describe, find_codes, looks_like_code, remedy, says_no_answer
from mcjax.errors import DataError, warn

Labels = tuple[Hashable, ...]


def levels(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Codes 0, 1, … for a complete column, and the sorted values they stand for. No row sort."""
    values = column.values
    low, high = values.min().item(), values.max().item()
    span = high - low
    if span <= max(len(values), 127) and max(-low, high) < 2**53:
        small: Any = np.int8 if span < 128 and -128 <= low <= high < 128 else np.int64
        codes = values.astype(small)
        if values.dtype.kind != "f" or (codes == values).all():
            if low:
                codes -= small(low)
            found = np.arange(int(low), int(high) + 1).astype(values.dtype)
            if span > 1 and not (used := _used(codes, len(found))).all():
                return (np.cumsum(used) - 1).astype(small)[codes], found[used]
            return codes, found
    return pd.factorize(values.astype(np.float64) if values.itemsize < 4 else values, sort=True)


def _used(codes: np.ndarray, size: int) -> np.ndarray:
    if size <= 8 and len(codes) > 10_000:
        return np.array([(codes == code).any() for code in range(size)])
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return used


def labels_of(column: Column, found: np.ndarray) -> Labels:
    """What the user calls the values that `levels` found."""
    if column.labels is not None:
        return tuple(column.labels[int(code)] for code in found)
    values = found.tolist() if found.dtype.kind != "f" else [plain(x) for x in found.tolist()]
    if column.value_labels:
        named = tuple(column.value_labels.get(value, value) for value in values)
        if len(set(named)) == len(named):
            return named
    return tuple(values)


def discrete(
    column: Column, role: str, most: int, index: pd.Index, *, is_factor: bool = False
) -> tuple[np.ndarray, Labels]:
    """Codes and labels of a column with at most `most` values. No comes before yes."""
    name = column.name
    if not is_factor and column.stray is not None:
        raise DataError(f"{column.stray.message} If they are labels, write C({name}).")
    codes, found = levels(column)
    if found.dtype.kind == "f":
        check_finite(name, column.values, index)
    if len(found) > most:
        raise DataError(
            f"The {role} {name!r} has {len(found):,} distinct values, and the limit is {most:,}. "
            f"If it is continuous, bin it, for example with pd.qcut({name}, 4) or "
            f"I({name} > {name}.median()); otherwise merge some of its values."
        )
    labels = labels_of(column, found)
    if len(labels) == 2 and isinstance(labels[0], str) and _answers(labels) == [1, 0]:
        return 1 - codes, labels[::-1]
    return codes, labels


def _answers(labels: Labels) -> list[int | None]:
    return [truth(label) for label in labels]


def outcome(column: Column, index: pd.Index) -> np.ndarray:
    """The outcome as numbers. Values labelled yes and no count as 1 and 0, whatever their codes."""
    values, names = numbers(column, index), column.value_labels
    if not names or not {0, 1} <= {truth(label) for label in names.values()}:
        return values
    codes, found = levels(column)
    answers = [truth(names.get(value)) for value in found.tolist()]
    if None in answers or answers == found.tolist():
        return values
    if found.tolist() == [0, 1]:
        warn(
            f"The outcome {column.name!r} has 0 labelled {quote(names[0])} and 1 "
            f"{quote(names[1])}. The labels count, so that 0 is read as 1. For the codes as they "
            f"are, write I({column.name})."
        )
    return read_only(np.array(answers, dtype=np.float64)[codes])


def constant(role: str, name: str, value: Hashable) -> DataError:
    return DataError(
        f"The {role} {name!r} is constant: it is {quote(value)} in every row used. Check the "
        "column and any filter on the rows, or use another column."
    )


def binary(
    column: Column,
    index: pd.Index,
    treated: Hashable = None,
    unknown: Hashable = None,
) -> tuple[np.ndarray, Labels]:
    """1 for treated, 0 for untreated and −1 for `unknown`; and the labels of 0 and 1."""
    name = column.name
    codes, found = levels(column)
    if found.dtype.kind == "f":
        check_finite(name, column.values, index)
    if len(found) > 10:
        raise _not_binary(column, found)
    labels = labels_of(column, found)
    stored = labels if column.labels is not None else tuple(found.tolist())
    known = list(range(len(labels)))
    if unknown is not None:
        known = [at for at in known if not _is(unknown, labels[at], stored[at])]
    answers = [truth(labels[at]) for at in known]
    if len(known) > 2 and (None in answers or column.stray is not None):
        raise _not_binary(column, found)
    if len(known) < 2 or (None not in answers and len(set(answers)) == 1):
        raise constant("treatment", name, labels[known[0] if known else 0])
    if treated is not None:
        chosen = [_is(treated, labels[at], stored[at]) for at in known]
        if None not in answers and truth(treated) is not None and (not any(chosen) or known[2:]):
            chosen = [answer == truth(treated) for answer in answers]
        if all(chosen) or not any(chosen):
            raise DataError(
                f"treated={quote(treated)} must be one of the values of {name!r}: "
                f"{listing([labels[at] for at in known])}."
            )
        answers = [int(is_treated) for is_treated in chosen]
    elif column.value_labels and [stored[at] for at in known] == [0, 1]:
        answers = [None, None] if answers == [1, 0] else [0, 1]  # 0 = yes contradicts itself
    if None in answers:
        first, second = (quote(labels[at]) for at in known)
        example = first if _may_be_code(labels[known[1]], stored[known[1]]) else second
        raise DataError(
            f"The treatment {name!r} has the values {first} and {second}. Say which one is "
            f"treated, as in treated={example}."
        )
    pair = (labels[known[answers.index(0)]], labels[known[answers.index(1)]])
    if answers == [0, 1] and len(labels) == 2:
        return codes.astype(np.int8, copy=False), pair
    recode = np.full(len(labels), -1, dtype=np.int8)
    recode[known] = np.array(answers)
    return recode[codes], pair


def _is(wanted: Hashable, *spellings: Hashable) -> bool:
    """Whether an option names a value. From the command line it comes as text."""
    value = number(wanted)
    return any(
        fold(str(wanted)) == fold(str(other)) or (value is not None and value == number(other))
        for other in spellings
    )


def _not_binary(column: Column, found: np.ndarray) -> DataError:
    if column.stray is not None:
        return DataError(column.stray.message)
    name, codes = column.name, find_codes(column)
    message = (
        f"The treatment {name!r} must be binary, but it has {len(found):,} values: "
        f"{listing(labels_of(column, found[:7]))}."
    )
    if codes:
        message += f" {describe(column, codes)} {remedy(column, codes)}"
    if len(found) - len(codes) > 2:
        message += f" Recode it to two values, for example with {_split(column, found)}."
    if not codes:
        message += " Set any code for non-response to missing first."
    return DataError(message)


def _split(column: Column, found: np.ndarray) -> str:
    """A term that makes the column binary at yes or a middle value, never at a likely code."""
    found = found[:: len(found) // 1000 + 1]
    labels = labels_of(column, found)
    stored = labels if column.labels is not None else tuple(map(plain, found.tolist()))
    answers = [at for at in range(len(found)) if not _may_be_code(labels[at], stored[at])]
    answers = answers if len(answers) > 1 else list(range(len(found)))
    yes = [at for at in answers if isinstance(labels[at], str) and truth(labels[at])]
    at = yes[0] if yes else answers[len(answers) // 2]
    is_ordered = column.labels is None and not column.value_labels
    return f"I({column.name} {'>=' if is_ordered else '=='} {quote(stored[at])})"


def _may_be_code(label: Hashable, stored: Hashable) -> bool:
    value = number(stored)
    return says_no_answer(label) or (value is not None and looks_like_code(value))
