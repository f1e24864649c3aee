"""What the methods for a local average treatment effect need of the data."""

import numpy as np

from mcjax.data.sample import Sample
from mcjax.errors import DataError, warn

INSTRUMENT = (
    "The instrument is as good as random, affects the outcome only through the true treatment, "
    "and moves nobody's treatment against the others'. Beta is the mean effect on those it moves."
)
SMALL_CELL = 30


def check_binary_instrument(sample: Sample, method: str) -> None:
    if sample.n_z != 2:
        raise DataError(
            f"{method} needs a binary instrument, and {sample.names.instrument!r} has "
            f"{sample.n_z} values. Keep the rows at two of them, or merge them into two groups."
        )


def cell_name(sample: Sample, z: int, v: int) -> str:
    names = sample.names
    return (
        f"{names.instrument}={names.instrument_values[z]}, "
        f"{names.auxiliary}={names.auxiliary_values[v]}"
    )


def check_auxiliary(sample: Sample, rates: str) -> None:
    """V has enough values, every (z, V) cell has rows, and clusters outnumber the moments."""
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
    counts = np.bincount(sample.z * n_v + sample.v, minlength=2 * n_v)
    smallest = cell_name(sample, *divmod(int(counts.argmin()), n_v))
    if counts.min() == 0:
        raise DataError(
            f"The cell {smallest} is empty. Merge values of {names.auxiliary!r} until each occurs "
            f"at both values of {names.instrument!r}, or use another auxiliary variable."
        )
    if sample.n_clusters is not None and sample.n_clusters <= 4 * n_v + 4:
        raise DataError(
            f"{sample.n_clusters} clusters of {names.cluster!r} are too few: with {n_v} values of "
            f"{names.auxiliary!r} the moments need more than {4 * n_v + 4}. Cluster more finely."
        )
    if counts.min() < SMALL_CELL:
        warn(
            f"The cell {smallest} has only {counts.min()} of the rows, so standard errors and "
            f"tests may mislead. Merge rare values of {names.auxiliary!r}."
        )
