"""Refuses controls that are made from the treatment or the outcome."""

import re
from collections.abc import Mapping

from mcjax.data.formula import Formula
from mcjax.data.variables import Variable, term_name
from mcjax.errors import DataError, warn

_LAGGED = re.compile(r"\b(lag|shift)\(")


def check_roles(formula: Formula, readings: Mapping[Variable, Variable]) -> None:
    """Controls may read some columns of a transform, as the baseline in I(y - y0), but not all.

    `readings` are what the variables turned out to mean in the data.
    """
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
    if (needed := _own_columns(outcome)) and all(name in readers for name in needed):
        raise DataError(
            f"The control {term_name(readers[needed[0]])!r} reads the outcome's column "
            f"{needed[0]!r}, so it would take up part of the effect. Remove it; for an "
            "effect that differs between groups fixed before treatment, use by=."
        )


def _own_columns(variable: Variable) -> tuple[str, ...]:
    """Those whose value at a row enters the variable at that row: not a lag's or a group's."""
    unlagged = (window for window in variable.windows if not _LAGGED.search(window.source))
    return variable.columns + tuple(name for window in unlagged for name in window.columns[:1])
