"""Sampling covariances, with those that the clusters or strata cannot support said to be so."""

from typing import NamedTuple

import numpy as np

from mcjax.data.labels import listing
from mcjax.data.sample import Names
from mcjax.engine.arrays import Array
from mcjax.engine.observations import Rows
from mcjax.errors import DataError, warn


class NotEstimable(DataError):
    """The clusters or strata leave no variation to estimate a variance from."""


class Reported(NamedTuple):
    covariance: Array
    notes: tuple[str, ...] = ()
    failure: str = ""  # why some variances are NaN


def usable_covariance(rows: Rows, terms: Array) -> tuple[Array, bool]:
    """`rows.total_covariance(terms)` for tests of any combination, and whether it was enlarged.

    It is NaN if a column's terms cancel within every unit. A two-way estimate that is not
    positive semidefinite gives way to the sum of the two one-way estimates.
    """
    either, shared = rows.covariance_parts(terms)
    if rows.cluster is None and rows.strata is None:
        return either, False
    noisy, cancelled = _noise(terms, either)
    if cancelled.any():
        return np.full_like(either, np.nan), False
    if rows.second_cluster is None or is_semidefinite((either - shared)[np.ix_(noisy, noisy)]):
        return either - shared, False
    return either, True


def checked_covariance(rows: Rows, terms: Array, names: Names) -> Array:
    """`usable_covariance`, which raises `NotEstimable` for NaN and warns where it is enlarged."""
    covariance, enlarged = usable_covariance(rows, terms)
    if np.isnan(covariance).all():
        raise NotEstimable(_not_estimable(names))
    if enlarged:
        warn_of_enlarged(names)
    return covariance


def warn_of_enlarged(names: Names) -> None:
    warn(
        f"{_indefinite(names)} Tests and confidence sets use the sum of the two one-way "
        "covariances instead, which errs on the large side."
    )


def require_estimable(rows: Rows, terms: Array, names: Names) -> None:
    """Raise `NotEstimable` if a column's terms cancel within every unit."""
    grouped = rows.cluster is not None or rows.strata is not None
    if grouped and _noise(terms, rows.covariance_parts(terms)[0])[1].any():
        raise NotEstimable(_not_estimable(names))


def reported_covariance(rows: Rows, terms: Array, names: Names, labels: list[str]) -> Reported:
    """`rows.total_covariance(terms)` for a table of the estimates `labels`.

    A variance that is zero by construction is NaN. Every other that is positive is kept.
    """
    either, shared = rows.covariance_parts(terms)
    covariance, notes = either - shared, []
    if rows.cluster is None and rows.strata is None:
        return Reported(covariance)
    noisy, cancelled = _noise(terms, either)
    sound = noisy & ~cancelled
    block = np.ix_(sound, sound)
    if rows.second_cluster is not None and not is_semidefinite(covariance[block]):
        negative = sound & (np.diag(covariance) <= 0)
        covariance[negative, negative] = either[negative, negative]
        covariance[block] = _with_valid_correlations(covariance[block])
        notes.append(f"{_indefinite(names)} The correlations in `cov` are shrunk until it is.")
        if negative.any():
            notes[-1] += (
                f" For {listing(np.array(labels)[negative].tolist())} the variance was negative, "
                "and the sum of the two one-way variances is used, which errs on the large side."
            )
            warn(notes[-1])
    if not cancelled.any():
        return Reported(covariance, tuple(notes))
    covariance[cancelled], covariance[:, cancelled] = np.nan, np.nan
    warn(_not_estimable(names))
    return Reported(covariance, tuple(notes), _not_estimable(names))


def _noise(terms: Array, covariance: Array) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have noise, and those of them whose noise cancels within the units."""
    squares = np.einsum("ij,ij->j", terms, terms)
    # Some have only rounding, as the first stage has under full compliance.
    noisy = squares > 1e-24 * squares.max()
    return noisy, noisy & (np.diag(covariance) < 1e-12 * squares)


def is_semidefinite(covariance: Array) -> bool:
    if not np.all(np.diag(covariance) > 0):
        return False
    spread = np.sqrt(np.diag(covariance))
    return bool(np.all(np.linalg.eigvalsh(covariance / spread / spread[:, None]) > -1e-9))


def _with_valid_correlations(covariance: Array) -> np.ndarray:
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
