"""Misclassification rates by threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.interval import Interval, number

TERMS = ("true_share", "reported_share", "alpha0", "alpha1", "alpha_sum")
_PRINTED = 13  # thresholds at most


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ThresholdRates(Result):
    """The rates of misreporting that each threshold on a continuous report gives.

    Attributes
    ----------
    rates, std_errors, lower, upper : DataFrame
        The estimates, their errors and their pointwise bands. Each has a row for each threshold,
        and the columns true_share, reported_share, alpha0, alpha1 and alpha_sum.
    """

    rates: pd.DataFrame
    std_errors: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    level: float

    def lines(self) -> list[Line]:
        frames = (self.rates, self.std_errors, self.lower, self.upper)
        return [
            Line(f"{term}[{threshold:g}]", estimate, std_error, Interval(lower, upper))
            for term in TERMS
            for threshold, estimate, std_error, lower, upper in zip(
                self.rates.index, *(frame[term] for frame in frames), strict=True
            )
        ]

    def tidy(self) -> pd.DataFrame:
        """One row for each term and threshold."""
        terms, thresholds = np.repeat(TERMS, len(self.rates)), np.tile(self.rates.index, len(TERMS))
        return super().tidy().assign(term=terms, threshold=thresholds)

    def table_cells(self) -> list[list[str]]:
        bands = list(map(Interval, self.lower["alpha_sum"], self.upper["alpha_sum"]))
        shown = np.unique(np.linspace(0, len(bands) - 1, _PRINTED).round().astype(int))
        header = ["threshold", "P(T*=1)", "P(T=1)", *TERMS[2:], f"{100 * self.level:g}% band"]
        rows = self.rates.reset_index().to_numpy()
        return [header, *([*map(number, rows[i]), str(bands[i])] for i in shown)]

    def paragraphs(self) -> list[str]:
        count = len(self.rates)
        more = f"The table shows {_PRINTED} of {count} thresholds; `.rates` holds them all."
        return [more] * (count > _PRINTED) + super().paragraphs()

    def details(self) -> dict[str, Any]:
        return {"rates": self.rates.reset_index()}
