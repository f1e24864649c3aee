"""A finished study, as tidy frames."""

import os
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.atomic import write_atomically
from mcjax.errors import DataError
from mcjax.simulation import statistics
from mcjax.simulation.ledger import BLOCK, Ledger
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


class _Term(NamedTuple):
    """The replications of one estimator's term in one setting."""

    position: int
    label: str
    name: str
    fields: list[str]
    blocks: statistics.Blocks


class StudyResult:
    """A finished study, which `run` returns. It prints as a short table.

    Every frame starts with the setting's parameters, then `estimator` and `term`. A study of over
    128 MB is read from its folder, or from a temporary file, as it is needed.

    Attributes
    ----------
    study : Study
        What was simulated.

    Examples
    --------
    >>> from mcjax.simulation import Study, run
    >>> result = run(Study("dgj", ["ols"], grid={"n": 200}, reps=50), progress=False)
    >>> result.summary()[["term", "truth", "reps", "failures"]].to_dict("records")
    [{'term': 'beta', 'truth': 1.0, 'reps': 50, 'failures': 0}]
    >>> len(result.replications()), result.coverage_curves(values=[-5.0])["coverage"].item()
    (50, 0.0)
    """

    def __init__(self, study: Study, ledger: Ledger, cells_run: dict[str, np.ndarray]) -> None:
        self.study, self._ledger, self._settings_run = study, ledger, cells_run

    def __repr__(self) -> str:
        frame = self.summary()
        setting = frame.columns[: frame.columns.get_loc("estimator")]
        varying = [name for name in setting if frame[name].nunique(dropna=False) > 1]
        chosen = ["estimator", "term", "bias", "sd", "rmse", "coverage", "median_width", "failures"]
        if "empty_rate" in frame and frame["empty_rate"].any():  # which flatters the width
            chosen.append("empty_rate")
        shown = frame[varying + [name for name in chosen if name in frame]]
        return shown.to_string(index=False, na_rep="", float_format="{:.4g}".format)

    def summary(self) -> pd.DataFrame:
        """One row for each setting, estimator and term, indexed by the setting's place.

        Returns
        -------
        DataFrame
            `mean`, `bias`, `sd`, `rmse`, `mean_std_error`, `coverage` and `median_width` leave
            out the `failures`. In `coverage_all` and `median_width_all` a failure does not cover
            and has width 0. `x_se` is the Monte Carlo standard error of `x`.
        """
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        rows, positions = [], []
        for term in self._terms():
            level = self.study.estimators[term.label].level
            found = statistics.summarise(term.blocks, level)
            row = self._names(term) | {
                "truth": statistics.truth(term.blocks),
                "level": level,
                "reps": self.study.reps,
                "failures": round(found["failure_rate"][0] * self.study.reps),
            }
            for name in _STATISTICS:
                row[name], row[f"{name}_se"] = found.get(name, (None, None))
            rows.append(row)
            positions.append(term.position)
        unused = [name for name in rows[0] if all(row[name] is None for row in rows)]
        frame = pd.DataFrame(rows, pd.Index(positions, name="cell")).drop(columns=unused)
        return frame.astype(dict.fromkeys(frame.loc[:, "failures":].columns[1:], float))

    def replications(self) -> pd.DataFrame:
        """One row for each replication too, all in memory.

        Returns
        -------
        DataFrame
            The fields of each `Outcome`. `status` is a code of `mcjax.engine.Status`. A set of
            several pieces has the ends of piece k in `lower_k` and `upper_k`.
        """
        frames = []
        for term in self._terms():
            blocks = list(term.blocks())
            names = [name for name in dict.fromkeys([*_FIELDS, *term.fields]) if name in blocks[0]]
            fields = {name: np.concatenate([block[name] for block in blocks]) for name in names}
            numbers = {"replication": np.arange(self.study.reps)}
            frames.append(pd.DataFrame(self._names(term) | numbers | fields))
        return pd.concat(frames, ignore_index=True).astype({"status": int})

    def coverage_curves(
        self, term: str = "beta", values: Sequence[float] | None = None
    ) -> pd.DataFrame:
        """The share of all sets that hold each value, which is one minus the power.

        Parameters
        ----------
        term : str
            The parameter.
        values : sequence of float, optional
            By default, a grid for each setting.

        Returns
        -------
        DataFrame
            One row for each setting, estimator and `value`, for `mcjax.plots.coverage_curves`.

        Raises
        ------
        DataError
            If no estimator gives an interval for `term`.
        """
        frames = []
        with_ends = (t for t in self._terms() if t.name == term and "lower" in t.fields)
        for _, group in groupby(with_ends, lambda t: t.position):
            rivals = list(group)
            truth = statistics.truth(rivals[0].blocks)
            points = _span(truth, rivals) if values is None else np.asarray(values, float)
            for rival in rivals:
                coverage, error = statistics.coverage_curve(rival.blocks, points)
                columns = {
                    "truth": truth,
                    "level": self.study.estimators[rival.label].level,
                    "value": points,
                    "coverage": coverage,
                    "coverage_se": error,
                }
                frames.append(pd.DataFrame(self._names(rival) | columns))
        if not frames:
            raise DataError(f"No estimator of this study gives an interval for {term!r}.")
        return pd.concat(frames, ignore_index=True)

    def restricted(self, cells_run: dict[str, np.ndarray]) -> "StudyResult":
        """A part of the result.

        Parameters
        ----------
        cells_run : dict
            For each estimator to keep, a boolean mask over `study.cells`.

        Returns
        -------
        StudyResult
        """
        return StudyResult(self.study, self._ledger, cells_run)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary to `results.csv`, and any coverage curves to `curves.csv`.

        Parameters
        ----------
        folder : path
            A folder that exists.
        """
        write_csv(Path(folder, "results.csv"), self.summary())
        if names := sorted({term.name for term in self._terms() if "lower" in term.fields}):
            curves = pd.concat(map(self.coverage_curves, names), ignore_index=True)
            write_csv(Path(folder, "curves.csv"), curves)

    def _terms(self) -> Iterator[_Term]:
        """In an order that does not depend on the order in which chunks arrived."""
        labels = [label for label in self.study.estimators if label in self._settings_run]
        for position in range(len(self.study.cells)):
            for label in (label for label in labels if self._settings_run[label][position]):
                terms = self._ledger.terms(position, label)
                for name in sorted(terms, key=lambda name: (name != "beta", name)):
                    blocks: statistics.Blocks = partial(self._ledger.read, position, label, name)
                    if self.study.reps <= BLOCK:
                        blocks = _read_once(blocks)
                    yield _Term(position, label, name, terms[name], blocks)

    def _names(self, term: _Term) -> dict[str, Any]:
        setting = self.study.cell_with_defaults(term.position)
        named = {f"design_{k}" if k in _OWN_COLUMNS else k: value for k, value in setting.items()}
        return named | {"estimator": term.label, "term": term.name}


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    write_atomically(path, frame.to_csv(index=False, lineterminator="\n"))


def _read_once(blocks: statistics.Blocks) -> statistics.Blocks:
    return cache(lambda: list(blocks()))


def _span(truth: float, rivals: list[_Term]) -> np.ndarray:
    """Points over which the curves rise and fall, with the true value among them."""
    reach = [truth]
    for rival in rivals:
        for side, share in enumerate((0.02, 0.98)):
            ends = statistics.finite_ends(rival.blocks, side)
            reach += [ends.quantile(share)] if ends.count else []
    step = (max(reach) - min(reach)) / (_CURVE_POINTS - 1) or 2 / (_CURVE_POINTS - 1)
    below = round((truth - min(reach)) / step) if max(reach) > min(reach) else _CURVE_POINTS // 2
    return truth + step * (np.arange(_CURVE_POINTS) - below)
