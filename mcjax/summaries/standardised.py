"""Rows whose outcome is net of the controls and standardised, with the summaries made of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcjax.engine.arrays import Array, Flag, Numeric, PyTree, namespace
from mcjax.engine.deferred import jax
from mcjax.engine.guards import require
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import (
    CellMoments,
    ControlNoise,
    cell_codes,
    power_terms,
    reduce_to_cells,
)
from mcjax.summaries.linear import LinearFit, centred, control_fit, linear_fit
from mcjax.summaries.residuals import mean_square

# The fields of a model's parameters that are differences in y, and those that are values of y.
EFFECTS, LEVELS = ("beta", "tau"), ("gamma",)


def term_units(params: PyTree, center: Numeric, scale: Numeric) -> tuple[Array, Array]:
    """For each flattened parameter of a standardised y, the shift and the factor that undo that."""
    fields = [
        jax.tree_util.keystr(path, simple=True)
        for path, leaf in jax.tree.leaves_with_path(params)
        for _ in range(np.size(leaf))
    ]
    xp = namespace(center, scale)
    shifts = xp.where(np.isin(fields, LEVELS), center, 0)
    return shifts, xp.where(np.isin(fields, EFFECTS + LEVELS), scale, 1)


class Standardised:
    """`rows` hold y = (outcome − controls·ψ̂ − center) / scale, in NumPy or in JAX."""

    def __init__(self, data: Rows, controls: Array | None, n_z: int, n_v: int = 1) -> None:
        self.n_z, self._n_v, self._outcome = n_z, n_v, data.rows.y
        self.controls = None if controls is None else control_fit(data, controls, n_z)
        y = data.rows.y if self.controls is None else self.controls.adjusted
        self.center = data.mean(y)
        y = y - self.center
        self.scale = namespace(data, y).sqrt(mean_square(data, y))
        y /= self.scale
        self.rows_with_v = replace(data, rows=data.rows._replace(y=y))
        self.rows = replace(data, rows=data.rows._replace(y=y, v=None))
        self._cells: dict[tuple[int, bool], CellMoments] = {}

    @cached_property
    def noise(self) -> ControlNoise | None:
        return None if self.controls is None else self.controls.noise(self.rows, self.scale)

    def cells(self, degree: int = 3, auxiliary: bool = False) -> CellMoments:
        """Powers of y by (z, T), or by (z, V, T) if `auxiliary`."""
        if (degree, auxiliary) not in self._cells:
            rows, n_v = (self.rows_with_v, self._n_v) if auxiliary else (self.rows, 1)
            found = reduce_to_cells(rows, self.n_z, n_v, degree, self.noise)
            # One type for n, so that every sample shares the compiled programs.
            n = namespace(found).asarray(found.n, found.powers.dtype)[()]
            self._cells[degree, auxiliary] = found._replace(n=n)
        return self._cells[degree, auxiliary]

    @cached_property
    def linear(self) -> LinearFit:
        """OLS, IV and the first stage, in the units of the standardised y."""
        if self.controls is None:
            return linear_fit(self.cells(), centred(self.cells(), self.n_z))
        net = self.controls.net
        return linear_fit(self.rows, net._replace(y=net.y / self.scale))

    def row_errors(self, values: Array, cells: CellMoments) -> Array:
        """Each row's contribution to the error of `cells.mean(values)`."""
        rows = self.rows_with_v if cells.n_v > 1 else self.rows
        xp, width = namespace(rows, values), cells.degree + 1
        coefficients = cells.coefficients(values).reshape(-1, width, values.shape[1])
        y, at_rows = rows.rows.y, coefficients[cell_codes(rows.rows, cells.n_v)]
        powers = xp.stack(power_terms(y, xp.ones_like(y), width), axis=-1)
        errors = rows.weighted(xp.einsum("ij,ijk->ik", powers, at_rows) - cells.mean(values))
        if self.controls is None:
            return errors
        slopes = xp.einsum("ij,ijk->ik", powers[:, :-1] * np.arange(1, width), at_rows[:, 1:])
        jacobian = -self.controls.controls.T @ rows.weighted(slopes)
        return errors + self.controls.terms @ jacobian / self.scale

    def usable(self, cells: CellMoments | None = None) -> Flag:
        """Whether y varies and z moves T. Where that is known to fail, it raises.

        Any `cells` that have been made already will do, and save a pass over the rows.
        """
        xp, mass = namespace(self.rows), (cells or self.cells()).powers[..., 0].sum(axis=1)
        rounding = float(np.finfo(mass.dtype).eps) ** (2 / 3)
        y = self._outcome
        varies = require(
            (y.max() > y.min()) & (self.scale > rounding * y.std()),
            "y does not vary, or the controls explain it exactly. Check y and the controls.",
        )
        return varies & require(
            xp.ptp(mass[:, 1] / mass.sum(axis=1)) > rounding,
            "There is no first stage: the share with t = 1 is the same at every value of z.",
        )
