"""A column or a transform, as a formula or an option writes it."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from mcjax.data import dialects
from mcjax.data.expressions import Expression, read_expression
from mcjax.errors import DataError, refuse_traced

NAME = re.compile(r"[\w.]+")
_CALL = re.compile(r"[\w.]+\(.*\)", re.S)
_UNIT_OPTIONS = ("cluster", "strata", "by")


class Variable(NamedTuple):
    """A column or a transform. Text that can be read in several ways is settled by the data."""

    name: str
    columns: tuple[str, ...]  # those of which a row needs its own value
    expression: str | None = None  # as `Expression.source`
    is_factor: bool = False  # written as C(…)
    windows: tuple[Expression, ...] = ()
    literal: str | None = None  # a column of this name is meant, if there is one
    fallbacks: tuple["Variable", ...] = ()  # what is meant if `columns` are not found
    advice: str = ""  # for when nothing is found

    @property
    def all_columns(self) -> tuple[str, ...]:
        if not self.windows:
            return self.columns
        return self.columns + tuple(name for window in self.windows for name in window.columns)

    def reading(self, has: Callable[[str], bool]) -> "Variable":
        """What the text means in data that `has` these columns."""
        if self.literal is not None and has(self.literal):
            return column_variable(self.literal)
        if self.advice and not has(self.name):
            raise DataError(f"There is no column {self.name!r}. {self.advice}")
        if not self.fallbacks:
            return self
        return next((v for v in (self, *self.fallbacks) if all(map(has, v.all_columns))), self)


Term = tuple[Variable, ...]  # the variables of an interaction, or a single one


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term)


@lru_cache(maxsize=4096)
def column_variable(name: str) -> Variable:
    return Variable(name, (name,))


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return list({column: None for variable in variables for column in variable.all_columns})


def named_variable(option: str, name: object) -> Variable:
    """What an option such as `weights=` names: a column, whatever it is called, or a transform."""
    if not isinstance(name, str):
        refuse_traced(name)
        if isinstance(name, dict) and len(name) == 1 and "CRV1" in name:  # as pyfixest has it
            raise DataError(f"Write {option}={re.split(r' *[+] *', str(name['CRV1']))}.")
        raise DataError(
            f"{option}= takes the name of one column, not a {type(name).__name__}. Put the values "
            "in a column of the data and pass its name."
        )
    return _option_variable(option, name)


def named_variables(option: str, names: Iterable[str]) -> dict[str, Variable]:
    names = [names] if isinstance(names, str) else names
    return {name: named_variable(option, name) for name in names}


@lru_cache(maxsize=4096)
def _option_variable(option: str, text: str) -> Variable:
    if NAME.fullmatch(text):
        return column_variable(text)
    advice = ""
    if option in _UNIT_OPTIONS and re.search(r"[-+*/,:^#&|]", _outside_brackets(text)):
        advice = (
            f"{option}= takes no arithmetic on columns. For each combination of two, make a column "
            "that numbers the combinations."
        )
        if option == "cluster":
            advice += " For two-way clusters, pass cluster=['a', 'b']."
    if advice or not _CALL.fullmatch(text):
        return column_variable(text)._replace(advice=advice)
    try:
        return read_variable(text)._replace(literal=text)
    except DataError as error:
        return column_variable(text)._replace(advice=str(error))


def _outside_brackets(text: str) -> str:
    while (shorter := re.sub(r"\([^()]*\)", "", text)) != text:
        text = shorter
    return text


@lru_cache(maxsize=4096)
def read_variable(text: str) -> Variable:
    """One operand of a formula: a name, a name in backticks, a call or an {expression}."""
    if text[0] == "`":
        return column_variable(text[1:-1])
    if NAME.fullmatch(text):
        return column_variable(text)._replace(advice=dialects.for_name(text))
    variable = _transform(text, dotted=True)
    if variable.expression is None and "." not in text:
        return variable
    fallbacks = [column_variable(text)]
    with suppress(DataError):
        fallbacks.insert(0, _transform(text, dotted=False))
    return variable._replace(fallbacks=tuple(v for v in fallbacks if v != variable))


def _transform(text: str, *, dotted: bool) -> Variable:
    try:
        found, windows, is_factor = read_expression(text, dotted=dotted)
    except (SyntaxError, RecursionError) as error:
        advice = dialects.for_syntax(re.sub("[<>=!]=|[<>]", "", text))
        raise DataError(
            f"The term {text!r} cannot be read ({error.args[0]}). {advice}Put a column name that "
            "has spaces or symbols in backticks."
        ) from None
    if not (found.columns or windows):
        raise DataError(
            f"The term {text!r} uses no column of the data. Remove it, or put the column's name in "
            "backticks."
        )
    if found.source == "_0":
        return column_variable(found.columns[0])._replace(is_factor=is_factor)
    return Variable(text, found.columns, found.source, is_factor, windows)
