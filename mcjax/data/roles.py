"""Terms that cannot mean what their writer wants, such as a control made from the treatment."""

import re
from collections.abc import Mapping

from mcjax.data.formula import Formula
from mcjax.data.selection import Selection
from mcjax.data.variables import Variable, term_name
from mcjax.errors import DataError, warn

_LAGGED = re.compile(r"\b(lag|shift)\(")
_NEIGHBOUR = re.compile(r"\b(lag|shift|diff|pct_change)\(")
_FILLS = re.compile(r"\b(fillna|nan_to_num|combine_first|isna|isnan|isnull|notna|notnull)\(")


def check_roles(formula: Formula, readings: Mapping[Variable, Variable]) -> None:
    """Controls may read some columns of a transform, as the baseline in I(y - y0), but not all.

    `readings` are what the variables turned out to mean in the data.
    """
    _warn_of_instruments(formula, readings)
    controls = [(term, readings[v]) for term in formula.controls + formula.absorbed for v in term]
    if not controls:
        return
    treatment, outcome = readings[formula.treatment], readings[formula.outcome]
    readers = {name: term for term, v in controls for name in v.all_columns}
    needed = _own_columns(treatment)
    if shared := [name for name in needed if name in readers]:
        message = (
            f"The control {term_name(readers[shared[0]])!r} reads the treatment's column "
            f"{shared[0]!r}. A control counts as exogenous and correctly "
            "measured"
        )
        if len(shared) == len(needed):
            raise DataError(
                f"{message}, and the treatment is neither. Remove it; for an effect that differs "
                "between groups, use by=."
            )
        warn(f"{message}, so keep it only if {shared[0]!r} is both.")
    readers = {name: term for term, v in controls for name in _own_columns(v)}
    if (needed := _own_columns(outcome)) and needed[0] in readers:
        message = (
            f"The control {term_name(readers[needed[0]])!r} reads the outcome's column "
            f"{needed[0]!r}"
        )
        if all(name in readers for name in needed):
            raise DataError(
                f"{message}, so it would take up part of the effect. Remove it; for an effect that "
                "differs between groups fixed before treatment, use by=."
            )
        warn(f"{message}. Keep it only if the treatment cannot change {needed[0]!r}.")


def _warn_of_instruments(formula: Formula, readings: Mapping[Variable, Variable]) -> None:
    """A term that reads other rows is spared: a judge's leniency subtracts the row's own T."""
    for role, variable in {"treatment": formula.treatment, "outcome": formula.outcome}.items():
        needed = readings[variable].columns
        for term in formula.instruments:
            read = {name for v in term if not readings[v].windows for name in readings[v].columns}
            if needed and read.issuperset(needed) and term != (formula.treatment,):
                warn(
                    f"The instrument {term_name(term)!r} reads the {role}'s column {needed[0]!r}, "
                    "so it is unlikely to be exogenous. Build it from other columns."
                )


def warn_of_terms(formula: Formula, selection: Selection, *, is_grouped: bool) -> None:
    """`is_grouped` says that the rows come in units, as those of a panel do."""
    for doubt in formula.doubts:
        warn(doubt)
    for variable in (v for v in selection.readings.values() if v.expression):
        sources = [window.source for window in variable.windows]
        if is_grouped and any(_NEIGHBOUR.search(x) and "groupby(" not in x for x in sources):
            warn(
                f"{variable.name!r} reads the neighbouring rows, even those of another unit. In a "
                "panel, sort by time and write I(x.groupby(person).shift(1)) or "
                "I(x.groupby(person).diff())."
            )
        lacking = [name for name in variable.columns if name in selection.incomplete]
        if lacking and _FILLS.search(variable.expression or ""):
            warn(
                f"{variable.name!r} sees no missing value: the rows that lack {lacking[0]!r} are "
                "dropped first. To keep them, compute it as a column of the data."
            )


def _own_columns(variable: Variable) -> tuple[str, ...]:
    """Those whose value at a row enters the variable at that row: not a lag's or a group's."""
    unlagged = (window for window in variable.windows if not _LAGGED.search(window.source))
    return variable.columns + tuple(name for window in unlagged for name in window.columns[:1])
