"""Sets of real numbers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mcjax.results.legible import legible


def number(value: float) -> str:
    """A number for a table: three decimals, or three digits where those would say too little."""
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value + 0.0:.3f}"
    return f"{value:.3g}"


@dataclass(frozen=True, init=False, repr=False)
class Interval:
    """A closed interval, or a union of them. It may be empty or unbounded.

    `x in interval` tests a value, and `a & b` intersects two sets.

    Parameters
    ----------
    lower, upper : float
        The ends, which may be infinite. With neither, or with `lower > upper`, the set is empty.

    Attributes
    ----------
    pieces : tuple of (float, float)
        The disjoint intervals that make up the set, in order.
    lower, upper, width : float
        Of the hull. The empty set has NaN ends and width 0.
    is_empty : bool
        Whether the set holds nothing.

    Examples
    --------
    >>> import mcjax
    >>> mcjax.Interval(0, 2) & mcjax.Interval(1, float("inf"))
    Interval([1.000, 2.000])
    """

    pieces: tuple[tuple[float, float], ...]

    def __init__(self, lower: float = math.inf, upper: float = -math.inf) -> None:
        if math.isnan(lower) or math.isnan(upper):
            raise ValueError("An end of an interval is NaN.")
        pieces = ((float(lower), float(upper)),) if lower <= upper else ()
        object.__setattr__(self, "pieces", pieces)

    @classmethod
    def union(cls, pieces: Iterable[tuple[float, float]]) -> "Interval":
        merged: list[tuple[float, float]] = []
        for lower, upper in sorted(piece for ends in pieces for piece in cls(*ends).pieces):
            if merged and lower <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(upper, merged[-1][1]))
            else:
                merged.append((lower, upper))
        result = cls()
        object.__setattr__(result, "pieces", tuple(merged))
        return result

    @property
    def is_empty(self) -> bool:
        return not self.pieces

    @property
    def lower(self) -> float:
        return self.pieces[0][0] if self.pieces else math.nan

    @property
    def upper(self) -> float:
        return self.pieces[-1][1] if self.pieces else math.nan

    @property
    def width(self) -> float:
        """Of the hull; 0 for the empty set."""
        return self.upper - self.lower if self.pieces else 0.0

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.pieces)

    def __and__(self, other: "Interval") -> "Interval":
        return Interval.union(
            (max(a, c), min(b, d)) for a, b in self.pieces for c, d in other.pieces
        )

    def scaled(self, factor: float) -> "Interval":
        """The set times a positive number."""
        return Interval.union((lower * factor, upper * factor) for lower, upper in self.pieces)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON has no infinity: an unbounded end is None, as are the empty set's ends."""

        def end(value: float) -> float | None:
            return value if math.isfinite(value) else None

        return {
            "lower": end(self.lower),
            "upper": end(self.upper),
            "is_empty": self.is_empty,
            "pieces": [[end(lower), end(upper)] for lower, upper in self.pieces],
        }

    def __str__(self) -> str:
        return legible(written(self))

    def __repr__(self) -> str:
        return f"Interval({self})"


def written(interval: Interval) -> str:
    """The set as text that does not depend on where it is printed."""
    return " ∪ ".join(f"[{number(a)}, {number(b)}]" for a, b in interval.pieces) or "empty"
