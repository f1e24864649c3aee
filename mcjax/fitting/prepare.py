"""From a validated sample to what the models consume: a standardised, control-adjusted outcome."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from mcjax.data.sample import Sample
from mcjax.engine.observations import Observations, Rows
from mcjax.errors import DataError, warn
from mcjax.results.base import SampleInfo
from mcjax.runtime.compiling import row_capacity
from mcjax.summaries.cells import (
    CellMoments,
    ControlNoise,
    Row,
    cell_codes,
    cell_moments,
    power_terms,
)
from mcjax.summaries.dependence import dependence
from mcjax.summaries.evidence import Evidence
from mcjax.summaries.linear import (
    ControlFit,
    LinearFit,
    Residuals,
    centred,
    control_fit,
    linear_fit,
)
from mcjax.summaries.sorted_cells import cell_order, sort_cells

WEAK_F = 10.0


class Prepared:
    """One sample, with the row passes that its estimators share, each made at most once.

    Models see y = (outcome − controls·ψ̂ − center) / scale.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        y = sample.y
        self._controls: ControlFit | None = None
        rows = Rows(
            Row(y, sample.t, sample.z, sample.v), sample.weights, sample.cluster, sample.n_clusters
        )
        if sample.controls is not None:
            self._controls = _fit_controls(rows, sample)
            y = self._controls.adjusted
        self.center = float(rows.mean(y))
        y = y - self.center
        self.scale = float(
            np.sqrt(_sum_of_squares(y) / len(y) if sample.weights is None else rows.mean(y * y))
        )
        if not 0 < self.scale < np.inf:
            raise DataError(
                f"The spread of the outcome {sample.names.outcome!r} is {self.scale:g} in floating "
                "point. Rescale the column."
            )
        y /= self.scale
        _warn_if_dominated(y, sample)
        self.rows = replace(rows, rows=rows.rows._replace(y=y))
        self._cells: dict[tuple[int, bool], CellMoments] = {}
        self._evidence: dict[bool, Evidence] = {}
        self._warned = False

    @cached_property
    def noise(self) -> ControlNoise | None:
        return None if self._controls is None else self._controls.noise(self.rows, self.scale)

    @cached_property
    def without_v(self) -> Rows:
        return replace(self.rows, rows=self.rows.rows._replace(v=None))

    def _rows(self, auxiliary: bool) -> Rows:
        return self.rows if auxiliary else self.without_v

    def cells(self, degree: int = 3, auxiliary: bool = False) -> CellMoments:
        """Powers of y by (z, T), or by (z, V, T) if `auxiliary`."""
        if (degree, auxiliary) not in self._cells:
            n_v = self.sample.n_v if auxiliary else 1
            found = cell_moments(self._rows(auxiliary), self.sample.n_z, n_v, degree, self.noise)
            self._cells[degree, auxiliary] = found._replace(n=np.float64(found.n))
        return self._cells[degree, auxiliary]

    def evidence(self, ties: bool = False) -> Evidence:
        """The sorted cells, for the inequalities. The printed statistic needs `ties`."""
        if ties not in self._evidence:
            rows, n_z = self.without_v, self.sample.n_z
            dependent = rows.cluster is not None or self.noise is not None
            order = cell_order(rows) if dependent else None
            capacity = row_capacity(rows.size)
            table = sort_cells(rows, n_z, ties=ties or dependent, capacity=capacity, order=order)
            linked = dependence(rows, n_z, self.noise, order, table) if dependent else None
            origin = np.float64(self.center / self.scale)
            self._evidence[ties] = Evidence(self.cells(), table, linked, origin)
        return self._evidence[ties]

    def residuals(self, data: Observations) -> Residuals:
        """y, T and the dummies of z net of the controls. With controls, `data` must be `rows`."""
        if self._controls is None:
            return centred(data, self.sample.n_z)
        return self._controls.net._replace(y=self._controls.net.y / self.scale)

    @property
    def linear_data(self) -> Observations:
        """The fewest rows on which the linear regressions can run."""
        return self.cells() if self._controls is None else self.rows

    @cached_property
    def linear(self) -> LinearFit:
        """OLS, IV and the first stage, in the units of the standardised y."""
        return linear_fit(self.linear_data, self.residuals(self.linear_data))

    def require_marginal_first_stage(self) -> None:
        """With controls, the rates are still learnt from take-up by instrument value alone."""
        mass = self.cells().powers[:, 0, :, 0]
        if not np.ptp(mass[:, 1] / mass.sum(axis=1)) > 1e-10:
            names = self.sample.names
            raise DataError(
                f"The share with {names.treatment!r} is the same at every value of "
                f"{names.instrument!r}. Split the sample with by= instead of using controls."
            )

    def check_units(self, equations: int) -> None:
        """A χ² test of many equations over-rejects when few clusters estimate their covariance."""
        sample = self.sample
        units, kind = (
            (sample.n_clusters, "clusters") if sample.n_clusters else (sample.nobs, "rows")
        )
        remedy = f"Merge values of {sample.names.instrument!r}, or use more {kind}."
        if units <= equations + 1:
            raise DataError(f"{units} {kind} are too few to test {equations} equations. {remedy}")
        if equations > 3 and units < 10 * equations:
            warn(
                f"With {units} {kind} for {equations} equations, tests reject too often and "
                f"intervals are too short. {remedy}"
            )

    def warn_if_weak(self, consequence: str = "IV-based intervals may be too short") -> None:
        """At most once for a sample, however many methods run on it."""
        if self.linear.first_stage_f < WEAK_F and not self._warned:
            self._warned = True
            names = self.sample.names
            warn(
                f"The first stage of {names.treatment!r} on {names.instrument!r} is weak "
                f"(F = {self.linear.first_stage_f:.1f}): {consequence}."
            )

    def row_errors(self, values: np.ndarray, cells: CellMoments) -> np.ndarray:
        """Each row's contribution to the error of `cells.mean(values)`."""
        rows = self._rows(cells.n_v > 1)
        width = cells.degree + 1
        coefficients = cells.coefficients(values).reshape(-1, width, values.shape[1])
        y, at_rows = rows.rows.y, coefficients[cell_codes(rows.rows, cells.n_v)]
        powers = np.stack(power_terms(y, np.ones_like(y), width), axis=-1)
        errors = rows.weighted(np.einsum("ij,ijk->ik", powers, at_rows) - cells.mean(values))
        if self._controls is None:
            return errors
        slopes = np.einsum("ij,ijk->ik", powers[:, :-1] * np.arange(1, width), at_rows[:, 1:])
        jacobian = -self._controls.controls.T @ rows.weighted(slopes)
        return errors + self._controls.terms @ jacobian / self.scale

    @cached_property
    def info(self) -> SampleInfo:
        sample, names = self.sample, self.sample.names
        return SampleInfo(
            nobs=sample.nobs,
            formula=names.formula,
            outcome=names.outcome,
            treatment=names.treatment,
            treated=str(names.treated),
            instrument=names.instrument,
            auxiliary=names.auxiliary,
            controls=len(names.controls),
            weights=names.weights,
            cluster=names.cluster,
            n_clusters=sample.n_clusters,
            dropped=sample.dropped,
            zero_weight=sample.zero_weight,
        )


def _sum_of_squares(y: np.ndarray) -> float:
    return np.einsum("i,i", y, y)  # no temporary column, and no BLAS threads to wake


def _warn_if_dominated(y: np.ndarray, sample: Sample) -> None:
    """Large-sample theory fails where a few rows carry the variance of y, or the weights."""
    names, row = sample.names, max(y.argmax(), y.argmin(), key=lambda i: abs(y[i]))
    if sample.nobs >= 100 and y[row] ** 2 > _sum_of_squares(y) / 2:
        warn(
            f"One value of {names.outcome!r}, {sample.y[row]:g} in row {sample.index[row]}, makes "
            "up most of its variance, which can spoil every result. Check that it is not a code "
            "for a missing value."
        )
    if sample.weights is not None:
        weights = sample.weights / sample.weights.max()
        effective = np.bincount(sample.z, weights) ** 2 / np.bincount(sample.z, weights**2)
        if (few := (effective < 20) & (effective < np.bincount(sample.z) / 5)).any():
            warn(
                f"The weights {names.weights!r} are so uneven that the rows at one value of "
                f"{names.instrument!r} count as {effective[few].min():.1f}, so intervals are too "
                "short. Check the largest weights."
            )


def _fit_controls(rows: Rows, sample: Sample) -> ControlFit:
    with np.errstate(divide="ignore", invalid="ignore"):
        fit = control_fit(rows, sample.controls, sample.n_z)
    names = sample.names
    if not np.abs(rows.mean(fit.net.z * fit.net.t[:, None])).max() > 1e-12:
        raise DataError(
            f"There is no first stage: given the controls, {names.instrument!r} does not move "
            f"{names.treatment!r}. Use another instrument, or fewer controls."
        )
    if not fit.adjusted.std() > 1e-10 * sample.y.std():
        raise DataError(
            f"The controls explain the outcome {names.outcome!r} exactly. Remove the control that "
            "repeats it."
        )
    return fit
