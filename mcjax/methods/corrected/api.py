"""The effect itself, from checked rows, another study's counts or a second report."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.docstrings import documented
from mcjax.engine.arrays import indicators
from mcjax.engine.status import Status
from mcjax.errors import DataError, warn, worded
from mcjax.fitting.covariance import reported_covariance, require_estimable
from mcjax.fitting.design import Design
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import check_level
from mcjax.methods.corrected.checks import Validation
from mcjax.methods.corrected.conclusion import conclude
from mcjax.methods.corrected.pooled_api import Group, pool
from mcjax.methods.corrected.regression import Columns, Regression
from mcjax.methods.corrected.sources_api import SOURCES
from mcjax.results.corrected import Corrected
from mcjax.results.interval import Interval

__all__ = ["Validation", "corrected", "fit_corrected"]

_TERMS = ["beta", "alpha0", "alpha1"]
_INSTRUMENTED = "The instrument is valid and moves everyone's true treatment the same way."
_EXOGENOUS = "The true treatment is as good as random, given the controls."


@documented
def corrected(
    formula: str,
    data: Any,
    *,
    truth: str | None = None,
    sampling: str | None = None,
    counts: Any = None,
    second_report: str | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Corrected:
    """The effect of a misreported treatment, given some knowledge of the misreporting.

    It estimates what 2SLS would on the true treatment, or OLS for "y ~ x + [t]", which has no
    instrument. Effects may differ across people. Give one of `truth`, `counts` and
    `second_report`. Checked rows are used as by Robins, Rotnitzky and Zhao (1994) and Egami and
    others (2023), and two reports as by Kane, Rouse and Staiger (1999).

    Parameters
    ----------
    {shared}
    truth : str, optional
        The column with the true treatment in the rows that were checked, and missing elsewhere.
        It has the report's labels. Misreporting may then depend on anything.
    sampling : str, optional
        The column with every row's chance of a check, in (0, 1]. The chances may depend on any
        column, and clusters may be checked whole. By default all chances are equal.
    counts : 2 × 2 table, optional
        Numbers of people in another study, whose rates must hold here too. Rows are truly
        untreated and treated, and columns reported untreated and treated. A data frame that has
        the treatment's labels, as `pandas.crosstab(truth, report)` does, is ordered by them.
    second_report : str, optional
        The column with another report, which may be missing at random. Given the true treatment,
        the reports must be independent of each other and of all other columns.

    Returns
    -------
    Corrected
        An estimate of "beta", "alpha0" and "alpha1". `beta` is a confidence set that allows one
        weak instrument. With `truth`, `tests` asks whether misreporting depends on z, y or x, and
        `plan()` what more checks would gain. With `second_report`, `tests` has the
        over-identification test. Where no rates fit the data, `status` says so.

    {errors}

    Notes
    -----
    It is an error to give no source or several; checked rows or counts that lack one of the true
    values; a chance outside (0, 1]; counts that are negative, are shares or imply α0 + α1 ≥ 1;
    labels that differ from the report's; or two identical reports. It warns of fewer than 100
    checked rows, of checks that are plainly not drawn as stated, and of counts or a second report
    that the data contradict.

    Errors allow for wrong reports that the validation missed. So they are conservative where it
    found few, and the set is then more telling than the standard error.

    Examples
    --------
    >>> import mcjax
    >>> card, table = mcjax.datasets.load("card"), [[950, 50], [200, 800]]
    >>> found = mcjax.corrected("lwage ~ [college ~ nearc4]", card, counts=table)
    >>> found.params.round(2).tolist(), 0 in found.beta
    ([0.99, 0.05, 0.2], False)

    Here a fifth of the rows are checked, and all agree with the report:

    >>> pension = mcjax.datasets.load("401k").assign(record=lambda d: d.p401k[::5])
    >>> found = mcjax.corrected("nettfa ~ inc + [p401k ~ e401k]", pension, truth="record")
    >>> found.n_checked, found.plan([2000, 4000]).columns.tolist()
    (1855, ['std_error', 'width', 'relative_width'])
    """
    validation = Validation(truth, sampling, counts, second_report)
    fit = partial(fit_corrected, validation=validation, level=check_level(level))
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns, **validation.load_options)


def fit_corrected(prepared: Prepared, *, validation: Validation, level: float = 0.95) -> Corrected:
    """For a sample that was loaded with `validation.load_options`."""
    design, sample = prepared.design, prepared.sample
    regression = _regression(design)
    with np.errstate(all="ignore"):  # what goes wrong is named below
        source = SOURCES[validation.source](regression, sample, validation)
        terms = design.rows.terms(source.correction.influence[:, :1])
        require_estimable(design.rows, terms, sample.names)
        found = conclude(design.rows, source.correction, level)
    if np.isnan(found.pieces).any() or np.isinf(found.params).any():
        raise DataError(
            "The corrected first stage is zero, or the sampling errors overflow. Check the "
            "instrument, and the outcome, weights and chances for extreme values."
        )
    first_stage, variance = found.halves.estimates[1], found.halves.covariance[:, 1, 1].max()
    if regression.instruments is not None:
        if regression.instruments.shape[1] == 1 and variance > 0:
            consequence = (
                "rely on the confidence set, and not on the standard error. This F counts the "
                "noise of the correction too"
            )
            prepared.warn_if_weak(consequence, f=first_stage**2 / variance)
        design.warn_if_many_weak()

    status, terms = Status(int(found.status)), design.rows.terms(found.influence)
    labels = [*_TERMS, "second alpha0", "second alpha1"][: terms.shape[1]]
    reported = reported_covariance(design.rows, terms, sample.names, labels)
    covariance = reported.covariance + found.added
    if status == Status.NO_SOLUTION:
        covariance = covariance * np.nan
    beta, message = Interval.union(found.pieces.tolist()), source.messages.get(status, "")
    for doubt in (*source.doubts, message):
        if doubt:
            warn(doubt)
    notes = [*source.notes, *source.doubts, *reported.notes]
    if beta.width == np.inf:
        notes.append("The set is unbounded: the corrected first stage may be zero.")
    design_assumed = _EXOGENOUS if regression.instruments is None else _INSTRUMENTED
    second = {"estimate": found.params[3:], "std_error": np.sqrt(np.diag(covariance)[3:])}
    return Corrected(
        method="corrected",
        title=f"The effect, corrected by {source.name}",
        sample=prepared.info,
        assumptions=f"{design_assumed} Effects may differ across people. {source.assumptions}",
        notes=tuple(worded(note) for note in notes if note),
        level=level,
        params=pd.Series(found.params[:3], _TERMS, name="estimate"),
        cov=pd.DataFrame(covariance[:3, :3], _TERMS, _TERMS),
        status=status.label,
        message=worded(message),
        tests=source.tests,
        beta=beta,
        source=validation.source,
        n_checked=source.n_checked,
        second_rates=pd.DataFrame(second, _TERMS[1:]) if len(labels) > 3 else None,
        _influence=partial(pd.DataFrame, terms[:, :3], sample.index, _TERMS, copy=True),
        _precision=source.precision and partial(source.precision, design.rows, found.halves, level),
        _pool=pool,
        _group=Group(found.halves, float(found.added[0, 0]), source.shared_error),
    )


def _regression(design: Design) -> Regression:
    sample, instruments = design.sample, None
    exogenous = sample.z is None and sample.instruments is None
    if sample.instruments is not None:
        kept = [sample.names.instruments.index(label) for label in design.instrument_labels]
        instruments = sample.instruments[:, kept]
    elif not exogenous:
        instruments = np.asfortranarray(indicators(sample.z, sample.n_z)[:, 1:], float)
    return Regression(
        design.rows,
        Columns(sample.y, sample.t.astype(float), instruments, sample.controls),
        design.net,
        design.y,
        design.t,
        None if exogenous else design.instruments,
        design.row_leverage if exogenous else None,
        design.inflation,
    )
