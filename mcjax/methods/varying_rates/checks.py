"""What the methods for varying rates need of the data and of `ratio_bounds`."""

from collections.abc import Iterable, Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.errors import DataError
from mcjax.fitting.checks import clusters_in_words, free_clusters

MAX_BOUNDED_VALUES = 10  # of the instrument, under ratio bounds: each pair adds two inequalities
LEAST_CLUSTERS = 3  # at each instrument value, for the covariance of its two moments


def check_instrument(sample: Sample) -> None:
    if sample.n_z < 3:
        raise DataError(
            f"Too few instrument values: {sample.names.instrument!r} has {sample.n_z}, and rates "
            "that vary with it need at least three. Use a finer instrument, or a method for fixed "
            "rates such as `effect` or `robust_ci`."
        )


def check_clusters(sample: Sample) -> None:
    """With too few clusters the moments' covariance is singular, and a test rejects everything."""
    if sample.cluster is None or sample.n_clusters is None:
        return
    present = np.zeros((sample.n_clusters, sample.n_z), dtype=bool)
    present[sample.cluster, sample.z] = True
    fewest = present.sum(axis=0).min()
    if (free_clusters(sample) or 0) <= 2 * sample.n_z or fewest < LEAST_CLUSTERS:
        names = sample.names
        raise DataError(
            f"Too few clusters: there are {clusters_in_words(sample)} and {fewest} at one "
            f"value of {names.instrument!r}. This set needs more than {2 * sample.n_z}, and "
            f"{LEAST_CLUSTERS} at each value. Use finer clusters, or merge instrument values."
        )


def bound_matrix(bounds: Any, labels: Iterable[Any], name: str | None = "z") -> np.ndarray:
    """`ratio_bounds` as a matrix in the order of `labels`, with a unit diagonal."""
    labels = list(labels)
    n_z = len(labels)
    if n_z > MAX_BOUNDED_VALUES:
        raise DataError(
            f"The instrument {name!r} has {n_z} values, and ratio_bounds allows at most "
            f"{MAX_BOUNDED_VALUES}. Merge some of them."
        )
    if isinstance(bounds, pd.DataFrame):
        bounds = bounds.stack().to_dict()
    if isinstance(bounds, Mapping):
        if missing := [pair for pair in permutations(labels, 2) if pair not in bounds]:
            raise DataError(
                f"ratio_bounds has no bound for the pair {missing[0]!r} of values of {name!r}. "
                "Give one for every ordered pair; 0 leaves a ratio free."
            )
        bounds = [[1.0 if j == k else bounds[j, k] for k in labels] for j in labels]
    matrix = _numbers(bounds)
    if matrix is None or matrix.shape not in ((), (n_z, n_z)):
        raise DataError(
            f"ratio_bounds must be a number such as 0.95, a {n_z} × {n_z} matrix for the values "
            f"{labels} of {name!r}, or a mapping from their pairs to numbers."
        )
    matrix = np.where(np.eye(n_z, dtype=bool), 1.0, matrix)
    if not (np.isfinite(matrix) & (matrix >= 0)).all():
        raise DataError("ratio_bounds must be finite and not negative, such as 0.95.")
    implied = matrix
    for k in range(n_z):  # R_jl = R_jk·R_kl, so bounds multiply along any chain
        implied = np.maximum(implied, np.outer(implied[:, k], implied[k]))
    if np.diagonal(implied).max() > 1 + 1e-9:
        raise DataError(
            "No rates can meet these ratio_bounds. They are lower bounds on R_jk and on its "
            "inverse R_kj, so around any cycle of instrument values their product must be at most "
            "1. For a ratio between 0.95 and 1/0.95, give 0.95."
        )
    return matrix


def _numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None


def control_notes(sample: Sample) -> list[str]:
    """For a method that lets the rates vary with the instrument."""
    if sample.controls is None:
        return []
    return [
        "With rates that vary, 2SLS removes the controls correctly only if, given the instrument, "
        "they do not move the true treatment. Otherwise use by= for them."
    ]
