"""How the rows were sampled: weights, one or two cluster columns, and strata."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.data.coding import levels
from mcjax.data.column import Column
from mcjax.data.factors import crossed
from mcjax.data.selection import Selection
from mcjax.data.variables import Variable, named_variable
from mcjax.errors import DataError, warn

FEW_CLUSTERS = 30

Clusters = str | Sequence[str] | None


class Units(NamedTuple):
    codes: np.ndarray | None = None  # int32, for each row
    ids: np.ndarray | None = None  # for each code, an id that holds across `by` groups


class Sampling(NamedTuple):
    weight: Variable | None
    clusters: tuple[Variable, ...]
    strata: Variable | None

    @property
    def variables(self) -> list[Variable]:
        """Those that say which unit a row belongs to."""
        return [*self.clusters, *([self.strata] if self.strata else [])]

    def code(self, selection: Selection) -> None:
        """Number the units once, before any split. A cluster's id is read within its stratum."""
        for variable in self.variables:
            outer = [self.strata] if self.strata and variable is not self.strata else []
            codes = crossed([selection.vector(v) for v in (*outer, variable)])
            selection.columns[_key(variable)] = Column(variable.name, codes)

    def units(self, selection: Selection) -> tuple[Units, Units, Units]:
        """The first clusters, the second clusters and the strata of a coded selection."""
        found = [_clusters(selection, variable) for variable in self.clusters]
        first, second = (*found, Units(), Units())[:2]
        if self.strata is None:
            return first, second, Units()
        return first, second, Units(*_units(selection, self.strata))


def sampling_of(weights: str | None, cluster: Clusters, strata: str | None = None) -> Sampling:
    is_list = isinstance(cluster, list | tuple) and all(isinstance(x, str) for x in cluster)
    names = [] if cluster is None else list(dict.fromkeys(cluster)) if is_list else [cluster]
    if is_list and len(names) not in (1, 2):
        raise DataError(
            f"cluster= takes one column or two, not {len(names)}. Name the one or two along which "
            "errors are most correlated."
        )
    if len(names) == 2 and strata is not None:
        raise DataError(
            "strata= takes one cluster column, the units that were drawn within each stratum. "
            "Name only the first stage of sampling, or leave out the strata."
        )
    return Sampling(
        None if weights is None else named_variable("weights", weights),
        tuple(_unit_variable("cluster", name) for name in names),
        None if strata is None else _unit_variable("strata", strata),
    )


def _unit_variable(option: str, text: Any) -> Variable:
    return named_variable(option, text)._replace(name=text, is_factor=True)


def _key(variable: Variable) -> Variable:
    """Where a selection keeps the variable's codes."""
    return Variable(variable.name, ())


def _units(selection: Selection, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
    column = selection.columns[_key(variable)]
    if not selection.is_part:
        return column.values, np.arange(column.values.max() + 1, dtype=np.int32)
    codes, ids = levels(column)
    return codes.astype(np.int32), ids.astype(np.int32)


def _clusters(selection: Selection, variable: Variable) -> Units:
    name, (codes, ids) = variable.name, _units(selection, variable)
    if len(ids) == 1:
        raise DataError(
            f"{name!r} puts every row in a single cluster, so no error can be estimated. "
            "Cluster on a finer unit, or not at all."
        )
    if len(ids) < FEW_CLUSTERS:
        warn(
            f"{selection.group}{name!r} has only {len(ids)} clusters. With so few (under "
            f"{FEW_CLUSTERS}), clustered intervals tend to be too short."
        )
    return Units(codes, ids)
