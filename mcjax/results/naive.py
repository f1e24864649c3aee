"""The regressions that take the reported treatment as true."""

from dataclasses import dataclass
from typing import Any

from mcjax.results.base import Line
from mcjax.results.estimate import Estimate


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NaiveEstimates(Estimate):
    """OLS, the reduced form, IV and the first stage, with their joint covariance."""

    first_stage_f: float  # robust, with no degrees-of-freedom correction

    def lines(self) -> list[Line]:
        return [*super().lines(), Line("first_stage_f", self.first_stage_f)]

    def details(self) -> dict[str, Any]:
        return {**super().details(), "first_stage_f": self.first_stage_f}
