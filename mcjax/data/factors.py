"""Codes for factors and their combinations, and the rows that are alone in a level."""

from collections.abc import Sequence

import numpy as np

from mcjax.data.coding import levels
from mcjax.data.column import Column


def crossed(columns: Sequence[Column]) -> np.ndarray:
    """An int32 code for each combination of values that occurs."""
    codes = levels(columns[0])[0]
    for column in columns[1:]:
        inner, found = levels(column)
        codes = levels(Column("", codes.astype(np.int64) * len(found) + inner))[0]
    return codes.astype(np.int32, copy=False)


def singletons(factors: Sequence[np.ndarray]) -> np.ndarray | None:
    """A mask of the rows that are alone in a level, or become so as others go; None if none is."""
    counts = [np.bincount(codes) for codes in factors]
    lone = [np.flatnonzero(n_rows == 1) for n_rows in counts]
    if not any(map(len, lone)):
        return None
    gone = np.zeros(len(factors[0]), dtype=bool)
    # The sum of a level's row numbers names its last row, so a round costs only what it removes.
    sums = [np.bincount(codes, np.arange(len(gone))).astype(np.int64) for codes in factors]
    while any(map(len, lone)):
        rows = np.unique(np.concatenate([total[at] for total, at in zip(sums, lone, strict=True)]))
        gone[rows], lone = True, []
        for codes, n_rows, total in zip(factors, counts, sums, strict=True):
            touched = codes[rows]
            np.subtract.at(n_rows, touched, 1)
            np.subtract.at(total, touched, rows)
            lone.append(touched[n_rows[touched] == 1])
    return gone
