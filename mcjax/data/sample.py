"""The validated arrays that every estimator starts from."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Names:
    """What the user calls each part of the sample, for messages and tables."""

    formula: str
    outcome: str
    treatment: str
    instrument: str  # its terms joined by " + "; empty where the treatment is exogenous
    treated: Hashable = 1
    instrument_values: tuple[Hashable, ...] = (0, 1)
    controls: tuple[str, ...] = ()
    auxiliary: str | None = None
    auxiliary_values: tuple[Hashable, ...] = ()
    weights: str | None = None
    cluster: str | None = None
    second_cluster: str | None = None
    strata: str | None = None
    absorbed: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()  # a name for each column of `Sample.instruments`


@dataclass(frozen=True)
class Sample:
    """Complete rows with positive weight. Codes run 0, 1, … with no value unused."""

    y: np.ndarray  # float64, finite, not constant
    t: np.ndarray  # int8, 0 or 1
    z: Any  # int8 codes into names.instrument_values; None with `instruments`, or no instrument
    names: Names
    index: pd.Index  # the rows' labels in the user's frame
    v: np.ndarray | None = None  # int8 codes into names.auxiliary_values
    controls: np.ndarray | None = None  # (n, p) float64, without the intercept
    weights: np.ndarray | None = None  # float64, positive
    cluster: np.ndarray | None = None  # int32 codes
    cluster_ids: np.ndarray | None = None  # per code, an id that is shared across `by` cells
    extra: dict[str, np.ndarray] = field(default_factory=dict)  # numbers; NaN only if optional
    dropped: int = 0  # rows with a missing value
    zero_weight: int = 0  # rows left out for a weight of zero
    absorbed: tuple[np.ndarray, ...] = ()  # the codes of each factor whose effects are absorbed
    singletons: int = 0  # rows left out because the controls or effects fit them exactly
    instruments: np.ndarray | None = None  # (n, k) float64, in place of z
    second_cluster: np.ndarray | None = None
    second_cluster_ids: np.ndarray | None = None
    strata: np.ndarray | None = None
    strata_ids: np.ndarray | None = None
    reports: dict[str, np.ndarray] = field(default_factory=dict)  # int8 like t; −1 if missing

    @property
    def nobs(self) -> int:
        return len(self.y)

    @property
    def n_z(self) -> int:
        return len(self.names.instrument_values)

    @property
    def n_v(self) -> int:
        return max(len(self.names.auxiliary_values), 1)

    @property
    def n_clusters(self) -> int | None:
        return None if self.cluster_ids is None else len(self.cluster_ids)
