"""Ura's bounds on the LATE, which allow misreporting that depends on the outcome."""

from collections.abc import Hashable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mcjax.data.sample import Sample
from mcjax.docstrings import documented
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import refuse_two_way, require_cells, warn_if_small_groups
from mcjax.fitting.covariance import require_estimable
from mcjax.fitting.dispatch import run
from mcjax.fitting.prepare import Prepared
from mcjax.limits import MAX_BINS, MAX_DRAWS, check_count, check_level, check_seed
from mcjax.methods.late.checks import INSTRUMENT
from mcjax.methods.ura import model as ura
from mcjax.methods.ura.arms import ArmMeans, arms
from mcjax.results.interval import Interval
from mcjax.results.ura import PairBounds, UraBounds
from mcjax.summaries.ratio import ratio

ASSUMPTIONS = (
    f"{INSTRUMENT} Misreporting may depend on the outcome, but the instrument affects the report "
    "only through the true treatment, and moves both in the same direction."
)
_GIVEN_CONTROLS = (
    " This holds given the controls, and either the instrument is logit in them or the means are "
    "linear."
)


@documented
def ura_bounds(
    formula: str,
    data: Any,
    *,
    bins: int = 4,
    level: float = 0.95,
    draws: int = 5000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    by: str | None = None,
    treated: Hashable = None,
) -> UraBounds:
    """Bounds on the local average treatment effect under any misreporting (Ura 2018).

    Controls enter through inverse propensity weights from a logit (Tommasi and Zhang 2024), and a
    regression that removes any imbalance left. With more than two instrument values the bounds are
    for 2SLS's weighted mean of the LATEs.

    Parameters
    ----------
    {shared}
    bins : int
        Into how many parts of about equal weight the outcome is cut. More can tighten the bounds,
        and add noise that the interval pays for. With one the far bound is the IV estimate.
        Ties stay together. Choose it before looking at the results.

    Returns
    -------
    UraBounds
        The estimated `bounds`, the confidence interval `beta`, and the `itt` and `total_variation`
        behind them. With more than two instrument values, `pairs` has the bounds and the interval
        for each two that are neighbours in take-up.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> print(mcjax.ura_bounds("lwage ~ [college ~ nearc4]", mcjax.datasets.load("card")).bounds)
    [0.156, 0.957]
    """
    fit = partial(
        fit_ura_bounds,
        bins=check_count("bins", bins, 1, MAX_BINS),
        level=check_level(level),
        draws=check_count("draws", draws, 100, MAX_DRAWS),
        seed=check_seed(seed),
    )
    columns = {"weights": weights, "cluster": cluster, "strata": strata, "treated": treated}
    return run(fit, formula, data, by=by, **columns)


def fit_ura_bounds(
    prepared: Prepared, *, bins: int = 4, level: float = 0.95, draws: int = 5000, seed: int = 0
) -> UraBounds:
    sample = prepared.sample
    require_cells(sample)
    refuse_two_way(sample)
    warn_if_small_groups(sample)
    design = prepared.design
    design.warn_if_dominated(design.y)
    with np.errstate(divide="ignore", invalid="ignore"):
        compared = arms(design.rows, bins, sample.n_z, sample.controls)
    notes = _overlap_notes(compared, sample)
    if sample.cluster is not None or sample.strata is not None:
        influence = ratio(design.rows, design.y, design.t, design.instruments).influence
        require_estimable(design.rows, design.rows.terms(influence[:, :1]), sample.names)
    design.warn_if_many_weak()
    normals = ura.cell_normals(bins, draws, seed)
    found = ura.overall_bounds(compared, normals, level)
    bounds, beta = _intervals(found)
    pairs = {}
    if sample.n_z > 2:
        labels = sample.names.instrument_values
        for low, high in pairwise(np.argsort(compared.means[:, 1], kind="stable")):
            pair = ura.pair_bounds(compared, low, high, normals, level)
            pairs[labels[low], labels[high]] = _intervals(pair)
    if not found.direction_is_clear:
        notes.append(
            f"The first stage of {sample.names.treatment!r} on {sample.names.instrument!r} is too "
            "weak to tell its direction, so the interval allows an effect of either sign."
        )
        warn(notes[-1])
    if beta.width == float("inf"):
        notes.append("The interval is unbounded: the data do not show that there are compliers.")
    return UraBounds(
        method="ura_bounds",
        title="Bounds on the LATE under any misreporting (Ura)",
        sample=prepared.info,
        assumptions=ASSUMPTIONS + ("" if sample.controls is None else _GIVEN_CONTROLS),
        notes=tuple(notes),
        level=level,
        beta=beta,
        bounds=bounds,
        itt=float(found.itt),
        total_variation=float(found.total_variation),
        bins=bins,
        pairs=pairs,
    )


def _intervals(found: ura.ContrastBounds) -> PairBounds:
    return PairBounds(
        Interval(float(found.lower), float(found.upper)),
        Interval(float(found.confidence_lower), float(found.confidence_upper)),
    )


def _overlap_notes(compared: ArmMeans, sample: Sample) -> list[str]:
    """No weights can compare rows at which the controls all but fix the instrument."""
    if compared.adjustment is None:
        return []
    instrument, lacking = sample.names.instrument, np.count_nonzero(~compared.adjustment.overlap)
    if not compared.comparable:
        raise DataError(
            f"The controls all but determine {instrument!r}, so its values cannot be compared on "
            "like rows. Use fewer controls, or `effect`."
        )
    if not lacking:
        return []
    note = (
        f"In {lacking:,} of the {sample.nobs:,} rows the controls all but rule out a value of "
        f"{instrument!r}. Ura's bounds are for the compliers among the other rows."
    )
    warn(note)
    return [note]
