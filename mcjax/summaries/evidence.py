"""The summaries that the tests of the rates read, held together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Numeric, namespace
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.dependence import Dependence, dependence
from mcjax.summaries.sorted_cells import SortedCells, cell_order, sort_cells
from mcjax.summaries.standardised import Standardised


class Evidence(NamedTuple):
    """All that the tests of (α0, α1) need of a sample, with y standardised."""

    cells: CellMoments
    table: SortedCells
    linked: Dependence | None = None
    origin: Numeric = 0.0  # the standardised y plus this is proportional to the user's y
    binary: Array | None = None  # if traced: whether y has two values, which voids the equalities


def sortable(data: Rows, n_z: int) -> Rows:
    """Traced rows cannot be dropped, so those without weight go behind the last cell."""
    xp = namespace(data)
    if xp is np or data.weights is None:
        return data
    return replace(data, rows=data.rows._replace(z=xp.where(data.weights > 0, data.rows.z, n_z)))


def gather_evidence(data: Standardised, ties: bool) -> Evidence:
    """The printed statistic needs `ties`. NumPy rows must all have positive weight."""
    rows, cells, origin = data.rows, data.cells(), data.center / data.scale
    ranked = sortable(rows, data.n_z)
    if rows.cluster is None and data.noise is None:
        return Evidence(cells, sort_cells(ranked, data.n_z, ties=ties), None, origin)
    order = cell_order(ranked)
    table = sort_cells(ranked, data.n_z, ties=True, order=order)
    linked = dependence(rows, data.n_z, data.noise, order, table)
    if rows.cluster is not None:  # a code may have no row
        cells = cells._replace(n=(linked.basis[:, 0] > 0).sum().astype(cells.powers.dtype))
    return Evidence(cells, table, linked, origin)
