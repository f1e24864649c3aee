"""How a sample's rows were drawn, and whether that lets a covariance be estimated."""

import numpy as np
import pandas as pd

from mcjax.data.labels import listing
from mcjax.data.sample import Names, Sample
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn
from mcjax.summaries.cells import Row


class NotEstimable(DataError):
    """The clusters or strata leave no variation to estimate a variance from."""


def sampled_rows(sample: Sample) -> Rows:
    """The sample's rows with their weights, clusters and strata."""
    first, second, strata = sample.cluster, sample.second_cluster, sample.strata
    pairs = None
    if first is not None and second is not None:
        if strata is not None:
            raise DataError(
                "Strata and two-way clusters cannot be combined. Give strata= with one column of "
                "sampling units as cluster=, or drop strata=."
            )
        pairs = pd.factorize(first.astype(np.int64) * len(first) + second)[0]
    return Rows(
        Row(sample.y, sample.t, sample.z, sample.v),
        sample.weights,
        first,
        sample.n_clusters,
        second_cluster=second,
        n_second_clusters=count_codes(second),
        strata=strata,
        n_strata=count_codes(strata),
        cluster_pairs=pairs,
    )


def count_codes(codes: np.ndarray | None) -> int | None:
    return None if codes is None else int(codes.max()) + 1


def checked_covariance(rows: Rows, terms: np.ndarray, names: Names) -> np.ndarray:
    """`rows.total_covariance(terms)`, where it is a covariance.

    Raises `NotEstimable` if a column's terms cancel within every unit. A two-way estimate that
    is not positive semidefinite gives way, with a warning, to a larger one that is.
    """
    either, shared = rows.covariance_parts(terms)
    if rows.cluster is None and rows.strata is None:
        return either
    squares = np.einsum("ij,ij->j", terms, terms)
    # A column without noise, such as the first stage under full compliance, holds only rounding.
    noisy = squares > 1e-24 * squares.max()
    columns = [name for name in (names.cluster, names.second_cluster, names.strata) if name]
    if np.any(noisy & (np.diag(either) < 1e-12 * squares)):
        raise NotEstimable(
            f"Sampling errors are not estimable: the controls or the instrument make the residuals "
            f"cancel within each unit of {listing(columns)}, so their variance is zero by "
            "construction. Cluster on a column with more values."
        )
    if rows.second_cluster is None or is_semidefinite((either - shared)[np.ix_(noisy, noisy)]):
        return either - shared
    warn(
        f"The two-way covariance on {listing(columns)} is not positive semidefinite, as happens "
        "with few clusters. The sum of the two one-way covariances is used, which errs on the "
        "large side."
    )
    return either


def is_semidefinite(covariance: np.ndarray) -> bool:
    variances = np.diag(covariance)
    if not np.all(variances > 0):
        return False
    correlations = covariance / np.sqrt(variances) / np.sqrt(variances)[:, None]
    return bool(np.all(np.linalg.eigvalsh(correlations) > -1e-9))
