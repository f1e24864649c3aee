"""Results of GMM on the user's own moments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcjax.errors import DataError
from mcjax.limits import check_level
from mcjax.results.estimate import Estimate


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BootstrapEstimate(Estimate):
    """The original estimate, with the draws' covariance and their percentile intervals.

    Attributes
    ----------
    draws : DataFrame
        One row a resample; NaN where it gave no estimate.
    failed : int
        How many those are.
    """

    draws: pd.DataFrame

    @property
    def failed(self) -> int:
        return int(self.draws.isna().any(axis=1).sum())

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        tail = (1 - (self.level if level is None else check_level(level))) / 2
        ends = {"lower": self.draws.quantile(tail), "upper": self.draws.quantile(1 - tail)}
        return pd.DataFrame(ends)

    def details(self) -> dict[str, Any]:
        return {**super().details(), "draws": len(self.draws), "failed": self.failed}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GMMEstimate(Estimate):
    """The estimate of `gmm`. A pickle keeps all but the moment function, which `bootstrap` needs.

    Attributes
    ----------
    tree : pytree
        The parameters in the structure of `start`; `params` holds them flattened.
    """

    tree: Any
    _delta_method: Callable[[Callable[[Any], Any]], "GMMEstimate"]
    _bootstrap: Callable[[int, int], BootstrapEstimate]

    def _topics(self) -> set[str]:
        return super()._topics() | ({"gmm:cue"} if "Continuously" in self.title else set())

    def delta_method(self, function: Callable[[Any], Any]) -> "GMMEstimate":
        """The estimate of `function(params)`, for a JAX function that returns any pytree."""
        return self._delta_method(function)

    def bootstrap(self, draws: int = 1000, seed: int = 0) -> BootstrapEstimate:
        """Estimate again on resamples of the clusters, or else the rows, with their weights.

        Each of the `draws` starts from this estimate. Intervals are percentile intervals, and the
        J test stays the asymptotic one. Draws without an estimate are NaN in the result's `draws`,
        are counted in its `failed`, and cause a warning. The draws of a `seed` depend on JAX's
        random-number settings, such as `jax_threefry_partitionable`.
        """
        if self.status == "no_solution":
            raise DataError(f"There is no estimate to bootstrap. {self.message}")
        return self._bootstrap(draws, seed)
