"""Finds, from the Gram matrix, the columns that repeat others and the rows that are fit exactly."""

from typing import NamedTuple

import numpy as np

from mcjax.data.controls import Controls
from mcjax.data.labels import listing
from mcjax.errors import DataError, warn

TOLERANCE = 1e-10  # the share of a column's variance that the others must leave unexplained
_ROUNDING = 1e-17  # the share below which it repeats them exactly
_CHUNK_VALUES = 2**17


class _Gram(NamedTuple):
    correlations: np.ndarray  # zeros for a constant column
    mean: np.ndarray
    spread: np.ndarray  # the root of the sum of squares about the mean; infinite if constant

    def slopes(self, columns: list[int], targets: int | list[int] | slice) -> np.ndarray:
        """Of regressions among the standardised columns."""
        rows = self.correlations.take(columns, axis=0)
        return np.linalg.solve(rows.take(columns, axis=1), rows[:, targets])

    def fitted(self, matrix: np.ndarray, columns: list[int], slopes: np.ndarray) -> np.ndarray:
        """Standardised fitted values, from the `slopes` of these columns of the matrix."""
        plain = np.zeros((matrix.shape[1], *slopes.shape[1:]))
        plain[columns] = (slopes.T / self.spread.take(columns)).T
        return matrix @ plain - self.mean[: len(plain)] @ plain

    def standardised(self, values: np.ndarray, columns: int | list[int]) -> np.ndarray:
        return (values - self.mean[columns]) / self.spread[columns]


def independent_controls(
    controls: Controls, t: np.ndarray, z: np.ndarray | None, roles: tuple[str, str], *, prune: bool
) -> tuple[Controls, np.ndarray | None]:
    """The controls without redundant columns, and a mask of any rows that they fit exactly.

    A redundant column is an error, unless `prune`, or it or what it repeats is expendable.
    """
    width = len(controls.names)
    dummies = [] if z is None else [z == code for code in range(1, z.max() + 1)]
    gram = _gram(controls, [t, *dummies])
    if not (kept := _kept(controls, gram, 0, "control", prune)):
        return controls.only(kept), None
    slopes, rows = gram.slopes(kept, slice(width, None)), gram.correlations[width:]
    left = rows[:, width:] - rows.take(kept, axis=1) @ slopes
    _check_role(controls, kept, slopes[:, :1], left[:1, :1], f"treatment {roles[0]!r}")
    if dummies:
        _check_role(controls, kept, slopes[:, 1:], left[1:, 1:], f"instrument {roles[1]!r}")
    residuals = gram.standardised(t, width) - gram.fitted(controls.matrix, kept, slopes[:, 0])
    # A row of leverage one has no residual, so the other rows need no look.
    suspects = np.flatnonzero(np.abs(residuals) < 1e-4 / gram.spread[width])
    return controls.only(kept), _exact_rows(controls, gram, kept, suspects)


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
    first = len(both.names) - len(instruments.names)
    kept = _kept(both, _gram(both, []), first, "instrument", prune) if instruments.names else []
    if not (left := [at - first for at in kept if at >= first]):
        raise DataError(
            f"The instrument {name!r} is collinear with the controls or constant. Remove the "
            "control that repeats it, or use another instrument."
        )
    return instruments.only(left)


def _kept(controls: Controls, gram: _Gram, first: int, role: str, prune: bool) -> list[int]:
    """The independent columns. Those from `first` on have this role, and are answered for."""
    width = len(controls.names)
    kept = _independent(gram.correlations[:width, :width])
    redundant = sorted(set(range(first, width)) - set(kept))
    if not (prune or all(controls.expendable[at] for at in redundant)):
        # Beside a factor or a basis that repeats it, a column may stand first or last.
        plain = [at for at in range(width) if at < first or not controls.expendable[at]]
        free = [plain[at] for at in _independent(gram.correlations[np.ix_(plain, plain)])]
        if repeated := [at for at in plain if at >= first and at not in free]:
            before = [at for at in free if at < repeated[0]]
            raise _redundant(controls, gram, repeated[0], before, role)
    if varying := [at for at in redundant if gram.correlations[at, at]]:
        left = gram.standardised(controls.matrix[:, varying], varying)
        left -= gram.fitted(controls.matrix, kept, gram.slopes(kept, varying))
        if (shares := (left**2).sum(axis=0)).max() > _ROUNDING:
            warn(
                f"The {role} {controls.names[varying[shares.argmax()]]!r} is left out because it "
                "is very nearly collinear with the others. If it is a power of a large number, "
                "centre the number first."
            )
    return kept


def _exact_rows(
    controls: Controls, gram: _Gram, kept: list[int], rows: np.ndarray
) -> np.ndarray | None:
    """A mask of those among `rows` that have leverage one."""
    if not len(rows):
        return None
    matrix, exact = controls.matrix, np.zeros(len(controls.matrix), dtype=bool)
    inverse = np.linalg.inv(gram.correlations[np.ix_(kept, kept)])
    for chunk in np.array_split(rows, 1 + len(rows) * len(kept) // (8 * _CHUNK_VALUES)):
        scaled = gram.standardised(matrix[chunk[:, None], kept], kept)
        exact[chunk] = 1 / len(exact) + np.einsum("ij,ij->i", scaled @ inverse, scaled) > 1 - 1e-6
    if not exact.any():
        return None
    # Each such row takes a column with it. An extreme value of a control does not, and stays.
    others = _gram(controls._replace(matrix=matrix[~exact]), [])
    return exact if len(_independent(others.correlations)) <= len(kept) - exact.sum() else None


def _gram(controls: Controls, others: list[np.ndarray]) -> _Gram:
    """Of the controls and some columns of small numbers."""
    matrix = controls.matrix
    rows, width = matrix.shape
    size = width + len(others)
    step = max(_CHUNK_VALUES // size, 1024)
    gram, total = np.zeros((size, size)), np.zeros(size)
    # Measuring from the middle of some rows avoids cancellation and makes a constant exactly zero.
    some = np.sort(matrix[:: max(rows // 64, 1)], axis=0)
    origin = np.concatenate([some[len(some) // 2], np.zeros(len(others))])
    buffer = np.empty((min(step, rows), size), order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, rows, step):
            chunk, span = buffer[: rows - start], slice(start, start + step)
            np.subtract(matrix[span], origin[:width], out=chunk[:, :width])
            for at, other in enumerate(others, width):
                chunk[:, at] = other[span]
            gram += chunk.T @ chunk
            total += chunk.sum(axis=0)
        gram -= total[:, None] * (total / rows)
    if not np.isfinite(variance := gram.diagonal()).all():
        name = controls.names[int(np.isfinite(variance).argmin())]
        raise DataError(f"The control {name!r} is too large for floating point. Rescale it.")
    rounding = rows * (1e-14 * origin) ** 2
    spread = np.sqrt(np.where(variance > rounding, variance, np.inf))
    return _Gram(gram / spread / spread[:, None], origin + total / rows, spread)


def _independent(gram: np.ndarray) -> list[int]:
    """The columns that those before them do not explain: Cholesky, skipping zero pivots."""
    try:
        if (np.linalg.cholesky(gram).diagonal() ** 2 > TOLERANCE).all():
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


def _redundant(controls: Controls, gram: _Gram, at: int, before: list[int], role: str) -> DataError:
    name = controls.names[at]
    if gram.correlations[at, at] == 0:
        return DataError(
            f"The {role} {name!r} is constant in the rows used, so it is collinear with the "
            "intercept. Remove it."
        )
    slopes = gram.slopes(before, at)
    return DataError(
        f"The {role} {name!r} is collinear with {_culprits(controls, before, slopes)} (and the "
        "intercept). Remove one of them; for powers of a large number, centre it first."
    )


def _check_role(
    controls: Controls, kept: list[int], slopes: np.ndarray, left: np.ndarray, role: str
) -> None:
    """Refuse controls that explain some combination of a role's columns, of which `left` stays."""
    shares, directions = np.linalg.eigh(left) if len(left) > 1 else (left[0], np.ones((1, 1)))
    if shares[0] <= TOLERANCE:
        raise DataError(
            f"The {role} is collinear with the controls: "
            f"{_culprits(controls, kept, slopes @ directions[:, 0])}. Remove the control that "
            "repeats it."
        )
