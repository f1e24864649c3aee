"""Misclassification rates that vary with the instrument, but keep a constant sum.

Equation numbers are those of Haider and Stephens (2022). By equations 2 and 8, Cov(y, T | z) is a
parabola in E[y | z] whose roots are γ and γ + β. We fit that parabola, which exists even where it
has no roots, and read the parameters off it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mcjax.engine.arrays import Array, PyTree, indicators, namespace, present
from mcjax.engine.fit import Fit, delta_method, sandwich
from mcjax.engine.gmm import fit_gmm, j_statistic, whitener
from mcjax.engine.observations import MomentFunction
from mcjax.engine.status import Status
from mcjax.summaries.cells import CellMoments, Row

CASES = ("endogenous", "exogenous", "homoskedastic")


class Params(NamedTuple):
    """The rates are None in the endogenous case, which does not identify them."""

    beta: Array
    gamma: Array
    true_take_up: Array  # P(T* = 1 | z)
    alpha_sum: Array | None = None  # ᾱ
    alpha0: Array | None = None  # by z
    alpha1: Array | None = None  # by z


class GivenZ(NamedTuple):
    """What the model restricts, with one entry for each value of z."""

    mean: Array  # E[y | z]
    covariance: Array  # Cov(y, T | z)
    take_up: Array  # P(T = 1 | z)
    variance: Array | None = None  # Var(y | z), in the homoskedastic case


class _Parabola(NamedTuple):
    coefficients: Array  # of Cov(y, T | z) on a `basis` in E[y | z]
    mean: Array
    take_up: Array
    variance_line: Array | None = None  # of Var(y | z) on 1 and Cov(y, T | z)


def moments(summary: GivenZ, row: Row) -> Array:
    """Equation 11, where `summary` holds γ + β·p*, φ·p*·(1 − p*) and p; then equation 49.

    The second line is centred in y, so that a shift of y changes nothing. `row` may hold many.
    """
    y, t = row.y[..., None] - summary.mean, row.t[..., None] - summary.take_up
    lines = [y, y * t - summary.covariance, t]
    if summary.variance is not None:
        lines.append(y**2 - summary.variance)
    at_z = indicators(row.z, len(summary.mean))
    return namespace(summary, row).concatenate([at_z * line for line in lines], axis=-1)


def observe(cells: CellMoments, variance: bool = False) -> GivenZ:
    """The sample's own summary, free of the model."""
    row = cells.rows

    def given_z(values: Array) -> Array:
        return cells.mean(indicators(row.z, cells.n_z) * values[:, None]) / instrument_shares(cells)

    mean = given_z(row.y)
    y = row.y - mean[row.z]
    return GivenZ(mean, given_z(y * row.t), given_z(row.t), given_z(y**2) if variance else None)


def degree(case: str) -> int:
    """The least degree of the cell moments that `estimate` accepts."""
    return 4 if case == "homoskedastic" else 2


def overidentification(n_z: int, case: str = "endogenous") -> int:
    """The number of moments less the number of parameters."""
    return n_z - 3 + (n_z - 2 if case == "homoskedastic" else 0)


def estimate(cells: CellMoments, case: str = "endogenous") -> Fit:
    """β where the rates vary with the instrument (Haider and Stephens 2022).

    A closed form where the model is exactly identified. Otherwise it is GMM, with a J statistic
    on `overidentification` degrees of freedom.

    Parameters
    ----------
    cells : CellMoments
        From `cell_moments` of a standardised y, of degree 2, or 4 if "homoskedastic".
    case : {"endogenous", "exogenous", "homoskedastic"}
        Their Corollary 1.2, Theorem 1 or appendix A.5.

    Returns
    -------
    Fit
        Its `params` have the fields of `Params`.

    Raises
    ------
    ValueError
        If `case` is not known, z has fewer than three values, or the degree is too low.
    """
    check_model(cells, case, degree(case))
    observed = observe(cells, case == "homoskedastic")
    shares = instrument_shares(cells)
    # An empty (T, z) cell pins the parabola to zero at the least or the greatest take-up. In
    # Newton's form through those two points that constraint is linear, so the search is not stiff.
    ends = jnp.stack([jnp.argmin(observed.take_up), jnp.argmax(observed.take_up)])

    def newton(mean: Array) -> Array:
        return basis(*(mean - jnp.asarray(mean)[ends][:, None]))

    def restricted(parabola: _Parabola, row: Row) -> Array:
        covariance = newton(parabola.mean) @ parabola.coefficients
        line = parabola.variance_line
        variance = None if line is None else line[0] + line[1] * covariance
        return moments(GivenZ(parabola.mean, covariance, parabola.take_up, variance), row)

    noise = observed.take_up * (1 - observed.take_up) + jnp.finfo(shares.dtype).eps ** 0.5
    coefficients = _regress(observed.covariance, newton(observed.mean), shares / noise)
    start = _Parabola(coefficients, observed.mean, observed.take_up)
    if observed.variance is not None:
        regressors = jnp.stack([jnp.ones_like(shares), observed.covariance], axis=1)
        start = start._replace(variance_line=_regress(observed.variance, regressors, shares))
    if overidentification(cells.n_z, case):
        fit = _fit_overidentified(restricted, start, cells, observed)
    else:
        fit = sandwich(restricted, start, cells)

    first_stage = shares @ ((observed.mean - shares @ observed.mean) * observed.take_up)
    solved = fit.status <= Status.BOUNDARY
    fit = delta_method(lambda found: _read_off(found, ends, first_stage, case), fit)
    rates = ravel_pytree(fit.params[2:])[0]
    slack = jnp.finfo(rates.dtype).eps ** 0.4  # an empty cell puts a rate exactly on 0
    fit = fit.flag(jnp.any((rates < -slack) | (rates > 1 + slack)), Status.OUT_OF_RANGE)
    return fit.flag(solved & ~jnp.isfinite(fit.covariance).all(), Status.NO_SOLUTION)


def check_model(cells: CellMoments, case: str, least_degree: int) -> None:
    if case not in CASES:
        raise ValueError(f"case={case!r} is not one of {CASES}.")
    if cells.n_z < 3:
        raise ValueError(f"The instrument needs at least three values, and has {cells.n_z}.")
    if cells.degree < least_degree:
        raise ValueError(f"The {case} case needs cell moments of degree {least_degree}.")


def regularised(covariance: Array, n_z: int) -> Array:
    """A covariance of blocks of n_z, with a floor that lets a moment have no sampling error.

    An empty (T, z) cell gives such a moment, which then holds as an exact constraint.
    """
    xp = namespace(covariance)
    largest = xp.diagonal(covariance).reshape(-1, n_z).max(axis=1)
    return covariance + xp.diag(xp.repeat(float(xp.finfo(largest.dtype).eps) ** 0.6 * largest, n_z))


def instrument_shares(cells: CellMoments) -> Array:
    return cells.powers[..., 0].sum(axis=(1, 2))


def basis(u: Array, v: Array) -> Array:
    """For a parabola, where u and v are its argument less two constants."""
    xp = namespace(u)
    return xp.stack([xp.ones_like(u), u, u * v], axis=-1)


def root_distance(coefficients: Array | tuple[Array, Array, Array]) -> Array:
    """|β| by equations 36 and 37, from the coefficients on 1, u and u²; NaN without a root."""
    level, slope, bend = coefficients
    return (slope**2 - 4 * level * bend) ** 0.5 / abs(bend)


def _regress(values: Array, regressors: Array, precision: Array) -> Array:
    weights = jnp.sqrt(precision)
    q, r = jnp.linalg.qr(regressors * weights[:, None])
    return jax.scipy.linalg.solve_triangular(r, q.T @ (values * weights))


def _fit_overidentified(
    restricted: MomentFunction, start: PyTree, cells: CellMoments, observed: GivenZ
) -> Fit:
    """GMM weighted by the moments' covariance across rows, at the sample's own summary.

    That weight is efficient for independent rows, needs no first step, and treats an integer
    weight as so many repeated rows. The J statistic is Newey's (1985), valid under any weight.
    """
    values = moments(observed, cells.rows)
    across_rows = cells.mean(values[:, :, None] * values[:, None, :])
    weight = whitener(regularised(across_rows, cells.n_z))
    fit = fit_gmm(restricted, start, cells, weighting="one_step", first_whitener=weight)
    sampling = regularised(cells.covariance(values), cells.n_z)
    return fit._replace(j_statistic=j_statistic(restricted, fit.params, cells, weight, sampling))


def _read_off(parabola: _Parabola, ends: Array, first_stage: Array, case: str) -> Params:
    """β is signed by the first stage, or else by s = 1 − ᾱ > 0 in equation 39 or 51."""
    (level, chord, bend), (low, high) = parabola.coefficients, parabola.mean[ends]
    slope = chord - bend * (high - low)  # at `low`
    magnitude = root_distance((level, slope, bend))
    s_over_beta = -bend
    if case == "homoskedastic":
        s_over_beta = -2 * bend / (1 - bend * present(parabola.variance_line)[1])
    beta = magnitude * jnp.sign(first_stage if case == "endogenous" else s_over_beta)
    gamma = low - slope / (2 * bend) - beta / 2
    true = (parabola.mean - gamma) / beta
    if case == "endogenous":
        return Params(beta, gamma, true)
    s = s_over_beta * beta
    alpha0 = parabola.take_up - s * true
    return Params(beta, gamma, true, 1 - s, alpha0, 1 - s - alpha0)
