"""MR-LATE as a function of arrays."""

from typing import Any

import numpy as np

from mcjax.docstrings import documented
from mcjax.engine.status import Status
from mcjax.methods.mr_late.model import estimate
from mcjax.methods.wald import PointEstimate, estimate_from
from mcjax.summaries.inputs import checked_inputs, require


@documented
def mr_late(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.mr_late` on arrays: the LATE of Calvi, Lewbel and Tommasi (2017).

    Parameters
    ----------
    {arrays}
    t : array
        The report: 1 for treated, 0 for control and −1 for unknown.
    z : array of int
        The instrument, 0 or 1.

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, treated_mean and
        control_mean.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> answer = card.college.astype(int).where(card.educ != 13, -1)
    >>> print(f"{mcjax.pure.mr_late(card.lwage, answer, card.nearc4).params.beta:.2f}")
    1.22
    """
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True, unknown=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        fit, _ = estimate(inputs.rows, inputs.controls)
    require(
        fit.status != Status.SINGULAR,
        "There is no first stage: z must move both the share with t = 1 and that with t = 0.",
    )
    return estimate_from(fit._replace(influence=fit.influence[:0]), inputs.valid, level)
