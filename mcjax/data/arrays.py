"""Named columns as validated arrays, for functions that take no formula."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.coding import binary
from mcjax.data.column import Column, numbers
from mcjax.data.frames import as_frame
from mcjax.data.sampling import Sampling, sampling_of
from mcjax.data.selection import Selection, groups, naming, select
from mcjax.data.variables import Variable, named_variable, named_variables
from mcjax.errors import DataError


@dataclass(frozen=True)
class Columns:
    """Complete rows with positive weight, for a function that takes no formula."""

    values: dict[str, np.ndarray]  # float64, finite
    index: pd.Index
    weights: np.ndarray | None = None
    cluster: np.ndarray | None = None  # int32 codes
    cluster_ids: np.ndarray | None = None
    dropped: int = 0
    zero_weight: int = 0

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def n_clusters(self) -> int | None:
        return None if self.cluster_ids is None else len(self.cluster_ids)


def load_columns(
    data: Any,
    names: Iterable[str] | None,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    treatments: Iterable[str] = (),
    treated: Hashable = None,
) -> Columns:
    """The columns `names` (None for every numeric one) as numbers, at the complete rows.

    Those in `treatments` are coded 0 and 1 as a formula's treatment is, with `treated`.
    """
    return _columns(*_select_columns(data, names, None, weights, cluster, treatments, treated))


def load_columns_by(
    data: Any, names: Iterable[str] | None, by: str, **options: Any
) -> dict[Hashable, Columns]:
    """`load_columns` for each value of the column `by`."""
    splitter = named_variable("by", by)
    selection, variables, sampling = _select_columns(data, names, splitter, **options)
    found = {}
    for label, group in groups(selection, splitter):
        with naming(group):
            found[label] = _columns(group, variables, sampling)
    return found


def _select_columns(
    data: Any,
    names: Iterable[str] | None,
    by: Variable | None,
    weights: str | None = None,
    cluster: str | None = None,
    treatments: Iterable[str] = (),
    treated: Hashable = None,
) -> tuple[Selection, dict[str, Variable], Sampling]:
    if names is None:
        data = as_frame(data, None)
        names = [name for name, dtype in data.dtypes.items() if dtype.kind in "biuf"]
    coded = named_variables("treatments", treatments)
    variables = named_variables("names", names) | coded
    if not variables:
        raise DataError("There are no numeric columns to use. Name them, or convert them.")
    sampling = sampling_of(weights, cluster)
    if len(sampling.clusters) > 1:
        raise DataError(
            "This function takes one cluster column. `effect` and `naive` take two-way clusters."
        )
    wanted = [*variables.values(), *sampling.variables, *([by] if by else [])]
    selection = select(data, wanted, sampling.weight, 2)
    sampling.code(selection)
    for variable in coded.values():
        codes, _ = binary(selection.vector(variable), selection.index, treated)
        selection.columns[variable] = Column(variable.name, codes)
    return selection, variables, sampling


def _columns(selection: Selection, variables: dict[str, Variable], sampling: Sampling) -> Columns:
    selection.require_rows(2)
    index = selection.index
    values = {name: numbers(selection.vector(x), index, copy=True) for name, x in variables.items()}
    cluster, ids = sampling.units(selection)[0]
    return Columns(
        values, index, selection.weights, cluster, ids, selection.dropped, selection.zero_weight
    )
