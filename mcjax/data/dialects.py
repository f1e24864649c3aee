"""What to write here for the forms that users bring from R, fixest and Stata."""

import re

import numpy as np

_LAG = "I(x.groupby(person).shift(1)), with the rows sorted by time"
_LEAD = "I(x.groupby(person).shift(-1)), with the rows sorted by time"
_DIFFERENCE = "I(x.groupby(person).diff()), with the rows sorted by time"
_FUNCTIONS = {
    "l L": _LAG,
    "f F lead": _LEAD,
    "d D diff": _DIFFERENCE,
    "sd": "x.std()",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "cond if_else": "ifelse(condition, yes, no)",
    "inrange between": "x.between(low, high)",
    "inlist": "x.isin([1, 2])",
    "cut": "pd.cut(x, 3)",
    "ntile xtile": "pd.qcut(x, 3)",
    "ns rcs": "cr(x, df=4)",
    "interaction": "C(a):C(b)",
    "c sw sw0 csw csw0": "one call for each model",
}
_SYNTAX = {
    r"#": "For Stata's i.a#c.x and i.a##c.x write C(a):x and C(a)*x, and for c.x#c.x write I(x^2).",
    r"%in%": "For %in%, write x.isin([1, 2]).",
    r"%%|%/%": "For %% and %/%, write % and //.",
    r"&&|\|\|": "Join conditions with a single & or |.",
    r"~=": "For ~=, write !=.",
    r"!(?!=)": "For !, write ~.",
    r"[<>]|[=!]=": "Put a condition in I(…).",
}


def for_function(name: str) -> str:
    """Advice on a function that transforms do not have."""
    for names, form in _FUNCTIONS.items():
        if name in names.split():
            return f"For {name}(), write {form}. "
    return f"NumPy's functions are written np.{name}(…). " if hasattr(np, name) else ""


def for_syntax(text: str) -> str:
    """Advice on text that cannot be parsed."""
    return next((f"{advice} " for mark, advice in _SYNTAX.items() if re.search(mark, text)), "")


def for_name(name: str) -> str:
    """Advice on a name that is no column's, if it starts with one of Stata's operators."""
    if found := re.fullmatch(r"(i|ib?\d+|ibn|c)\.(\w+)", name):
        return f"For Stata's {name}, write {found[2] if found[1] == 'c' else f'C({found[2]})'}."
    if found := re.fullmatch(r"([lfd])\d*\.\w+", name, re.I):
        return f"If it is Stata's operator: {for_function(found[1]).strip()}"
    return ""
