"""The mean of y, of T and of each (bin of y, T) indicator at each value of the instrument.

With controls, rows are weighted by their inverse propensity, so that every value stands for the
same population (Tommasi and Zhang 2024).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, indicators, namespace
from mcjax.engine.observations import Observations, Rows
from mcjax.methods.ura.propensity import Propensity, logit
from mcjax.summaries.cells import Row, cell_moments
from mcjax.summaries.residuals import residualiser

LEAST_OVERLAP = 0.01  # a row needs this part of each value's overall share as its propensity


class Arms(NamedTuple):
    """Columns are y, T and the indicators. A contrast has a factor for each instrument value."""

    data: Observations
    means: Array  # (n_z, columns)
    shares: Array  # (n_z,)
    errors: Array  # (rows, columns): the influence on the mean at the row's own value of z
    propensities: tuple[Propensity, ...]  # for each value; none without controls
    overlap: Array  # (rows,): whether the row is compared; None without controls

    @property
    def comparable(self) -> Array:
        """Whether the logits were found, and leave most rows to compare."""
        finite = namespace(self).isfinite(self.means).all()
        return finite if self.overlap is None else finite & (self.overlap.mean() >= 0.5)

    def influence(self, contrast: Array) -> Array:
        """Of `contrast @ means`."""
        z = namespace(self).asarray(self.data.rows.z)
        total = self.errors * contrast[z][:, None]
        found = total
        for value, propensity in enumerate(self.propensities):
            found = found + propensity.noise(self.data, total * (z == value)[:, None])
        return found


def arms(rows: Rows, bins: int, n_z: int = 2, controls: Array = None) -> Arms:
    xp, row = namespace(rows, controls), rows.rows
    binned = Row(row.y - rows.mean(row.y), row.t, row.z, bin_codes(rows, bins))
    rows = replace(rows, rows=binned)
    data = cell_moments(rows, n_z, bins, 1) if controls is None else rows
    y, t, z, v = data.rows
    values = xp.vstack([y, t, indicators(2 * v + t, 2 * bins).T]).T.astype(y.dtype)
    member = xp.asarray(indicators(z, n_z), y.dtype)
    shares, propensities, overlap = data.mean(member), [], None
    if controls is not None:
        basis = residualiser(rows, controls).basis
        propensities = [logit(rows, basis, column) for column in member.T[n_z == 2 :]]
        propensities = [propensities[0].complement()] * (n_z == 2) + propensities
        chances = xp.stack([propensity.chance for propensity in propensities]).T
        overlap = ~(chances < LEAST_OVERLAP * shares).any(axis=1)
        member = member * overlap[:, None] / xp.maximum(chances, LEAST_OVERLAP * shares)
    weights = member / data.mean(member)
    means = xp.stack([data.mean(column[:, None] * values) for column in weights.T])
    errors = weights.sum(axis=1, keepdims=True) * (values - means[z])
    return Arms(data, means, shares, errors, tuple(propensities), overlap)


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
