"""From a validated sample to what the models consume: a standardised, control-adjusted outcome."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.engine.observations import Observations, Rows
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import (
    heaps,
    require_cells,
    require_independent_units,
    sum_of_squares,
    warn_if_small_groups,
)
from mcjax.fitting.design import WEAK_F, Design
from mcjax.fitting.sampling import count_codes
from mcjax.results.base import SampleInfo
from mcjax.runtime.compiling import row_capacity
from mcjax.summaries.cells import (
    CellMoments,
    ControlNoise,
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


class _Standardised(NamedTuple):
    rows: Rows
    center: float
    scale: float


class Prepared:
    """One sample, with the row passes that its estimators share, each made at most once.

    `design` serves every sample. The rest serves methods that read the (z, T) cells of
    y = (outcome − controls·ψ̂ − center) / scale, and refuses a sample that they cannot take.
    """

    def __init__(self, sample: Sample, survey_units: pd.Series | None = None) -> None:
        self.sample = sample
        self.survey_units = survey_units
        self._cells: dict[tuple[int, bool], CellMoments] = {}
        self._evidence: dict[bool, Evidence] = {}
        self._warned: set[str] = set()

    @cached_property
    def design(self) -> Design:
        return Design(self.sample, self.survey_units)

    @cached_property
    def _controls(self) -> ControlFit | None:
        require_cells(self.sample)
        warn_if_small_groups(self.sample)
        if self.sample.controls is None:
            return None
        return _fit_controls(self.design.rows, self.sample)

    @cached_property
    def _standardised(self) -> _Standardised:
        sample, rows = self.sample, self.design.rows
        y = sample.y if self._controls is None else self._controls.adjusted
        center = float(rows.mean(y))
        y = y - center
        scale = float(
            np.sqrt(sum_of_squares(y) / len(y) if sample.weights is None else rows.mean(y * y))
        )
        if not 0 < scale < np.inf:
            raise DataError(
                f"The spread of the outcome {sample.names.outcome!r} is {scale:g} in floating "
                "point. Rescale the column."
            )
        y /= scale
        self.design.warn_if_dominated(y)
        return _Standardised(replace(rows, rows=rows.rows._replace(y=y)), center, scale)

    @property
    def center(self) -> float:
        return self._standardised.center

    @property
    def scale(self) -> float:
        return self._standardised.scale

    @property
    def rows(self) -> Rows:
        """With the standardised y. Their units are independent, and drawn without strata."""
        require_independent_units(self.sample)
        return self._standardised.rows

    @cached_property
    def noise(self) -> ControlNoise | None:
        controls = self._controls
        return None if controls is None else controls.noise(self.design.rows, self.scale)

    @property
    def without_v(self) -> Rows:
        require_independent_units(self.sample)
        return self._rows(auxiliary=False)

    def _rows(self, auxiliary: bool) -> Rows:
        rows = self._standardised.rows
        if auxiliary or rows.rows.v is None:
            return rows
        return replace(rows, rows=rows.rows._replace(v=None))

    def cells(self, degree: int = 3, auxiliary: bool = False) -> CellMoments:
        """Powers of y by (z, T), or by (z, V, T) if `auxiliary`."""
        require_independent_units(self.sample)
        return self.survey_cells(degree, auxiliary)

    def survey_cells(self, degree: int = 3, auxiliary: bool = False) -> CellMoments:
        """`cells` under strata or two-way clusters too. Their covariance may then be indefinite."""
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
        return self.survey_cells() if self._controls is None else self._standardised.rows

    @cached_property
    def linear(self) -> LinearFit:
        """OLS, IV and the first stage, in the units of the standardised y."""
        return linear_fit(self.linear_data, self.residuals(self.linear_data))

    def require_marginal_first_stage(self) -> None:
        """With controls, the rates are still learnt from take-up by instrument value alone."""
        mass = self.survey_cells().powers[:, 0, :, 0]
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

    def warn_if_weak(
        self, consequence: str = "IV-based intervals may be too short", f: float | None = None
    ) -> None:
        """At most once for a sample, however many methods run on it.

        A method that runs on `design` passes its own first-stage statistic `f`.
        """
        f = self.linear.first_stage_f if f is None else f
        if f < WEAK_F:
            names = self.sample.names
            self._warn_once(
                "weak",
                f"The first stage of {names.treatment!r} on {names.instrument!r} is weak "
                f"(F = {f:.1f}): {consequence}.",
            )

    def warn_if_effect_varies(self) -> None:
        """For methods that rest on a constant effect: no one can move past a floor or ceiling."""
        if self.heaps:
            self._warn_once(
                "heaps",
                f"The outcome {self.sample.names.outcome!r} has {self.heaps}, which rules out an "
                "effect that is the same for everyone. Methods that assume one can miss by far; "
                "`effect` does not assume it.",
            )

    @cached_property
    def heaps(self) -> str:
        """How the outcome piles up at its minimum or maximum, in words; empty if it does not."""
        return heaps(self.sample)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)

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
            absorbed=names.absorbed,
            absorbed_levels=tuple(int(codes.max()) + 1 for codes in sample.absorbed),
            singletons=sample.singletons,
            second_cluster=names.second_cluster,
            n_second_clusters=count_codes(sample.second_cluster),
            strata=names.strata,
            n_strata=count_codes(sample.strata),
            control_terms=names.controls,
            first_stage_f=self._first_stage_f(),
        )

    def _first_stage_f(self) -> float | None:
        sample = self.sample
        if (sample.z is None and sample.instruments is None) or sample.t.min() < 0:
            return None
        # The two routes agree; take the one whose pass over the rows has been made.
        on_cells = "_standardised" in vars(self) and sample.second_cluster is None
        f = float(self.linear.first_stage_f) if on_cells else self.design.first_stage_f
        return f if np.isfinite(f) else None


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
