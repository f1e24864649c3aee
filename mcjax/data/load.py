"""From a formula and data to a validated `Sample`."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mcjax.data.arrays import Columns, load_columns, load_columns_by
from mcjax.data.checks import MIN_ROWS, check_cells
from mcjax.data.coding import Labels, binary, constant, discrete
from mcjax.data.collinearity import independent_controls
from mcjax.data.column import Column, numbers, plain
from mcjax.data.controls import Controls, build_controls
from mcjax.data.formula import (
    Formula,
    Variable,
    named_variable,
    named_variables,
    parse,
    required_columns,
)
from mcjax.data.sample import Names, Sample
from mcjax.data.selection import Selection, cells, naming, select
from mcjax.errors import DataError
from mcjax.limits import MAX_AUXILIARY_VALUES, MAX_INSTRUMENT_VALUES

__all__ = ["Columns", "load", "load_by", "load_columns", "load_columns_by", "required_columns"]

_CODED_TREATMENT = Variable("", ())  # the key of T's codes among a selection's columns


class _Request(NamedTuple):
    """A formula and its options, before any data."""

    formula: Formula
    auxiliary: Variable | None
    extra: dict[str, Variable]
    weights: str | None
    cluster: str | None
    treated: Hashable
    unknown_treatment: bool
    unknown: Hashable


def load(
    formula: str,
    data: Any,
    *,
    auxiliary: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    treated: Hashable = None,
    extra: Iterable[str] = (),
    unknown_treatment: bool = False,
    unknown: Hashable = None,
) -> Sample:
    """The complete rows of `data` as arrays, or a `DataError` that says what is wrong.

    With `unknown_treatment`, a row whose T is missing, or is the label `unknown`, has t = −1.
    """
    request = _request(
        formula, auxiliary, weights, cluster, treated, extra, unknown_treatment, unknown
    )
    return _sample(request, *_select(request, data))[0]


def load_by(formula: str, data: Any, by: str, **options: Any) -> dict[Hashable, Sample]:
    """One sample for each value of the column `by`. `options` are those of `load`.

    Rows are dropped once, so each sample's `dropped` and `zero_weight` count the whole data.
    """
    request, splitter = _request(formula, **options), named_variable("by", by)
    selection, labels = _select(request, data, splitter)
    samples, always_pruned = {}, True
    for label, cell in cells(selection, splitter):
        with naming(cell):
            samples[label], pruned = _sample(request, cell, labels)
        always_pruned &= pruned
    if always_pruned:  # perhaps not because of `by`: the controls may be collinear everywhere
        t = selection.columns[_CODED_TREATMENT].values
        _controls(request.formula, selection, t, np.zeros_like(t))
    return samples


def _request(
    formula: str,
    auxiliary: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    treated: Hashable = None,
    extra: Iterable[str] = (),
    unknown_treatment: bool = False,
    unknown: Hashable = None,
) -> _Request:
    return _Request(
        parse(formula),
        None if auxiliary is None else named_variable("auxiliary", auxiliary),
        named_variables("extra", extra),
        weights,
        cluster,
        treated,
        unknown_treatment or unknown is not None,
        unknown,
    )


def _select(request: _Request, data: Any, by: Variable | None = None) -> tuple[Selection, Labels]:
    """The rows to use, with T coded once for all cells; and the labels of T = 0 and T = 1."""
    treatment = request.formula.treatment
    variables = [*request.formula.variables, *request.extra.values()]
    variables += [variable for variable in (request.auxiliary, by) if variable is not None]
    optional = treatment if request.unknown_treatment and variables.count(treatment) == 1 else None
    selection = select(data, variables, request.weights, request.cluster, MIN_ROWS, optional)
    column, index = selection.vector(treatment), selection.index
    if optional is None or (gap := column.missing()) is None:
        t, labels = binary(column, index, request.treated, request.unknown)
    elif gap.all():
        raise DataError(f"The treatment {column.name!r} is missing in every row. Use another.")
    else:
        t = np.full(len(gap), -1, dtype=np.int8)
        t[~gap], labels = binary(column.take(~gap), index[~gap], request.treated, request.unknown)
    selection.columns[_CODED_TREATMENT] = Column(column.name, t)
    return selection, labels


def _sample(request: _Request, selection: Selection, labels: Labels) -> tuple[Sample, bool]:
    """The sample, and whether redundant controls were left out of it."""
    formula, index = request.formula, selection.index
    t = selection.columns[_CODED_TREATMENT].values
    if selection.cell:
        selection.require_rows(MIN_ROWS)
        if t.min() == t.max():
            raise constant("treatment", formula.treatment.name, (*labels, "unknown")[t[0]])
    y = numbers(selection.vector(formula.outcome), index)
    if y[0] == y[-1] and y.min() == y.max():
        raise constant("outcome", formula.outcome.name, plain(y[0]))
    z, z_labels = _codes(selection, formula.instrument, "instrument", MAX_INSTRUMENT_VALUES)
    v, v_labels = None, ()
    if request.auxiliary is not None:
        v, v_labels = _codes(
            selection, request.auxiliary, "auxiliary variable", MAX_AUXILIARY_VALUES
        )
    controls, pruned = _controls(formula, selection, t, z)
    cluster, cluster_ids = selection.clusters()
    names = Names(
        formula=formula.text,
        outcome=formula.outcome.name,
        treatment=formula.treatment.name,
        instrument=formula.instrument.name,
        treated=labels[1],
        instrument_values=z_labels,
        controls=() if controls is None else tuple(controls.names),
        auxiliary=None if request.auxiliary is None else request.auxiliary.name,
        auxiliary_values=v_labels,
        weights=request.weights,
        cluster=request.cluster,
    )
    sample = Sample(
        y=y,
        t=t,
        z=z,
        names=names,
        index=index,
        v=v,
        controls=None if controls is None else controls.matrix,
        weights=selection.weights,
        cluster=cluster,
        cluster_ids=cluster_ids,
        extra={name: numbers(selection.vector(x), index) for name, x in request.extra.items()},
        dropped=selection.dropped,
        zero_weight=selection.zero_weight,
    )
    check_cells(sample, selection.cell)
    return sample, pruned


def _codes(
    selection: Selection, variable: Variable, role: str, most: int
) -> tuple[np.ndarray, Any]:
    column = selection.vector(variable)
    codes, labels = discrete(column, role, most, selection.index, is_factor=variable.is_factor)
    if len(labels) == 1:
        raise constant(role, variable.name, labels[0])
    return codes.astype(np.int8, copy=False), labels


def _controls(
    formula: Formula, selection: Selection, t: np.ndarray, z: np.ndarray
) -> tuple[Controls | None, bool]:
    if not formula.controls:
        return None, False
    built = build_controls(formula.controls, selection, MIN_ROWS)
    roles = (formula.treatment.name, formula.instrument.name)
    kept = independent_controls(built, t, z, roles, prune=bool(selection.cell))
    return kept if kept.names else None, kept is not built
