"""A frame's column as the user means it, and doubts about its values, whatever its role."""

import os
import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.column import Column, column_of, count, find_stray, tally
from mcjax.data.frames import series_of
from mcjax.data.labels import quote
from mcjax.data.nonresponse import warn_of_codes
from mcjax.data.value_labels import current_labels
from mcjax.errors import in_command, warn

_RARE = 0.25  # of the rows that the usual spelling has
_MOST_LABELS = 20_000  # more than this are identifiers
# Signs, a decimal point and what parts two figures all carry meaning: A-, <5, .5, 1-11.
_MEANINGFUL = re.compile(r"([<>=≤≥+%$€£#]|(?<![^\W\d])[-.,/: ](?=\d)|-$)|[\W_]")


def source_column(frame: pd.DataFrame, name: str, data: Any) -> Column:
    """A column with what its file said of it. `data` is what the user gave for the frame."""
    column = column_of(name, series_of(frame, name))
    untouched = isinstance(data, str | os.PathLike) or in_command()
    if column.is_text:
        file_rows = frame.attrs.get("word_rows", {}).get(name, {})
        column = column._replace(from_file=untouched or bool(file_rows))
        return column._replace(stray=find_stray(column, frame.index, file_rows))
    labels = frame.attrs.get("value_labels", {}).get(name) if column.labels is None else None
    if labels and not untouched:
        labels = current_labels(frame, name, column.values)
    return column._replace(value_labels=labels, from_file=untouched)


def warn_of_doubts(column: Column) -> None:
    """Call it on the rows that are used, so that a value in a dropped row raises no alarm."""
    if column.stray is None:
        warn_of_codes(column)
    if column.labels is not None and len(column.labels) <= _MOST_LABELS:
        _warn_of_lookalikes(column, column.labels)


def _warn_of_lookalikes(column: Column, labels: tuple[Hashable, ...]) -> None:
    usual: dict[str, int] = {}
    counts, strays = tally(column), []
    for at in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        if isinstance(label := labels[at], str):
            first = usual.setdefault(_bare(label, column.is_text), at)
            if counts[at] <= _RARE * counts[first]:
                strays.append((at, first))
    if strays:
        found = "; ".join(
            f"{quote(labels[at])} in {count(counts[at], 'row')} beside {quote(labels[first])} in "
            f"{counts[first]:,}"
            for at, first in strays[:5]
        )
        warn(
            f"{column.name!r} has labels that differ only in punctuation or character width: "
            f"{found}{'; …' if strays[5:] else ''}. Each is a value of its own, so correct any "
            "that is a slip."
        )


def _bare(label: str, ignore_case: bool) -> str:
    if not (label.isascii() and label.isalnum()):
        label = _MEANINGFUL.sub(_kept, unicodedata.normalize("NFKC", label).replace("−", "-"))
    return label.casefold() if ignore_case else label


def _kept(match: re.Match[str]) -> str:
    """Python's \\W also matches the vowel signs of many scripts, and symbols."""
    return match[1] or ("" if unicodedata.category(match[0])[0] in "PZC" else match[0])
