"""Evaluates terms such as np.log(wage) on columns."""

import re
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data import dialects
from mcjax.data.column import Column, column_of, number
from mcjax.data.operators import scope_of
from mcjax.errors import DataError


def evaluate(
    name: str, expression: str, columns: Sequence[Column], windows: Sequence[Column] = ()
) -> Column:
    """The term `name` at each row. A basis such as poly(x, 2) gives two-dimensional values."""
    result, n_rows = _run(name, expression, columns, windows), len((*columns, *windows)[0].values)
    if isinstance(result, dict):
        result = np.column_stack([v for key, v in result.items() if not str(key).startswith("__")])
    if np.shape(result)[:1] != (n_rows,) or np.ndim(result) > 2:
        raise DataError(f"The term {name!r} must give one value for each row.")
    if isinstance(result, pd.Series | pd.DataFrame) and not isinstance(result.index, pd.RangeIndex):
        rows = result.index.get_level_values(-1)  # a window by group returns them group by group
        if rows.dtype.kind == "i" and (np.sort(rows) == np.arange(n_rows)).all():
            result = result.iloc[np.argsort(rows)]
    if np.ndim(result) == 2:
        values = np.asarray(result, dtype=np.float64)
        return Column(name, values[:, 0] if values.shape[1] == 1 else values)
    return column_of(name, pd.Series(result))


def evaluate_window(name: str, expression: str, columns: Sequence[Column]) -> Column:
    """A part of the term `name` that reads other rows. One number counts for every row."""
    return evaluate(name, f"_each_row({expression}, _0)", columns)


def _run(name: str, expression: str, columns: Sequence[Column], windows: Sequence[Column]) -> Any:
    code, names = _compiled(expression)
    scope = scope_of(names)
    scope |= {f"_{at}": _series(column, expression) for at, column in enumerate(columns)}
    scope |= {f"_w{at}": _series(column, expression) for at, column in enumerate(windows)}
    scope["_each_row"] = lambda value, like: value if np.ndim(value) else np.full(len(like), value)
    try:
        with np.errstate(all="ignore"):
            result = eval(code, scope)
    except DataError as error:
        raise DataError(f"The term {name!r} cannot be used: {error}") from None
    except Exception as error:  # the expression is the user's own code
        remedy = "Correct it, or compute it as a column of the data."
        if isinstance(error, NameError):
            remedy = dialects.for_function(error.name or "") + remedy
        elif "truth value" in str(error):
            remedy = (
                "Python's max, min, if, in and a < x < b take single numbers. For columns, write "
                "np.maximum(a, b), ifelse(condition, yes, no), x.isin([1, 2]) or a < x & x < b."
            )
        raise DataError(
            f"The term {name!r} cannot be computed ({type(error).__name__}: {error}). {remedy}"
        ) from error
    return getattr(result, "__wrapped__", result)


@lru_cache(maxsize=4096)
def _compiled(expression: str) -> tuple[CodeType, tuple[str, ...]]:
    """The code, and the functions that it calls."""
    return compile(expression, "<term>", "eval"), tuple(
        re.findall(r"(?<![\w.])(\w+)\(", expression)
    )


def _series(column: Column, expression: str) -> pd.Series:
    """A copy of the column, as numbers or as labels, whichever the expression speaks of."""
    values = column.values
    if column.labels is None:
        labels = column.value_labels or {}
        if any(repr(label) in expression for label in labels.values()):
            return pd.Series(values).map(lambda value: labels.get(value, value))
        wide = {"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64)
        table = pd.Series if values.ndim == 1 else pd.DataFrame
        return table(values.astype(wide), copy=False)
    if not re.search(r"['\"]|\.str\b", expression):
        # Left as text, numbers would make I(x == 1) false in every row.
        if column.stray is not None:
            raise DataError(column.stray.message)
        if None not in (parsed := [number(label) for label in column.labels]):
            return pd.Series(np.array([*parsed, np.nan])[values])
    categories = pd.Series(pd.Categorical.from_codes(values, list(column.labels), ordered=True))
    return categories.astype(object).infer_objects() if column.is_text else categories
