"""The robust intervals and the test of the rates, as functions of arrays."""

from dataclasses import replace
from typing import Any

import jax

from mcjax.docstrings import documented_with
from mcjax.engine.gms import GMSTest
from mcjax.limits import check_choice, refuses_strata
from mcjax.methods.rate_limits import rate_limits
from mcjax.methods.robust.on_arrays import RobustSets, confidence_sets, rates_pvalue, screened
from mcjax.methods.robust.options import (
    DEFAULT_GRID,
    one_null,
    options_of_interval,
    options_of_test,
)
from mcjax.methods.robust.wording import CHOICES
from mcjax.summaries.inputs import checked_inputs, require


@refuses_strata
@documented_with(CHOICES)
def robust_ci(
    y: Any,
    t: Any,
    z: Any,
    *,
    method: str = "bonferroni",
    moments: str | None = None,
    statistic: str = "invariant",
    nondifferential: bool = True,
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    homoskedastic: bool = False,
    level: float = 0.95,
    grid: int = DEFAULT_GRID,
    draws: int = 5000,
    seed: int = 0,
    weights: Any = None,
    cluster: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: int | None = None,
    inversion: str | None = None,
) -> RobustSets:
    """`mcjax.robust_ci` on arrays: an interval for β (DiTraglia and García-Jimeno 2017).

    It works under `jax.jit` and `jax.vmap`. Its ends lie on a grid, so it has no useful gradient.
    It gives none of the formula function's warnings: its equalities need an effect that is the
    same for everyone, and controls that are few against the rows.

    Parameters
    ----------
    {arrays}
    inversion : {"search", "static"}, optional
        How JAX arrays go through the grid; the interval is the same. "search" skips most nulls, in
        loops that depend on the data, and is the default on a CPU. "static" tests every null in
        chunks of a fixed size, and is the default elsewhere.

    Returns
    -------
    RobustSets
        `lower` and `upper` end the hull of the set for β, and the rows of `pieces` are the set.
        `s` and `theta1` are pairs. An empty pair is (+∞, −∞).

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> found = mcjax.pure.robust_ci(card.lwage, card.college, card.nearc4, method="conditional")
    >>> print(f"{found.lower:.2f} {found.upper:.2f}")
    0.29 1.44
    """
    check_choice("inversion", inversion, ("search", "static", None))
    options = options_of_interval(
        options_of_test(moments, statistic, nondifferential, draws, seed),
        method,
        rate_limits(restriction, alpha0, alpha1),
        homoskedastic,
        level,
        grid,
        (weights, cluster),
    )
    inputs = checked_inputs(
        y, t, z, weights=weights, cluster=cluster, controls=controls, n_z=n_z, n_clusters=n_clusters
    )
    options = replace(options, n_z=n_z, inversion=inversion)
    by_outcome = moments is None and method != "hybrid"
    return confidence_sets(screened(inputs, options, by_outcome), method)


@refuses_strata
@documented_with(CHOICES)
def gms_test(
    y: Any,
    t: Any,
    z: Any,
    *,
    alpha0: Any = 0.0,
    alpha1: Any = 0.0,
    moments: str | None = None,
    statistic: str = "invariant",
    nondifferential: bool = True,
    draws: int = 5000,
    seed: int = 0,
    weights: Any = None,
    cluster: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: int | None = None,
) -> GMSTest:
    """`mcjax.gms_test` on arrays: a test of given rates (DiTraglia and García-Jimeno 2017).

    It works under `jax.jit` and `jax.vmap`, over samples and over rates. With equalities it tests
    the rates jointly with an effect that is the same for everyone.

    Parameters
    ----------
    {arrays}
    alpha0, alpha1 : float or scalar array
        The null's share of the untreated who report treatment, and of the treated who report none.

    Returns
    -------
    GMSTest
        The `statistic` and its `pvalue`.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> found = mcjax.pure.gms_test(card.lwage, card.college, card.nearc4, alpha1=0.25)
    >>> bool(found.pvalue > 0.05)
    True
    """
    options = options_of_test(moments, statistic, nondifferential, draws, seed)
    design = {"weights": weights, "cluster": cluster, "controls": controls}
    inputs = checked_inputs(
        y, t, z, n_z=n_z, n_clusters=n_clusters, also=(alpha0, alpha1), **design
    )
    if isinstance(alpha0, jax.Array) or isinstance(alpha1, jax.Array):
        require(
            all(jax.numpy.ndim(rate) == 0 for rate in (alpha0, alpha1)),
            "gms_test tests one value of each rate. For many, use jax.vmap.",
        )
        possible = require(
            (alpha0 >= 0) & (alpha1 >= 0) & (alpha0 + alpha1 < 1),
            "alpha0 and alpha1 must be probabilities that sum to less than 1.",
        )
        inputs = inputs._replace(valid=inputs.valid & possible)
    else:
        alpha0, alpha1 = one_null(alpha0, alpha1)
    return rates_pvalue(
        screened(inputs, replace(options, n_z=n_z), moments is None), alpha0, alpha1
    )
