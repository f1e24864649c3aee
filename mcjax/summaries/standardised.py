"""Rows whose outcome is net of the controls and standardised, with the summaries made of them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcjax.engine.arrays import Array, namespace
from mcjax.engine.observations import Rows
from mcjax.summaries.cells import CellMoments, cell_moments
from mcjax.summaries.inputs import require
from mcjax.summaries.linear import LinearFit, centred, control_fit, linear_fit


class Standardised:
    """`rows` hold y = (outcome − controls·ψ̂ − center) / scale, in NumPy or in JAX."""

    def __init__(self, data: Rows, controls: Array, n_z: int) -> None:
        self.n_z, self._outcome = n_z, data.rows.y
        self._controls = None if controls is None else control_fit(data, controls, n_z)
        y = data.rows.y if self._controls is None else self._controls.adjusted
        self.center = data.mean(y)
        y = y - self.center
        self.scale = namespace(y).sqrt(data.mean(y * y))
        self.rows = replace(data, rows=data.rows._replace(y=y / self.scale))
        self.noise = None if self._controls is None else self._controls.noise(data, self.scale)
        self._cells: dict[int, CellMoments] = {}

    def cells(self, degree: int = 3) -> CellMoments:
        if degree not in self._cells:
            self._cells[degree] = cell_moments(self.rows, self.n_z, 1, degree, self.noise)
        return self._cells[degree]

    @cached_property
    def linear(self) -> LinearFit:
        """OLS, IV and the first stage, in the units of the standardised y."""
        if self._controls is None:
            return linear_fit(self.cells(), centred(self.cells(), self.n_z))
        net = self._controls.net
        return linear_fit(self.rows, net._replace(y=net.y / self.scale))

    def usable(self) -> Array:
        """Whether y varies and z moves T. Where that is known to fail, it raises."""
        xp, mass = namespace(self.rows), self.cells().powers[:, 0, :, 0]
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
