"""Bounds, robust intervals and breakdown points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.interval import Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bounds(Result):
    """Estimates of identified sets. They do not allow for sampling error."""

    weak: Interval  # for β, if the rates do not depend on the instrument
    sharp: Interval  # for β, if misreporting is also non-differential
    alpha0: Interval  # the sharp set's projections
    alpha1: Interval
    weak_alpha0: Interval
    weak_alpha1: Interval
    restricted: Mapping[str, Interval]  # weak bounds for β under each restriction
    frontier: pd.DataFrame  # the sharp set's outer edge: columns alpha0 and alpha1
    symmetric: bool = False  # the sets lie on the line α0 = α1

    @property
    def beta(self) -> Interval:
        return self.sharp

    def lines(self) -> list[Line]:
        named = {
            "beta": self.sharp,
            "alpha0": self.alpha0,
            "alpha1": self.alpha1,
            "beta (weak)": self.weak,
            "alpha0 (weak)": self.weak_alpha0,
            "alpha1 (weak)": self.weak_alpha1,
            **{f"beta (weak, {name})": bounds for name, bounds in self.restricted.items()},
        }
        return [Line(term, interval=interval) for term, interval in named.items()]

    def details(self) -> dict[str, Any]:
        return {"weak": self.weak, "sharp": self.sharp, "frontier": self.frontier}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class RobustInterval(Result):
    """A confidence interval for β = s·θ1, where s = 1 − α0 − α1 and θ1 is what IV estimates."""

    beta: Interval
    s: Interval
    theta1: Interval
    moments: str  # those that were used
    _region: Callable[[], pd.DataFrame]
    _surface: Callable[[], pd.DataFrame]
    _effect: Callable[[], Interval | None] | None = None  # where a constant effect is assumed

    @cached_property
    def region(self) -> pd.DataFrame:
        """The confidence set for the rates: the accepted nulls, in columns alpha0 and alpha1."""
        return self._region()

    def pvalue_surface(self) -> pd.DataFrame:
        """The p-value of `gms_test` at every null of the grid."""
        return self._surface()

    def lines(self) -> list[Line]:
        return [Line(term, interval=getattr(self, term)) for term in ("beta", "s", "theta1")]

    @cached_property
    def _beside(self) -> Interval | None:
        return self._effect() if self._effect else None

    def table_cells(self) -> list[list[str]]:
        cells = super().table_cells()
        if self._beside is not None:
            cells.insert(2, ["beta if effects may differ (effect)", str(self._beside)])
        return cells

    def details(self) -> dict[str, Any]:
        return {"beta": self.beta, "s": self.s, "theta1": self.theta1, "moments": self.moments}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Breakdown(Result):
    """How much misclassification, α0 + α1, brings β down to `target`."""

    target: float
    point: float
    interval: Interval  # for the point, from the sampling error of IV
    weak_limit: float  # the most α0 + α1 that the weak bounds allow
    sharp_limit: float
    curve: pd.DataFrame  # columns misclassification, estimate, lower and upper

    def lines(self) -> list[Line]:
        return [
            Line("breakdown point", self.point, interval=self.interval),
            Line("most that the sharp set allows", self.sharp_limit),
            Line("most that the weak bounds allow", self.weak_limit),
        ]

    def details(self) -> dict[str, Any]:
        return {"target": self.target, "point": self.point, "curve": self.curve}
