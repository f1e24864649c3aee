"""Point estimates, tests and confidence sets for β."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.errors import DataError
from mcjax.limits import check_level
from mcjax.results.base import Line, Result
from mcjax.results.interval import Interval


class Diagnostic(NamedTuple):
    """A test that accompanies a result."""

    statistic: float
    pvalue: float
    df: int | None = None

    def line(self, name: str) -> Line:
        return Line(name, self.statistic, pvalue=self.pvalue)

    def to_dict(self) -> dict[str, Any]:
        finite = {k: float(v) for k, v in self._asdict().items() if k != "df" and math.isfinite(v)}
        return {"statistic": None, "pvalue": None, **finite, "df": self.df}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Result):
    """Parameters with Wald inference.

    Attributes
    ----------
    params, std_errors : Series
        The estimates and their standard errors, by name. The effect is "beta".
    cov : DataFrame
        Their covariance.
    status : {"ok", "out_of_range", "boundary", "no_solution", "not_estimable"}
        Whether the estimate is regular. With "no_solution" every number is NaN, and with
        "not_estimable" the standard errors are.
    message : str
        Why the status is not "ok".
    tests : dict
        Tests by name, each with `statistic`, `pvalue` and `df`.
    """

    params: pd.Series
    cov: pd.DataFrame
    status: str = "ok"
    message: str = ""
    tests: Mapping[str, Diagnostic] = field(default_factory=dict)
    level: float = 0.95
    _influence: Callable[[], pd.DataFrame] | None = None

    @property
    def std_errors(self) -> pd.Series:
        # Rounding can leave an exact zero variance a hair below zero.
        variances = np.maximum(np.diag(self.cov), 0)
        return pd.Series(np.sqrt(variances), self.params.index, name="std_error")

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """The columns lower and upper for each parameter, at `level` or else the result's own."""
        level = self.level if level is None else check_level(level)
        margin = NormalDist().inv_cdf((1 + level) / 2) * self.std_errors
        return pd.DataFrame({"lower": self.params - margin, "upper": self.params + margin})

    def influence(self) -> pd.DataFrame:
        """Each row's contribution to each estimate: about what it falls by without the row."""
        if self._influence is None or self.status == "no_solution":
            raise DataError(f"This result has no influence function. {self.message}".strip())
        return self._influence()

    def lines(self) -> list[Line]:
        lines = [
            Line(str(term), value, error, None if math.isnan(lower) else Interval(lower, upper))
            for (term, value), error, (lower, upper) in zip(
                self.params.items(), self.std_errors, self.conf_int().to_numpy(), strict=True
            )
        ]
        return lines + [test.line(name) for name, test in self.tests.items()]

    def table_cells(self) -> list[list[str]]:
        header, *body = super().table_cells()
        filled = [row for row in body if any(row[1:])]
        return [header, *filled] if filled else []

    def paragraphs(self) -> list[str]:
        status = [f"Status: {self.status}. {self.message}"] if self.status != "ok" else []
        return status + super().paragraphs()

    def details(self) -> dict[str, Any]:
        return {
            "status": self.status,
            "message": self.message,
            "params": self.params,
            "std_errors": self.std_errors,
            "cov": self.cov.to_numpy(),
            "tests": self.tests,
        }


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HypothesisTest(Result):
    """A test.

    Attributes
    ----------
    null : str
        What is tested.
    statistic, pvalue : float
        The test's statistic and p-value.
    """

    null: str
    statistic: float
    pvalue: float

    def lines(self) -> list[Line]:
        return [Line(self.null, self.statistic, pvalue=self.pvalue)]

    def table_cells(self) -> list[list[str]]:
        header, *body = super().table_cells()
        return [["statistic" if cell == "estimate" else cell for cell in header], *body]

    def details(self) -> dict[str, Any]:
        return {"null": self.null, "statistic": self.statistic, "pvalue": self.pvalue}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ConfidenceSet(Result):
    """The values of the effect β that a test does not reject.

    Attributes
    ----------
    beta : Interval
        The confidence set. It is empty where the data reject the assumptions.
    curve : DataFrame or None
        The tested values and their p-values, in columns beta and pvalue.
    """

    beta: Interval
    curve: pd.DataFrame | None = None

    def lines(self) -> list[Line]:
        return [Line("beta", interval=self.beta)]

    def details(self) -> dict[str, Any]:
        return {"beta": self.beta, "curve": self.curve}

    def _topics(self) -> set[str]:
        test = "ratio_bounds" if "Bugni" in self.title else "s_test"
        return {*super()._topics(), f"{self.method}:{test}"}
