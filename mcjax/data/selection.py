"""The rows that an analysis uses: complete, and of positive weight."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.coding import discrete
from mcjax.data.column import Column, count, numbers
from mcjax.data.frames import as_frame
from mcjax.data.labels import quote
from mcjax.data.screening import source_column, warn_of_doubts
from mcjax.data.transforms import evaluate
from mcjax.data.variables import Variable, columns_of
from mcjax.errors import DataError, warn
from mcjax.limits import MAX_BY_CELLS


@dataclass
class Selection:
    """Each variable at the rows that are used, and what became of the other rows."""

    columns: dict[Variable, Column]
    index: pd.Index
    weights: np.ndarray | None
    dropped: int
    zero_weight: int
    incomplete: dict[str, int]  # missing values by column
    singletons: int = 0
    group: str = ""  # how messages refer to one `by` group

    def take(self, rows: np.ndarray) -> "Selection":
        return replace(
            self,
            columns={variable: column.take(rows) for variable, column in self.columns.items()},
            index=self.index[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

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
        if self.group:
            raise DataError(f"{message} Merge this cell with another, or leave it out.")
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
    wanted = list(dict.fromkeys(v for v in (*variables, weight, *optional) if v is not None))
    may_be_missing = set(optional) - {*variables, weight}
    names = columns_of(wanted)
    frame = as_frame(data, names)
    sources = {name: source_column(frame, name, data) for name in names}
    gaps = {name: gap for name in names if (gap := sources[name].missing()) is not None}
    kept = Selection({}, frame.index, None, 0, 0, {})
    if gaps:
        required = columns_of(variable for variable in wanted if variable not in may_be_missing)
        if masks := {name: gaps[name] for name in required if name in gaps}:
            complete = _complete(kept, masks)
            sources = {name: column.take(complete) for name, column in sources.items()}
            kept.index = kept.index[complete]
    kept.require_rows(least)
    kept.columns = {Variable(name, (name,)): column for name, column in sources.items()}
    if weight is not None:  # first, so that rows of zero weight do not enter a mean or a quantile
        kept = _computed(kept, [weight], least)
        kept = _weighted(kept, kept.vector(weight))
        kept.require_rows(least)
    kept = _computed(kept, [v for v in wanted if v != weight], least, may_be_missing)
    # An optional column is checked by whatever asks for it: its codes may be declared.
    for name in columns_of(v for v in wanted if v.expression or v not in may_be_missing):
        warn_of_doubts(kept.columns[Variable(name, (name,))])
    for variable in wanted:
        stray = kept.columns[variable].stray
        if stray and stray.rows == 1 and variable.is_factor:
            warn(f"{stray.message} As it stands it is a group of its own.")
    return kept


def _computed(
    kept: Selection,
    variables: list[Variable],
    least: int,
    may_be_missing: Collection[Variable] = (),
) -> Selection:
    """The selection with these variables, less the rows at which one of them is undefined."""
    undefined = {}
    for variable in variables:
        if variable in kept.columns:
            continue
        sources = [kept.columns[Variable(name, (name,))] for name in variable.columns]
        if variable.expression is None:
            kept.columns[variable] = sources[0]
            continue
        column = kept.columns[variable] = evaluate(variable, sources)
        if variable in may_be_missing:
            kept.columns[variable] = _blanked(column, sources)
        elif (gap := column.missing()) is not None:
            undefined[variable.name] = gap
            rows = count(int(gap.sum()), "row")
            warn(f"{variable.name!r} is undefined in {rows}, dropped and counted as missing.")
    if undefined:
        kept = kept.take(_complete(kept, undefined))
        kept.require_rows(least)
    return kept


def _complete(selection: Selection, gaps: dict[str, np.ndarray]) -> np.ndarray:
    """A mask of the rows with no gap. The others are counted in `selection`."""
    complete = np.ones(len(selection.index), dtype=bool)
    for name, gap in gaps.items():
        complete &= ~gap
        selection.incomplete[name] = int(np.count_nonzero(gap))
    selection.dropped += len(complete) - int(np.count_nonzero(complete))
    return complete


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
    codes, labels = discrete(column, "by= column", MAX_BY_CELLS, selection.index, is_factor=True)
    order = np.argsort(codes.astype(np.int16), kind="stable")
    for label, rows in zip(labels, np.split(order, np.bincount(codes).cumsum()[:-1]), strict=True):
        group = selection.take(rows)
        group.group = f"In the cell {by.name} = {quote(label)}: "
        yield label, group


@contextmanager
def naming(group: Selection) -> Iterator[None]:
    """Name the group in any `DataError`."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{group.group}{error}") from None
