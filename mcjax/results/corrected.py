"""An estimate that validation data or a second report has corrected for misreporting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcjax.errors import DataError
from mcjax.limits import check_count
from mcjax.results.base import Line
from mcjax.results.estimate import Estimate
from mcjax.results.interval import Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Corrected(Estimate):
    """The estimates "beta", "alpha0" and "alpha1", and a confidence set for the effect.

    Attributes
    ----------
    beta : Interval
        The confidence set, which allows a weak instrument. Summaries and tables show it, and not
        the Wald interval of `conf_int`. It holds even where the status is "no_solution".
    source : str
        "truth", "counts" or "second_report".
    n_checked : int
        How many rows have the true treatment or the second report, or the sum of the counts.
    second_rates : DataFrame or None
        The second report's own rates, with their standard errors.
    """

    beta: Interval
    source: str
    n_checked: int
    second_rates: pd.DataFrame | None = None
    _precision: Callable[[int], tuple[float, float]] | None = None
    _pool: Callable[..., "Corrected"] | None = None
    _group: Any = None  # what `_pool` needs of each group

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Wald intervals. Those of the rates stop at 0 and 1."""
        ends = super().conf_int(level)
        if self.status != "out_of_range":
            ends.iloc[1:] = np.clip(ends.to_numpy()[1:], 0, 1)
        return ends

    def plan(self, checked: int | Iterable[int] | None = None) -> pd.DataFrame:
        """The precision to expect from checking more rows, taking these checks as a pilot.

        Parameters
        ----------
        checked : int or list of int, optional
            Numbers of checked rows in all. By default the pilot's is doubled until every row is
            checked. Unequal chances keep their proportions.

        Returns
        -------
        DataFrame
            By the number `checked`: the `std_error` of β, the `width` of its confidence set, and
            the `relative_width`, to that with every row checked. It is NaN if even that set is
            unbounded.

        Raises
        ------
        DataError
            If the result is not from `truth=`, or a number is not between 1 and the rows'.
        """
        if self._precision is None:
            raise DataError(
                "A plan needs one sample's checked rows as its pilot. Call mcjax.corrected with "
                "truth=, and with by= take a group: result[label].plan()."
            )
        if checked is None:
            doublings = np.arange(np.ceil(np.log2(self.nobs / self.n_checked)), dtype=int)
            checked = [*(self.n_checked * 2**doublings), self.nobs]
        numbers = checked if isinstance(checked, Iterable) else [checked]
        numbers = [check_count("checked", number, 1, self.nobs) for number in numbers]
        table = pd.DataFrame(
            [self._precision(number) for number in numbers],
            pd.Index(numbers, name="checked"),
            ["std_error", "width"],
        )
        return table.assign(relative_width=table["width"] / self._precision(self.nobs)[1])

    def lines(self) -> list[Line]:
        effect, *others = super().lines()
        second = [] if self.second_rates is None else self.second_rates.itertuples()
        rates = [Line(f"{term} of the second report", *values) for term, *values in second]
        return [effect._replace(interval=self.beta), *others[:2], *rates, *others[2:]]

    def details(self) -> dict[str, Any]:
        names = ("beta", "source", "n_checked", "second_rates")
        return {**super().details(), **{name: getattr(self, name) for name in names}}
