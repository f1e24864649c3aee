"""From the text of a formula to its outcome, treatment, instrument and control terms."""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from mcjax.errors import DataError

_SHAPE = "Write 'y ~ [t ~ z]', or with controls 'y ~ x1 + C(g) + [t ~ z]' or 'y ~ x1 | t ~ z'."
_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_NAME = re.compile(r"[\w.]+")
_CALL = re.compile(r"(I|C|log|np\.[\w.]+|pd\.[\w.]+)\(.*\)")


class Variable(NamedTuple):
    """A column, or a Python expression in which `_0`, `_1`, … stand for `columns`."""

    name: str
    columns: tuple[str, ...]
    expression: str | None = None
    is_factor: bool = False  # written as C(…)


Term = tuple[Variable, ...]  # the variables of an interaction, or a single one


class Formula(NamedTuple):
    text: str
    outcome: Variable
    treatment: Variable
    instrument: Variable
    controls: tuple[Term, ...]

    @property
    def variables(self) -> list[Variable]:
        controls = (variable for term in self.controls for variable in term)
        return [self.outcome, self.treatment, self.instrument, *controls]


def required_columns(
    formula: str,
    *,
    auxiliary: str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
    extra: Iterable[str] = (),
) -> list[str]:
    """The columns that a formula and its options read, each once."""
    options = (auxiliary, weights, cluster, by, *extra)
    named = [named_variable("column", name) for name in options if name is not None]
    return columns_of([*parse(formula).variables, *named])


def columns_of(variables: Iterable[Variable]) -> list[str]:
    return list({column: None for variable in variables for column in variable.columns})


def named_variable(option: str, name: object) -> Variable:
    """What an option such as `weights=` names: a column, whatever it is called, or a transform."""
    if not isinstance(name, str):
        raise DataError(
            f"{option}= takes the name of one column, not a {type(name).__name__}. Put the values "
            "in a column of the data and pass its name."
        )
    return _variable(name) if _CALL.fullmatch(name) else Variable(name, (name,))


def named_variables(option: str, names: Iterable[str]) -> dict[str, Variable]:
    names = [names] if isinstance(names, str) else names
    return {name: named_variable(option, name) for name in names}


def parse(formula: str) -> Formula:
    if not isinstance(formula, str):
        raise DataError(
            f"The first argument must be a formula, not a {type(formula).__name__}. {_SHAPE}"
        )
    return _parse(formula)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    skeleton, atoms = _skeleton(text)
    outcome, _, right = skeleton.partition("~")
    if found := re.fullmatch(r"(?:([^][|~]*)\+)?\[([^][|~]+)~([^][|~]+)\]([+-][^][|~]*)?", right):
        before, treatment, instrument, after = found.groups("")
        controls = before + after
    elif found := re.fullmatch(r"([^][|~]*)\|([^][|~]+)~([^][|~]+)", right):
        controls, treatment, instrument = found.groups()
    else:
        raise DataError(
            f"The formula {text!r} must name one outcome, one treatment and its instrument. "
            f"{_SHAPE}"
        )
    formula = Formula(
        text.strip(),
        _single("outcome", outcome, atoms, text),
        _single("treatment", treatment, atoms, text),
        _single("instrument", instrument.removeprefix("1+"), atoms, text),
        _terms(controls.removeprefix("+"), atoms, text),
    )
    if formula.outcome.name in (formula.treatment.name, formula.instrument.name):
        raise DataError(
            f"{formula.outcome.name!r} is on both sides of the formula {text!r}. The outcome must "
            "differ from the treatment and the instrument."
        )
    return formula


def _skeleton(text: str) -> tuple[str, dict[str, Variable]]:
    """The formula without spaces and with v0, v1, … in place of its variables."""
    keys: dict[Variable, str] = {}
    pieces, at, after_operand = [], 0, False
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        end = _operand_end(text, at)
        if end > at and after_operand:
            raise DataError(
                f"The formula {text!r} lacks an operator before {text[at:end]!r}. Join terms with "
                "+, and put a name that has spaces or symbols in backticks: `hourly wage`."
            )
        after_operand, end = end > at, max(end, at + 1)
        piece = text[at:end]
        if after_operand and not piece.isdigit():
            piece = keys.setdefault(_variable(piece), f"v{len(keys)}")
        pieces.append(piece)
        at = end
    return "".join(pieces), {key: variable for variable, key in keys.items()}


def _operand_end(text: str, start: int) -> int:
    """Where the name, call or {expression} at `start` ends; `start` if there is none."""
    if text[start] == "`":
        if (close := text.find("`", start + 1)) < 0:
            raise DataError(f"A backtick in the formula {text!r} is never closed.")
        return close + 1
    name = _NAME.match(text, start)
    end = name.end() if name else start
    if not text.startswith("(" if name else "{", end):
        return end
    depth = 0
    for token in re.compile(_QUOTED + r"|[(){}]").finditer(text, end):
        depth += (token[0] in "({") - (token[0] in ")}")
        if depth == 0:
            return token.end()
    raise DataError(f"A bracket in the formula {text!r} is never closed.")


@lru_cache(maxsize=4096)
def _variable(text: str) -> Variable:
    if text[0] == "`" or _NAME.fullmatch(text):
        return Variable(text.strip("`"), (text.strip("`"),))
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        quoted[key := f"_quoted{len(quoted)}"] = match[0][1:-1]
        return key

    source = re.sub(_QUOTED, hide, text[1:-1].strip() if text[0] == "{" else text)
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


def _single(role: str, part: str, atoms: dict[str, Variable], text: str) -> Variable:
    if part in atoms:
        return atoms[part]
    remedy = "Put arithmetic in I(…), and a name that has symbols in backticks."
    if role == "instrument":
        remedy = (
            "Combine several instruments into one with a value for each combination, such as "
            "I(z1 + 2*z2)."
        )
    raise DataError(f"The formula {text!r} must have exactly one {role} term. {remedy}")


def _terms(part: str, atoms: dict[str, Variable], text: str) -> tuple[Term, ...]:
    pieces = [piece for piece in dict.fromkeys(part.split("+")) if piece != "1"] if part else []
    if all(piece in atoms for piece in pieces):
        return tuple((atoms[piece],) for piece in pieces)
    if power := re.search(r"(v\d+)(?:\*\*|\^)(\d+)", part):
        name = atoms[power[1]].name
        raise DataError(
            f"In a formula, a power of {name!r} means its interaction with itself, which is "
            f"{name!r} again. Write I({name}**{power[2]})."
        )
    import formulaic

    try:
        expanded = [[factor.expr for factor in term.factors] for term in formulaic.Formula(part)]
        terms = tuple(tuple(atoms[key] for key in keys) for keys in expanded if keys != ["1"])
    except Exception:  # the parser's errors have no common base
        raise DataError(
            f"The controls in the formula {text!r} cannot be read. Join them with +, : or *, put "
            "arithmetic in I(…), and a name that has symbols in backticks."
        ) from None
    if ["1"] not in expanded:
        raise DataError(
            f"The formula {text!r} removes the intercept, which every model here has. Delete the "
            "'- 1' or '0 +'."
        )
    return terms
