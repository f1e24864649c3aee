"""From a transform as users write it to Python that computes what they mean."""

import ast
import keyword
import re
from typing import NamedTuple

from mcjax.errors import DataError

QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_TOKEN = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*(?:\.\w+)*[(\[]?|\^")
_MODULES = ("np", "pd", "contr")
_ACCESSORS = ("dt", "str", "cat")
_SYNTAX = {"and", "or", "not", "if", "else", "in", "is", "for", "lambda", "True", "False", "None"}
_FACTORS = ("C", "factor", "i")
_FROM_R = {
    **{"TRUE": "True", "FALSE": "False", "as.numeric(": "_float(", "as.double(": "_float("},
    **{"as.factor(": "C(", "as.character(": "C(", "as.integer(": "np.trunc(", "is.na(": "pd.isna("},
}
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
# Calls whose value at a row depends on which rows are near it or in its group.
_WINDOWS = {
    *("lag", "shift", "diff", "pct_change", "roll", "rolling", "expanding", "ewm", "groupby"),
    *("cumsum", "cumprod", "cummax", "cummin", "accumulate", "ffill", "bfill", "interpolate"),
    *("convolve", "gradient", "ediff1d", "duplicated", "value_counts"),
}
# Calls that overflow in whole numbers, or that take booleans for logic.
_ARITHMETIC = {
    *("add", "sub", "subtract", "mul", "multiply", "pow", "power", "square", "negative", "exp"),
    *("diff", "prod", "cumprod", "dot", "outer", "polyval", "vander"),
}


class Expression(NamedTuple):
    """Python in which `_0`, `_1`, … stand for `columns`, and `_w0`, … for the term's windows.

    Operators are calls such as `_Add(a, b)`, which `operators.py` supplies.
    """

    source: str
    columns: tuple[str, ...]


def read_expression(text: str, *, dotted: bool) -> tuple[Expression, tuple[Expression, ...], bool]:
    """The term, its windows (the parts that read other rows), and whether it is a factor.

    With `dotted`, a.b is the name of a column, and otherwise an attribute of the column a.
    """
    hidden: dict[str, str] = {}
    source = text[1:-1].strip() if text[0] == "{" else text
    node = _parse(_TOKEN.sub(lambda match: _python(match[0], hidden, dotted), source))
    is_factor = False
    if isinstance(node, ast.Call) and ast.unparse(node.func) in _FACTORS and node.args:
        _check_factor(node, text)
        node, is_factor = node.args[0], True
    windows: list[Expression] = []
    return _Rewriter(text, hidden, windows).expression(node), tuple(windows), is_factor


def _python(token: str, hidden: dict[str, str], dotted: bool) -> str:
    """The token as Python reads it, with a column name that Python cannot read `hidden`."""

    def hide(name: str) -> str:
        hidden[key := f"_hidden{len(hidden)}"] = name
        return key

    if token[0] in "^`\"'":
        return "**" if token == "^" else hide(token[1:-1]) if token[0] == "`" else token
    if token in _FROM_R and (dotted or token.endswith("(")):  # else TRUE is a column's name
        return _FROM_R[token]
    bracket = token[len(token.rstrip("([")) :]
    parts = token.removesuffix(bracket).split(".")
    if parts[0] in _MODULES or (parts[0] in _SYNTAX and len(parts) == 1):
        return token
    # The name ends before a method, an indexer such as .iloc[0], or an accessor such as .dt.year.
    n_parts = len(parts) - bool(bracket) if dotted else int(len(parts) > 1 or not bracket)
    n_parts = next((at for at in range(1, len(parts) - 1) if parts[at] in _ACCESSORS), n_parts)
    name = ".".join(parts[:n_parts])
    if "." not in name and not keyword.iskeyword(name):
        return token
    return hide(name) + token[len(name) :]


def _parse(source: str) -> ast.expr:
    """As in R and Stata, & and | bind more loosely than a comparison, unless they mask bits."""
    words = {"&": " and ", "|": " or "}
    worded = re.sub(QUOTED + "|[&|]", lambda match: words.get(match[0], match[0]), source)
    tree = ast.parse(worded, mode="eval").body
    operands = (x for node in ast.walk(tree) if isinstance(node, ast.BoolOp) for x in node.values)
    if all(any(isinstance(node, ast.Name) for node in ast.walk(x)) for x in operands):
        return tree
    return ast.parse(source, mode="eval").body


def _check_factor(call: ast.Call, text: str) -> None:
    """Contrasts are ignored: no choice of them changes what the controls span."""
    if any(keyword.arg not in ("contrasts", "ref") for keyword in call.keywords):
        raise DataError(f"{text!r}: C() takes its levels from the data. Write C(column).")
    others = [ast.unparse(argument) for argument in call.args[1:]]
    is_fixest = ast.unparse(call.func) == "i"
    if any(is_fixest or (x.isidentifier() and x not in _CONTRASTS) for x in others):
        raise DataError(f"{text!r}: a factor is one column. Write an interaction as C(g):x.")


def _called(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


def _is_window(node: ast.AST) -> bool:
    """A call that reads other rows, or a chain of methods that has one in it."""
    head = node.func if isinstance(node, ast.Call) else node
    if not isinstance(head, ast.Attribute | ast.Subscript) or _is_module(head.value):
        return _called(node) in _WINDOWS
    return any(_called(part) in _WINDOWS for part in ast.walk(node))


def _is_module(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id in _MODULES


class _Rewriter(ast.NodeTransformer):
    """Numbers the columns, so that none is taken for a function, and makes operators calls."""

    def __init__(self, text: str, hidden: dict[str, str], windows: list[Expression] | None) -> None:
        self.text, self.hidden = text, hidden
        self.windows = windows  # None inside a window
        self.columns: list[str] = []
        self.bound = set(_MODULES)

    def expression(self, node: ast.expr) -> Expression:
        return Expression(ast.unparse(self.visit(node)), tuple(self.columns))

    def visit(self, node: ast.AST) -> ast.expr:
        if self.windows is None or not (isinstance(node, ast.expr) and _is_window(node)):
            return super().visit(node)
        self.windows.append(_Rewriter(self.text, self.hidden, None).expression(node))
        return ast.Name(f"_w{len(self.windows) - 1}")

    def _column(self, name: str) -> ast.Name:
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_{self.columns.index(name)}")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.bound else self._column(self.hidden.get(node.id, node.id))

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        outer = self.bound
        self.bound = outer | {argument.arg for argument in node.args.args}
        node.body, self.bound = self.visit(node.body), outer
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function, name = ast.unparse(node.func), _called(node)
        if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if function in _FACTORS:
            raise DataError(
                f"{self.text!r} computes with a factor. Put C() around the whole of a term, and "
                "join factors outside any call, as in C(a) + C(b) or C(a):C(b)."
            )
        if function == "np.where" and len(node.args) == 3:
            node.func = ast.Name("ifelse")
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        if name != "astype":
            node.args = [self.visit(argument) for argument in node.args]
            for argument in node.keywords:
                argument.value = self.visit(argument.value)
        if name in _ARITHMETIC:
            node.args = [_call("_float", argument) for argument in node.args]
            if isinstance(node.func, ast.Attribute) and not function.startswith("np."):
                node.func.value = _call("_float", node.func.value)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return _call(f"_{type(node.op).__name__}", self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.operand, ast.Constant):
            return node
        return _call(f"_{type(node.op).__name__}", self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        result, *others = map(self.visit, node.values)
        for other in others:
            result = _call("_BitAnd" if isinstance(node.op, ast.And) else "_BitOr", result, other)
        return result

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if re.search(r"[=!]= \d+ \| \d+", ast.unparse(node)):
            raise DataError(f"{self.text!r}: for one of several values, write x.isin([1, 2]).")
        self.generic_visit(node)
        if self.windows is not None:  # outside a window, nothing is missing
            return node
        return _call("_unless_missing", node, node.left, *node.comparators)
