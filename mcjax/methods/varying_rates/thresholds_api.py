"""Misclassification rates in validation data (Haider and Stephens 2022, section 2)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.load import Columns, load_columns, load_columns_by
from mcjax.docstrings import documented
from mcjax.errors import DataError, warn
from mcjax.fitting.dispatch import in_each_group
from mcjax.limits import (
    MAX_DRAWS,
    MAX_GRID,
    check_choice,
    check_count,
    check_level,
    check_seed,
    refuses_strata,
)
from mcjax.results.base import SampleInfo
from mcjax.results.grouped import Grouped
from mcjax.results.thresholds import TERMS, ThresholdRates
from mcjax.waiting import slow

MAX_RESAMPLED_RATES = 10_000_000  # draws × thresholds


@slow("Fitting")
@refuses_strata
@documented
def rates_by_threshold(
    true: str,
    reported: str,
    data: Any,
    *,
    thresholds: Any = None,
    side: str = "below",
    grid: int = 49,
    level: float = 0.95,
    draws: int = 1000,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | None = None,
    by: str | None = None,
) -> ThresholdRates | Grouped:
    """How often a report falls on the other side of a threshold than the true value.

    It shows, in validation data, which `ratio_bounds` are credible (Haider and Stephens 2022,
    section 2).

    Parameters
    ----------
    true, reported : str
        The columns of the true value and of its report.
    {shared}
    thresholds : list of float, optional
        Each must lie inside the range of `true`.
    side : {"below", "above"}
        A row is treated if its value is at the threshold or on this side of it.
    grid : int
        Without `thresholds`, how many evenly spaced quantiles of `true` serve.
    draws : int
        How many resamples of the clusters, or else the rows, give the pointwise percentile bands.
    cluster : str, optional
        The column of clusters.
    by : str, optional
        A discrete column. The rates are found in each of its groups.

    Returns
    -------
    ThresholdRates
        `rates`, `std_errors`, `lower` and `upper` are frames by threshold, with the columns
        true_share, reported_share, alpha0, alpha1 and alpha_sum.

    {errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card").eval("said = educ + nearc2")
    >>> found = mcjax.rates_by_threshold("educ", "said", card, thresholds=[12], draws=100)
    >>> print(f"{found.rates.alpha1[12]:.2f}")
    0.27
    """
    check_choice("side", side, ("below", "above"))
    grid, draws = (
        check_count("grid", grid, 1, MAX_GRID),
        check_count("draws", draws, 100, MAX_DRAWS),
    )
    cuts = None if thresholds is None else _checked_thresholds(thresholds)
    if draws * (grid if cuts is None else len(cuts)) > MAX_RESAMPLED_RATES:
        raise DataError(
            f"draws times the number of thresholds exceeds {MAX_RESAMPLED_RATES:,}. Lower either."
        )
    names: dict[str, Any] = {
        "true": true,
        "reported": reported,
        "weights": weights,
        "cluster": cluster,
    }
    options: dict[str, Any] = {
        "level": check_level(level),
        "draws": draws,
        "seed": check_seed(seed),
    }

    def fit(columns: Columns) -> ThresholdRates:
        return _fit(columns, cuts=cuts, side=side, grid=grid, **names, **options)

    if by is None:
        return fit(load_columns(data, [true, reported], weights=weights, cluster=cluster))
    samples = load_columns_by(data, [true, reported], by, weights=weights, cluster=cluster)
    groups = in_each_group(fit, samples, by)
    first = next(iter(groups.values()))
    return Grouped(
        method=first.method,
        title=f"{first.title}, by {by}",
        sample=_info(list(samples.values()), weights, cluster),
        assumptions=first.assumptions,
        notes=tuple(f"{by}={label}: {note}" for label in groups for note in groups[label].notes),
        level=first.level,
        by=by,
        cells=groups,
    )


def _checked_thresholds(thresholds: Any) -> np.ndarray:
    try:
        cuts = np.unique(np.asarray(thresholds, dtype=float))
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if not (1 <= len(cuts) <= MAX_GRID and np.isfinite(cuts).all()):
        raise DataError(f"thresholds must be 1 to {MAX_GRID:,} finite numbers, such as [10, 20].")
    return cuts


def _fit(
    columns: Columns,
    *,
    true: str,
    reported: str,
    weights: str | None,
    cluster: str | None,
    cuts: np.ndarray | None,
    side: str,
    grid: int,
    level: float,
    draws: int,
    seed: int,
) -> ThresholdRates:
    direction = 1 if side == "below" else -1
    values = direction * np.stack([columns.values[true], columns.values[reported]])
    mass = np.ones(columns.nobs) if columns.weights is None else columns.weights
    if values[0].min() == values[0].max():
        raise DataError(f"The column {true!r} is constant, so no threshold divides it.")
    cuts = _quantiles(values[0], mass, grid) if cuts is None else np.sort(direction * cuts)
    if len(outside := cuts[(cuts < values[0].min()) | (cuts >= values[0].max())]):
        raise DataError(
            f"Every value of {true!r} is on one side of the threshold {direction * outside[0]:g}, "
            "so one of the rates does not exist there. Choose thresholds inside its range."
        )
    # A row counts as treated from the first threshold that it does not exceed.
    first = np.searchsorted(cuts, values)
    rates = partial(_rates, (*first, first.max(axis=0), first.min(axis=0)), len(cuts))

    rng, units = np.random.default_rng(seed), columns.n_clusters or columns.nobs
    resampled = np.empty((draws, len(cuts), len(TERMS)))
    for draw in resampled:
        copies = np.bincount(rng.integers(units, size=units), minlength=units)
        draw[:] = rates(mass * (copies if columns.cluster is None else copies[columns.cluster]))

    # A resample may hold nobody on one side. Its rate could then be anything.
    undefined, tail, notes = np.isnan(resampled), (1 - level) / 2, []
    lower = np.quantile(np.where(undefined, 0, resampled), tail, axis=0)
    upper = np.quantile(np.where(undefined, [1, 1, 1, 1, 2], resampled), 1 - tail, axis=0)
    if sparse := undefined.any(axis=(0, 2)).sum():
        notes.append(
            f"At {sparse} of the thresholds, some resamples had nobody on one side. The bands "
            "allow any rate in those resamples, and the standard errors leave them out."
        )
        warn(notes[-1])

    def frame(table: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(table, pd.Index(direction * cuts, name="threshold"), TERMS).sort_index()

    return ThresholdRates(
        method="rates_by_threshold",
        title=f"Misclassification of {reported} against {true}, treated at or {side} a threshold",
        sample=_info([columns], weights, cluster),
        assumptions=f"{true} is measured without error.",
        notes=tuple(notes),
        level=level,
        rates=frame(rates(mass)),
        std_errors=frame(np.nanstd(resampled, axis=0, ddof=1)),
        lower=frame(lower),
        upper=frame(upper),
    )


def _quantiles(values: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """Distinct quantiles that leave somebody above them."""
    shares = np.arange(1, count + 1) / (count + 1)
    found = np.quantile(values, shares, weights=mass, method="inverted_cdf")
    return np.unique(np.minimum(found, values[values < values.max()].max()))


def _rates(firsts: tuple[np.ndarray, ...], count: int, mass: np.ndarray) -> np.ndarray:
    """`TERMS` at each threshold, from the first at which T*, T, both and either are 1."""
    sums = [np.bincount(first, mass, count + 1) for first in firsts]
    # Summing each group from its own end keeps an empty group exactly empty.
    true, reported, both, _ = (np.cumsum(column)[:-1] for column in sums)
    untrue, _, _, neither = (np.cumsum(column[::-1])[-2::-1] for column in sums)
    with np.errstate(invalid="ignore"):
        alpha0, alpha1 = np.maximum([1 - neither / untrue, 1 - both / true], 0)
    total = mass.sum()
    return np.stack([true / total, reported / total, alpha0, alpha1, alpha0 + alpha1], axis=1)


def _info(parts: list[Columns], weights: str | None, cluster: str | None) -> SampleInfo:
    ids = [part.cluster_ids for part in parts if part.cluster_ids is not None]
    return SampleInfo(
        nobs=sum(part.nobs for part in parts),
        weights=weights,
        cluster=cluster,
        n_clusters=len(np.unique(np.concatenate(ids))) if ids else None,
        dropped=parts[0].dropped,
        zero_weight=parts[0].zero_weight,
    )
