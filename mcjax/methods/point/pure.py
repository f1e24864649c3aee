"""The point estimators as functions of arrays."""

from typing import Any

from mcjax.docstrings import documented
from mcjax.engine.guards import require
from mcjax.limits import MAX_INSTRUMENT_VALUES, check_choice, check_count
from mcjax.methods.point import chen_hu_lewbel as mixture_model
from mcjax.methods.point import exogenous as exogenous_model
from mcjax.methods.point import higher_moments as higher_model
from mcjax.methods.point import lewbel as lewbel_model
from mcjax.methods.wald import PointEstimate, estimate_on_cells
from mcjax.summaries.inputs import checked_inputs


@documented
def higher_moments(
    y: Any,
    t: Any,
    z: Any,
    *,
    restriction: str | None = None,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.higher_moments` on arrays: β, α0 and α1 (DiTraglia and García-Jimeno 2018).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.higher_moments(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.94
    """
    check_choice("restriction", restriction, higher_model.RESTRICTIONS)
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    degree = higher_model.cell_degree(n_z, restriction)
    model = higher_model.estimate
    return estimate_on_cells(
        model, inputs, level, n_z, degree, uses_shape=True, restriction=restriction
    )


@documented
def rate_difference(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.rate_difference` on arrays: α1 − α0 (DiTraglia and García-Jimeno 2018).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` are scalars.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.rate_difference(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params:.2f}")
    0.25
    """
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    degree = higher_model.cell_degree(n_z)
    return estimate_on_cells(
        higher_model.rate_difference, inputs, level, n_z, degree, uses_shape=True
    )


@documented
def exogenous(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.exogenous` on arrays: β, α0 and α1 (Frazis and Loewenstein 2003; Mahajan 2006).

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.exogenous(card.lwage, card.college, card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.51
    """
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    return estimate_on_cells(exogenous_model.estimate, inputs, level, n_z)


@documented
def lewbel(
    y: Any,
    t: Any,
    z: Any,
    *,
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 3,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.lewbel` on arrays: β, α0 and α1 (Lewbel 2007). z needs three values or more.

    Parameters
    ----------
    {arrays}

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.lewbel(card.lwage, card.college, card.nearc2 + card.nearc4)
    >>> print(f"{fit.params.beta:.2f}")
    0.13
    """
    check_count("n_z", n_z, 3, MAX_INSTRUMENT_VALUES)
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    return estimate_on_cells(lewbel_model.estimate, inputs, level, n_z)


@documented
def chen_hu_lewbel(
    y: Any,
    t: Any,
    z: Any = None,
    *,
    variant: str = "a",
    level: float = 0.95,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    controls: Any = None,
    n_z: int = 2,
    n_clusters: Any = None,
    n_strata: int | None = None,
) -> PointEstimate:
    """`mcjax.chen_hu_lewbel` on arrays: β, α0 and α1 (Chen, Hu and Lewbel 2008a, 2008b).

    Parameters
    ----------
    {arrays}
    z : array of int, optional
        The instrument's codes. It serves only to estimate the controls' coefficients.
    variant : {"a", "b"}
        With "a" the error has one variance and skewness among the truly treated and untreated.
        With "b" it is unskewed among both.

    Returns
    -------
    PointEstimate
        `params`, `std_errors`, `lower` and `upper` each have the fields beta, alpha0 and alpha1.
        They are NaN where `status` says that there is no solution.

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> fit = mcjax.pure.chen_hu_lewbel(card.lwage, card.college)
    >>> print(f"{fit.params.beta:.2f}")
    0.22
    """
    check_choice("variant", variant, mixture_model.VARIANTS)
    if controls is None:
        z, n_z = t, 2
    require(z is not None, "controls need an instrument z, as misreporting biases their OLS fit.")
    arrays = {"weights": weights, "cluster": cluster, "strata": strata, "controls": controls}
    counts = {"n_z": n_z, "n_clusters": n_clusters, "n_strata": n_strata}
    inputs = checked_inputs(y, t, z, **arrays, **counts, two_way=True)
    return estimate_on_cells(
        mixture_model.estimate, inputs, level, n_z, uses_shape=True, variant=variant
    )
