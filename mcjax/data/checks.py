"""What the instrument's cells must hold for any method to work."""

import numpy as np

from mcjax.data.column import count
from mcjax.data.labels import quote
from mcjax.data.sample import Sample
from mcjax.errors import DataError, warn

MIN_ROWS = 20
MIN_ROWS_PER_VALUE = 5


def check_cells(sample: Sample, group: str) -> None:
    """Enough rows at each instrument value, a first stage, and clusters to compare."""
    if sample.z is None:
        return
    names, counts = sample.names, _table(sample)
    sizes = [int(sum(row)) for row in counts]
    if (least := min(sizes)) < MIN_ROWS_PER_VALUE:
        raise DataError(
            f"Too few rows: the instrument {names.instrument!r} is "
            f"{quote(names.instrument_values[sizes.index(least)])} in {count(least, 'row')}"
            f", and each value needs {MIN_ROWS_PER_VALUE}. Merge rare values, or bin a continuous "
            "instrument."
        )
    if sample.controls is None and not sample.absorbed:
        _check_first_stage(sample, counts)
    if sample.cluster is not None:
        _warn_of_lone_cluster(sample, sample.cluster, group)


def _table(sample: Sample, weights: np.ndarray | None = None) -> list[list[float]]:
    """Rows or weights by instrument value, and by T = unknown, 0, 1."""
    code, size = sample.z * np.int8(3) + sample.t, 3 * sample.n_z
    if weights is None and size <= 12 and len(code) > 10_000:  # bincount would widen every code
        flat = np.array([np.count_nonzero(code == at - 1) for at in range(size)])
    else:
        flat = np.bincount(code + np.int8(1), weights, size)
    return flat.reshape(-1, 3).tolist()


def _check_first_stage(sample: Sample, counts: list[list[float]]) -> None:
    table = counts if sample.weights is None else _table(sample, sample.weights)
    treated, untreated = ([row[at] / sum(row) for row in table] for at in (2, 1))
    if max(treated) - min(treated) < 1e-12 and max(untreated) - min(untreated) < 1e-12:
        names = sample.names
        raise DataError(
            f"There is no first stage: the share with {names.treatment!r} treated is "
            f"{treated[0]:.4g} at every value of {names.instrument!r}. Use an instrument that "
            "moves the treatment."
        )


def _warn_of_lone_cluster(sample: Sample, cluster: np.ndarray, group: str) -> None:
    """Within one cluster the residuals sum to zero, so that value's mean seems to have no noise."""
    example = np.empty(sample.n_z, dtype=cluster.dtype)
    example[sample.z] = cluster
    varied = np.zeros(sample.n_z, dtype=bool)
    varied[sample.z[cluster != example[sample.z]]] = True
    if not varied.all():
        names = sample.names
        warn(
            f"{group}All rows where {names.instrument!r} is "
            f"{quote(names.instrument_values[int(varied.argmin())])} lie in one cluster of "
            f"{names.cluster!r}, so clustered errors are far too small."
        )
