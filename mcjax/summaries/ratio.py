"""2SLS as the ratio of two scalars, for any number of instruments."""

from collections.abc import Callable
from typing import NamedTuple

from mcjax.engine.arrays import Array, namespace, present
from mcjax.engine.observations import Rows
from mcjax.summaries.residuals import mean_square, residualiser


class Ratio(NamedTuple):
    """2SLS is `reduced_form / first_stage`, the means of `index` times y and times T.

    With one instrument they are its two regression coefficients, and a test that
    reduced_form − b·first_stage is zero is Anderson and Rubin's. With several, `index` is the
    fitted first stage, and `first_stage` the variance of T that it explains.
    """

    reduced_form: Array
    first_stage: Array
    index: Array  # type: ignore[assignment]  # (rows,)
    influence: Array  # (rows, 2): `rows.covariance` of it is the covariance of the two scalars


def ratio(rows: Rows, y: Array, t: Array, instruments: Array) -> Ratio:
    """From y, T and `instruments` (rows, k), all net of the intercept and any controls.

    The influence functions carry the noise of the fitted first stage, so they hold where the
    instruments identify different effects (Lee 2018).
    """
    xp = namespace(y, t, instruments)
    if instruments.shape[1] == 1:
        z = instruments[:, 0]
        index = z / rows.mean(z * z)
        reduced_form, first_stage = rows.mean(index * y), rows.mean(index * t)
        influence = [index * (y - reduced_form * z), index * (t - first_stage * z)]
    else:
        basis = present(residualiser(rows, instruments).basis)
        fitted_y, index = (basis @ (basis.T @ rows.weighted(x)) for x in (y, t))
        reduced_form, first_stage = rows.mean(index * y), rows.mean(index * t)
        influence = [
            index * y + fitted_y * (t - index) - reduced_form,
            index * (2 * t - index) - first_stage,
        ]
    return Ratio(reduced_form, first_stage, index, xp.stack(influence).T)


def has_first_stage(rows: Rows, found: Ratio, t: Array) -> Array:
    """Whether the instruments explain more of the residual `t` than rounding does."""
    rounding = namespace(t).finfo(t.dtype).eps ** (4 / 3)
    variances = mean_square(rows, found.index) * mean_square(rows, t)
    return (found.first_stage**2 > rounding * variances) & (mean_square(rows, t) > rounding)


class Strength(NamedTuple):
    """Statistics of the first stage, which agree where there is one instrument."""

    f: Array  # the Wald statistic over the number of instruments
    effective_f: Array  # Montiel Olea and Pflueger (2013)


def strength(
    rows: Rows, t: Array, instruments: Array, covariance: Callable[[Array], Array] | None = None
) -> Strength:
    """From residuals. `covariance` stands in for `rows.covariance`."""
    xp = namespace(t, instruments)
    basis = present(residualiser(rows, instruments).basis)
    slopes = basis.T @ rows.weighted(t)
    noise = (covariance or rows.covariance)(basis * (t - basis @ slopes)[:, None])
    explained = slopes @ slopes
    # The floor makes F huge, not undefined, where the instruments predict T without error.
    noise = noise + xp.finfo(noise.dtype).eps * explained * xp.eye(len(slopes), dtype=noise.dtype)
    wald = slopes @ xp.linalg.solve(noise, slopes)
    return Strength(wald / len(slopes), explained / xp.trace(noise))


def effective_f(rows: Rows, t: Array, instruments: Array) -> Array:
    return strength(rows, t, instruments).effective_f
