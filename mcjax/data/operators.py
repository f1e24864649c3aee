"""The operators and functions of transforms, which compute on numbers and not on storage types."""

import inspect
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.errors import DataError
from mcjax.limits import MAX_CONTROL_COLUMNS, MAX_CONTROL_VALUES, MAX_DEGREE

_BASES = ("poly", "bs", "cr", "cs", "cc")
_FROM_FORMULAIC = (*_BASES, "center", "scale", "standardize", "hashed", "lag")

Operator = Callable[[Any, Any], Any]


def scope_of(names: tuple[str, ...]) -> dict[str, Any]:
    """What an expression that uses `names` sees. formulaic is imported only if it is needed."""
    scope = dict(_SCOPE)
    for name in set(names).intersection(_FROM_FORMULAIC):
        from formulaic.transforms import TRANSFORMS

        scope[name] = partial(_basis, TRANSFORMS[name]) if name in _BASES else TRANSFORMS[name]
    return scope


def _basis(function: Callable[..., Any], x: Any, *arguments: Any, **keywords: Any) -> Any:
    given = inspect.signature(function).bind(x, *arguments, **keywords).arguments
    degree, knots = given.get("degree", 1), given.get("knots")
    if degree > MAX_DEGREE:
        raise DataError(f"its degree is {degree:,}, and the limit is {MAX_DEGREE}. Lower it.")
    width = max(degree, given.get("df") or 0, 0 if knots is None else np.size(knots))
    if width > (most := min(MAX_CONTROL_COLUMNS, len(x), MAX_CONTROL_VALUES // len(x))):
        raise DataError(
            f"it makes {width:,} columns, and with {len(x):,} rows the limit is {most:,}. Ask for "
            "fewer."
        )
    return function(_float(x), *arguments, **keywords)


def _kind(x: Any) -> str:
    """NumPy's letter for the type of a number or an array, and "O" for anything else."""
    dtype = np.asarray(x).dtype if isinstance(x, int | float) else getattr(x, "dtype", None)
    return getattr(dtype, "kind", "O")


def _float(x: Any) -> Any:
    """An array of whole numbers or booleans as float64, and anything else as it is."""
    if isinstance(x, list | tuple):
        return type(x)(map(_float, x))
    return x.astype(np.float64) if hasattr(x, "dtype") and _kind(x) in "biu" else x


def _cast(x: Any, dtype: Any) -> Any:
    return x.astype(dtype) if hasattr(x, "dtype") else dtype(x)


def _is_binary(x: Any) -> bool:
    return _kind(x) in "biuf" and bool(((x == 0) | (x == 1) | pd.isna(x)).all())


def _arithmetic(operate: Operator, a: Any, b: Any) -> Any:
    """In floating point, or in whole numbers where these hold the result, so ids stay exact."""
    kinds = _kind(a) + _kind(b)
    if kinds.strip("biu"):
        return operate(*(_float(x) if _kind(x) == "b" else x for x in (a, b)))
    if kinds == "bb" and operate is operator.mul:
        return a & b
    result = operate(_cast(a, np.float64), _cast(b, np.float64))
    is_fraction = operate is operator.truediv or (operate is operator.pow and np.min(b) < 0)
    if is_fraction or not (np.abs(np.asarray(result)) < 2.0**62).all():
        return result
    return operate(_cast(a, np.int64), _cast(b, np.int64))


def _power(a: Any, b: Any) -> Any:
    if np.ndim(a) and np.ndim(b) and _is_binary(b) and _is_binary(a):
        if _kind(a) == _kind(b) == "b":
            return a != b  # only "exclusive or" can be meant
        raise DataError("^ is a power. For 'one but not both' of two 0/1 columns, write a != b.")
    return _arithmetic(operator.pow, a, b)


def _truth(x: Any) -> Any:
    if not _is_binary(x):
        raise DataError(
            "&, | and ~ take conditions or columns of 0 and 1. Compare first, as in (x > 0)."
        )
    return x == 1


def _logical(operate: Operator, a: Any, b: Any) -> Any:
    if not (np.ndim(a) and np.ndim(b)):  # a mask of bits
        return operate(a, b)
    result = _unless_missing(operate(_truth(a), _truth(b)), a, b)
    return result.astype(np.int64) if _kind(a) == _kind(b) == "i" else result


def _not(x: Any) -> Any:
    return _unless_missing(~_truth(x), x)


def _unless_missing(result: Any, *operands: Any) -> Any:
    """Missing wherever an operand is: x > 0 alone would turn a missing x into False."""
    for operand in operands:
        if np.ndim(operand) and (gap := np.asarray(pd.isna(operand))).any():
            result = pd.Series(result).astype(float if _kind(result) in "biuf" else object)
            result = result.mask(gap)
    return result


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    return _unless_missing(np.where(condition, yes, no), condition)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(_float(x)) if base is None else np.log(_float(x)) / np.log(base)


_SCOPE = {
    "np": np,
    "pd": pd,
    "I": lambda x: x,
    "log": _log,
    "ln": _log,
    "exp10": lambda x: np.power(10.0, x),
    "asinh": np.arcsinh,
    "ifelse": _ifelse,
    **{
        name: getattr(np, name)
        for name in ("sqrt", "exp", "exp2", "log2", "log10", "log1p", "floor", "ceil")
    },
    "_float": _float,
    "_unless_missing": _unless_missing,
    "_Add": partial(_arithmetic, operator.add),
    "_Sub": partial(_arithmetic, operator.sub),
    "_Mult": partial(_arithmetic, operator.mul),
    "_Div": partial(_arithmetic, operator.truediv),
    "_FloorDiv": partial(_arithmetic, operator.floordiv),
    "_Mod": partial(_arithmetic, operator.mod),
    "_Pow": _power,
    "_USub": partial(_arithmetic, operator.sub, 0),
    "_UAdd": partial(_arithmetic, operator.add, 0),
    "_BitAnd": partial(_logical, operator.and_),
    "_BitOr": partial(_logical, operator.or_),
    "_Invert": _not,
    "_Not": _not,
    "_MatMult": operator.matmul,
    "_LShift": np.left_shift,
    "_RShift": np.right_shift,
}
