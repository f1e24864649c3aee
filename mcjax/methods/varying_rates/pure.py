"""The estimate for rates that vary with the instrument, as a function of arrays."""

from typing import Any

from mcjax.docstrings import documented
from mcjax.limits import MAX_INSTRUMENT_VALUES, check_choice, check_count
from mcjax.methods.varying_rates.model import CASES, degree, estimate
from mcjax.methods.wald import PointEstimate, estimate_on_cells
from mcjax.summaries.inputs import checked_inputs


@documented
def varying_rates(
    y: Any,
    t: Any,
    z: Any,
    *,
    case: str = "endogenous",
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 3,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.varying_rates` on arrays: β where the rates vary with z (Haider and Stephens 2022).

    Parameters
    ----------
    {arrays}
    case : {"endogenous", "exogenous", "homoskedastic"}
        The assumption that signs β, as in `mcjax.varying_rates`.

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, gamma and
        true_take_up (by z). Their alpha_sum, alpha0 and alpha1 (by z) are None in the endogenous
        case. They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.varying_rates(card.lwage, card.college, card.nearc2 + card.nearc4)
    >>> print(f"{fit.params.beta:.1f}")
    3.5
    """
    check_choice("case", case, CASES)
    check_count("n_z", n_z, 3, MAX_INSTRUMENT_VALUES)
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    uses_shape = case == "homoskedastic"
    return estimate_on_cells(
        estimate, inputs, level, n_z, degree(case), uses_shape=uses_shape, case=case
    )
