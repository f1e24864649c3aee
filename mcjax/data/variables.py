"""A column or a transform, as a formula or an option writes it."""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from mcjax.errors import DataError

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
NAME = re.compile(r"[\w.]+")
_CALL = re.compile(r"(I|C|log|np\.[\w.]+|pd\.[\w.]+)\(.*\)")


class Variable(NamedTuple):
    """A column, or a Python expression in which `_0`, `_1`, … stand for `columns`."""

    name: str
    columns: tuple[str, ...]
    expression: str | None = None
    is_factor: bool = False  # written as C(…)


Term = tuple[Variable, ...]  # the variables of an interaction, or a single one


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return list({column: None for variable in variables for column in variable.columns})


def named_variable(option: str, name: object) -> Variable:
    """What an option such as `weights=` names: a column, whatever it is called, or a transform."""
    if not isinstance(name, str):
        raise DataError(
            f"{option}= takes the name of one column, not a {type(name).__name__}. Put the values "
            "in a column of the data and pass its name."
        )
    return read_variable(name) if _CALL.fullmatch(name) else Variable(name, (name,))


def named_variables(option: str, names: Iterable[str]) -> dict[str, Variable]:
    names = [names] if isinstance(names, str) else names
    return {name: named_variable(option, name) for name in names}


@lru_cache(maxsize=4096)
def read_variable(text: str) -> Variable:
    if text[0] == "`" or NAME.fullmatch(text):
        return Variable(text.strip("`"), (text.strip("`"),))
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted[key := f"_quoted{len(quoted)}"] = match[0][1:-1]
        return key

    source = re.sub(QUOTED, hide, text[1:-1].strip() if text[0] == "{" else text)
    try:
        node = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        raise DataError(
            f"The term {text!r} cannot be read ({error.msg}). Put a column name that has spaces or "
            "symbols in backticks."
        ) from None
    is_factor = False
    # Contrasts are ignored: no choice of them changes what the controls span.
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
        if any(keyword.arg != "contrasts" for keyword in node.keywords):
            raise DataError(f"{text!r}: C() takes its levels from the data. Write C(column).")
        node, is_factor = node.args[0], True
    renamer = _Renamer(quoted)
    expression = ast.unparse(renamer.visit(node))
    if not renamer.columns:
        raise DataError(f"The term {text!r} uses no column of the data. Remove it.")
    if expression == "_0":
        return Variable(renamer.columns[0], (renamer.columns[0],), None, is_factor)
    return Variable(text, tuple(renamer.columns), expression, is_factor)


class _Renamer(ast.NodeTransformer):
    """Renames columns to _0, _1, …, so that none can be mistaken for a function."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted
        self.columns: list[str] = []

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}")

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in ("np", "pd") else self._column(self.quoted.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        if getattr(node.func, "attr", None) != "astype":
            node.args = [self.visit(argument) for argument in node.args]
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term)
