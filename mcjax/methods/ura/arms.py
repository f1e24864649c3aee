"""The mean of y, of T and of each (bin of y, T) indicator at each value of the instrument.

With controls, rows are weighted by their inverse propensity, so that every value stands for the
same population (Tommasi and Zhang 2024). Those weights alone go far astray where the logit fits
badly, as on the 401(k) data, so a weighted regression removes the imbalance that they leave.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, indicators, namespace, present
from mcjax.engine.observations import Observations, Rows
from mcjax.methods.ura.propensity import Propensity, logit, ridge
from mcjax.summaries.cells import Row, reduce_to_cells
from mcjax.summaries.residuals import residualiser

LEAST_OVERLAP = 0.01  # a row needs this part of each value's overall share as its propensity


class Adjustment(NamedTuple):
    """What the controls add to `ArmMeans`."""

    propensities: list[Propensity]  # for each value of z
    overlap: Array  # (rows,): whether the row is compared
    deviations: Array  # (rows, 1 + p): the influence on the compared rows' mean of the controls
    slopes: Array  # (1 + p, columns, n_z)


class ArmMeans(NamedTuple):
    """Columns are y, T and the indicators. A contrast has a factor for each instrument value."""

    data: Observations
    means: Array  # (n_z, columns)
    shares: Array  # (n_z,)
    errors: Array  # (rows, columns): the influence on the mean at the row's own value of z
    adjustment: Adjustment | None = None

    @property
    def comparable(self) -> Array:
        """Whether the logits were found, and leave most rows to compare."""
        finite = namespace(self).isfinite(self.means).all()
        return finite & (self.adjustment is None or self.adjustment.overlap.mean() >= 0.5)

    def influence(self, contrast: Array, columns: slice = slice(None)) -> Array:
        """Of `contrast @ means[:, columns]`."""
        z = namespace(self).asarray(self.data.rows.z)
        own = self.errors[:, columns] * contrast[z][:, None]
        if self.adjustment is None:
            return own
        propensities, _, deviations, slopes = self.adjustment
        found = own + ((slopes[:, columns] @ contrast).T @ deviations.T).T
        for value, propensity in enumerate(propensities):
            found += propensity.noise(own, z == value)
        return found


def arms(rows: Rows, bins: int, n_z: int = 2, controls: Array | None = None) -> ArmMeans:
    xp, row = namespace(rows, controls), rows.rows
    rows = replace(rows, rows=Row(row.y - rows.mean(row.y), row.t, row.z, bin_codes(rows, bins)))
    data = reduce_to_cells(rows, n_z, bins, 1) if controls is None else rows
    y, t, z, v = data.rows
    codes = 2 * present(v) + t
    values = xp.vstack([y, t, *(codes == cell for cell in range(2 * bins))]).astype(y.dtype).T
    member = xp.asarray(indicators(z, n_z), y.dtype)
    shares = data.mean(member)
    if controls is not None:
        return _adjusted_arms(
            rows, values, member, shares, present(residualiser(rows, controls).basis)
        )
    means = xp.stack([data.mean(column[:, None] * values) for column in (member / shares).T])
    return ArmMeans(data, means, shares, (values - means[z]) / shares[z][:, None])


def _adjusted_arms(
    rows: Rows, values: Array, member: Array, shares: Array, basis: Array
) -> ArmMeans:
    xp = namespace(values, basis)
    regressors = xp.vstack([xp.ones_like(basis[:, 0]), basis.T]).T
    if len(shares) == 2:
        second = logit(rows, regressors, member[:, 1])
        propensities = [second.complement(), second]
    else:
        propensities = [logit(rows, regressors, column) for column in member.T]
    least = LEAST_OVERLAP * shares
    overlap = ~(xp.stack([found.chance for found in propensities]) < least[:, None]).any(axis=0)
    compared = overlap / rows.mean(overlap.astype(values.dtype))
    target = rows.weighted(compared) @ regressors
    slopes, errors = [], 0
    for propensity, column, floor in zip(propensities, member.T, least, strict=True):
        weights = column * compared / xp.maximum(propensity.chance, floor)
        weighted = regressors.T * rows.weighted(weights)
        inverse = xp.linalg.inv(weighted @ regressors + ridge(regressors))
        slopes.append(inverse @ (weighted @ values))
        balanced = weights * (regressors @ (inverse @ target))
        errors = errors + balanced * (values.T - slopes[-1].T @ regressors.T)
    deviations = (regressors - target) * compared[:, None]
    adjustment = Adjustment(propensities, overlap, deviations, xp.stack(slopes, axis=-1))
    return ArmMeans(rows, target @ xp.stack(slopes), shares, xp.transpose(errors), adjustment)


def bin_codes(data: Rows, bins: int) -> Array:
    """Bins of about equal weight, by mid-rank, so that tied outcomes stay together."""
    xp, y = namespace(data), data.rows.y
    order = xp.argsort(y)
    ordered = y[order]
    masses = xp.ones_like(y) if data.weights is None else data.weights[order]
    below = xp.concatenate([xp.zeros_like(masses[:1]), xp.cumsum(masses)])
    ends = [below[xp.searchsorted(ordered, ordered, side=side)] for side in ("left", "right")]
    codes = xp.minimum(bins * (ends[0] + ends[1]) // (2 * below[-1]), bins - 1).astype(np.int32)
    if xp is not np:
        return codes.at[order].set(codes)
    codes[order] = codes.copy()
    return codes
