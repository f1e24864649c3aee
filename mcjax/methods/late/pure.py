"""Yanagi's estimate as a function of arrays."""

from typing import Any

from mcjax.docstrings import documented
from mcjax.limits import MAX_AUXILIARY_VALUES, check_choice, check_count
from mcjax.methods.late.model import cell_degree, estimate
from mcjax.methods.late.structure import RATES
from mcjax.methods.wald import PointEstimate, estimate_on_cells
from mcjax.summaries.inputs import checked_inputs, require


@documented
def late(
    y: Any,
    t: Any,
    z: Any,
    *,
    auxiliary: Any = None,
    rates: str = "equal",
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_v: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.late` on arrays: the LATE and the misreporting rates (Yanagi 2018).

    Parameters
    ----------
    {arrays}
    z : array of int
        The instrument, 0 or 1.
    auxiliary : array of int
        Codes 0 to n_v − 1 of V, which moves the true treatment but not its misreporting.
    rates : {"equal", "varying"}
        Whether the rates may differ between the instrument's two values. If so V needs three.
    n_v : int
        V's number of values. It is static, as all but the arrays are.

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0, alpha1,
        first_stage, mean_z, take_up (by z and V) and tau (by z), as in `mcjax.late`. They are NaN
        where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.late(card.lwage, card.college, card.nearc4, auxiliary=card.nearc2)
    >>> mcjax.engine.Status(int(fit.status)).label
    'no_solution'
    """
    check_choice("rates", rates, RATES)
    check_count("n_v", n_v, 2 if rates == "equal" else 3, MAX_AUXILIARY_VALUES)
    require(auxiliary is not None, "Yanagi's method needs auxiliary=, the codes of V.")
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_v": n_v, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, auxiliary=auxiliary, **arrays, **counts, two_way=True)
    degree = cell_degree(n_v, rates)
    return estimate_on_cells(estimate, inputs, level, 2, degree, n_v=n_v, rates=rates)
