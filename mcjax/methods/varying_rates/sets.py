"""The set for β and the test of one β, by the S test or under `bounds` on the ratios.

Formulas and studies both come here. `cells` have degree 2 or more, and may be traced.
"""

from mcjax.engine.arrays import Array
from mcjax.engine.draws import normal_draws
from mcjax.methods.varying_rates import ratios, s_test
from mcjax.methods.varying_rates.sign import SignedSet
from mcjax.summaries.cells import CellMoments

GRID = 100
DRAWS = 2000


def confidence_set(
    cells: CellMoments,
    *,
    case: str = "endogenous",
    bounds: Array | None = None,
    level: float = 0.95,
    grid: int = GRID,
    draws: int = DRAWS,
    seed: int = 0,
    on_host: bool = False,
) -> SignedSet:
    """With `on_host`, NumPy `cells` give NumPy arrays, and only the search is compiled."""
    if bounds is None:
        return s_test.confidence_set(cells, case, level, grid, on_host)
    normals = normal_draws(seed, 2 * cells.n_z, draws)
    return ratios.confidence_set(cells, bounds, normals, case, level, grid, on_host)


def pvalue(
    cells: CellMoments,
    beta: Array,
    *,
    case: str = "endogenous",
    bounds: Array | None = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> Array:
    if bounds is None:
        return s_test.pvalue(cells, beta, case)
    return ratios.pvalue(cells, beta, bounds, normal_draws(seed, 2 * cells.n_z, draws), case)
