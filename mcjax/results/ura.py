"""Ura's bounds."""

from dataclasses import dataclass
from typing import Any

from mcjax.results.base import Line
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class UraBounds(ConfidenceSet):
    """`bounds` are the estimates; `beta` is the confidence interval, which covers both."""

    bounds: Interval
    itt: float
    total_variation: float
    bins: int

    def lines(self) -> list[Line]:
        return [
            *super().lines(),
            Line("lower bound", self.bounds.lower),
            Line("upper bound", self.bounds.upper),
            Line("total variation", self.total_variation),
        ]

    def details(self) -> dict[str, Any]:
        names = ("beta", "bounds", "itt", "total_variation", "bins")
        return {name: getattr(self, name) for name in names}
