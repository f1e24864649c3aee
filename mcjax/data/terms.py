"""Expands `a*b`, `(a + b)**2` and the like into terms, and stops at the limit on their number."""

import re
from collections.abc import Iterable
from itertools import chain

from mcjax.errors import DataError
from mcjax.limits import MAX_TERMS

Keys = tuple[str, ...]  # the variables of one term; the intercept has none


def expand(text: str) -> list[Keys]:
    """The terms of `text`, which has no spaces, by order of interaction and with the intercept.

    Raises `SyntaxError` where the text is not a list of terms.
    """
    tokens = ["", *re.findall(r"\w+|\*\*|.", text)[::-1]]
    terms = _sum(tokens, [()])
    if tokens != [""]:
        raise SyntaxError(text)
    return sorted(terms, key=len)


def _sum(tokens: list[str], terms: list[Keys]) -> list[Keys]:
    while True:
        adds = True
        while tokens[-1] in ("+", "-"):
            adds ^= tokens.pop() == "-"
        if tokens[-1] == "0":
            tokens[-1], adds = "1", not adds
        right = _product(tokens)
        if adds:
            terms = _distinct(chain(terms, right))
        else:
            removed = set(map(frozenset, right))
            terms = [term for term in terms if frozenset(term) not in removed]
        if tokens[-1] not in ("+", "-"):
            return terms


def _product(tokens: list[str]) -> list[Keys]:
    terms = _interaction(tokens)
    while tokens[-1] in ("*", "/"):
        operator, right = tokens.pop(), _interaction(tokens)
        if operator == "*":
            terms = _distinct(chain(terms, right, _crossed(terms, right)))
        else:
            terms = _distinct(chain(terms, _crossed([tuple(chain(*terms))], right)))
    return terms


def _interaction(tokens: list[str]) -> list[Keys]:
    terms = _power(tokens)
    while tokens[-1] == ":":
        tokens.pop()
        terms = _crossed(terms, _power(tokens))
    return terms


def _power(tokens: list[str]) -> list[Keys]:
    terms = base = _operand(tokens)
    if tokens[-1] in ("**", "^"):
        tokens.pop()
        if not (order := tokens.pop()).isdigit() or int(order) < 1:
            raise SyntaxError(order)
        for _ in range(min(int(order), len(base)) - 1):
            terms = _crossed(terms, base)
    return terms


def _operand(tokens: list[str]) -> list[Keys]:
    token = tokens.pop()
    if token == "(":
        terms = _sum(tokens, [])
        if tokens.pop() == ")":
            return terms
    elif token == "1":
        return [()]
    elif token.isidentifier():
        return [(token,)]
    raise SyntaxError(token)


def _crossed(left: list[Keys], right: list[Keys]) -> list[Keys]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Iterable[Keys]) -> list[Keys]:
    found: dict[frozenset[str], Keys] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MAX_TERMS + 1:
            raise DataError(
                f"The formula expands to more than {MAX_TERMS:,} terms, which is the limit. Lower "
                "the order of its interactions, or interact fewer columns."
            )
    return list(found.values())
