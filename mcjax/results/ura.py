"""Ura's bounds."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcjax.results.base import Line
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import Interval


class PairBounds(NamedTuple):
    bounds: Interval
    beta: Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class UraBounds(ConfidenceSet):
    """`bounds` are the estimates; `beta` is the confidence interval, which covers both.

    With more than two instrument values they are for 2SLS's weighted mean of the LATEs, and
    `pairs` holds the same for each two values that are neighbours in take-up.
    """

    bounds: Interval
    itt: float
    total_variation: float
    bins: int
    pairs: Mapping[tuple[Hashable, Hashable], PairBounds] = field(default_factory=dict)

    def lines(self) -> list[Line]:
        return [
            *super().lines(),
            Line("lower bound", self.bounds.lower),
            Line("upper bound", self.bounds.upper),
            Line("total variation", self.total_variation),
            *(Line(f"LATE from {a} to {b}", interval=x.beta) for (a, b), x in self.pairs.items()),
        ]

    def details(self) -> dict[str, Any]:
        names = ("beta", "bounds", "itt", "total_variation", "bins")
        pairs = [{"from": a, "to": b, **x._asdict()} for (a, b), x in self.pairs.items()]
        return {**{name: getattr(self, name) for name in names}, "pairs": pairs}
