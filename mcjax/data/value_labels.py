"""Value labels in a frame's `attrs`, which hold only while the column keeps the file's coding.

pandas carries `attrs` through any recoding. So `read` also notes the values of some rows: they
still agree after rows are filtered or sorted, and disagree after codes are exchanged.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.labels import quote
from mcjax.data.nonresponse import says_no_answer
from mcjax.errors import warn

Names = Mapping[Any, str]
_NOTED_ROWS = 256
_ENOUGH_ROWS = 16  # fewer could seem recoded by chance, once the index has been reset


def attach(frame: pd.DataFrame, labels: Mapping[str, Names]) -> None:
    stride = max(len(frame) // _NOTED_ROWS, 1)
    frame.attrs["value_labels"] = dict(labels)
    # As text, because pandas copies `attrs` deeply at each step, and saves them as JSON.
    frame.attrs["values_as_read"] = {
        name: json.dumps([stride, frame[name].to_numpy(float, na_value=np.nan)[::stride].tolist()])
        for name in labels
        if frame[name].dtype.kind in "iuf"
    }


def current_labels(frame: pd.DataFrame, name: str, values: np.ndarray) -> Names | None:
    """The labels of a column of numbers, unless it has been recoded since it was read."""
    labels = frame.attrs["value_labels"][name]
    if values.dtype.kind == "b" or _moved_off(labels, values):
        return None
    noted = frame.attrs.get("values_as_read", {}).get(name)
    if noted is None:
        return labels
    stride, as_read = json.loads(noted)
    as_read = np.array(as_read)
    before, now = _same_rows(frame.index, values, stride, as_read)
    moves = set(zip(before.tolist(), now.tolist(), strict=True))
    recoding = dict(moves)
    if len(before) >= _ENOUGH_ROWS and len(recoding) == len(moves):
        # Merging 9 into 2 leaves the label of 2 true; giving 2 to other rows does not.
        is_taken_over = (recoding.get(new, new) != new for new in set(now.tolist()) & set(labels))
        return None if any(is_taken_over) else labels
    if not np.array_equal(before, now) or not len(before):
        _warn_if_reversed(name, labels, as_read, values)
    return labels


def _moved_off(labels: Names, values: np.ndarray) -> bool:
    """Whether unlabelled values have taken the place of labelled ones, as 0 and 1 of 1 and 2."""
    answers = {code for code, label in labels.items() if not says_no_answer(label)}
    most = len(labels) + 1  # with NaN
    if len(pd.unique(values[:1000])) > most or len(found := pd.unique(values)) > most:
        return False
    held = set(found[found == found].tolist())
    return 0 < len(held - set(labels)) <= len(answers - held) and len(answers) > 1


def _same_rows(
    index: pd.Index, values: np.ndarray, stride: int, as_read: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Then and now, the values at the noted rows that the index still has."""
    rows = index.to_numpy() if index.dtype.kind == "i" and not index.hasnans else np.zeros(0, int)
    at = np.flatnonzero(rows // stride * stride == rows)
    at = at[(rows[at] >= 0) & (rows[at] < stride * len(as_read))]
    before, now = as_read[rows[at] // stride], values[at].astype(np.float64)
    known = ~np.isnan(before + now)
    return before[known], now[known]


def _warn_if_reversed(name: str, labels: Names, as_read: np.ndarray, values: np.ndarray) -> None:
    """With the rows out of order, only the shares of two values can show that they were swapped."""
    pair = [code for code, label in labels.items() if not says_no_answer(label)]
    if len(pair) != 2:
        return
    tallies = np.array([[np.count_nonzero(x == code) for code in pair] for x in (as_read, values)])
    before, now = (tallies[:, 0] + 0.5) / (tallies.sum(axis=1) + 1)
    if abs(before - 0.5) > 0.08 and 3 * abs(now - (1 - before)) < abs(now - before):
        warn(
            f"{name!r} is {quote(labels[pair[0]])} in {now:.0%} of the rows, and was in about "
            f"{before:.0%} of the file's. If you have recoded it, its labels no longer hold: "
            f"delete data.attrs['value_labels'][{name!r}]."
        )
