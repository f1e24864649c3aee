"""What `corrected` refuses, and what it doubts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.engine.arrays import Array, indicators
from mcjax.errors import DataError, warn
from mcjax.fitting.design import EXPLAINED
from mcjax.methods.corrected.dependence import selection_test
from mcjax.methods.corrected.regression import Regression
from mcjax.methods.corrected.sources import check_counts, chosen_source, counts_array
from mcjax.methods.corrected.table import table_rates
from mcjax.summaries.residuals import clusterings

FEW_CHECKED = 100
FEW_OF_A_KIND = 10
PLAINLY = 0.001  # the p-value below which a doubt becomes a warning


@dataclass(frozen=True, eq=False)
class Validation:
    """What is known of the misreporting: `corrected`'s options, checked before any data."""

    truth: str | None = None
    sampling: str | None = None
    counts: Any = None
    second_report: str | None = None

    def __post_init__(self) -> None:
        if self.source == "counts":
            table = counts_array(self.counts)
            if not isinstance(self.counts, pd.DataFrame):  # whose labels may reorder it
                check_counts(table)
        for option in ("truth", "sampling", "second_report"):
            if not isinstance(name := getattr(self, option), str | None):
                raise DataError(f"{option}= takes a column's name, not a {type(name).__name__}.")

    @property
    def source(self) -> str:
        return chosen_source(self.truth, self.sampling, self.counts, self.second_report)

    @property
    def load_options(self) -> dict[str, Any]:
        """For `load`, so that it reads these columns and drops no row for their gaps."""
        return {
            "reports": [name for name in (self.truth, self.second_report) if name is not None],
            "optional": [] if self.sampling is None else [self.sampling],
            "exogenous": True,
        }

    def listed_counts(self, sample: Sample) -> list[list[float]] | None:
        """As plain lists that need no labels."""
        return None if self.counts is None else ordered_counts(sample, self.counts).tolist()


def checked_truth(regression: Regression, sample: Sample, name: str) -> np.ndarray:
    truth, treatment = sample.reports[name], sample.names.treatment
    checked = truth >= 0
    if not checked.any():
        raise DataError(
            f"No row is checked: {name!r} is missing in every row used. Give it the true treatment "
            "in some rows, or use mcjax.effect, which needs none."
        )
    counts = np.bincount(2 * truth[checked] + sample.t[checked], minlength=4).reshape(2, 2)
    for column, totals in ((name, counts.sum(axis=1)), (treatment, counts.sum(axis=0))):
        if not totals.all():
            raise DataError(
                f"None of the {checked.sum():,} checked rows is {_state(totals.argmin())} in "
                f"{column!r}, so the checks say nothing of such rows. Check rows of both kinds."
            )
    if checked.all():
        if regression.net(truth.astype(float)).var() < EXPLAINED * truth.var():
            raise DataError(
                f"The controls explain the true treatment {name!r} exactly. Remove the one that "
                "repeats it, or within whose groups it does not vary."
            )
        return truth
    if checked.sum() < FEW_CHECKED:
        warn(
            f"Only {checked.sum()} rows are checked in {name!r}. With so few, the rates are rough "
            f"and intervals may be too short. Check at least {FEW_CHECKED}."
        )
    elif (fewest := min(*counts.sum(axis=0), *counts.sum(axis=1))) < FEW_OF_A_KIND:
        warn(
            f"Few checked rows are of one kind: only {fewest} have the rarer value of {name!r} or "
            f"of {treatment!r}. Check more such rows, and give their chances in sampling=."
        )
    for codes, count in clusterings(regression.rows):
        if (reached := np.count_nonzero(np.bincount(codes[checked]))) < min(FEW_OF_A_KIND, count):
            warn(
                f"The checked rows lie in only {reached} of the {count:,} clusters, and "
                "misreporting may differ in the others. Spread the checks over more clusters."
            )
    if table_rates(counts)[0].sum() > 1:
        warn(
            f"In the checked rows {name!r} and {treatment!r} disagree more than by chance. Check "
            "that their labels are not swapped."
        )
    return truth


def checked_chances(sample: Sample, name: str) -> np.ndarray:
    chances = sample.extra[name]
    if (bad := ~((chances > 0) & (chances <= 1))).any():
        value = "missing" if np.isnan(chances[bad][0]) else f"{chances[bad][0]:g}"
        raise DataError(
            f"A chance of a check must be in (0, 1], but {name!r} is {value} in row "
            f"{sample.index[bad][0]}. Give every row, checked or not, the probability with which "
            "it would be checked, and not a weight or a percentage."
        )
    return chances


def doubt_of_checks(
    regression: Regression, checked: np.ndarray, chances: np.ndarray | None, sampling: str | None
) -> str:
    """Why the checks do not look drawn as is assumed, or nothing."""
    if checked.all():
        return ""
    if chances is not None and (missed := np.count_nonzero(~checked & (chances == 1))):
        return (
            f"{missed:,} rows with a chance of 1 in {sampling!r} are not checked, which can bias "
            "the estimate. Give the chances that a check was completed."
        )
    test = selection_test(regression, checked, chances)
    if test is None or test.pvalue >= PLAINLY:
        return ""
    if chances is None:
        return (
            "The checked rows do not look like a random sample: they differ from the others in "
            f"the report, outcome, instrument, controls or weights (p = {test.pvalue:.1g}). That "
            "can bias the estimate. Give each row's chance of a check in sampling=."
        )
    return (
        f"The checked rows do not look drawn with the chances in {sampling!r} (p = "
        f"{test.pvalue:.1g}; {checked.sum():,} are checked, and the chances sum to "
        f"{chances.sum():,.0f}). That can bias the estimate. Check the column."
    )


def ordered_counts(sample: Sample, counts: Any) -> Array:
    """A cross-tabulation's own labels decide its order, where they are the treatment's."""
    table = counts_array(counts)
    if not isinstance(counts, pd.DataFrame):
        return table
    names = sample.names
    for axis, labels in enumerate(counts.axes):
        if not isinstance(labels, pd.RangeIndex) and str(labels[0]) == str(names.treated):
            table = np.flip(table, axis)
    check_counts(table)
    if counts.index.name == names.treatment != counts.columns.name:
        warn(
            f"The rows of counts= are named {names.treatment!r}, as the report is, but are read as "
            "the true treatment. If the table is transposed, pass counts.T."
        )
    return table


def doubt_of_counts(regression: Regression, sample: Sample, counts: Array) -> str:
    """No part of the sample can report treatment less often than α0, or more than 1 − α1."""
    rows, (rates, variances) = regression.rows, table_rates(counts)
    parts = np.ones((sample.nobs, 1)) if sample.z is None else indicators(sample.z, sample.n_z)
    parts = parts / rows.mean(parts)
    shares = rows.mean(parts * sample.t[:, None])
    gaps = rates[:, None] - np.stack([shares, 1 - shares])
    if gaps.max() <= 0:
        return ""
    noise = np.abs(np.diag(rows.covariance(parts * (sample.t[:, None] - shares))))
    ratios = gaps / np.sqrt(variances[:, None] + noise)
    if ratios.max() < 3:
        return ""
    names, part = sample.names, ratios.max(axis=0).argmax()
    where = "" if sample.z is None else f" with {names.instrument}={names.instrument_values[part]}"
    return (
        f"The counts' rates do not carry over to these data: under them {rates[0]:.1%} to "
        f"{1 - rates[1]:.1%} would report treatment, but {shares[part]:.1%} of the rows{where} do. "
        "Use counts from a population like this one, or mcjax.effect, which needs none."
    )


def checked_second_report(sample: Sample, name: str) -> np.ndarray:
    second, treatment = sample.reports[name], sample.names.treatment
    both = second >= 0
    if not both.any():
        raise DataError(f"The second report {name!r} is missing in every row used. Use another.")
    first, given = sample.t[both], second[both]
    for column, values in ((name, given), (treatment, first)):
        if values.min() == values.max():
            raise DataError(
                f"All {both.sum():,} rows with both reports are {_state(values[0])} in {column!r}. "
                "The second report is needed for rows of both kinds."
            )
    if np.array_equal(first, given):
        raise DataError(
            f"The reports {treatment!r} and {name!r} are identical, so one is a copy, or neither "
            "has errors. Use a report that was made independently, or mcjax.naive."
        )
    weights = None if sample.weights is None else sample.weights[both]
    if not np.cov(first, given, aweights=weights, ddof=0)[0, 1] > 1e-12:
        raise DataError(
            f"The reports {treatment!r} and {name!r} agree no more than by chance, so α0 + α1 ≥ 1 "
            "for one of them. Check that its labels are not swapped."
        )
    if both.sum() < FEW_CHECKED:
        warn(f"Only {both.sum()} rows have the second report {name!r}: intervals may be too short.")
    return second


def doubt_of_second_report(regression: Regression, present: np.ndarray, name: str) -> str:
    test = None if present.all() else selection_test(regression, present, None)
    if test is None or test.pvalue >= PLAINLY:
        return ""
    return (
        f"{name!r} does not look missing at random (p = {test.pvalue:.1g}). If who has it depends "
        "on the first report or its errors, the estimate is biased."
    )


def _state(code: int) -> str:
    return ("untreated", "treated")[code]
