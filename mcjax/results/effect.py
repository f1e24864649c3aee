"""The compliers' mean effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcjax.results.base import Line, Result
from mcjax.results.interval import Interval


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Effect(Result):
    """Bounds and a confidence set for the compliers' mean effect.

    Attributes
    ----------
    beta : Interval
        The confidence set. With a weak instrument it can be unbounded, or have gaps.
    bounds : Interval
        The estimated bounds, `iv` times `s`. They do not allow for sampling error.
    s : Interval
        The estimated bounds on 1 − α0 − α1, the factor by which misreporting inflates IV.
    iv : float
        The 2SLS estimate that takes the report as true.
    first_stage_f : float
        The effective F of Montiel Olea and Pflueger (2013); with one instrument, the robust F.
    assume : str
        The assumption on misreporting.
    """

    beta: Interval
    bounds: Interval
    s: Interval
    iv: float
    first_stage_f: float
    assume: str
    _pvalue: Callable[[np.ndarray], Any]
    _pool: Callable[..., "Effect"]  # joins the groups of `by=`
    _linearised: Any

    def pvalue(self, beta: ArrayLike = 0.0) -> Any:
        """The p-value of each null in `beta`. The confidence set is where it is large enough."""
        return self._pvalue(np.asarray(beta, float))[()]

    def lines(self) -> list[Line]:
        return [
            Line("beta", interval=self.beta),
            Line("lower bound", self.bounds.lower),
            Line("upper bound", self.bounds.upper),
            Line("least s", self.s.lower),
            Line("iv", self.iv),
            Line("first_stage_f", self.first_stage_f),
        ]

    def paragraphs(self) -> list[str]:
        legend = (
            "beta is iv times s, where s is 1 less the two rates of misreporting. Its interval "
            "allows for sampling error, and the bounds do not."
        )
        return [legend, *super().paragraphs()]

    def details(self) -> dict[str, Any]:
        names = ("beta", "bounds", "s", "iv", "first_stage_f", "assume")
        return {name: getattr(self, name) for name in names}
