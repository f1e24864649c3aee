"""The rows that an analysis uses: complete, and of positive weight."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.coding import discrete
from mcjax.data.column import Column, count, numbers
from mcjax.data.expressions import Expression
from mcjax.data.frames import find_variables
from mcjax.data.labels import quote
from mcjax.data.screening import source_column, warn_of_doubts
from mcjax.data.transforms import evaluate, evaluate_window
from mcjax.data.variables import Variable, column_variable, columns_of
from mcjax.errors import DataError, warn
from mcjax.limits import MAX_GROUPS


@dataclass
class Selection:
    """Each variable at the rows that are used, and what became of the other rows."""

    columns: dict[Variable, Column]
    index: pd.Index
    weights: np.ndarray | None
    dropped: int
    zero_weight: int
    incomplete: dict[str, int]  # missing values by column
    readings: dict[Variable, Variable] = field(default_factory=dict)  # see `Variable.reading`
    singletons: int = 0
    group: str = ""  # how messages refer to one `by` group

    @property
    def is_part(self) -> bool:
        """Whether a split or the singletons' leaving may have emptied a level."""
        return bool(self.group or self.singletons)

    def take(self, rows: np.ndarray) -> "Selection":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        distinct = {id(column): column for column in self.columns.values()}
        taken = {key: column.take(rows) for key, column in distinct.items()}
        return replace(
            self,
            columns={variable: taken[id(column)] for variable, column in self.columns.items()},
            index=self.index[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

    def without_singletons(self, alone: np.ndarray) -> "Selection":
        kept = self.take(~alone)
        kept.singletons += len(self.index) - len(kept.index)
        return kept

    def vector(self, variable: Variable) -> Column:
        column = self.columns[variable]
        if column.values.ndim > 1:
            raise DataError(f"{column.name!r} gives several columns, which only a control may do.")
        return column

    def require_rows(self, least: int, reason: str = "") -> None:
        if len(self.index) >= least:
            return
        message = (
            f"Too few rows: {len(self.index):,} can be used, and {least:,} are needed{reason}."
        )
        if self.singletons:
            message += f" Singletons cost {count(self.singletons, 'row')}."
        if self.group:
            raise DataError(f"{message} Merge this group with another, or leave it out.")
        if self.dropped and self.incomplete:
            worst = max(self.incomplete, key=self.incomplete.__getitem__)
            message += (
                f" Missing values cost {count(self.dropped, 'row')}; {worst!r} lacks "
                f"{self.incomplete[worst]:,}."
            )
        if self.zero_weight:
            message += f" A weight of zero cost {count(self.zero_weight, 'row')}."
        raise DataError(f"{message} Supply more complete rows, or use fewer columns.")


def select(
    data: Any,
    variables: Sequence[Variable],
    weight: Variable | None,
    least: int,
    optional: Sequence[Variable] = (),
) -> Selection:
    """Read the variables, drop incomplete and weightless rows, and compute the transforms.

    An `optional` variable may be missing, unless it is among `variables` too.
    """
    asked = list(dict.fromkeys(v for v in (*variables, weight, *optional) if v is not None))
    frame, readings = find_variables(data, asked)
    required = list(dict.fromkeys(readings[v] for v in (*variables, weight) if v is not None))
    may_be_missing = [readings[v] for v in optional if readings[v] not in required]
    kept = _complete_rows(frame, data, required, may_be_missing)
    kept.require_rows(least)
    if weight is not None:  # first, so that rows of zero weight do not enter a mean or a quantile
        kept = _computed(kept, [readings[weight]], least)
        kept = _weighted(kept, kept.vector(readings[weight]))
        kept.require_rows(least)
    kept = _computed(kept, required + may_be_missing, least, may_be_missing)
    # An optional column is checked by whatever asks for it: its codes may be declared.
    for name in columns_of([*required, *(v for v in may_be_missing if v.expression)]):
        warn_of_doubts(kept.columns[column_variable(name)])
    kept.readings = readings
    for variable, reading in readings.items():
        column = kept.columns[variable] = kept.columns[reading]
        if column.stray and column.stray.rows == 1 and variable.is_factor:
            warn(f"{column.stray.message} As it stands it is a group of its own.")
    return kept


def _complete_rows(
    frame: pd.DataFrame, data: Any, required: list[Variable], optional: list[Variable]
) -> Selection:
    """The columns, at the rows that have those required. Windows see every row."""
    wanted = required + optional
    sources = {name: source_column(frame, name, data) for name in columns_of(wanted)}
    columns = {column_variable(name): column for name, column in sources.items()}
    kept = Selection(columns, frame.index, None, 0, 0, {})
    for variable in wanted:
        for window in variable.windows:
            inputs = [sources[name] for name in window.columns]
            columns[_window_key(window)] = evaluate_window(variable.name, window.source, inputs)
    names = dict.fromkeys(name for variable in required for name in variable.columns)
    gaps = {name: gap for name in names if (gap := sources[name].missing()) is not None}
    return _complete(kept, gaps)


def _window_key(window: Expression) -> Variable:
    return Variable("", window.columns, window.source)


def _computed(
    kept: Selection,
    variables: list[Variable],
    least: int,
    may_be_missing: Collection[Variable] = (),
) -> Selection:
    """The selection with these variables, less the rows at which one of them is undefined."""
    if not (variables := [v for v in dict.fromkeys(variables) if v not in kept.columns]):
        return kept
    required = [v for v in variables if v.expression and v not in may_be_missing]
    windows = {v: [_window_key(window) for window in v.windows] for v in variables}
    kept = _defined(kept, {v: windows[v] for v in required}, least)
    for variable in variables:
        sources = [kept.columns[column_variable(name)] for name in variable.columns]
        if variable.expression is None:
            kept.columns[variable] = sources[0]
            continue
        parts = [kept.columns[key] for key in windows[variable]]
        column = evaluate(variable.name, variable.expression, sources, parts)
        is_optional = variable in may_be_missing
        kept.columns[variable] = _blanked(column, sources + parts) if is_optional else column
    return _defined(kept, {v: [v] for v in required}, least)


def _defined(kept: Selection, parts: dict[Variable, list[Variable]], least: int) -> Selection:
    """Without the rows at which a part of some variable is missing."""
    if not parts:
        return kept
    undefined = {}
    for variable, keys in parts.items():
        if gaps := [gap for key in keys if (gap := kept.columns[key].missing()) is not None]:
            undefined[variable.name] = np.logical_or.reduce(gaps)
            rows = count(int(undefined[variable.name].sum()), "row")
            warn(f"{variable.name!r} is undefined in {rows}, dropped and counted as missing.")
    kept = _complete(kept, undefined)
    kept.require_rows(least)
    return kept


def _complete(selection: Selection, gaps: dict[str, np.ndarray]) -> Selection:
    """The rows with no gap, and a count of the others."""
    if not gaps:
        return selection
    complete = np.ones(len(selection.index), dtype=bool)
    for name, gap in gaps.items():
        complete &= ~gap
        selection.incomplete[name] = int(np.count_nonzero(gap))
    selection.dropped += len(complete) - int(np.count_nonzero(complete))
    return selection.take(complete)


def _blanked(column: Column, sources: list[Column]) -> Column:
    """Missing wherever a source is: I(x > 0) alone would turn a missing x into False."""
    values, blank = column.values, np.nan if column.labels is None else -1
    for source in sources:
        if (gap := source.missing()) is not None:
            values = np.where(gap, blank, values)
    return column._replace(values=values)


def _weighted(selection: Selection, column: Column) -> Selection:
    weights = selection.weights = numbers(column, selection.index, copy=True)
    least = weights.min()
    if least < 0:
        raise DataError(
            f"The weights {column.name!r} are negative in {count(int((weights < 0).sum()), 'row')}"
            f", such as {least:g} at index {quote(selection.index[weights.argmin()])}. Weights "
            "must be zero or more: correct them, or set codes for non-response to missing."
        )
    if least > 0:
        return selection
    positive = weights > 0
    if not positive.any():
        raise DataError(f"The weights {column.name!r} are all zero. Use another column, or none.")
    selection.zero_weight = len(weights) - int(np.count_nonzero(positive))
    return selection.take(positive)


def groups(selection: Selection, by: Variable) -> Iterator[tuple[Hashable, Selection]]:
    """The rows for each value of `by`. Counts of rows left out stay those of the whole data."""
    column = selection.vector(by)
    codes, labels = discrete(column, "by= column", MAX_GROUPS, selection.index, is_factor=True)
    order = np.argsort(codes.astype(np.int16), kind="stable")
    for label, rows in zip(labels, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True):
        group = selection.take(rows)
        group.group = f"In the group {by.name} = {quote(label)}: "
        yield label, group


@contextmanager
def naming(group: Selection) -> Iterator[None]:
    """Name the group in any `DataError`."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{group.group}{error}") from None
