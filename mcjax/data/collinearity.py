"""Finds, from the Gram matrix, the controls that repeat each other, T or the instrument."""

import numpy as np

from mcjax.data.controls import Controls
from mcjax.data.labels import listing
from mcjax.errors import DataError

TOLERANCE = 1e-10  # the share of a column's variance that the others must leave unexplained
_CHUNK_VALUES = 2**17


def independent_controls(
    controls: Controls, t: np.ndarray, z: np.ndarray | None, roles: tuple[str, str], *, prune: bool
) -> Controls:
    """The controls without redundant columns, which are an error unless `prune` or expendable."""
    width = len(controls.names)
    dummies = [] if z is None else [z == code for code in range(1, z.max() + 1)]
    gram = _correlations(controls, [t, *dummies])
    kept = _independent(gram[:width, :width])
    for at in sorted(set(range(width)) - set(kept)):
        if not (prune or controls.expendable[at]):
            raise _redundant(controls, gram, at, [other for other in kept if other < at], "control")
    if kept:
        _check_role(controls, gram, kept, [width], f"treatment {roles[0]!r}")
    if kept and dummies:
        columns = list(range(width + 1, len(gram)))
        _check_role(controls, gram, kept, columns, f"instrument {roles[1]!r}")
    return controls.only(kept)


def independent_instruments(
    instruments: Controls, controls: Controls | None, name: str, *, prune: bool
) -> Controls:
    """The instruments' columns that add to the independent `controls` and to each other."""
    both = instruments
    if controls is not None:
        both = Controls(
            np.concatenate([controls.matrix, instruments.matrix], axis=1),
            controls.names + instruments.names,
            controls.terms + instruments.terms,
            controls.expendable + instruments.expendable,
        )
    gram = _correlations(both, [])
    first, kept = len(gram) - len(instruments.names), _independent(gram)
    for at in sorted(set(range(first, len(gram))) - set(kept)):
        if not (prune or both.expendable[at]):
            raise _redundant(both, gram, at, [other for other in kept if other < at], "instrument")
    if not (left := [at - first for at in kept if at >= first]):
        raise DataError(
            f"The instrument {name!r} is collinear with the controls or constant. Remove the "
            "control that repeats it, or use another instrument."
        )
    return instruments.only(left)


def _correlations(controls: Controls, others: list[np.ndarray]) -> np.ndarray:
    """Of the controls and some columns of small numbers. A constant column gets zeros."""
    matrix = controls.matrix
    rows, width = matrix.shape
    size = width + len(others)
    step = max(_CHUNK_VALUES // size, 1024)
    gram, total = np.zeros((size, size)), np.zeros(size)
    # Measuring from the middle of some rows avoids cancellation and makes a constant exactly zero.
    origin = np.median(matrix[:: max(rows // 64, 1)], axis=0)
    buffer = np.empty((min(step, rows), size), order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, rows, step):
            chunk, span = buffer[: rows - start], slice(start, start + step)
            np.subtract(matrix[span], origin, out=chunk[:, :width])
            for at, other in enumerate(others, width):
                chunk[:, at] = other[span]
            gram += chunk.T @ chunk
            total += chunk.sum(axis=0)
        gram -= np.outer(total, total / rows)
    if not np.isfinite(variance := np.diag(gram)).all():
        name = controls.names[int(np.isfinite(variance).argmin())]
        raise DataError(f"The control {name!r} is too large for floating point. Rescale it.")
    rounding = rows * (1e-14 * np.append(origin, np.zeros(size - width))) ** 2
    spread = np.sqrt(np.where(variance > rounding, variance, np.inf))
    return gram / spread / spread[:, None]


def _independent(gram: np.ndarray) -> list[int]:
    """The columns that those before them do not explain: Cholesky, skipping zero pivots."""
    try:
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > TOLERANCE).all():
            return list(range(len(gram)))
    except np.linalg.LinAlgError:
        pass
    factor, kept = np.zeros_like(gram), []
    for at in range(len(gram)):
        residual = gram[at:, at] - factor[at:, :at] @ factor[at, :at]
        if residual[0] > TOLERANCE:
            factor[at:, at] = residual / np.sqrt(residual[0])
            kept.append(at)
    return kept


def _culprits(controls: Controls, columns: list[int], slopes: np.ndarray) -> str:
    used = np.abs(slopes) > 1e-5 * np.abs(slopes).max()
    return listing(list(dict.fromkeys(controls.terms[at] for at in np.array(columns)[used])))


def _redundant(
    controls: Controls, gram: np.ndarray, at: int, before: list[int], role: str
) -> DataError:
    name = controls.names[at]
    if gram[at, at] == 0:
        return DataError(
            f"The {role} {name!r} is constant in the rows used, so it is collinear with the "
            "intercept. Remove it."
        )
    slopes = np.linalg.solve(gram[np.ix_(before, before)], gram[before, at])
    return DataError(
        f"The {role} {name!r} is collinear with {_culprits(controls, before, slopes)} (and the "
        "intercept). Remove one of them; for powers of a large number, centre it first."
    )


def _check_role(
    controls: Controls, gram: np.ndarray, kept: list[int], columns: list[int], role: str
) -> None:
    """Refuse controls that explain some combination of `columns`."""
    cross = gram[np.ix_(kept, columns)]
    slopes = np.linalg.solve(gram[np.ix_(kept, kept)], cross)
    left, directions = np.linalg.eigh(gram[np.ix_(columns, columns)] - cross.T @ slopes)
    if left[0] <= TOLERANCE:
        raise DataError(
            f"The {role} is collinear with the controls: "
            f"{_culprits(controls, kept, slopes @ directions[:, 0])}. Remove the control that "
            "repeats it."
        )
