"""Size limits, set above real use, and checks of options. Both run before any allocation."""

from collections.abc import Callable, Collection
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from mcjax.errors import DataError, refuse_traced_option

F = TypeVar("F", bound=Callable[..., Any])

MAX_INSTRUMENT_VALUES = 20
MAX_AUXILIARY_VALUES = 20
MAX_CONTROL_COLUMNS = 2_000
MAX_CONTROL_VALUES = 1_000_000_000  # rows × columns: 8 GB
MAX_TERMS = 2_000  # in one part of a formula, once expanded
MAX_DEGREE = 100  # of a polynomial or a spline
MAX_GROUPS = 500
MAX_BINS = 50
# A compressed file or a workbook. Below the small size, any ratio is allowed.
SMALL_UNPACKED_BYTES, MAX_EXPANSION, MAX_UNPACKED_BYTES = 100_000_000, 100, 4_000_000_000
SMALL_SHEET_CELLS, MAX_SHEET_SPARSITY, MAX_SHEET_CELLS = 5_000_000, 20, 100_000_000
MAX_GRID = 2_000
MAX_DRAWS = 1_000_000
MAX_STUDY_REPLICATIONS = 50_000_000  # settings × replications
MAX_STUDY_EFFECTS = 200  # levels of the fixed effects in a resampled population
MAX_STUDY_ROWS = 10_000_000  # rows of one simulated sample


def check_count(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int, if it is a whole number in [least, most]."""
    refuse_traced_option(name, value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise DataError(f"{name}={value!r} must be a whole number from {least:,} to {most:,}.")
    if not least <= int(value) <= most:
        raise DataError(f"{name}={int(value):,} is outside the limits, {least:,} to {most:,}.")
    return int(value)


def check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, 2**32 - 1)


def check_level(level: object) -> float:
    refuse_traced_option("level", level)
    if not isinstance(level, Real) or not 0.5 <= float(level) < 1:
        raise DataError(f"level={level!r} must be at least 0.5 and below 1, such as 0.95.")
    return float(level)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        options = ", ".join(repr(choice) for choice in choices)
        raise DataError(f"{name}={value!r} is not known. Choose one of {options}.")


def refuses_strata(method: F) -> F:
    """For a method without the keyword, of which Python would only say that it is unexpected."""

    @wraps(method)
    def call(*args: Any, strata: Any = None, **options: Any) -> Any:
        if strata is not None:
            raise DataError(
                f"{method.__name__} cannot take strata. `effect`, `naive` and the point "
                "estimators can. Leaving strata out usually errs on the wide side."
            )
        return method(*args, **options)

    return cast(F, call)
