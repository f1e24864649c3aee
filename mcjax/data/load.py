"""From a formula and data to a validated `Sample`."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mcjax.data.arrays import Columns, load_columns, load_columns_by
from mcjax.data.checks import MIN_ROWS, check_cells
from mcjax.data.coding import Labels, constant, outcome
from mcjax.data.column import Column, numbers, plain
from mcjax.data.regressors import codes_of, regressors, without_singletons
from mcjax.data.reports import code_report, code_treatment
from mcjax.data.request import Request, request_of, required_columns
from mcjax.data.roles import check_roles, warn_of_terms
from mcjax.data.sample import Names, Sample
from mcjax.data.selection import Selection, groups, naming, select
from mcjax.data.variables import Variable, named_variable, term_name
from mcjax.limits import MAX_AUXILIARY_VALUES

__all__ = ["Columns", "load", "load_by", "load_columns", "load_columns_by", "required_columns"]

_CODED_TREATMENT = Variable("", ())  # the key of T's codes among a selection's columns


def load(formula: str, data: Any, **options: Any) -> Sample:
    """The complete rows of `data` as arrays, or a `DataError` that says what is wrong.

    `options` are those of `request_of`. Columns in `extra` and `optional` go to `Sample.extra`,
    and those in `reports` are coded as T is; a row may lack the last two kinds. With
    `unknown_treatment`, a row whose T is missing, or is the label `unknown`, has t = −1.
    """
    request = request_of(formula, by=None, **options)
    return _sample(request, *_select(request, data))[0]


def load_by(formula: str, data: Any, by: str, **options: Any) -> dict[Hashable, Sample]:
    """One sample for each value of the column `by`. `options` are those of `load`.

    Rows are dropped once, so each sample's `dropped` and `zero_weight` count the whole data.
    """
    request = request_of(formula, by=by, **options)
    selection, labels = _select(request, data)
    samples, always_pruned = {}, True
    for label, group in groups(selection, named_variable("by", by)):
        with naming(group):
            samples[label], pruned = _sample(request, group, labels)
        always_pruned &= pruned
    if always_pruned:  # perhaps not because of `by`: the controls may be collinear everywhere
        t = selection.columns[_CODED_TREATMENT].values
        regressors(request.formula._replace(instruments=(), absorbed=()), selection, t)
    return samples


def _select(request: Request, data: Any) -> tuple[Selection, Labels]:
    """The rows to use, coded once for all groups; and the labels of T = 0 and T = 1."""
    sampling = request.sampling
    selection = select(data, request.complete, sampling.weight, MIN_ROWS, request.incomplete)
    check_roles(request.formula, selection.readings)
    is_grouped = bool(sampling.clusters or request.formula.absorbed) or selection.index.nlevels > 1
    warn_of_terms(request.formula, selection, is_grouped=is_grouped)
    sampling.code(selection)
    column = selection.vector(request.formula.treatment)
    t, labels = code_treatment(column, selection.index, request.treated, request.unknown)
    selection.columns[_CODED_TREATMENT] = Column(column.name, t)
    for name, variable in request.reports.items():
        codes = code_report(selection.vector(variable), column, t, labels)
        selection.columns[_report_key(name)] = Column(name, codes)
    return selection, labels


def _report_key(name: str) -> Variable:
    return _CODED_TREATMENT._replace(columns=(name,))


def _sample(request: Request, selection: Selection, labels: Labels) -> tuple[Sample, bool]:
    """The sample, and whether redundant controls were left out of it."""
    formula, sampling = request.formula, request.sampling
    selection = without_singletons(formula, selection)
    t, index = selection.columns[_CODED_TREATMENT].values, selection.index
    if selection.is_part:
        selection.require_rows(MIN_ROWS)
        if t.min() == t.max():
            raise constant("treatment", formula.treatment.name, (*labels, "unknown")[t[0]])
    y = outcome(selection.vector(formula.outcome), index)
    if y[0] == y[-1] and y.min() == y.max():
        raise constant("outcome", formula.outcome.name, plain(y[0]))
    right = regressors(formula, selection, t)
    if right.exact is not None:
        return _sample(request, selection.without_singletons(right.exact), labels)
    v: np.ndarray | None = None
    v_labels: Labels = ()
    if request.auxiliary is not None:
        v, v_labels = codes_of(
            selection, request.auxiliary, "auxiliary variable", MAX_AUXILIARY_VALUES
        )
    cluster, second_cluster, strata = sampling.units(selection)
    cluster_names = [*(variable.name for variable in sampling.clusters), None, None]
    names = Names(
        formula=formula.text,
        outcome=formula.outcome.name,
        treatment=formula.treatment.name,
        instrument=formula.instrument_name,
        treated=labels[1],
        instrument_values=right.z_labels,
        controls=tuple(right.controls.names) if right.controls else (),
        auxiliary=request.auxiliary.name if request.auxiliary else None,
        auxiliary_values=v_labels,
        weights=sampling.weight.name if sampling.weight else None,
        cluster=cluster_names[0],
        second_cluster=cluster_names[1],
        strata=sampling.strata.name if sampling.strata else None,
        absorbed=tuple(map(term_name, formula.absorbed)),
        instruments=tuple(right.instruments.names) if right.instruments else (),
    )
    sample = Sample(
        y=y,
        t=t,
        z=right.z,
        names=names,
        index=index,
        v=v,
        controls=right.controls.matrix if right.controls else None,
        weights=selection.weights,
        cluster=cluster.codes,
        cluster_ids=cluster.ids,
        extra={
            name: _numbers_or_nan(selection, variable)
            for name, variable in (request.extra | request.optional).items()
        },
        dropped=selection.dropped,
        zero_weight=selection.zero_weight,
        singletons=selection.singletons,
        instruments=right.instruments.matrix if right.instruments else None,
        absorbed=right.absorbed,
        second_cluster=second_cluster.codes,
        second_cluster_ids=second_cluster.ids,
        strata=strata.codes,
        strata_ids=strata.ids,
        reports={name: selection.columns[_report_key(name)].values for name in request.reports},
    )
    check_cells(sample, selection.group)
    return sample, right.pruned


def _numbers_or_nan(selection: Selection, variable: Variable) -> np.ndarray:
    column = selection.vector(variable)
    if (gap := column.missing()) is None:
        return numbers(column, selection.index)
    values = np.full(len(gap), np.nan)
    values[~gap] = numbers(column.take(~gap), selection.index[~gap])
    return values
