"""`naive` as a function of arrays."""

from typing import Any, NamedTuple

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, namespace, present
from mcjax.limits import check_level
from mcjax.methods.naive.anderson_rubin import AcceptedSet, accepted_set
from mcjax.summaries.inputs import checked_inputs, require
from mcjax.summaries.linear import Regressions, Residuals, regress
from mcjax.summaries.ratio import has_first_stage, ratio, strength
from mcjax.summaries.residuals import residualiser


class NaiveFit(NamedTuple):
    params: Regressions  # ols, reduced_form, iv and first_stage
    std_errors: Regressions
    covariance: Array  # of `params`, flattened in that order
    first_stage_f: Array
    effective_f: Array
    anderson_rubin: AcceptedSet


@documented
def naive(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int | None = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> NaiveFit:
    """`mcjax.naive` on arrays: OLS, 2SLS, and the set of Anderson and Rubin (1949).

    Parameters
    ----------
    {arrays}
    z : array
        The instrument as numbers, with a column for each if there are several. With `n_z` above
        2, the codes 0 to n_z − 1 of a discrete one.

    Returns
    -------
    NaiveFit
        `params` and `std_errors` have the fields ols, reduced_form, iv and first_stage; the second
        and the last have an entry for each instrument. Then come `covariance`, `first_stage_f`,
        `effective_f`, and `anderson_rubin`, the values from its `lower` to its `upper` but for
        those between `gap_lower` and `gap_upper`.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.naive(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params.iv:.3f} {fit.anderson_rubin.lower:.3f}")
    1.317 0.954
    """
    level = check_level(level)
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True, any_instrument=True)
    rows, xp = inputs.rows, namespace(inputs.rows)
    columns = (rows.rows.y, rows.rows.t, present(inputs.instruments))
    residuals = residualiser(rows, inputs.controls)
    net = Residuals(*(residuals(column) for column in columns))
    found = ratio(rows, *net)
    moved = require(
        has_first_stage(rows, found, net.t), "There is no first stage: z does not move t."
    )
    params, influence = regress(rows, net)
    covariance = rows.covariance(influence.side_by_side())
    errors, iv = xp.sqrt(xp.diagonal(covariance)), 1 + net.z.shape[1]
    fit = NaiveFit(
        params,
        Regressions(errors[0], errors[1:iv], errors[iv], errors[iv + 1 :]),
        covariance,
        *strength(rows, net.t, net.z),
        accepted_set(found, rows.covariance(found.influence), level),
    )
    return inputs._replace(valid=inputs.valid & moved).or_nan(fit)
