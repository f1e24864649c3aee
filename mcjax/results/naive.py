"""The regressions that take the reported treatment as true."""

import math
from dataclasses import dataclass
from typing import Any

from mcjax.results.base import Line
from mcjax.results.estimate import Estimate
from mcjax.results.interval import Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NaiveEstimates(Estimate):
    """OLS, the reduced form, IV and the first stage, with their joint covariance.

    Attributes
    ----------
    first_stage_f : float
        The robust Wald statistic of the first stage over the number of instruments.
    effective_f : float
        Montiel Olea and Pflueger's (2013). With one instrument it is `first_stage_f`.
    anderson_rubin : Interval or None
        The set for the IV estimand, which allows one weak instrument. None if not estimable.
    anderson_rubin_homoskedastic : Interval or None
        The textbook set. None with several instruments, weights, clusters or strata.
    """

    first_stage_f: float
    effective_f: float = math.nan
    anderson_rubin: Interval | None = None
    anderson_rubin_homoskedastic: Interval | None = None

    def lines(self) -> list[Line]:
        return [
            *super().lines(),
            Line("first_stage_f", self.first_stage_f),
            Line("effective_f", self.effective_f),
            Line("anderson_rubin", interval=self.anderson_rubin),
        ]

    def details(self) -> dict[str, Any]:
        names = ("first_stage_f", "effective_f", "anderson_rubin", "anderson_rubin_homoskedastic")
        return {**super().details(), **{name: getattr(self, name) for name in names}}
