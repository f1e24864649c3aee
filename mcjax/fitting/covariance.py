"""Sampling covariances, with those that the clusters or strata cannot support said to be so."""

import numpy as np

from mcjax.data.labels import listing
from mcjax.data.sample import Names
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn


class NotEstimable(DataError):
    """The clusters or strata leave no variation to estimate a variance from."""


def checked_covariance(rows: Rows, terms: np.ndarray, names: Names) -> np.ndarray:
    """`rows.total_covariance(terms)`, for tests of any combination of the columns.

    Raises `NotEstimable` if a column's terms cancel within every unit. A two-way estimate that
    is not positive semidefinite gives way, with a warning, to a larger one that is.
    """
    either, shared = rows.covariance_parts(terms)
    if rows.cluster is None and rows.strata is None:
        return either
    noisy, cancelled = _noise(terms, either)
    if cancelled.any():
        raise NotEstimable(_not_estimable(names))
    if rows.second_cluster is None or _is_semidefinite((either - shared)[np.ix_(noisy, noisy)]):
        return either - shared
    warn(
        f"{_indefinite(names)} The sum of the two one-way covariances is used instead, which errs "
        "on the large side."
    )
    return either


def reported_covariance(
    rows: Rows, terms: np.ndarray, names: Names, labels: list[str]
) -> tuple[np.ndarray, list[str]]:
    """`rows.total_covariance(terms)` for a table of the estimates `labels`, and notes on it.

    A variance that is zero by construction is NaN. Every other that is positive is kept.
    """
    either, shared = rows.covariance_parts(terms)
    covariance, notes = either - shared, []
    if rows.cluster is None and rows.strata is None:
        return covariance, notes
    noisy, cancelled = _noise(terms, either)
    block = np.ix_(*[noisy & ~cancelled] * 2)
    if rows.second_cluster is not None and not _is_semidefinite(covariance[block]):
        negative = noisy & ~cancelled & (np.diag(covariance) <= 0)
        covariance[negative, negative] = either[negative, negative]
        covariance[block] = _with_valid_correlations(covariance[block])
        notes.append(f"{_indefinite(names)} Its correlations are shrunk until it is.")
        if negative.any():
            notes[-1] += (
                f" For {listing(np.array(labels)[negative].tolist())} the variance was negative, "
                "and the sum of the two one-way variances is used, which errs on the large side."
            )
            warn(notes[-1])
    if cancelled.any():
        covariance[cancelled], covariance[:, cancelled] = np.nan, np.nan
        notes.append(_not_estimable(names))
        warn(notes[-1])
    return covariance, notes


def _noise(terms: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have noise, and those of them whose noise cancels within the units."""
    squares = np.einsum("ij,ij->j", terms, terms)
    # Some have only rounding, as the first stage has under full compliance.
    noisy = squares > 1e-24 * squares.max()
    return noisy, noisy & (np.diag(covariance) < 1e-12 * squares)


def _is_semidefinite(covariance: np.ndarray) -> bool:
    if not np.all(np.diag(covariance) > 0):
        return False
    spread = np.sqrt(np.diag(covariance))
    return bool(np.all(np.linalg.eigvalsh(covariance / spread / spread[:, None]) > -1e-9))


def _with_valid_correlations(covariance: np.ndarray) -> np.ndarray:
    """The same variances, with the negative eigenvalues of the correlations set to zero."""
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= (spread / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


def _units(names: Names) -> str:
    return listing([name for name in (names.cluster, names.second_cluster, names.strata) if name])


def _not_estimable(names: Names) -> str:
    return (
        f"Sampling errors are not estimable: the residuals cancel within each value of "
        f"{_units(names)}, so their variance is zero by construction. Cluster on a column with "
        "more values, such as the level at which the instrument is assigned."
    )


def _indefinite(names: Names) -> str:
    return (
        f"The two-way covariance on {_units(names)} is not positive semidefinite, as happens with "
        "few clusters."
    )
