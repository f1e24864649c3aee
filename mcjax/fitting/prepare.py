"""From a validated sample to what the models consume: a standardised, control-adjusted outcome."""

from functools import cached_property

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.engine.arrays import Numeric
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import (
    heaps,
    no_first_stage,
    require_cells,
    require_independent_units,
    warn_if_small_groups,
)
from mcjax.fitting.design import WEAK_F, Design
from mcjax.fitting.sampling import count_codes
from mcjax.results.base import SampleInfo
from mcjax.summaries.cells import (
    CellMoments,
    ControlNoise,
)
from mcjax.summaries.evidence import Evidence, gather_evidence
from mcjax.summaries.linear import (
    LinearFit,
)
from mcjax.summaries.standardised import Standardised


class Prepared:
    """One sample, with the row passes that its estimators share, each made at most once.

    `design` serves every sample. The rest serves methods that read the (z, T) cells of
    y = (outcome − controls·ψ̂ − center) / scale, and refuses a sample that they cannot take.
    """

    def __init__(self, sample: Sample, survey_units: pd.Series | None = None) -> None:
        self.sample = sample
        self._survey_units = survey_units
        self._evidence: dict[bool, Evidence] = {}
        self._warned: set[str] = set()

    @cached_property
    def design(self) -> Design:
        return Design(self.sample, self._survey_units)

    @cached_property
    def standardised(self) -> Standardised:
        """Under any sampling design. With two-way clusters a covariance may be indefinite."""
        sample = self.sample
        require_cells(sample)
        warn_if_small_groups(sample)
        with np.errstate(all="ignore"):
            found = Standardised(self.design.rows, sample.controls, sample.n_z, sample.n_v)
        _check_fit(found, sample)
        self.design.warn_if_dominated(found.rows.rows.y)
        return found

    @property
    def _independent(self) -> Standardised:
        """For the methods that take neither strata nor two-way clusters."""
        require_cells(self.sample)
        require_independent_units(self.sample)
        return self.standardised

    @property
    def center(self) -> float:
        return float(self.standardised.center)

    @property
    def scale(self) -> float:
        return float(self.standardised.scale)

    @property
    def noise(self) -> ControlNoise | None:
        return self.standardised.noise

    @property
    def linear(self) -> LinearFit:
        return self.standardised.linear

    @property
    def rows(self) -> Rows:
        return self._independent.rows_with_v

    @property
    def without_v(self) -> Rows:
        return self._independent.rows

    def cells(self, degree: int = 3, auxiliary: bool = False) -> CellMoments:
        return self._independent.cells(degree, auxiliary)

    def evidence(self, ties: bool = False) -> Evidence:
        """The sorted cells, for the inequalities. The printed statistic needs `ties`."""
        if ties not in self._evidence:
            self._evidence[ties] = gather_evidence(self._independent, ties)
        return self._evidence[ties]

    def require_marginal_first_stage(self) -> None:
        """With controls, the rates are still learnt from take-up by instrument value alone."""
        mass = self.standardised.cells().powers[:, 0, :, 0]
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
        self, consequence: str = "IV-based intervals may be too short", f: Numeric | None = None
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
        on_cells = "standardised" in vars(self) and sample.second_cluster is None
        f = float(self.linear.first_stage_f) if on_cells else self.design.first_stage_f
        return f if np.isfinite(f) else None


def _check_fit(found: Standardised, sample: Sample) -> None:
    names, fit = sample.names, found.controls
    if fit is not None:
        if not np.abs(found.rows.mean(fit.net.z * fit.net.t[:, None])).max() > 1e-12:
            raise no_first_stage(names)
        if not fit.adjusted.std() > 1e-10 * sample.y.std():
            raise DataError(
                f"The controls explain the outcome {names.outcome!r} exactly. Remove the control "
                "that repeats it."
            )
    if not 0 < found.scale < np.inf:
        raise DataError(
            f"The spread of the outcome {names.outcome!r} is {found.scale:g} in floating point. "
            "Rescale the column."
        )
