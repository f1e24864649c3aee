"""A sample reduced to the powers of y in each (z, v, T) cell.

Within a cell, the moment functions of our models are polynomials in y. A polynomial is fixed by
its values at a few nodes, so the engine can evaluate a moment function at a few rows a cell and
still get its exact sample mean and covariance, whatever the number of real rows.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import (
    Array,
    Flag,
    Numeric,
    blocks,
    group_sums,
    indicators,
    namespace,
    present,
    summed,
)
from mcjax.engine.deferred import jax, jnp
from mcjax.engine.guards import known, nan_unless, require, require_binary, require_codes
from mcjax.engine.observations import Rows, check_rows, checked_values
from mcjax.limits import MAX_DEGREE, check_count

# Values of a standardised y, off the nodes, at which a function must equal its polynomial.
_PROBES = np.array([-4.3, 0.37, 5.1])


class Row(NamedTuple):
    """One row, or with vectors for its fields a whole sample.

    Attributes
    ----------
    y, t : array
        The outcome, and the reported treatment as 0 or 1.
    z, v : array of int
        Codes 0, 1, … of the instrument and, where a method has one, of the auxiliary variable.
    """

    y: Array
    t: Array
    z: Array
    v: Array | None = None


class ControlNoise(NamedTuple):
    """How y = outcome − controls·ψ̂ inherits the sampling error of ψ̂."""

    controls: Array  # (rows, p), centred and in the units of y
    errors: Array  # (independent units, p): each unit's contribution to ψ̂ − ψ
    terms: Array | None = None  # (rows, p): each row's, which only two-way clusters need


@cache
def _nodes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standardised y, and the map from values there to polynomial coefficients."""
    nodes = np.arange(degree + 1) - degree / 2
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


@cache
def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape).reshape(len(shape), -1)


class CellMoments(NamedTuple):
    """`Observations` that are exact for moments polynomial in y up to `degree` within cells."""

    powers: Array  # (n_z, n_v, 2, degree + 1): the mean of y^j · 1(z, v, T)
    powers_covariance: Array  # sampling covariance of the flattened `powers`
    n: Numeric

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
        return self.rows_at(_nodes(self.degree)[0])

    def rows_at(self, y: np.ndarray) -> Row:
        """A row for each cell and each of the values `y`."""
        z, v, t, node = _positions((*self.powers.shape[:3], len(y))).copy()
        dtype = self.powers.dtype
        return Row(y[node].astype(dtype), t.astype(dtype), z, v)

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


@checked_values.register(CellMoments)
def _(cells: CellMoments, function: Callable[[Row], Array]) -> tuple[Array, Flag]:
    """The nodes fit any function, so further values of y must show that it is a polynomial."""
    width, dtype = cells.degree + 1, jax.dtypes.canonicalize_dtype(cells.powers.dtype)
    nodes, to_coefficients = _nodes(cells.degree)
    values = jax.vmap(function)(cells.rows_at(np.append(nodes, _PROBES)))
    by_cell = values.reshape(-1, width + len(_PROBES), *values.shape[1:])
    at_nodes = by_cell[:, :width].reshape(-1, *values.shape[1:])

    interpolation = np.vander(_PROBES, width, increasing=True) @ to_coefficients
    eps = max(np.finfo(dtype).eps, jnp.finfo(jnp.result_type(values, float)).eps)
    tolerance = eps**0.5 + 30 * eps * np.abs(interpolation).sum(axis=1, keepdims=True)
    contrast = (np.hstack([interpolation, -np.eye(len(_PROBES))]) / tolerance).astype(dtype)
    columns = jax.lax.stop_gradient(by_cell).reshape(*by_cell.shape[:2], -1).astype(dtype)
    misfit = jnp.abs(jnp.matmul(contrast, columns, precision="highest"))
    valid = require(
        ~(misfit > jnp.abs(columns).max(axis=(0, 1))).any(),
        f"Cell moments of degree {cells.degree} are exact only for polynomials in y up to that "
        "degree, which these moments are not. Raise degree, or pass the Rows themselves.",
    )
    return at_nodes, valid & jnp.isfinite(cells.powers).all()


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
    """A sample reduced to a few rows, for moments that are polynomials in y given z, V and T.

    Parameters
    ----------
    data : Rows
        Its rows are a `Row`. Standardise y first, because its powers reach 2·degree.
    n_z, n_v : int
        How many codes the instrument and V have.
    degree : int
        The highest power of y in any moment.
    noise : ControlNoise, optional
        The sampling error of controls' coefficients that have been taken out of y.

    Returns
    -------
    CellMoments
        It stands in for `data` in `mcjax.engine`, which refuses moments beyond `degree`. Its own
        `mean` and `covariance` cannot tell, so get their values from `mcjax.engine.evaluate`.

    Raises
    ------
    DataError
        If a shape is wrong, y is not finite, or a code is out of range. Traced values that
        cannot be used give NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from mcjax.engine import Rows
    >>> from mcjax.models.cells import Row, cell_moments
    >>> row = Row(np.array([-1.0, 1, -2, 2]), np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1]))
    >>> cells = cell_moments(Rows(row), n_z=2, degree=2)
    >>> print(f"{cells.mean(cells.rows.y**2):.1f}")
    2.5
    """
    check_count("degree", degree, 0, MAX_DEGREE)
    valid = check_rows(data)
    y, t, z, v = data.rows
    y = known(y)
    require(y.ndim == 1, "y, t and z must be vectors. For many samples, use jax.vmap.")
    valid &= require(namespace(y).isfinite(y).all(), "y must hold only finite numbers.")
    valid &= require_binary("t", t)
    valid &= require_codes("z", z, "n_z", n_z)
    require(v is not None or n_v == 1, f"n_v is {n_v}, but the rows have no v.")
    if v is not None:
        valid &= require_codes("v", v, "n_v", n_v)
    found = reduce_to_cells(data, n_z, n_v, degree, noise)
    powers, covariance = nan_unless(valid, (found.powers, found.powers_covariance))
    return CellMoments(powers, covariance, found.n)


def reduce_to_cells(
    data: Rows, n_z: int, n_v: int = 1, degree: int = 3, noise: ControlNoise | None = None
) -> CellMoments:
    """`cell_moments` of rows that have been checked."""
    row: Row = data.rows
    xp = namespace(data)
    count, shape = 2 * n_z * n_v, (n_z, n_v, 2, degree + 1)
    total = data.size if data.weights is None else data.weights.sum()

    def sums_of(part: slice, share_power: int, terms: int) -> Array:
        rows = Row._make(None if column is None else column[part] for column in row)
        weights = xp.ones_like(rows.y) if data.weights is None else data.weights[part]
        cells = cell_codes(rows, n_v)
        columns = power_terms(rows.y, (weights / total) ** share_power, terms)
        if xp is np:
            return np.stack([group_sums(column, cells, count) for column in columns], axis=-1)
        # XLA multiplies by a few indicator columns much faster than it scatters.
        return indicators(cells, count).T @ xp.stack(columns, axis=-1)

    def sums(share_power: int, terms: int) -> Array:
        parts = blocks(data.size, terms) if xp is np else [slice(None)]
        return summed(sums_of(part, share_power, terms) for part in parts)

    if data.cluster is not None or data.strata is not None or noise is not None:
        covariance = _dependent_covariance(data, n_z, n_v, degree, noise)
        return CellMoments(sums(1, degree + 1).reshape(shape), covariance, data.n)
    squared = sums(2, 2 * degree + 1)
    powers = squared[:, : degree + 1] * total if data.weights is None else sums(1, degree + 1)
    return independent_cell_moments(powers.reshape(shape), squared, data.n)


def independent_cell_moments(powers: Array, squared: Array, n: Numeric) -> CellMoments:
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
    by_row = noise and noise._replace(errors=present(noise.terms))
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
    units = data.size if data.cluster is None or data.n_clusters is None else data.n_clusters
    totals = group_sums(terms, unit * count + cells, units * count).reshape(units, -1)
    errors = totals - data.unit_totals(shares)[:, None] * totals.sum(axis=0)
    if noise is None:
        return errors
    # Ξ for ψ̂: the mean of y^j·1(cell) moves by −j·mean(y^(j−1)·controls·1(cell)) per unit of ψ.
    in_cell = indicators(cells, count)
    slopes = [-j * (in_cell * terms[:, max(j - 1, 0), None]).T for j in range(degree + 1)]
    jacobian = xp.stack([slope @ noise.controls for slope in slopes], axis=1)
    return errors + noise.errors @ jacobian.reshape(count * (degree + 1), -1).T
