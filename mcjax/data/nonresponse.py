"""Codes for "refused" or "don't know" among a column's values, found by label or by distance.

They are reported and never dropped: only the user knows whether "Unknown" is a real category.
"""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from mcjax.data.column import Column, count, how_to_blank, number, plain, tally
from mcjax.data.labels import fold, is_missing_mark, quote
from mcjax.errors import warn

_REFUSAL = r"((r|respondent) )?refus(ed|als?|es?)|declined|skip(ped)?|blank|verweigert"
_NO_ANSWER = re.compile(
    rf"{_REFUSAL}|(refus|declin|prefer|rather|cho|unwilling|unable|do.* (want|wish)).* "
    r"(answer|say|respond|state|disclose)"
    r"|(do|does|did|can?|could|wo(uld)?) ?n[o']?t "
    r"(know|remember|recall|say|choose|answer|respond|apply)\b.*"
    r"|no (answer|response|reply|information|data)( given)?|(item |unit )?non-? ?response"
    r"|(question |information )?not (answered|applicable|ascertain\w+|asked|available|known|sure"
    r"|in universe|reported|stated|specified|interviewed|recorded|collected|provided|disclosed)"
    r"|(valid|legitimate|invalid) skip|skipped on web|(system )?missing( values?| data| by design)?"
    r"|un(known|answered|sure|disclosed)|inapplicable|inap|dk(na)?|iap|niu"
    r"|wei(ss|ß) nicht|keine angabe|trifft nicht zu|ne sai[st] pas|nsp|sans réponse|non-? ?réponse"
    r"|n[oã]o? sabe|no (contesta|responde)|não respondeu|ns/nc|non sa|non risponde|weet niet"
)
_PREFIX = re.compile(r"^[\[(]?(-?\d+|\.[a-z])[\]).:]?\s*[-=]?\s*")  # as in "-9. Refused"
_SEPARATOR = re.compile(r"[/,;:()\[\]]| or | - ")
# Survey codes fill a field's width: 8, 97, 999, 9998, 77, 888, 99.9, and their negatives.
_FILLED = re.compile(r"[789]|9+[5-9]|99+\d|77+|88+|666+|99+\.9+|9\.99+9")
_MOST_LABELS = 1_000  # of a longer list, only the most frequent are read


class Code(NamedTuple):
    value: Any  # as the column holds it
    label: str | None
    n_rows: int


def says_no_answer(label: Hashable) -> bool:
    if not isinstance(label, str):
        return False
    text = _PREFIX.sub("", fold(label).replace("’", "'").replace("`", "'").replace("_", " "))
    parts = (part.strip(" .*") for part in (text, *_SEPARATOR.split(text)))
    return text == "n/a" or any(map(_NO_ANSWER.fullmatch, parts))


def looks_like_code(value: float) -> bool:
    digits = f"{abs(value):.15g}" if value % 1 == 0 else f"{abs(value):.7g}"  # 99.9 in float32
    return value in range(-10, 0) or bool(_FILLED.fullmatch(digits))


def warn_of_codes(column: Column) -> None:
    if codes := find_codes(column):
        warn(f"{describe(column, codes)} It counts as an answer. {remedy(column, codes)}")


def describe(column: Column, codes: list[Code]) -> str:
    def entry(code: Code) -> str:
        label = f" ({quote(code.label)})" if code.label not in (None, code.value) else ""
        return f"{quote(code.value)}{label} in {count(code.n_rows, 'row')}"

    far = ", far from its other values" if any(code.label is None for code in codes) else ""
    found = " and ".join(map(entry, codes))
    return f"{column.name!r} holds {found}{far}, which looks like a code for non-response."


def remedy(column: Column, codes: list[Code]) -> str:
    return f"If it is one, {how_to_blank(column, [code.value for code in codes])}."


def find_codes(column: Column) -> list[Code]:
    if column.labels is not None:
        return _among_labels(column, column.labels)
    values, names = column.values, column.value_labels or {}
    if values.dtype.kind == "b" or values.ndim > 1 or not len(values):
        return []
    # Most columns are cleared by their two ends, with no sort.
    marked = [code for code, label in names.items() if says_no_answer(label)]
    ends = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    if not marked and not any(map(looks_like_code, ends)):
        return []
    found, counts = _distinct(values, *ends)
    labelled = np.isin(found, np.array(marked, np.result_type(found, 0.5)))
    if len(found) == 2 and labelled.sum() == 1:
        labelled &= [not _may_be_an_outcome(names.get(value)) for value in found.tolist()]
    far = np.zeros_like(labelled)
    far[~labelled] = _far_codes(found[~labelled].astype(np.float64), counts[~labelled])
    far[far] = [value not in names for value in found[far].tolist()]
    return [
        Code(plain(float(str(found[at]))), names.get(found[at].item()), int(counts[at]))
        for at in np.flatnonzero(labelled | far)
    ]


def _distinct(values: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    if values.dtype.kind == "f" or max(-low, high) > max(len(values), 10_000):
        return np.unique(values[np.isfinite(values)], return_counts=True)
    counts = np.bincount(np.subtract(values, int(low), dtype=np.intp, casting="unsafe"))
    return np.flatnonzero(counts) + int(low), counts[counts > 0]


def _among_labels(column: Column, labels: tuple[Hashable, ...]) -> list[Code]:
    counts = tally(column)
    used = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LABELS)]
    codes, values = [], {}
    for at in np.sort(used).tolist():
        label = labels[at]
        if (value := number(label)) is not None:
            values[value] = at
        elif says_no_answer(label) or (is_missing_mark(label) and label not in ("NA", "<NA>")):
            codes.append(Code(label, str(label), int(counts[at])))
    if len(used) == 2:
        codes = [code for code in codes if not _may_be_an_outcome(code.label)]
    if len(values) + len(codes) == np.count_nonzero(counts):
        order = np.array([at for _, at in sorted(values.items())], dtype=int)
        far = order[_far_codes(np.array(sorted(values)), counts[order])]
        codes += [Code(labels[at], None, int(counts[at])) for at in far]
    return codes


def _may_be_an_outcome(label: str | None) -> bool:
    """Beside one other value, as in accepted or refused, a refusal is what the column records."""
    return label is not None and bool(re.fullmatch(_REFUSAL, fold(label)))


def _far_codes(found: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which of the sorted distinct values look like codes, and stand apart from the rest."""
    far = np.zeros(len(found), dtype=bool)
    low = _run([value < 0 and looks_like_code(value) for value in found[:12].tolist()])
    high = _run([value > 0 and looks_like_code(value) for value in found[:-13:-1].tolist()])
    for n_codes in range(low, 0, -1):
        rest = found[n_codes : max(len(found) - high, n_codes + 2)]
        if _stands_apart(found[n_codes - 1], counts[:n_codes].sum(), rest, counts.sum()):
            far[:n_codes] = True
            break
    for n_codes in range(high, 0, -1):
        rest = found[far.sum() : -n_codes][::-1]
        if _stands_apart(found[-n_codes], counts[-n_codes:].sum(), rest, counts.sum()):
            far[-n_codes:] = True
            break
    return far


def _run(marks: list[bool]) -> int:
    return [*marks, False].index(False)


def _stands_apart(code: float, n_rows: int, rest: np.ndarray, n_all: int) -> bool:
    """Whether a gap parts a code from the other distinct values, which come nearest first."""
    if len(rest) < 2:
        return False
    gap, span, steps = abs(code - rest[0]), abs(rest[-1] - rest[0]), np.abs(np.diff(rest[:6]))
    if 0 < code < 10 and (steps.max() != 1 or rest[-1] > 1 or n_rows > 0.3 * n_all):
        return False  # 7, 8 and 9 are codes only beside a short scale: 0, 1, 2, …
    if gap > 4 * span:
        return True
    is_repeated = n_rows >= 3 or (code <= -7 and n_all >= 200)
    if code < 0 <= rest[0] and len(rest) > 10 and gap != steps[0] and is_repeated:
        return True  # the only negative values of an amount, and not the next on its scale
    # A tail thins out. It does not skip several steps and then pile up.
    skipped = gap / steps.max()
    return bool(skipped >= 3 and gap >= 0.07 * abs(code) and n_rows > 1 and n_rows * skipped >= 20)
