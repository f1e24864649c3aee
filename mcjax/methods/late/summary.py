"""All that Yanagi's model asks of the data: a few conditional means, and their covariance."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, indicators, namespace, present
from mcjax.summaries.cells import CellMoments


class Summary(NamedTuple):
    """For a binary instrument. `covariance` is that of the first three fields, flattened."""

    reported: Array  # (2, n_v): p_zv = P(T = 1 | z, v)
    association: Array  # (2, n_v): C_zv = Cov(y, T | z, v) = τ_zv·p_zv·(1 − p_zv)
    totals: Array  # p_0, p_1, Δμ = E(y | z = 1) − E(y | z = 0), and r = E(z)
    covariance: Array
    units: Array  # (2, n_v): the number of independent units times each cell's share
    y_unit: Array  # moves with the units of y: its standard deviation if rows are independent

    @property
    def n_v(self) -> int:
        return self.reported.shape[1]


def conditional_means(cells: CellMoments, values: Array, codes: Array) -> tuple[Array, Array]:
    """The mean of `values` for each code, on the last axis, and its influence function."""
    member = indicators(codes, int(codes.max()) + 1).astype(cells.powers.dtype)
    weight = (member / cells.mean(member)).reshape(len(member), *[1] * (values.ndim - 1), -1)
    means = cells.mean(weight * values[..., None])
    return means, weight * (values[..., None] - means)


def summarise(cells: CellMoments) -> Summary:
    """`cells` are by (z, V, T), of any degree from 1."""
    if cells.n_z != 2 or cells.n_v < 2:
        raise ValueError("Yanagi's model needs a binary instrument and two or more values of V.")
    xp = namespace(cells)
    y, t, z, v = cells.rows

    cell = z * cells.n_v + present(v)
    p_zv, p_zv_influence = conditional_means(cells, t, cell)
    mu_zv, _ = conditional_means(cells, y, cell)
    c_zv, c_zv_influence = conditional_means(cells, (y - mu_zv[cell]) * (t - p_zv[cell]), cell)
    p_z, p_z_influence = conditional_means(cells, t, z)
    mu_z, mu_z_influence = conditional_means(cells, y, z)
    z = z.astype(y.dtype)
    influence = [p_zv_influence, c_zv_influence, p_z_influence, xp.diff(mu_z_influence), z[:, None]]
    return Summary(
        p_zv.reshape(2, -1),
        c_zv.reshape(2, -1),
        xp.stack([p_z[0], p_z[1], mu_z[1] - mu_z[0], cells.mean(z)]),
        cells.covariance(xp.concatenate(influence, axis=1)),
        cells.n * cells.powers[..., 0].sum(axis=-1),
        xp.sqrt(cells.n * cells.covariance(y[:, None])[0, 0]),
    )


def relevance(summary: Summary) -> Array:
    """For each z, the Wald statistic that p_zv is the same for all v: χ² with n_v − 1 df."""
    xp, n_v = namespace(summary), summary.n_v
    contrasts = np.diff(np.eye(n_v, dtype=summary.reported.dtype), axis=0)
    blocks = xp.stack([summary.covariance[k : k + n_v, k : k + n_v] for k in (0, n_v)])
    gaps = summary.reported @ contrasts.T
    solved = xp.linalg.solve(contrasts @ blocks @ contrasts.T, gaps[..., None])
    return (gaps * solved[..., 0]).sum(axis=1)
