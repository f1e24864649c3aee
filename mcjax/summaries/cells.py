"""A sample reduced to the powers of y in each (z, v, T) cell.

Within a cell, the moment functions of our models are polynomials in y. A polynomial is fixed by
its values at a few nodes, so the engine can evaluate a moment function at a few rows a cell and
still get its exact sample mean and covariance, whatever the number of real rows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, blocks, group_sums, indicators, namespace
from mcjax.engine.observations import Rows


class Row(NamedTuple):
    """Outcome, reported treatment (0 or 1), and codes of the instrument and of Yanagi's V."""

    y: Array
    t: Array
    z: Array
    v: Array = None


class ControlNoise(NamedTuple):
    """How y = outcome − controls·ψ̂ inherits the sampling error of ψ̂."""

    controls: Array  # (rows, p), centred and in the units of y
    errors: Array  # (independent units, p): each unit's contribution to ψ̂ − ψ
    terms: Array = None  # (rows, p): each row's, which only two-way clusters need


@cache
def _nodes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standardised y, and the map from values there to polynomial coefficients."""
    nodes = np.arange(degree + 1) - degree / 2
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


class CellMoments(NamedTuple):
    """`Observations` that are exact for moments polynomial in y up to `degree` within cells."""

    powers: Array  # (n_z, n_v, 2, degree + 1): the mean of y^j · 1(z, v, T)
    powers_covariance: Array  # sampling covariance of the flattened `powers`
    n: Array

    @property
    def n_z(self) -> int:
        return self.powers.shape[0]

    @property
    def n_v(self) -> int:
        return self.powers.shape[1]

    @property
    def degree(self) -> int:
        return self.powers.shape[-1] - 1

    @property
    def rows(self) -> Row:
        z, v, t, node = np.indices(self.powers.shape).reshape(4, -1)
        dtype = self.powers.dtype
        return Row(_nodes(self.degree)[0][node].astype(dtype), t.astype(dtype), z, v)

    def coefficients(self, values: Array) -> Array:
        """Values at `rows` as coefficients on the flattened `powers`."""
        to_coefficients = _nodes(self.degree)[1].astype(self.powers.dtype)
        by_cell = values.reshape(-1, self.degree + 1, values.size // self.powers.size)
        return (to_coefficients @ by_cell).reshape(values.shape)

    def mean(self, values: Array) -> Array:
        to_coefficients = _nodes(self.degree)[1].astype(self.powers.dtype)
        masses = (self.powers @ to_coefficients).reshape(-1)
        return (masses @ values.reshape(len(masses), -1)).reshape(values.shape[1:])

    def covariance(self, values: Array) -> Array:
        coefficients = self.coefficients(values)
        return coefficients.T @ self.powers_covariance @ coefficients


def cell_codes(row: Row, n_v: int = 1) -> Array:
    """Each row's position among the flattened (z, v, T) cells."""
    z = row.z.astype(np.int32)
    return 2 * (z if row.v is None else z * n_v + row.v) + row.t.astype(np.int32)


def power_terms(y: Array, first: Array, count: int) -> list[Array]:
    """first · y^j for j below `count`."""
    terms = [first]
    for _ in range(count - 1):
        terms.append(terms[-1] * y)
    return terms


def cell_moments(
    data: Rows, n_z: int, n_v: int = 1, degree: int = 3, noise: ControlNoise | None = None
) -> CellMoments:
    """Reduce `data`, whose rows are a `Row`. Standardise y first: its powers reach 2·degree."""
    row: Row = data.rows
    xp = namespace(data)
    count, shape = 2 * n_z * n_v, (n_z, n_v, 2, degree + 1)
    total = data.size if data.weights is None else data.weights.sum()

    def sums_of(part: slice, share_power: int, terms: int) -> Array:
        rows = Row(*(None if column is None else column[part] for column in row))
        weights = xp.ones_like(rows.y) if data.weights is None else data.weights[part]
        cells = cell_codes(rows, n_v)
        columns = power_terms(rows.y, (weights / total) ** share_power, terms)
        if xp is np:
            return np.stack([group_sums(column, cells, count) for column in columns], axis=-1)
        # XLA multiplies by a few indicator columns much faster than it scatters.
        return indicators(cells, count).T @ xp.stack(columns, axis=-1)

    def sums(share_power: int, terms: int) -> Array:
        parts = blocks(data.size, terms) if xp is np else [slice(None)]
        return sum(sums_of(part, share_power, terms) for part in parts)

    if data.cluster is not None or data.strata is not None or noise is not None:
        covariance = _dependent_covariance(data, n_z, n_v, degree, noise)
        return CellMoments(sums(1, degree + 1).reshape(shape), covariance, data.n)
    squared = sums(2, 2 * degree + 1)
    powers = squared[:, : degree + 1] * total if data.weights is None else sums(1, degree + 1)
    return independent_cell_moments(powers.reshape(shape), squared, data.n)


def independent_cell_moments(powers: Array, squared: Array, n: Array) -> CellMoments:
    """Cell moments of independent rows.

    `squared[cell, j]` sums share²·y^j for j up to twice the degree, where a row's share is its
    weight over all weights. For a population sampled n times it is E[y^j·1(cell)] / n.
    """
    count, width = squared.shape[0], powers.shape[-1]
    degrees = np.arange(width)
    within = squared[:, degrees[:, None] + degrees]
    same_cell = np.eye(count, dtype=bool)[:, None, :, None]
    products = (same_cell * within[:, :, None, :]).reshape(count * width, -1)
    mean, cross = powers.reshape(-1, 1), squared[:, :width].reshape(-1, 1)
    covariance = products - mean * cross.T - cross * mean.T + squared[:, 0].sum() * mean * mean.T
    return CellMoments(powers, covariance, n)


def _dependent_covariance(
    data: Rows, n_z: int, n_v: int, degree: int, noise: ControlNoise | None
) -> Array:
    if data.second_cluster is None:
        errors = data.within_strata(power_errors(data, n_z, n_v, degree, noise))
        return errors.T @ errors
    by_row = noise and noise._replace(errors=noise.terms)
    return data.total_covariance(
        power_errors(Rows(data.rows, data.weights), n_z, n_v, degree, by_row)
    )


def power_errors(data: Rows, n_z: int, n_v: int, degree: int, noise: ControlNoise | None) -> Array:
    """Each independent unit's contribution to the sampling error of the flattened powers."""
    row: Row = data.rows
    xp = namespace(data)
    cells, count = cell_codes(row, n_v), 2 * n_z * n_v
    shares = data.weighted(xp.ones_like(row.y))
    terms = xp.stack(power_terms(row.y, shares, degree + 1), axis=-1)
    unit = xp.arange(data.size) if data.cluster is None else data.cluster
    units = data.size if data.n_clusters is None else data.n_clusters
    totals = group_sums(terms, unit * count + cells, units * count).reshape(units, -1)
    errors = totals - data.unit_totals(shares)[:, None] * totals.sum(axis=0)
    if noise is None:
        return errors
    # Ξ for ψ̂: the mean of y^j·1(cell) moves by −j·mean(y^(j−1)·controls·1(cell)) per unit of ψ.
    in_cell = indicators(cells, count)
    slopes = [-j * (in_cell * terms[:, max(j - 1, 0), None]).T for j in range(degree + 1)]
    jacobian = xp.stack([slope @ noise.controls for slope in slopes], axis=1)
    return errors + noise.errors @ jacobian.reshape(count * (degree + 1), -1).T
