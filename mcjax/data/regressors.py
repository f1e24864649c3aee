"""The instruments, controls and absorbed effects, at the rows that these do not fit exactly."""

from typing import NamedTuple

import numpy as np

from mcjax.data.checks import MIN_ROWS
from mcjax.data.coding import Labels, constant, discrete, levels
from mcjax.data.collinearity import independent_controls, independent_instruments
from mcjax.data.controls import Controls, build_controls
from mcjax.data.factors import crossed
from mcjax.data.formula import Formula
from mcjax.data.selection import Selection
from mcjax.data.variables import Variable
from mcjax.limits import MAX_INSTRUMENT_VALUES


class Regressors(NamedTuple):
    z: np.ndarray | None
    z_labels: Labels
    instruments: Controls | None
    controls: Controls | None
    absorbed: tuple[np.ndarray, ...]
    pruned: bool  # whether redundant controls were left out


def regressors(formula: Formula, selection: Selection, t: np.ndarray) -> Regressors:
    z, z_labels, instruments, controls, pruned = None, (), None, None, False
    prune = bool(selection.group)
    if (variable := _discrete_instrument(formula, selection)) is not None:
        z, z_labels = codes_of(selection, variable, "instrument", MAX_INSTRUMENT_VALUES)
    if formula.controls:
        built = build_controls(formula.controls, selection, MIN_ROWS)
        roles = (formula.treatment.name, formula.instrument_name)
        kept = independent_controls(built, t, z, roles, prune=prune)
        controls, pruned = kept if kept.names else None, kept is not built
    if formula.instruments and z is None:
        spare = MIN_ROWS + (len(controls.names) if controls else 0)
        built = build_controls(formula.instruments, selection, spare, "instrument")
        instruments = independent_instruments(built, controls, formula.instrument_name, prune=prune)
    absorbed = tuple(crossed([selection.vector(v) for v in term]) for term in formula.absorbed)
    return Regressors(z, z_labels, instruments, controls, absorbed, pruned)


def codes_of(
    selection: Selection, variable: Variable, role: str, most: int
) -> tuple[np.ndarray, Labels]:
    column = selection.vector(variable)
    codes, labels = discrete(column, role, most, selection.index, is_factor=variable.is_factor)
    if len(labels) == 1:
        raise constant(role, variable.name, labels[0])
    return codes.astype(np.int8, copy=False), labels


def _discrete_instrument(formula: Formula, selection: Selection) -> Variable | None:
    """The instrument, if it is one column with few values."""
    if [len(term) for term in formula.instruments] != [1]:
        return None
    column = selection.columns[variable := formula.instruments[0][0]]
    if column.values.ndim > 1:
        return None
    for rows in (slice(256), slice(None)):  # the first rows spare a continuous one the sort
        if len(levels(column._replace(values=column.values[rows]))[1]) > MAX_INSTRUMENT_VALUES:
            return None
    return variable
