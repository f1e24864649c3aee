"""The linear half of every method: residuals and sampling errors, for any research design."""

from functools import cached_property

import numpy as np
import pandas as pd

from mcjax.data.labels import listing
from mcjax.data.sample import Sample
from mcjax.engine.arrays import Array, indicators
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import no_first_stage, warn_if_dominated
from mcjax.fitting.covariance import checked_covariance, usable_covariance
from mcjax.fitting.sampling import sampled_rows
from mcjax.summaries.absorbing import Absorber
from mcjax.summaries.ratio import Ratio, Strength, has_first_stage, ratio, strength
from mcjax.summaries.residuals import Residualiser, inflation, mean_square, residualiser

EXPLAINED = 1e-10  # a column with less than this share of its variance left has none
WEAK_F = 10.0


class Design:
    """A sample net of its controls and absorbed effects. All is lazy, and in the user's units."""

    def __init__(self, sample: Sample, survey_units: pd.Series | None = None) -> None:
        self.sample = sample
        self.rows = sampled_rows(sample, survey_units)
        self._screened = False

    def net(self, columns: Array) -> Array:
        """Residuals on the intercept, controls and absorbed effects, of (rows,) or (rows, k)."""
        return self._controls(self._absorbed(np.asarray(columns, float)))

    @cached_property
    def y(self) -> Array:
        y = self._varying(self.sample.y, f"outcome {self.sample.names.outcome!r}")
        self.warn_if_dominated(y)
        return y

    @cached_property
    def t(self) -> Array:
        return self._varying(self.sample.t, f"treatment {self.sample.names.treatment!r}")

    @property
    def instruments(self) -> Array:
        """(rows, k). A discrete instrument gives a dummy for each value but its first."""
        return self._instruments[0]

    @property
    def instrument_labels(self) -> list[str]:
        """For each of `instruments`, its term, or its value of the discrete instrument."""
        return self._instruments[1]

    @cached_property
    def ratio(self) -> Ratio:
        found = ratio(self.rows, self.y, self.t, self.instruments)
        if not has_first_stage(self.rows, found, self.t):
            raise no_first_stage(self.sample.names)
        return found

    @property
    def first_stage_f(self) -> float:
        """The robust Wald statistic over the number of instruments; NaN if not estimable."""
        return float(self._strength.f) if self.instruments.shape[1] < self.rows.n else np.nan

    @property
    def effective_f(self) -> float:
        """Montiel Olea and Pflueger's (2013). With one instrument it is `first_stage_f`."""
        return float(self._strength.effective_f)

    @cached_property
    def _strength(self) -> Strength:
        def covariance(influence: Array) -> Array:
            return usable_covariance(self.rows, self.rows.terms(influence))[0]

        _ = self.ratio  # refuses a sample without a first stage
        return strength(self.rows, self.t, self.instruments, covariance)

    @property
    def n_controls(self) -> int:
        """How many columns the controls and absorbed effects span, beside the intercept."""
        basis = self._controls.basis
        effects = 0 if self._absorber is None else self._absorber.n_effects - 1
        return effects + (0 if basis is None else basis.shape[1])

    @property
    def leverage(self) -> float:
        """The mean leverage of the controls and absorbed effects: 0.5 for effects of pairs."""
        return self.n_controls / self.sample.nobs

    @cached_property
    def row_leverage(self) -> np.ndarray:
        """Each row's leverage. With several absorbed factors, theirs are added, which is close."""
        rows, ones = Rows(self.rows.rows, self.rows.weights), np.ones(self.sample.nobs)
        intercept = rows.weighted(ones)
        found = intercept + self._controls._replace(rows=rows).hidden_share(ones)
        if self._absorber is not None:
            found += sum(share - intercept for share in self._absorber.hidden_shares(rows, ones))
        return np.minimum(found, 1)

    @cached_property
    def inflation(self) -> Array:
        """Multiply each row's influence by this, and errors hold with small groups.

        It is 1/√(1 − leverage) without clusters, and 1 for groups that lie within clusters.
        """
        exogenous = self.sample.z is None and self.sample.instruments is None
        index = self.t if exogenous else self.ratio.index
        hidden = [self._controls.hidden_share(index)]
        if self._absorber is not None:
            hidden += self._absorber.hidden_shares(self.rows, index)
        return inflation(self.rows, hidden)

    def covariance(self, influence: Array) -> Array:
        """`rows.covariance`, refusing one that is zero by construction and mending a negative."""
        return checked_covariance(self.rows, self.rows.terms(influence), self.sample.names)

    def warn_if_many_weak(self) -> None:
        """Fitting k slopes biases 2SLS by up to about (k − 1)/√(k·F) of its standard error."""
        count = self.instruments.shape[1]
        if count > 1 and self.effective_f < max(WEAK_F, 4 * (count - 1) ** 2 / count):
            warn(
                f"The {count} instruments are weak for their number (effective F = "
                f"{self.effective_f:.1f}), which pulls IV and its intervals towards OLS. Use the "
                "strongest alone, or one index made without the row itself, such as a leave-out "
                "mean."
            )

    def warn_if_dominated(self, net: Array) -> None:
        """Screen the weights and `net`, a residual of the outcome, once for the sample."""
        if not self._screened:
            self._screened = True
            warn_if_dominated(net, self.sample)

    @cached_property
    def _absorber(self) -> Absorber | None:
        sample = self.sample
        return Absorber(sample.absorbed, sample.weights) if sample.absorbed else None

    def _absorbed(self, columns: np.ndarray) -> np.ndarray:
        return columns if self._absorber is None else self._absorber(columns)

    @cached_property
    def _controls(self) -> Residualiser:
        controls: Array | None = self.sample.controls
        if controls is not None and self._absorber is not None:
            names = list(self.sample.names.controls)
            controls = self._unexplained(controls, self._absorber(controls), names, "controls")[0]
        return residualiser(self.rows, controls if controls is None or controls.size else None)

    @cached_property
    def _instruments(self) -> tuple[Array, list[str]]:
        sample, names = self.sample, self.sample.names
        if sample.instruments is not None:
            raw, labels = sample.instruments, list(names.instruments)
        elif sample.z is not None:
            raw = np.asfortranarray(indicators(sample.z, sample.n_z)[:, 1:], float)
            labels = [str(value) for value in names.instrument_values[1:]]
        else:
            raise DataError("This method needs an instrument, as in 'y ~ x + [t ~ z]'.")
        net = self.net(raw)
        if self._absorber is None and sample.z is not None:  # loading has checked these
            return net, labels
        if np.all(net.var(axis=0) <= EXPLAINED * raw.var(axis=0)):
            raise self._explained(f"instrument {names.instrument!r}")
        role = "instruments" if sample.z is None else f"values of {names.instrument!r}"
        return self._unexplained(raw, net, labels, role)

    def _unexplained(
        self, raw: Array, net: Array, labels: list[str], role: str
    ) -> tuple[Array, list[str]]:
        """The columns of `net` that neither the effects nor the columns before them explain."""
        spread = raw.std(axis=0)
        spread[spread == 0] = np.inf
        left, kept = net.T @ net / len(net) / spread / spread[:, None], []
        for at in range(len(left)):
            if left[at, at] > EXPLAINED:
                kept.append(at)
                left[at:, at:] -= np.outer(left[at:, at], left[at, at:] / left[at, at])
        if len(kept) == len(labels):
            return net, labels
        dropped = [label for at, label in enumerate(labels) if at not in kept]
        warn(
            f"These {role} add nothing to the fixed effects and other columns, and are left out: "
            f"{listing(dropped)}."
        )
        return net[:, kept], [labels[at] for at in kept]

    def _varying(self, column: np.ndarray, role: str) -> Array:
        net = self.net(column)
        with np.errstate(over="ignore"):
            variance = mean_square(self.rows, net)
        if not variance < np.inf or (variance < 1e-300 and np.abs(column).max() < 1e-100):
            raise DataError(f"The spread of the {role} is beyond floating point. Rescale it.")
        least = 1e-16 if self._absorber else 1e-20  # the solver leaves more than rounding
        if self.n_controls and variance < least * column.var():
            raise self._explained(role)
        return net

    def _explained(self, role: str) -> DataError:
        effects = f" and fixed effects of {listing(list(self.sample.names.absorbed))}"
        return DataError(
            f"The controls{effects if self._absorber else ''} explain the {role} exactly. Remove "
            "the one that repeats it, or within whose groups it does not vary."
        )
