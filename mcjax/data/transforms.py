"""Evaluates terms such as np.log(wage), with formulaic's transforms in scope."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mcjax.data.column import Column, column_of, stray_word, words_among_numbers
from mcjax.data.formula import Variable
from mcjax.errors import DataError


def evaluate(variable: Variable, sources: Mapping[str, Column], index: pd.Index) -> Column:
    """The term at each row. A basis such as poly(x, 2) gives two-dimensional values."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    used = [sources[name] for name in variable.columns]
    for column in used:
        # Left as text, such a column would make I(x == 1) false in every row.
        if (words := words_among_numbers(column)) is not None:
            raise DataError(stray_word(column, words, index))
    scope = {**TRANSFORMS, "np": np, "pd": pd}
    scope.update({f"_{at}": _series(column) for at, column in enumerate(used)})
    try:
        with np.errstate(all="ignore"):
            result = stateful_eval(str(variable.expression), scope, None, {}, None)
    except Exception as error:  # the expression is the user's own code
        raise DataError(
            f"The term {variable.name!r} cannot be computed ({type(error).__name__}: {error}). "
            "Correct it, or compute it as a column of the data."
        ) from error
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        result = np.column_stack([v for key, v in result.items() if not str(key).startswith("__")])
    if np.shape(result)[:1] != (len(index),) or np.ndim(result) > 2:
        raise DataError(f"The term {variable.name!r} must give one value for each row.")
    if np.ndim(result) == 2:
        values = np.asarray(result, dtype=np.float64)
        return Column(variable.name, values[:, 0] if values.shape[1] == 1 else values)
    return column_of(variable.name, pd.Series(result))


def _series(column: Column) -> pd.Series:
    values = column.values
    if column.labels is None:
        # Wide types, because the square of a Stata byte overflows; and always a copy.
        wide = {"f": np.float64, "b": np.bool_}.get(values.dtype.kind, np.int64)
        return pd.Series(values.astype(wide))
    categories = pd.Series(pd.Categorical.from_codes(values, list(column.labels), ordered=True))
    if column.is_text or categories.cat.categories.dtype.kind in "iuf":
        return categories.astype(object).infer_objects()
    return categories
