"""A finished study, as tidy frames."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcjax.atomic import write_atomically
from mcjax.errors import DataError
from mcjax.simulation import statistics
from mcjax.simulation.study import Study

_STATISTICS = (
    *("mean", "bias", "sd", "rmse", "mean_std_error"),
    *("coverage", "coverage_all", "median_width", "median_width_all"),
    *("failure_rate", "boundary_rate", "empty_rate", "unbounded_rate"),
)
_FIELDS = ("truth", "estimate", "std_error", "lower", "upper", "pvalue", "covers", "status")
_OWN_COLUMNS = {
    *("estimator", "term", "level", "reps", "failures", "replication", "value"),
    *_FIELDS,
    *_STATISTICS,
    *(f"{name}_se" for name in _STATISTICS),
}
_CURVE_POINTS = 101


class StudyResult:
    """Every frame starts with the cell's parameters, then `estimator` and `term`."""

    def __init__(
        self,
        study: Study,
        values: dict[tuple[str, str, str], np.ndarray],
        cells_run: dict[str, np.ndarray],
    ) -> None:
        self.study, self._values, self._cells_run = study, values, cells_run

    def __repr__(self) -> str:
        frame = self.summary()
        cell = frame.columns[: frame.columns.get_loc("estimator")]
        varying = [name for name in cell if frame[name].nunique(dropna=False) > 1]
        chosen = ["estimator", "term", "bias", "sd", "rmse", "coverage", "median_width", "failures"]
        shown = frame[varying + [name for name in chosen if name in frame]]
        return shown.to_string(index=False, na_rep="", float_format="{:.4g}".format)

    def summary(self) -> pd.DataFrame:
        """One row for each cell, estimator and term, indexed by the cell's place in the study.

        `x_se` is the Monte Carlo standard error of `x`.
        """
        rows, positions = [], []
        for position, label, term, fields in self._groups():
            level = self.study.estimators[label].level
            found = statistics.summarise(fields, level)
            row = self._names(position, label, term) | {
                "truth": _truth(fields),
                "level": level,
                "reps": self.study.reps,
                "failures": int((~statistics.succeeded(fields)).sum()),
            }
            for name in _STATISTICS:
                row[name], row[f"{name}_se"] = found.get(name, (None, None))
            rows.append(row)
            positions.append(position)
        unused = [name for name in rows[0] if all(row[name] is None for row in rows)]
        frame = pd.DataFrame(rows, pd.Index(positions, name="cell")).drop(columns=unused)
        return frame.astype(dict.fromkeys(frame.loc[:, "failures":].columns[1:], float))

    def replications(self) -> pd.DataFrame:
        """One row for each replication too. `status` is a code of `engine.status.Status`."""
        frames = [
            pd.DataFrame(
                self._names(position, label, term)
                | {"replication": np.arange(self.study.reps)}
                | fields
            )
            for position, label, term, fields in self._groups()
        ]
        return pd.concat(frames, ignore_index=True).astype({"status": int})

    def coverage_curves(
        self, term: str = "beta", values: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The share of all intervals that hold each `value`; by default a grid for each cell."""
        cells: dict[int, dict[str, dict[str, np.ndarray]]] = {}
        for position, label, name, fields in self._groups():
            if name == term and "lower" in fields:
                cells.setdefault(position, {})[label] = fields
        if not cells:
            raise DataError(f"No estimator of this study gives an interval for {term!r}.")
        frames = []
        for position, by_label in cells.items():
            points = _span(list(by_label.values())) if values is None else np.asarray(values, float)
            for label, fields in by_label.items():
                curve = np.array(
                    [statistics.proportion(statistics.covers(fields, point)) for point in points]
                )
                columns = {
                    "truth": _truth(fields),
                    "level": self.study.estimators[label].level,
                    "value": points,
                    "coverage": curve[:, 0],
                    "coverage_se": curve[:, 1],
                }
                frames.append(pd.DataFrame(self._names(position, label, term) | columns))
        return pd.concat(frames, ignore_index=True)

    def restricted(self, cells_run: dict[str, np.ndarray]) -> "StudyResult":
        values = {column: x for column, x in self._values.items() if column[0] in cells_run}
        return StudyResult(self.study, values, cells_run)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary to `results.csv`, and any coverage curves to `curves.csv`."""
        write_csv(Path(folder, "results.csv"), self.summary())
        terms = sorted({term for _, term, field in self._values if field == "lower"})
        if terms:
            curves = pd.concat([self.coverage_curves(term) for term in terms], ignore_index=True)
            write_csv(Path(folder, "curves.csv"), curves)

    def _groups(self) -> Iterator[tuple[int, str, str, dict[str, np.ndarray]]]:
        """In an order that does not depend on the order in which chunks arrived."""
        labels = list(self.study.estimators)
        pairs = sorted(
            {column[:2] for column in self._values},
            key=lambda pair: (labels.index(pair[0]), pair[1] != "beta", pair[1]),
        )
        for position in range(len(self.study.cells)):
            for label, term in pairs:
                columns = {field: self._values.get((label, term, field)) for field in _FIELDS}
                fields = {name: x[position] for name, x in columns.items() if x is not None}
                # A design may give some terms a true value in some cells only.
                if self._cells_run[label][position] and not np.isnan(fields["status"][0]):
                    yield position, label, term, fields

    def _names(self, position: int, label: str, term: str) -> dict[str, Any]:
        cell = self.study.cell_with_defaults(position)
        named = {f"design_{k}" if k in _OWN_COLUMNS else k: value for k, value in cell.items()}
        return named | {"estimator": label, "term": term}


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_atomically(path, frame.to_csv(index=False, lineterminator="\n"))


def _truth(fields: dict[str, np.ndarray]) -> float:
    """The mean, for a true value that changes with the sample; exact for one that does not."""
    if "truth" not in fields:  # a joint test
        return np.nan
    first = fields["truth"][0]
    return first + (fields["truth"] - first).mean()


def _span(estimators: list[dict[str, np.ndarray]]) -> np.ndarray:
    """Points over which the curves rise and fall, with the true value among them."""
    truth = _truth(estimators[0])
    reach = [truth]
    for fields in estimators:
        for side, share in (("lower", 0.02), ("upper", 0.98)):
            ends = fields[side][statistics.succeeded(fields) & np.isfinite(fields[side])]
            reach += [np.quantile(ends, share)] if len(ends) else []
    step = (max(reach) - min(reach)) / (_CURVE_POINTS - 1) or 2 / (_CURVE_POINTS - 1)
    below = round((truth - min(reach)) / step) if max(reach) > min(reach) else _CURVE_POINTS // 2
    return truth + step * (np.arange(_CURVE_POINTS) - below)
