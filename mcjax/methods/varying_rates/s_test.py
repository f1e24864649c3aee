"""The identification-robust S test of β where rates vary with the instrument, and its inversion.

The moments are linear in the sample's E[y | z] and Cov(y, T | z), so their continuously updated
covariance is the same at every parameter value. Given β and p*, the intercept γ and the
constant φ enter linearly and are projected out, which leaves a search over p* alone.
"""

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.s_test import Inversion, Problem, critical_value, invert, profile
from mcjax.methods.varying_rates.search import Axis, Points, gather, magnitude_axis
from mcjax.methods.varying_rates.sign import (
    SignedSet,
    joint_pvalue,
    magnitude_level,
    signed_set,
    special,
)
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments

LEAST_GRID = 21  # a coarser one can step over a second piece near the reduced form
_KNOTS = np.linspace(0, 1, 9)  # weaknesses at which critical values are computed, to be smoothed


def pvalue(cells: CellMoments, beta: Array, case: str = "endogenous") -> Array:
    """The p-value of one β, by the S test (Stock and Wright 2000) and a test of its sign.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 2.
    beta : float
        The value to test, in the units of that y.
    case : {"endogenous", "exogenous"}
        The assumption that signs β.

    Returns
    -------
    array
        The set at a level holds the values whose p-value is 1 − level or more.

    Raises
    ------
    ValueError
        If `case` is not known, z has fewer than three values, or the degree is too low.
    """
    (points, sign), magnitude = gather(cells, case), jnp.abs(beta)
    statistic = profile(_problem(points, _weight(points)), magnitude).statistic
    return joint_pvalue(sign, beta, _magnitude_pvalue(points, magnitude, statistic))


def hull(cells: CellMoments, case: str = "endogenous", level: float = 0.95) -> tuple[Array, Array]:
    """The hull of the set that the S test (Stock and Wright 2000) accepts, for studies.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 2.
    case : {"endogenous", "exogenous"}
        The assumption that signs β.
    level : float
        The confidence level.

    Returns
    -------
    lower, upper : array
        The ends, in the units of that y. An empty set gives (inf, −inf).

    Raises
    ------
    ValueError
        If `case` is not known, z has fewer than three values, or the degree is too low.
    """
    return confidence_set(cells, case, level, grid=LEAST_GRID).inversion.hull()


def invert_magnitudes(
    points: Points, weight: Array, axis: Axis, critical: Array, *, grid: int
) -> Inversion:
    """The test along `axis`, with S deflated: the one step of `confidence_set` that needs JAX."""
    problem = _problem(points, weight)

    def residuals(coordinate: Array, true: Array) -> Array:
        magnitude = axis.magnitude(coordinate)
        return problem.residuals(magnitude, true) / jnp.sqrt(
            _inflation(points, magnitude, critical)
        )

    along_axis = problem._replace(
        residuals=residuals, starts=lambda x: problem.starts(axis.magnitude(x))
    )
    return invert(along_axis, critical[-1], jnp.zeros_like(axis.scale), axis.scale, grid=grid | 1)


_compiled_search = compiled(invert_magnitudes)


def confidence_set(
    cells: CellMoments,
    case: str = "endogenous",
    level: float = 0.95,
    grid: int = 100,
    on_host: bool = False,
) -> SignedSet:
    """Test `grid` values of |β| from 0 to ∞, and refine the ends. Only `cells` may be traced."""
    points, sign = gather(cells, case)
    axis = magnitude_axis(points)
    exact = [critical_value(magnitude_level(level), df) for df in _degrees(points, _KNOTS)]
    critical = np.polyfit(_KNOTS, exact, 4).astype(points.mean.dtype)
    search = _compiled_search if on_host else invert_magnitudes
    found = search(points, _weight(points), axis, critical, grid=grid)
    magnitudes = axis.magnitude(found.beta)
    statistics = found.statistic * _inflation(points, magnitudes, critical)
    pvalues = _magnitude_pvalue(points, magnitudes, statistics)
    return signed_set(found._replace(beta=magnitudes, statistic=statistics), pvalues, sign, level)


def _weakness(points: Points, magnitude: Array) -> Array:
    """1 at β = 0, where p* is not identified, and 0 where it is well identified."""
    return namespace(points, magnitude).exp(-(magnitude**2) / points.blur)


def _degrees(points: Points, weakness: Array) -> Array:
    """Of 2·n_z moments, γ and φ always take two; p* and φ take n_z + 1 where β is not small."""
    return (len(points.mean) - 1) * (1 + weakness)


def _magnitude_pvalue(points: Points, magnitude: Array, statistic: Array) -> Array:
    degrees = _degrees(points, _weakness(points, magnitude))
    return special(degrees, statistic).gammaincc(degrees / 2, statistic / 2)


def _inflation(points: Points, magnitude: Array, critical: Array) -> Array:
    """The critical value at |β| over its least. `critical` is a polynomial in the weakness."""
    weakness, value = _weakness(points, magnitude), 0
    for coefficient in critical:
        value = value * weakness + coefficient
    return value / critical[-1]


def _weight(points: Points) -> Array:
    """The whitener of the summary, with γ projected out."""
    xp = namespace(points)
    weight = xp.linalg.inv(points.root)
    intercept = weight[:, : len(points.mean)].sum(axis=1)
    return weight - xp.outer(intercept, intercept @ weight) / (intercept @ intercept)


def _problem(points: Points, weight: Array) -> Problem:
    """The statistic as a function of |β| and p*."""
    n_z = len(points.mean)
    observed = weight @ jnp.concatenate([points.mean, points.covariance])

    def residuals(magnitude: Array, true: Array) -> Array:
        """Equations 2 and 8 at the best γ and φ."""
        misfit = observed - points.capped(magnitude) * jnp.sum(weight[:, :n_z] * true, axis=1)
        per_phi = jnp.sum(weight[:, n_z:] * (true * (1 - true)), axis=1)
        return misfit - per_phi * jnp.sum(per_phi * misfit) / jnp.sum(per_phi**2)

    def starts(magnitude: Array) -> Array:
        return points.starts(magnitude, lambda true: jnp.sum(residuals(magnitude, true) ** 2))

    return Problem(residuals, starts, *points.take_up_box())
