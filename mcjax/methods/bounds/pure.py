"""The bounds as a function of arrays."""

from typing import Any

import jax
import numpy as np

from mcjax.docstrings import documented
from mcjax.engine.arrays import namespace
from mcjax.limits import refuses_strata
from mcjax.methods.bounds.projections import BoundSets, bound_sets
from mcjax.methods.rate_limits import rate_limits
from mcjax.summaries.evidence import sortable
from mcjax.summaries.inputs import checked_inputs
from mcjax.summaries.sorted_cells import cell_order, sort_cells
from mcjax.summaries.standardised import Standardised

_jitted = jax.jit(bound_sets, static_argnames="limits")


@refuses_strata
@documented
def bounds(
    y: Any,
    t: Any,
    z: Any,
    *,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    weights: Any = None,
    cluster: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: int | None = None,
) -> BoundSets:
    """`mcjax.bounds` on arrays: the bounds of DiTraglia and García-Jimeno (2017, 2018).

    It works under `jax.jit` and `jax.vmap`, and `jax.grad` works through every end, in `y` and in
    positive `weights`. The bounds are estimates, so `cluster` changes nothing.

    Parameters
    ----------
    {arrays}

    Returns
    -------
    BoundSets
        The pairs `sharp` and `weak` for β, with `lower` and `upper` the ends of `sharp`; `s`,
        `alpha0` and `alpha1` of the sharp set; and `weak_alpha0` and `weak_alpha1`. An empty pair
        is (+∞, −∞).

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> print(mcjax.pure.bounds(card.lwage, card.college, card.nearc4).weak.round(2))
    [0.16 1.32]
    """
    limits = rate_limits(restriction, alpha0, alpha1)
    inputs = checked_inputs(
        y, t, z, weights=weights, cluster=cluster, controls=controls, n_z=n_z, n_clusters=n_clusters
    ).with_weight()
    with np.errstate(all="ignore"):
        data = Standardised(inputs.rows, inputs.controls, n_z)
        valid = inputs.valid & data.usable()
    ranked = sortable(data.rows, n_z)
    table = sort_cells(ranked, n_z, order=cell_order(ranked))
    find = bound_sets if namespace(table) is np else _jitted
    found, _ = find(data.cells(), table, data.linear.iv * data.scale, limits)
    return inputs._replace(valid=valid).or_nan(found)
