"""The summaries that the tests of the rates read, held together."""

from typing import NamedTuple

from mcjax.engine.arrays import Array
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.dependence import Dependence
from mcjax.summaries.sorted_cells import SortedCells


class Evidence(NamedTuple):
    """All that the tests of (α0, α1) need of a sample, with y standardised."""

    cells: CellMoments
    table: SortedCells
    linked: Dependence | None = None
    origin: Array = 0.0  # the standardised y plus this is proportional to the user's y
