"""MR-LATE (Calvi, Lewbel and Tommasi): a treatment reported as treated, control or unknown."""

from typing import NamedTuple

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.fit import Fit
from mcjax.engine.guards import known, nan_unless, require, require_binary
from mcjax.engine.observations import Rows, check_rows
from mcjax.engine.status import Status


class Params(NamedTuple):
    beta: Array  # λ_a − λ_b
    treated_mean: Array  # λ_a, the compliers' mean outcome if treated
    control_mean: Array  # λ_b


class FirstStages(NamedTuple):
    """The slopes on z of "reported treated" and "reported control"."""

    slopes: Array
    std_errors: Array


def estimate(data: Rows, controls: Array | None = None) -> tuple[Fit, FirstStages]:
    """MR-LATE (Calvi, Lewbel and Tommasi 2017), where λ_j is the IV coefficient of y·T_j on T_j.

    Parameters
    ----------
    data : Rows
        Its rows are a `Row` with a binary z, whose t is 1, 0, or −1 for unknown.
    controls : array, optional
        They enter both regressions. They are first taken out of y by least squares, because a
        term in y would otherwise come back as that term times T_j.

    Returns
    -------
    Fit, FirstStages
        The fit of (beta, treated_mean, control_mean), and the two first stages.

    Raises
    ------
    DataError
        If `data` cannot be used. Traced values give NaN and `Status.INVALID_INPUT`.
    """
    xp, row, valid = namespace(data, controls), data.rows, check_rows(data)
    t = known(row.t)
    valid &= require_binary("z", row.z)
    valid &= require(((t == 0) | (abs(t) == 1)).all(), "t must hold only 0, 1 and −1 for unknown.")
    x = xp.zeros((data.size, 0), row.y.dtype) if controls is None else controls
    x = x - data.mean(x)
    x = x / xp.sqrt(data.mean(x**2))
    projector = x @ xp.linalg.inv(data.weighted(x).T @ x) if x.size else x

    def net(columns: Array) -> Array:
        columns = columns - data.mean(columns)
        return columns - projector @ (data.weighted(x).T @ columns)

    y, z = net(xp.stack([row.y, row.z.astype(row.y.dtype)], axis=1)).T[..., None]
    reports = xp.stack([row.t == 1, row.t == 0], axis=1).astype(y.dtype)
    net_reports, spread = net(reports), data.mean(z**2)
    slopes = data.mean(z * reports) / spread
    slope_variances = xp.diagonal(data.covariance(z * (net_reports - slopes * z) / spread))

    instrument = z / (spread * slopes)
    means = data.mean(instrument * y * reports)
    influence = instrument * (net(y * reports) - means * net_reports)
    # Ξ for the controls' coefficients in y. Its part common to both λ is the error of mean(x).
    influence = influence - y * (projector @ (x.T @ data.weighted(instrument * reports)))
    influence = influence + (row.y - data.mean(row.y))[:, None] - y
    influence = xp.concatenate([influence[:, :1] - influence[:, 1:], influence], axis=1)

    singular = ~(xp.abs(slopes).min() > xp.finfo(y.dtype).eps ** 0.75)
    fit = Fit(
        Params(means[0] - means[1], *(means + data.mean(row.y))),
        data.covariance(influence),
        influence,
        xp.zeros_like(means[0]),
        xp.where(valid, xp.where(singular, Status.SINGULAR, Status.OK), Status.INVALID_INPUT),
    )
    return nan_unless(valid, (fit, FirstStages(slopes, xp.sqrt(slope_variances))))
