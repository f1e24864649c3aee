"""MR-LATE, for a treatment that is reported as treated, control or unknown."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.engine.status import Status
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import warn_if_small_groups
from mcjax.fitting.covariance import reported_covariance
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import WEAK_F, Prepared
from mcjax.limits import check_level
from mcjax.methods.late.checks import INSTRUMENT, check_binary_instrument
from mcjax.methods.mr_late.model import FirstStages, Params, estimate
from mcjax.results.estimate import Estimate

REPORTS = ("treated", "control")
ASSUMPTIONS = (
    f"{INSTRUMENT} Among them, whose treatment is unknown is unrelated to their outcomes, and "
    "nobody is reported in the wrong group. If some are, beta keeps its sign but is too large."
)
_ALL_KNOWN = "No treatment is unknown, so beta is the IV estimate."


@documented
def mr_late(
    formula: str,
    data: Any,
    *,
    unknown: Hashable = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> Estimate:
    """The mismeasurement-robust LATE of Calvi, Lewbel and Tommasi (2017).

    It is for a treatment reported as treated, control or unknown, and a binary instrument. A row
    whose treatment is missing is kept, as unknown.

    Parameters
    ----------
    {shared}
    unknown : label, optional
        A value of the treatment that means unknown too, such as "refused".

    Returns
    -------
    Estimate
        `params` and `std_errors` of beta, and of the compliers' mean outcomes treated_mean and
        control_mean, whose difference it is. Controls enter both regressions and are first taken
        out of y, so these are the means at the sample's mean controls.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> card["answer"] = card.college.where(card.educ != 13)
    >>> fit = mcjax.mr_late("lwage ~ [answer ~ nearc4]", card)
    >>> print(f"{fit.params['beta']:.2f}")
    1.22
    """
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    fit = partial(fit_mr_late, level=check_level(level))
    return run(fit, formula, data, by=by, unknown_treatment=True, unknown=unknown, **columns)


def fit_mr_late(prepared: Prepared, *, level: float = 0.95) -> Estimate:
    sample = prepared.sample
    check_binary_instrument(sample, "MR-LATE")
    warn_if_small_groups(sample)
    rows = prepared.design.rows
    prepared.design.warn_if_dominated(prepared.design.y)
    # The model removes the controls itself: 2SLS on a three-valued code would mean nothing.
    with np.errstate(divide="ignore", invalid="ignore"):
        fit, first_stages = estimate(rows, sample.controls)
    if fit.status != Status.OK:
        raise DataError(
            f"There is no first stage: {sample.names.instrument!r} does not move the share "
            f"reported {REPORTS[np.abs(first_stages.slopes).argmin()]} in "
            f"{sample.names.treatment!r}. MR-LATE needs an instrument that moves both shares."
        )
    _warn_of_first_stages(sample, first_stages)
    unknown = np.count_nonzero(sample.t < 0)
    note = f"The treatment is unknown in {unknown:,} of the rows."
    terms, errors = list(Params._fields), rows.weighted(fit.influence)
    found = reported_covariance(rows, rows.terms(fit.influence), sample.names, terms)
    return Estimate(
        method="mr_late",
        title="Mismeasurement-robust LATE (Calvi, Lewbel and Tommasi)",
        sample=prepared.info,
        assumptions=ASSUMPTIONS,
        level=level,
        notes=(note if unknown else _ALL_KNOWN, *found.notes),
        params=pd.Series(fit.params, terms, name="estimate"),
        cov=pd.DataFrame(found.covariance, terms, terms),
        status="not_estimable" if found.failure else "ok",
        message=found.failure,
        _influence=partial(pd.DataFrame, errors, sample.index, terms, copy=True),
    )


def _warn_of_first_stages(sample: Sample, first_stages: FirstStages) -> None:
    instrument, (slopes, std_errors) = sample.names.instrument, first_stages
    for report, slope, error in zip(REPORTS, slopes, std_errors, strict=True):
        if slope**2 < WEAK_F * error**2:
            warn(
                f"The first stage of being reported {report} on {instrument!r} is weak "
                f"(F = {(slope / error) ** 2:.1f}): Wald intervals may be too short."
            )
    if slopes[0] * slopes[1] > 0:
        warn(
            f"{instrument!r} moves the shares reported treated and reported control in the same "
            "direction, against the assumptions of MR-LATE. Check how the treatment is coded."
        )
