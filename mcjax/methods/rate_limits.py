"""Outside knowledge of the rates, as the user states it."""

from numbers import Real
from typing import Any, NamedTuple

from mcjax.errors import DataError, refuse_traced_option
from mcjax.limits import check_choice

Range = tuple[float, float]
ANY_RATE: Range = (0.0, 1.0)
RESTRICTIONS = (None, "alpha0=0", "alpha1=0", "symmetric")


class RateLimits(NamedTuple):
    """What is known of the rates beforehand."""

    alpha0: Range = ANY_RATE
    alpha1: Range = ANY_RATE
    symmetric: bool = False


def rate_limits(restriction: str | None, alpha0: Any, alpha1: Any) -> RateLimits:
    """Each rate may be None, a known value, or a range (lower, upper)."""
    check_choice("restriction", restriction, RESTRICTIONS)
    first, second = _range("alpha0", alpha0), _range("alpha1", alpha1)
    if restriction == "alpha0=0":
        first = (first[0], 0.0)
    elif restriction == "alpha1=0":
        second = (second[0], 0.0)
    elif restriction == "symmetric":
        first = second = (max(first[0], second[0]), min(first[1], second[1]))
    if first[0] > first[1] or second[0] > second[1]:
        raise DataError(
            f"restriction={restriction!r} contradicts alpha0={alpha0!r} and alpha1={alpha1!r}. "
            "Drop the restriction, or widen the range."
        )
    if first[0] + second[0] >= 1 - 1e-9:
        raise DataError(
            f"alpha0={alpha0!r} and alpha1={alpha1!r} leave no rates that sum to less than 1, "
            "which the model needs. Lower them."
        )
    return RateLimits(first, second, restriction == "symmetric")


def _range(name: str, value: Any) -> Range:
    if value is None:
        return ANY_RATE
    for end in value if isinstance(value, tuple | list) else [value]:
        refuse_traced_option(name, end)
    try:
        lower, upper = map(float, (value, value) if isinstance(value, Real) else value)
        valid = 0 <= lower <= upper <= 1 and not isinstance(value, str)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise DataError(
            f"{name}={value!r} must be a probability, or a range (lower, upper) of probabilities "
            "such as (0.02, 0.1)."
        )
    return lower, upper


def describe(limits: RateLimits) -> str:
    """A sentence to follow a result's assumptions; empty without limits."""
    parts = ["α0 = α1"] if limits.symmetric else []
    for name, (lower, upper) in zip(("α0", "α1"), limits[:2], strict=True):
        if lower == upper:
            parts.append(f"{name} = {lower:g}")
        elif (lower, upper) != ANY_RATE:
            parts.append(f"{lower:g} ≤ {name} ≤ {upper:g}")
    return f" It is known that {' and '.join(parts)}." if parts else ""
