"""`ura_bounds` as a function of arrays."""

from typing import Any, NamedTuple

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, namespace
from mcjax.limits import MAX_BINS, MAX_DRAWS, check_count, check_level, check_seed
from mcjax.methods.ura.arms import arms
from mcjax.methods.ura.model import cell_normals, overall_bounds
from mcjax.summaries.inputs import checked_inputs, require


class UraInterval(NamedTuple):
    lower: Array  # the ends of the confidence interval
    upper: Array
    bounds: Array  # the two estimated bounds
    itt: Array
    total_variation: Array


@documented
def ura_bounds(
    y: Any,
    t: Any,
    z: Any,
    *,
    bins: int = 4,
    level: float = 0.95,
    draws: int = 5000,
    seed: int = 0,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: int | None = None,
    n_strata: int | None = None,
) -> UraInterval:
    """`mcjax.ura_bounds` on arrays: bounds on the LATE under any misreporting (Ura 2018).

    Parameters
    ----------
    {arrays}
    bins : int
        Into how many parts of about equal weight the outcome is cut.

    Returns
    -------
    UraInterval
        The confidence interval's `lower` and `upper`, the two estimated `bounds`, the `itt` and
        the `total_variation`. Gradients hold the bins fixed.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> mcjax.pure.ura_bounds(card.lwage, card.college, card.nearc4).bounds.round(3)
    array([0.156, 0.957])
    """
    bins = check_count("bins", bins, 1, MAX_BINS)
    normals = cell_normals(bins, check_count("draws", draws, 100, MAX_DRAWS), check_seed(seed))
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    inputs = checked_inputs(y, t, z, **arrays, n_z=n_z, n_clusters=n_clusters, n_strata=n_strata)
    compared, xp = arms(inputs.rows, bins, n_z, inputs.controls), namespace(inputs.rows)
    valid = inputs.valid & require(
        compared.comparable, "The controls all but determine z. Use fewer controls."
    )
    found = overall_bounds(compared, normals, check_level(level))
    bounds = xp.stack([found.lower, found.upper])
    interval = UraInterval(
        found.confidence_lower, found.confidence_upper, bounds, found.itt, found.total_variation
    )
    return inputs._replace(valid=valid).or_nan(interval)
