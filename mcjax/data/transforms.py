"""Evaluates terms such as np.log(wage), with formulaic's transforms in scope."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcjax.data.column import Column, column_of, number
from mcjax.data.variables import Variable
from mcjax.errors import DataError


def evaluate(variable: Variable, sources: Sequence[Column]) -> Column:
    """The term at each row. A basis such as poly(x, 2) gives two-dimensional values."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    expression, scope = str(variable.expression), {**TRANSFORMS, "np": np, "pd": pd}
    for at, column in enumerate(sources):
        scope[f"_{at}"] = _series(column, expression)
    try:
        with np.errstate(all="ignore"):
            result = stateful_eval(expression, scope, None, {}, None)
    except Exception as error:  # the expression is the user's own code
        raise DataError(
            f"The term {variable.name!r} cannot be computed ({type(error).__name__}: {error}). "
            "Correct it, or compute it as a column of the data."
        ) from error
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = np.column_stack([v for key, v in result.items() if not str(key).startswith("__")])
    if np.shape(result)[:1] != sources[0].values.shape or np.ndim(result) > 2:
        raise DataError(f"The term {variable.name!r} must give one value for each row.")
    if np.ndim(result) == 2:
        values = np.asarray(result, dtype=np.float64)
        return Column(variable.name, values[:, 0] if values.shape[1] == 1 else values)
    return column_of(variable.name, pd.Series(result))


def _series(column: Column, expression: str) -> pd.Series:
    """A copy of the column, as numbers or as labels, whichever the expression speaks of."""
    values = column.values
    if column.labels is None:
        labels = column.value_labels or {}
        if any(repr(label) in expression for label in labels.values()):
            return pd.Series(values).map(lambda value: labels.get(value, value))
        # Wide types, because the square of a Stata byte overflows.
        wide = {"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64)
        return pd.Series(values.astype(wide))
    if not re.search(r"['\"]|\.str\b", expression):
        # Left as text, numbers would make I(x == 1) false in every row.
        if column.stray is not None:
            raise DataError(column.stray.message)
        if None not in (parsed := [number(label) for label in column.labels]):
            return pd.Series(np.array([*parsed, np.nan])[values])
    categories = pd.Series(pd.Categorical.from_codes(values, list(column.labels), ordered=True))
    return categories.astype(object).infer_objects() if column.is_text else categories
