"""An effect that varies with a covariate."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.interval import Interval, number


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class EffectCurve(Result):
    """β(x) at several points, with pointwise intervals.

    Attributes
    ----------
    covariate : str
        The column x.
    bandwidth : float
        The kernel's, in the units of x.
    curve : DataFrame
        A row for each point, in columns x, estimate, std_error, lower, upper and status.
    """

    covariate: str
    bandwidth: float
    curve: pd.DataFrame
    level: float

    def lines(self) -> list[Line]:
        return [
            Line(
                f"beta({self.covariate}={number(x)})",
                estimate,
                std_error,
                None if math.isnan(lower) else Interval(lower, upper),
            )
            for x, estimate, std_error, lower, upper, _ in self.curve.itertuples(index=False)
        ]

    def table_cells(self) -> list[list[str]]:
        statuses = ["status", *self.curve["status"]]
        return [[*row, status] for row, status in zip(super().table_cells(), statuses, strict=True)]

    def tidy(self) -> pd.DataFrame:
        return super().tidy().assign(x=self.curve["x"], status=self.curve["status"])

    def details(self) -> dict[str, Any]:
        return {"covariate": self.covariate, "bandwidth": self.bandwidth, "curve": self.curve}
