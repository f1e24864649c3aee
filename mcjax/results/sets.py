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
    """Estimates of identified sets. They do not allow for sampling error.

    Attributes
    ----------
    weak : Interval
        For β, if the rates do not depend on the instrument.
    sharp, beta : Interval
        For β, if misreporting is also nondifferential.
    alpha0, alpha1, weak_alpha0, weak_alpha1 : Interval
        For the rates: the sharp set's projections, and the weak bounds.
    restricted : dict
        The weak bounds for β under each restriction.
    frontier : DataFrame
        The sharp set's outer edge, in columns alpha0 and alpha1.
    symmetric : bool
        Whether the sets lie on the line α0 = α1.
    """

    weak: Interval
    sharp: Interval
    alpha0: Interval
    alpha1: Interval
    weak_alpha0: Interval
    weak_alpha1: Interval
    restricted: Mapping[str, Interval]
    frontier: pd.DataFrame
    symmetric: bool = False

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
    """A confidence interval for β = s·θ1, where s = 1 − α0 − α1 and θ1 is what IV estimates.

    Attributes
    ----------
    beta, s, theta1 : Interval
        The intervals. They are empty where the data reject the assumptions.
    moments : str
        Those that were used.
    """

    beta: Interval
    s: Interval
    theta1: Interval
    moments: str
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
    """How much misclassification, α0 + α1, brings β down to `target`.

    Attributes
    ----------
    target, point : float
        The effect asked about, and the α0 + α1 that gives it.
    interval : Interval
        For the point, from the sampling error of IV.
    weak_limit, sharp_limit : float
        The most α0 + α1 that the weak bounds and the sharp set allow.
    curve : DataFrame
        β at each α0 + α1, in columns misclassification, estimate, lower and upper.
    """

    target: float
    point: float
    interval: Interval
    weak_limit: float
    sharp_limit: float
    curve: pd.DataFrame

    def lines(self) -> list[Line]:
        return [
            Line("breakdown point", self.point, interval=self.interval),
            Line("most that the sharp set allows", self.sharp_limit),
            Line("most that the weak bounds allow", self.weak_limit),
        ]

    def details(self) -> dict[str, Any]:
        return {"target": self.target, "point": self.point, "curve": self.curve}
