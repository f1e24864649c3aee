"""From an engine `Fit` on the standardised outcome to an `Estimate` in the user's units."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from mcjax.engine.arrays import Array
from mcjax.engine.deferred import jax
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.fitting.covariance import Reported, reported_covariance
from mcjax.fitting.prepare import Prepared
from mcjax.results.estimate import Diagnostic, Estimate
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.standardised import term_units

J_TEST = "over-identification (J)"
FEW_CLUSTERS = 30
ROUNDING = 1e-10  # a probability nearer zero than this is zero


def chi_square_test(statistic: float, df: int) -> Diagnostic:
    from scipy.special import chdtrc  # slow to import, and most calls need no such test

    return Diagnostic(float(statistic), float(chdtrc(df, statistic)), df)


def j_test(fit: Fit, df: int) -> dict[str, Diagnostic]:
    """The test stands even where the fitted equations leave no estimate of β."""
    usable = df > 0 and fit.status not in (Status.SINGULAR, Status.NOT_CONVERGED)
    if not (usable and np.isfinite(fit.j_statistic)):
        return {}
    return {J_TEST: chi_square_test(float(fit.j_statistic), df)}


def j_test_notes(fit: Fit, df: int) -> list[str]:
    if df > 0 and fit.status <= Status.BOUNDARY and np.isnan(fit.j_statistic):
        return ["There is no J test: its covariance is singular, as with very few clusters."]
    return []


def to_estimate(
    prepared: Prepared,
    cells: CellMoments,
    fit: Fit,
    *,
    method: str,
    title: str,
    assumptions: str,
    terms: Sequence[str],
    level: float = 0.95,
    tests: Mapping[str, Diagnostic] | None = None,
    advice: str = "",
    notes: Sequence[str] = (),
) -> Estimate:
    """`terms` names the flattened parameters of a `fit` on `cells`.

    `advice` follows the message of any status but "ok".
    """
    names = list(terms)
    status = Status(int(fit.status))
    shifts, scales = term_units(fit.params, prepared.center, prepared.scale)
    if status.label == "no_solution":
        scales = scales * np.nan
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(fit.params)])
    # An empty cell can pin a probability at zero, which should print as 0, not as 1e-17.
    free = ~(np.abs(np.diag(fit.covariance)) < ROUNDING**2)
    flat = np.where(free & ~(np.abs(flat) < ROUNDING), flat, flat.round(10) + 0.0)
    found = _checked(prepared, cells, fit, names)
    label, message = status.label, f"{status.message} {advice}".strip() if status else ""
    if found.failure:
        label, message = "not_estimable", found.failure
    return Estimate(
        method=method,
        title=title,
        sample=prepared.info,
        assumptions=assumptions,
        notes=(*notes, *found.notes),
        level=level,
        params=pd.Series(flat * scales + shifts, names, name="estimate"),
        cov=pd.DataFrame(found.covariance * np.outer(scales * free, scales * free), names, names),
        status=label,
        message=message,
        tests=dict(tests or {}),
        _influence=partial(_influence, prepared, cells, fit.influence * scales, names),
    )


def _checked(prepared: Prepared, cells: CellMoments, fit: Fit, names: list[str]) -> Reported:
    """The fit's covariance. Only few clusters or two-way ones can spoil it, and cost a pass."""
    rows = prepared.design.rows
    doubtful = rows.second_cluster is not None or (rows.n_clusters or np.inf) < FEW_CLUSTERS
    if not (doubtful and np.isfinite(fit.covariance).all() and np.isfinite(fit.influence).all()):
        return Reported(fit.covariance)
    terms = prepared.standardised.row_errors(fit.influence, cells)
    found = reported_covariance(rows, terms, prepared.sample.names, names)
    return found if found.notes or found.failure else Reported(fit.covariance)


def _influence(
    prepared: Prepared, cells: CellMoments, values: Array, names: list[str]
) -> pd.DataFrame:
    return pd.DataFrame(
        prepared.standardised.row_errors(values, cells), prepared.sample.index, names
    )
