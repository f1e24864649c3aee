"""The treatment's codes, and other reports of it in the same coding."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from mcjax.data.coding import Labels, binary, labels_of, levels
from mcjax.data.column import Column, number, truth
from mcjax.data.labels import fold, listing
from mcjax.errors import DataError


def code_treatment(
    column: Column, index: pd.Index, treated: Hashable, unknown: Hashable
) -> tuple[np.ndarray, Labels]:
    """1, 0, and −1 where it is missing or `unknown`; and the labels of 0 and 1."""
    if (gap := column.missing()) is None:
        return binary(column, index, treated, unknown)
    if gap.all():
        raise DataError(f"The treatment {column.name!r} is missing in every row. Use another.")
    t = np.full(len(gap), -1, dtype=np.int8)
    t[~gap], labels = binary(column.take(~gap), index[~gap], treated, unknown)
    return t, labels


def code_report(report: Column, treatment: Column, t: np.ndarray, labels: Labels) -> np.ndarray:
    """1 and 0 where `report` has the label that the treatment has at t = 1 and 0; −1 if missing."""
    coded = np.full(len(t), -1, dtype=np.int8)
    present = np.ones(len(t), dtype=bool) if (gap := report.missing()) is None else ~gap
    if not present.any():
        return coded
    codes, found = levels(report.take(present))
    own = labels_of(report, found)
    # Stored numbers decide where only one of the two columns has labels for them.
    if report.labels is treatment.labels is None and not (
        report.value_labels and treatment.value_labels
    ):
        labels = tuple(treatment.values[(t == code).argmax()].item() for code in (0, 1))
        own = tuple(found.tolist())
    matches = [_match(label, labels) for label in own]
    if None in matches:
        strange = [label for label, match in zip(own, matches, strict=True) if match is None]
        raise DataError(
            f"The labels of {report.name!r} differ from those of the treatment {treatment.name!r}: "
            f"it holds {listing(strange)}, and the treatment {listing(labels)}. Code both alike, "
            f"and leave {report.name!r} missing where it is not known."
        )
    coded[present] = np.array(matches, dtype=np.int8)[codes]
    return coded


def _match(label: Hashable, labels: Labels) -> int | None:
    spellings = [_spelling(other) for other in labels]
    return spellings.index(_spelling(label)) if _spelling(label) in spellings else None


def _spelling(label: Hashable) -> Hashable:
    """The same for 1, 1.0, '1' and True, and for 'Y' and 'yes'."""
    if (value := number(label)) is not None:
        return value
    return fold(str(label)) if truth(label) is None else ("no", "yes")[bool(truth(label))]
