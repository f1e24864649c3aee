"""Each source of validation on a loaded sample: its correction, tests, doubts and words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mcjax.data.sample import Sample
from mcjax.engine.status import Status
from mcjax.methods.corrected import checks
from mcjax.methods.corrected.checked_rows import from_checked_rows
from mcjax.methods.corrected.checks import Validation
from mcjax.methods.corrected.conclusion import Correction
from mcjax.methods.corrected.dependence import misreporting_tests
from mcjax.methods.corrected.planning import expected_precision
from mcjax.methods.corrected.regression import Regression
from mcjax.methods.corrected.table import from_table
from mcjax.methods.corrected.two_reports import TwoReports, from_two_reports, overidentification
from mcjax.results.estimate import Diagnostic

OVERIDENTIFICATION = "overidentification"


@dataclass(frozen=True, kw_only=True)
class Source:
    correction: Correction
    name: str
    n_checked: int
    assumptions: str
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()  # notes that are also warnings; empty ones are skipped
    messages: Mapping[Status, str] = field(default_factory=dict)
    tests: Mapping[str, Diagnostic] = field(default_factory=dict)
    precision: Callable[..., tuple[float, float]] | None = None
    shared_error: np.ndarray | None = None  # β's relative change for a standard error of each rate


def _truth(regression: Regression, sample: Sample, validation: Validation) -> Source:
    name, sampling = str(validation.truth), validation.sampling
    truth = checks.checked_truth(regression, sample, name)
    chances = None if sampling is None else checks.checked_chances(sample, sampling)
    found, checked = from_checked_rows(regression, truth.astype(float), chances), truth >= 0
    scores = misreporting_tests(regression, truth, found.checking.chances)
    n_wrong = np.count_nonzero(checked & (truth != sample.t))
    notes = [f"{checked.sum():,} rows are checked in {name!r}; {n_wrong:,} of them were wrong."]
    if not n_wrong and not checked.all():
        notes.append("The errors allow for wrong reports that so many checks could have missed.")
    if rejected := [column for column, score in scores.items() if score.pvalue < 0.01]:
        notes.append(
            f"Misreporting depends on {' and '.join(rejected)}. This estimate allows that, but "
            "methods that assume otherwise do not."
        )
    drawn = "at random" if sampling is None else f"with the chances in {sampling!r}"
    return Source(
        correction=found.correction,
        name="checked rows",
        n_checked=int(checked.sum()),
        assumptions=f"The checks are right, and rows were picked for them {drawn}. Misreporting "
        "may depend on anything.",
        notes=notes,
        doubts=[checks.doubt_of_checks(regression, checked, chances, sampling)],
        tests={f"misreporting on {c}": Diagnostic(*score) for c, score in scores.items()},
        precision=partial(expected_precision, found, checked.sum()),
    )


def _counts(regression: Regression, sample: Sample, validation: Validation) -> Source:
    counts = checks.ordered_counts(sample, validation.counts)
    correction, loadings = from_table(regression, counts)
    denominator, s = correction.values[1], 1 - correction.values[2:].sum()
    doubts = [checks.doubt_of_counts(regression, sample, counts)]
    if (fewest := counts.sum(axis=1).min()) < 2 * checks.FEW_OF_A_KIND:
        doubts.append(f"Few people in counts= have one of the true values: only {fewest:g}.")
    unrelated = "outcome" if regression.instruments is None else "instrument"
    return Source(
        correction=correction,
        name="another study's counts",
        n_checked=round(float(counts.sum())),
        assumptions="The counts come from an independent sample with the same rates of "
        f"misreporting as here. The rates do not depend on the {unrelated} or the controls.",
        doubts=doubts,
        messages={
            Status.NO_SOLUTION: "Under the counts' rates, errors would make up more than all of "
            "the report's variance, given the controls. Use counts from a population like this "
            "one, or fewer controls."
        },
        shared_error=-np.diag(loadings[2:]) / s - loadings[1] / denominator,
    )


def _second_report(regression: Regression, sample: Sample, validation: Validation) -> Source:
    name = str(validation.second_report)
    second = checks.checked_second_report(sample, name)
    found, present = from_two_reports(regression, second.astype(float)), second >= 0
    n_differing, rates = (
        np.count_nonzero(present & (second != sample.t)),
        found.correction.values[2:],
    )
    notes = [f"{present.sum():,} rows have the report {name!r}; {n_differing:,} of them differ."]
    doubts, tests = [checks.doubt_of_second_report(regression, present, name)], {}
    if found.weak:
        doubts.append(
            "The rates are weakly identified: the outcome, instrument and controls hardly predict "
            f"the reports (F = {max(found.strength, 0):.1f}). So the set rests only on bounds for "
            "the rates. Rely on it, and not on the estimates and their errors."
        )
    else:
        if rates.min() < -1e-9:
            notes.append(
                f"A rate solves to {rates.min():.2g}. Within three standard errors of 0 it is "
                "shown as 0. The effect uses the rates as solved, so that its errors hold."
            )
        if test := _overidentification(found):
            tests[OVERIDENTIFICATION] = test
        else:
            notes.append("There are too few equations or clusters for an over-identification test.")
        if test and test.pvalue < checks.PLAINLY:
            doubts.append(
                f"The over-identification test rejects (p = {test.pvalue:.1g}): a report's errors "
                "depend on the outcome, instrument or controls, which biases the estimate. Checked "
                "rows, in truth=, would allow for that."
            )
    return Source(
        correction=found.correction,
        name="a second report",
        n_checked=int(present.sum()),
        assumptions="Given the true treatment, the two reports are independent of each other and "
        "of the outcome, instrument and controls. Each one's rates sum to less than one.",
        notes=notes,
        doubts=doubts,
        messages={
            Status.OUT_OF_RANGE: "A rate is clearly no probability, so the reports' errors are not "
            "independent as is assumed.",
            Status.BOUNDARY: "The weakly identified rates put the estimate beyond the bounds on "
            "the effect, so the nearer bound is shown.",
            Status.NO_SOLUTION: "No rates fit the two reports, so there is a set but no estimate.",
        },
        tests=tests,
    )


def _overidentification(found: TwoReports) -> Diagnostic | None:
    """J against Hotelling's law, which allows for few clusters and tends to the χ²."""
    from scipy.special import fdtrc  # slow to import

    (statistic, df), units = overidentification(found), int(found.pairs.rows.n)
    if df < 1 or units <= 2 * found.signals.shape[1] + 3:
        return None
    pvalue = fdtrc(df, units - df, max(statistic, 0) * (units - df) / (df * units))
    return Diagnostic(float(statistic), float(pvalue), int(df))


SOURCES = {"truth": _truth, "counts": _counts, "second_report": _second_report}
