"""From the text of a formula to its outcome, treatment, instruments, controls and effects."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from mcjax.data import dialects
from mcjax.data.expressions import QUOTED
from mcjax.data.terms import expand
from mcjax.data.variables import NAME, Term, Variable, read_variable, term_name
from mcjax.errors import DataError, refuse_traced

_SHAPE = (
    "Write 'y ~ [t ~ z]', with controls 'y ~ x1 + C(g) + [t ~ z]' or 'y ~ x1 | t ~ z', and with "
    "absorbed effects 'y ~ x1 | state + year | t ~ z'."
)
_PART = r"[^][|~]"
_BRACKETS = re.compile(
    rf"(?:(?P<before>{_PART}*)\+)?\[(?P<t>{_PART}+)(?:~(?P<z>{_PART}+))?\]"
    rf"(?P<after>[+-]{_PART}*)?(?:\|(?P<absorbed>{_PART}+))?"
)
_BARS = re.compile(
    rf"(?P<before>{_PART}*)(?P<after>)(?:\|(?P<absorbed>{_PART}+))?"
    rf"\|(?P<t>{_PART}+)~(?P<z>{_PART}+)"
)
_POWER = re.compile(r"\s*(\^|\*\*)\s*\d*\.?\d+(?![\w.])")


class Formula(NamedTuple):
    text: str
    outcome: Variable
    treatment: Variable
    instruments: tuple[Term, ...]  # none where the treatment is exogenous
    controls: tuple[Term, ...]
    absorbed: tuple[Term, ...]
    doubts: tuple[str, ...]  # warnings, kept because a formula is parsed only once

    @property
    def variables(self) -> list[Variable]:
        terms = chain(*self.instruments, *self.controls, *self.absorbed)
        return [self.outcome, self.treatment, *terms]

    @property
    def instrument_name(self) -> str:
        return " + ".join(map(term_name, self.instruments))


def parse(formula: str, *, exogenous: bool = False) -> Formula:
    """`exogenous` admits a treatment without an instrument, as in 'y ~ x + [t]'."""
    if not isinstance(formula, str):
        refuse_traced(formula)
        raise DataError(
            f"The first argument must be a formula, not a {type(formula).__name__}. {_SHAPE}"
        )
    parsed = _parse(formula)
    if not (parsed.instruments or exogenous):
        raise DataError(
            f"The formula {formula!r} must name one treatment and its instrument; only "
            "`corrected` takes a treatment without one, given truth=, counts= or second_report=. "
            f"{_SHAPE}"
        )
    return parsed


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    skeleton, atoms = _skeleton(text)
    outcome, _, right = re.sub(r"\|\((v\d+~.*)\)$", r"|\1", skeleton).partition("~")
    if not (found := _BRACKETS.fullmatch(right) or _BARS.fullmatch(right)):
        if slope := re.search(r"\|.*?(v\d+)\[+(v\d+)", right):
            group, trend = atoms[slope[1]].name, atoms[slope[2]].name
            raise DataError(
                f"Slopes cannot be absorbed. Absorb {group} alone, and add C({group}):{trend} to "
                "the controls."
            )
        raise DataError(
            f"The formula {text!r} must name one outcome, one treatment and its instrument. "
            f"{_SHAPE}"
        )
    parts = found.groupdict("")
    effects = _terms("absorbed effects", parts["absorbed"].replace("^", ":"), atoms, text)
    absorbed = tuple(tuple(v._replace(is_factor=True) for v in term) for term in effects if term)
    controls = _terms("controls", parts["before"] + parts["after"], atoms, text)
    if () not in controls and not absorbed:
        raise DataError(
            f"The formula {text!r} removes the intercept, which every model here has. Delete the "
            "'- 1' or '0 +'."
        )
    formula = Formula(
        text.strip(),
        _single("outcome", outcome, atoms, text),
        _single("treatment", parts["t"], atoms, text),
        _instruments(parts["z"], controls, atoms, text),
        tuple(term for term in controls if term),
        absorbed,
        tuple(_doubts(skeleton, atoms)),
    )
    if formula.outcome.name in (v.name for v in chain([formula.treatment], *formula.instruments)):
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
            if power := _POWER.match(text, end):  # as in fixest
                base = f"({piece[1:-1]})" if piece[0] == "{" else piece
                piece, end = f"I({base}{power[0].strip()})", power.end()
            piece = keys.setdefault(read_variable(piece), f"v{len(keys)}")
        pieces.append(piece)
        at = end
    return "".join(pieces), {key: variable for variable, key in keys.items()}


def _operand_end(text: str, start: int) -> int:
    """Where the name, chain of calls or {expression} at `start` ends; `start` if there is none."""
    if text[start] == "`":
        if (close := text.find("`", start + 1)) < 0:
            raise DataError(f"A backtick in the formula {text!r} is never closed.")
        return close + 1
    name = NAME.match(text, start)
    end = name.end() if name else start
    if not text.startswith("(" if name else "{", end):
        return end
    depth = 0
    for token in re.compile(QUOTED + r"|[(){}]").finditer(text, end):
        depth += (token[0] in "({") - (token[0] in ")}")
        if depth == 0:
            end = token.end()
            return _operand_end(text, end) if name and text.startswith(".", end) else end
    raise DataError(f"A bracket in the formula {text!r} is never closed.")


def _single(role: str, part: str, atoms: dict[str, Variable], text: str) -> Variable:
    if part in atoms:
        return atoms[part]
    raise DataError(
        f"The formula {text!r} must have exactly one {role} term. Put arithmetic in I(…), and a "
        "name that has symbols in backticks."
    )


def _instruments(
    part: str, controls: list[Term], atoms: dict[str, Variable], text: str
) -> tuple[Term, ...]:
    """Without the terms that are controls too, such as the x of z*x."""
    included = {frozenset(), *map(frozenset, controls)}
    terms = _terms("instruments", part, atoms, text)
    excluded = tuple(term for term in terms if frozenset(term) not in included)
    if part and not excluded:
        raise DataError(
            f"The formula {text!r} has no instrument that is not collinear with the controls. "
            "Remove the instrument from the controls, or name another."
        )
    return excluded


def _terms(role: str, part: str, atoms: dict[str, Variable], text: str) -> list[Term]:
    """The intercept is the term with no variables."""
    try:
        return [tuple(atoms[key] for key in keys) for keys in expand(part or "1")]
    except (SyntaxError, RecursionError):
        raise DataError(
            f"The {role} in the formula {text!r} cannot be read. {dialects.for_syntax(part)}Join "
            "them with +, : or *, put arithmetic in I(…), and a name that has symbols in backticks."
        ) from None


def _doubts(skeleton: str, atoms: dict[str, Variable]) -> Iterator[str]:
    """Operators that do nothing where they stand, so that something else was meant."""
    for found in re.finditer(r"(v\d+)([:*])\1\b", skeleton):
        name = atoms[found[1]].name
        yield f"{name}{found[2]}{name} is {name!r} alone. For its square, write I({name}^2)."
    for found in re.finditer(r"(?<=-)v\d+", skeleton):
        if found[0] not in re.findall(r"v\d+", skeleton[: found.start()]):
            yield (
                f"In a formula, - removes a term, and {atoms[found[0]].name!r} is not there to be "
                "removed. For a difference write I(a - b), and for a range of columns name each."
            )
