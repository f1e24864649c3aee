"""The matrix of controls: numbers as they are, factors as dummies, and their interactions."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import combinations, islice, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcjax.data.coding import labels_of, levels
from mcjax.data.column import Column, check_finite, number, numbers
from mcjax.data.selection import Selection
from mcjax.data.variables import Term, Variable, term_name
from mcjax.errors import DataError, warn
from mcjax.limits import MAX_CONTROL_COLUMNS, MAX_CONTROL_VALUES, MAX_TERMS

_REMEDIES = {
    "control": "Absorb a factor, as in 'y ~ x | g | t ~ z', or enter a continuous column as a "
    "number.",
    "instrument": "Merge a factor's levels, or use each level's leave-one-out mean of the "
    "treatment as one instrument.",
}


class Controls(NamedTuple):
    matrix: np.ndarray
    names: list[str]
    terms: list[str]  # for each column, the term it came from
    expendable: list[bool]  # from a factor or a basis, so that the user cannot remove it alone

    def only(self, columns: list[int]) -> "Controls":
        if len(columns) == len(self.names):
            return self
        matrix, names, terms, expendable = self
        return Controls(
            matrix[:, columns],
            [names[at] for at in columns],
            [terms[at] for at in columns],
            [expendable[at] for at in columns],
        )


class _Numbers(NamedTuple):
    values: np.ndarray  # (rows, width)

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def names(self, name: str) -> list[str]:
        return [name] if self.width == 1 else [f"{name}[{at + 1}]" for at in range(self.width)]

    def column(self, at: int) -> np.ndarray:
        return self.values[:, at]


class _Dummies(NamedTuple):
    """One for each level but the first."""

    source: Column
    codes: np.ndarray
    found: np.ndarray

    @property
    def width(self) -> int:
        return len(self.found) - 1

    def names(self, name: str) -> list[str]:
        return [f"{name}[{label}]" for label in labels_of(self.source, self.found)[1:]]

    def column(self, at: int) -> np.ndarray:
        return self.codes == at + 1


_Parts = dict[Variable, _Numbers | _Dummies]


def build_controls(
    terms: Sequence[Term], selection: Selection, spare_rows: int, role: str = "control"
) -> Controls:
    """The columns that the terms span beside an intercept. Sizes are checked before allocating."""
    variables = dict.fromkeys(variable for term in terms for variable in term)
    parts = {v: _encode(v, selection.columns[v], selection.index, role) for v in variables}
    if len(blocks := list(islice(_blocks(terms, parts), MAX_TERMS + 1))) > MAX_TERMS:
        raise DataError(
            f"With the interactions of lower order that they include, the {role}s make more than "
            f"{MAX_TERMS:,} terms, which is the limit. Interact fewer factors."
        )
    widths = [prod(parts[variable].width for variable in block) for block in blocks]
    width, rows = sum(widths), len(selection.index)
    if width > MAX_CONTROL_COLUMNS or width * rows > MAX_CONTROL_VALUES:
        raise DataError(
            f"The {role}s make {width:,} columns, {max(widths):,} of them from "
            f"{term_name(blocks[widths.index(max(widths))])!r}. With {rows:,} rows the limit is "
            f"{min(MAX_CONTROL_COLUMNS, MAX_CONTROL_VALUES // rows):,}. {_REMEDIES[role]}"
        )
    selection.require_rows(spare_rows + width, f" with {width:,} columns of {role}s")
    controls = Controls(np.empty((rows, width), order="F"), [], [], [])
    written, spanned = set(map(frozenset, terms)), set(map(frozenset, blocks))
    for block in blocks:
        members = [parts[variable] for variable in block]
        if not selection.is_part and len(block) == 1 and members[0].width == 0:
            raise DataError(
                f"The {role} {block[0].name!r} is constant in the rows used, so it is collinear "
                "with the intercept. Remove it."
            )
        expendable = any(isinstance(part, _Dummies) or part.width > 1 for part in members)
        expendable |= frozenset(block) not in written
        members = _centred(block, members, spanned)
        for picks in product(*(enumerate(parts[v].names(v.name)) for v in block)):
            target = controls.matrix[:, len(controls.names)]
            target[:] = members[0].column(picks[0][0])
            for part, (at, _) in zip(members[1:], picks[1:], strict=True):
                target *= part.column(at)
            controls.names.append(":".join(name for _, name in picks))
            controls.terms.append(term_name(block))
            controls.expendable.append(expendable)
    return controls


def is_factor(variable: Variable, column: Column) -> bool:
    """Whether it enters as dummies."""
    if variable.is_factor or column.labels is None:
        return variable.is_factor and column.values.ndim == 1
    return not (column.stray or _are_dates(column) or _are_measurements(column))


def _centred(
    block: Term, members: list[_Numbers | _Dummies], spanned: set[frozenset[Variable]]
) -> list[_Numbers | _Dummies]:
    """Beside a level's dummy, its slope may start anywhere. From year 0 the two nearly coincide."""
    factors = [v for v, part in zip(block, members, strict=True) if isinstance(part, _Dummies)]
    if len(factors) != len(block) - 1 or frozenset(factors) not in spanned:
        return members
    return [
        _Numbers(part.values - part.values.mean(axis=0, dtype=np.float64))
        if isinstance(part, _Numbers)
        else part
        for part in members
    ]


def _blocks(terms: Sequence[Term], parts: _Parts) -> Iterator[Term]:
    """A term spans its numbers times the dummies of each subset of its factors; each comes once."""
    seen: set[frozenset[Variable]] = {frozenset()}
    for term in terms:
        factors = [variable for variable in term if isinstance(parts[variable], _Dummies)]
        for size in range(len(factors) + 1):
            for subset in combinations(factors, size):
                block = tuple(v for v in term if v in subset or v not in factors)
                if frozenset(block) not in seen:
                    seen.add(frozenset(block))
                    yield block


def _encode(variable: Variable, column: Column, index: pd.Index, role: str) -> _Numbers | _Dummies:
    name = column.name
    if not variable.is_factor:
        if column.stray is not None:
            raise DataError(f"{column.stray.message} For a factor, write C({name}).")
        if _are_dates(column):
            raise DataError(
                f"The {role} {name!r} holds dates or durations. Convert it to a number for a "
                f"trend, or write C({name}) for a dummy for each value."
            )
        if _are_measurements(column):
            return _Numbers(numbers(column, index)[:, None])
    if column.values.dtype.kind == "f":
        check_finite(name, column.values, index)
    if column.values.ndim == 2:
        return _Numbers(column.values)
    if variable.is_factor or column.labels is not None:
        return _Dummies(column, *levels(column))
    if column.value_labels:
        found = levels(column)[1]
        if len(found) > 2 and all(value in column.value_labels for value in found.tolist()):
            warn(
                f"The {role} {name!r} has a label for each value, and enters as a number. For one "
                f"dummy a label, write C({name})."
            )
    return _Numbers(column.values[:, None])


def _are_dates(column: Column) -> bool:
    return column.is_text and isinstance(next(iter(column.labels or ()), None), date | timedelta)


def _are_measurements(column: Column) -> bool:
    """Numbers with decimals that were stored as text. Whole numbers as text are codes."""
    if not (column.is_text and column.labels) or number(column.labels[-1]) is None:
        return False
    values = [number(label) for label in column.labels]
    return None not in values and any(value and not value.is_integer() for value in values)
