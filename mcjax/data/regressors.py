"""The instruments, controls and absorbed effects, and the rows that these fit exactly."""

from typing import NamedTuple

import numpy as np

from mcjax.data.checks import MIN_ROWS
from mcjax.data.coding import Labels, constant, discrete
from mcjax.data.collinearity import independent_controls, independent_instruments
from mcjax.data.controls import Controls, build_controls, is_factor
from mcjax.data.factors import crossed, singletons
from mcjax.data.formula import Formula
from mcjax.data.selection import Selection
from mcjax.data.variables import Term, Variable, term_name
from mcjax.errors import DataError, warn
from mcjax.limits import MAX_INSTRUMENT_VALUES


class Regressors(NamedTuple):
    z: np.ndarray | None
    z_labels: Labels
    instruments: Controls | None
    controls: Controls | None
    absorbed: tuple[np.ndarray, ...]
    pruned: bool  # whether redundant controls were left out
    exact: np.ndarray | None  # a mask of the rows that the controls fit exactly, if there are any


def without_singletons(formula: Formula, selection: Selection) -> Selection:
    """Without the rows that are alone in a level of an absorbed effect or a term of factors."""
    columns = selection.columns
    terms = [term for term in formula.controls if all(is_factor(v, columns[v]) for v in term)]
    terms += formula.absorbed
    factors = [_codes(selection, term) for term in terms]
    if not factors or (alone := singletons(factors)) is None:
        return selection
    kept = selection.without_singletons(alone)
    if kept.singletons > len(kept.index):
        finest = term_name(terms[np.argmax([codes.max() for codes in factors])])
        message = (
            f"{kept.singletons:,} of the {len(alone):,} rows are alone in a level of a factor, "
            f"chiefly {finest!r}, and are dropped. If it is continuous, enter it as a number; if "
            "it names the rows, remove it."
        )
        if len(kept.index) < MIN_ROWS:
            raise DataError(f"Too few rows: {message}")
        warn(selection.group + message)
    return kept


def _codes(selection: Selection, term: Term) -> np.ndarray:
    return crossed([selection.vector(variable) for variable in term])


def regressors(formula: Formula, selection: Selection, t: np.ndarray) -> Regressors:
    z, z_labels = _discrete_instrument(formula, selection)
    instruments, controls, pruned, exact, prune = None, None, False, None, selection.is_part
    if formula.controls:
        built = build_controls(formula.controls, selection, MIN_ROWS)
        roles = (formula.treatment.name, formula.instrument_name)
        kept, exact = independent_controls(built, t, z, roles, prune=prune)
        controls, pruned = kept if kept.names else None, kept is not built
    if formula.instruments and z is None:
        spare = MIN_ROWS + (len(controls.names) if controls else 0)
        built = build_controls(formula.instruments, selection, spare, "instrument")
        instruments = independent_instruments(built, controls, formula.instrument_name, prune=prune)
    absorbed = tuple(_codes(selection, term) for term in formula.absorbed)
    return Regressors(z, z_labels, instruments, controls, absorbed, pruned, exact)


def codes_of(
    selection: Selection, variable: Variable, role: str, most: int
) -> tuple[np.ndarray, Labels]:
    column = selection.vector(variable)
    codes, labels = discrete(column, role, most, selection.index, is_factor=variable.is_factor)
    if len(labels) == 1:
        raise constant(role, variable.name, labels[0])
    return codes.astype(np.int8, copy=False), labels


def _discrete_instrument(
    formula: Formula, selection: Selection
) -> tuple[np.ndarray | None, Labels]:
    """Codes and labels, if the instrument is one column with few values."""
    if [len(term) for term in formula.instruments] != [1]:
        return None, ()
    values = selection.columns[variable := formula.instruments[0][0]].values
    # The first rows tell most continuous instruments, and spare them the sort.
    if values.ndim > 1 or len(set(values[:100].tolist())) > MAX_INSTRUMENT_VALUES:
        return None, ()
    z, labels = codes_of(selection, variable, "instrument", len(values))
    return (z, labels) if len(labels) <= MAX_INSTRUMENT_VALUES else (None, ())
