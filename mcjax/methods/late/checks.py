"""What the methods for a local average treatment effect need of the data."""

import numpy as np

from mcjax.data.sample import Sample
from mcjax.errors import DataError, warn
from mcjax.fitting.checks import clusters_in_words, free_clusters, require_cells

INSTRUMENT = (
    "The instrument is as good as random, affects the outcome only through the true treatment, "
    "and moves nobody's treatment against the others'. Beta is the mean effect on those it moves."
)
SMALL_CELL = 30  # rows
LEAST_CLUSTERS, FEW_CLUSTERS = 3, 10  # in a cell


def check_binary_instrument(sample: Sample, method: str) -> None:
    require_cells(sample)
    if sample.n_z != 2:
        raise DataError(
            f"{method} needs a binary instrument, and {sample.names.instrument!r} has "
            f"{sample.n_z} values. Keep the rows at two of them, merge them into two groups, "
            "or use `effect` or `ura_bounds`."
        )


def cell_name(sample: Sample, z: int, v: int) -> str:
    names = sample.names
    return (
        f"{names.instrument}={names.instrument_values[z]}, "
        f"{names.auxiliary}={names.auxiliary_values[v]}"
    )


def check_auxiliary(sample: Sample, rates: str) -> None:
    """V has enough values, and every (z, V) cell has rows."""
    names, n_v = sample.names, sample.n_v
    if sample.v is None:
        raise DataError(
            "Yanagi's method needs auxiliary=, a discrete column that moves the true treatment but "
            "not its misreporting: a covariate, a second instrument or a second report."
        )
    roles = {names.outcome: "outcome", names.treatment: "treatment", names.instrument: "instrument"}
    if names.auxiliary in roles:
        raise DataError(
            f"auxiliary={names.auxiliary!r} is the {roles[names.auxiliary]}. Name another column."
        )
    check_binary_instrument(sample, "Yanagi's method")
    if rates == "varying" and n_v < 3:
        raise DataError(
            f"Rates that vary with the instrument need three or more values of {names.auxiliary!r},"
            f" which has {n_v}. Use rates='equal', or another auxiliary variable."
        )
    codes = sample.z * n_v + sample.v
    counts = np.bincount(codes, minlength=2 * n_v)
    smallest = cell_name(sample, *divmod(int(counts.argmin()), n_v))
    if counts.min() == 0:
        raise DataError(
            f"The cell {smallest} is empty. Merge values of {names.auxiliary!r} until each occurs "
            f"at both values of {names.instrument!r}, or use another auxiliary variable."
        )
    if sample.cluster is not None:
        _check_clusters(sample, sample.cluster, codes)
    if counts.min() < SMALL_CELL:
        warn(
            f"The cell {smallest} has only {counts.min()} of the rows, so standard errors and "
            f"tests may mislead. Merge rare values of {names.auxiliary!r}."
        )


def _check_clusters(sample: Sample, cluster: np.ndarray, codes: np.ndarray) -> None:
    """Too few clusters, overall or in one cell, make the covariance of the moments singular."""
    names, n_v = sample.names, sample.n_v
    present = np.zeros((cluster.max() + 1, 2 * n_v), bool)
    present[cluster, codes] = True
    if (free_clusters(sample) or 0) <= 4 * n_v + 4:
        raise DataError(
            f"{clusters_in_words(sample)} are too few: with {n_v} values of "
            f"{names.auxiliary!r} the moments need more than {4 * n_v + 4}. Cluster more finely."
        )
    counts = present.sum(axis=0)
    message = (
        f"The cell {cell_name(sample, *divmod(int(counts.argmin()), n_v))} spans only "
        f"{counts.min()} of the clusters of {names.cluster!r}, too few to measure its sampling "
        f"error. Merge values of {names.auxiliary!r}, or cluster more finely."
    )
    if counts.min() < LEAST_CLUSTERS:
        raise DataError(message)
    if counts.min() < FEW_CLUSTERS:
        warn(message)
