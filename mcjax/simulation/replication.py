"""Run a named table, and set our figures beside the published ones."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcjax.atomic import atomic_file
from mcjax.errors import DataError
from mcjax.limits import check_choice
from mcjax.simulation import published
from mcjax.simulation.published.table import Figure, Table, tolerance
from mcjax.simulation.result import StudyResult, write_csv
from mcjax.simulation.runner import Execution, completed
from mcjax.simulation.study import Setting, Study, setting_identity, unknown

_WIDTH = 140  # of the printed tables


@dataclass(frozen=True, repr=False, eq=False)
class Replication:
    """Prints as the papers' tables, with the published figures in brackets."""

    results: pd.DataFrame  # one row for each figure of the tables
    curves: pd.DataFrame  # one row for each point of the coverage curves
    study: StudyResult
    _text: str

    def __repr__(self) -> str:
        return self._text


def names() -> dict[str, str]:
    """Each name that `replicate` takes, with what it gives."""
    titles = {name: table.title for name, table in published.tables().items()}
    return titles | {
        name: f"From one run: {', '.join(of)}" for name, of in published.GROUPS.items()
    }


def replicate(
    name: str,
    out: str | os.PathLike[str] | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    statistic: str | None = None,
    cells: Sequence[Mapping[str, Any]] | None = None,
    **execution: Any,
) -> Replication:
    """Reproduce a published simulation table, and set our figures beside the printed ones.

    The tables are those of DiTraglia and García-Jimeno (2017), Haider and Stephens (2022) and
    Yanagi (2018), and a few of our own.

    Parameters
    ----------
    name : str
        Such as "dgj-6", "hs-1" or "yanagi-1". `mcjax replicate --list` shows them all.
    out : path, optional
        A folder for the tables, figures and finished chunks. A rerun resumes from it.
    reps : int, optional
        Replications of each setting; by default, as published.
    seed : int, optional
        Draws other samples.
    statistic : {"paper", "invariant"}, optional
        For the dgj tables: the printed GMS statistic (the default here), or that of `robust_ci`.
    cells : list of dict, optional
        Keeps the settings that match any entry, such as `[{"beta": 1}]`.
    **execution : optional
        The keywords of `run` that say how and where to run.

    Returns
    -------
    Replication
        It prints as the table. `results` has a row for each figure, `curves` one for each point
        of a coverage curve, and `study` is the `StudyResult`.

    Raises
    ------
    DataError
        If there is no such table or setting, and where `run` does.

    Examples
    --------
    >>> from mcjax.simulation import replicate
    >>> only = [{"alpha0": 0.1, "alpha1": 0.1, "beta": 3.0}]
    >>> found = replicate("dgj-3", reps=50, cells=only, progress=False)
    >>> found.results["agrees"].tolist()
    [True]
    """
    check_choice("statistic", statistic, (None, "paper", "invariant"))
    known = published.tables(statistic or "paper")
    if name not in known and name not in published.GROUPS:
        raise unknown("There is no table", name, [*known, *published.GROUPS])
    if statistic is not None and not name.startswith("dgj"):
        raise DataError(f"statistic applies to the dgj tables only. Leave it out for {name}.")
    tables = {member: known[member] for member in published.GROUPS.get(name, [name])}
    options = {
        key: value for key, value in {"reps": reps, "seed": seed}.items() if value is not None
    }
    study = next(iter(tables.values())).study(**options)
    chosen = _chosen(study, cells)

    wanted = _wanted(study, list(tables.values()), chosen)
    with completed(study, wanted, out, Execution(**execution)) as result:
        return _tabulated(tables, result, chosen, out)


def _tabulated(
    tables: dict[str, Table],
    result: StudyResult,
    chosen: dict[Any, int],
    out: str | os.PathLike[str] | None,
) -> Replication:
    study, summary = result.study, result.summary()
    compared = {
        member: _compare(member, table, study, summary, chosen)
        for member, table in tables.items()
        if table.figures
    }
    curves = {
        member: _curves(member, table, result, chosen)
        for member, table in tables.items()
        if table.curves
    }
    compared, curves = ({k: x for k, x in f.items() if len(x)} for f in (compared, curves))
    parts = [_text(tables[member], frame, study.reps) for member, frame in compared.items()]
    parts += [
        tables[member].title + (f"\nDrawn in {Path(out, member)}.png" if out else "")
        for member in curves
    ]
    found = Replication(_stacked(compared), _stacked(curves), result, "\n\n".join(parts))
    if out is not None:
        write_csv(Path(out, "results.csv"), found.results if compared else found.curves)
        for member, frame in (compared | curves).items():
            write_csv(Path(out, f"{member}.csv"), frame)
        for member, frame in curves.items():
            _draw(Path(out, f"{member}.png"), tables[member].title, frame)
    return found


def _chosen(study: Study, filters: Sequence[Mapping[str, Any]] | None) -> dict[Any, int]:
    """The position in the study of each setting that passes, by its identity."""
    return {
        setting_identity(setting): position
        for position, setting in enumerate(study.cells)
        if filters is None
        or any(only.items() <= study.cell_with_defaults(position).items() for only in filters)
    }


def _wanted(study: Study, tables: list[Table], chosen: dict[Any, int]) -> dict[str, np.ndarray]:
    wanted = {label: np.zeros(len(study.cells), bool) for label in study.estimators}
    for table in tables:
        needs: list[tuple[Setting, Sequence[str]]] = [
            (f.setting, [f.estimator]) for f in table.figures
        ]
        if table.curves:
            needs += [(setting, table.curves.estimators) for setting in table.curves.settings]
        for setting, labels in needs:
            if (position := chosen.get(setting_identity(setting))) is not None:
                for label in (*labels, *table.also_run):
                    wanted[label][position] = True
    if not any(marked.any() for marked in wanted.values()):
        example = study.cell_with_defaults(0)
        raise DataError(f"cells matches no setting of this table. Its study's first is {example}.")
    return {label: marked for label, marked in wanted.items() if marked.any()}


def _compare(
    name: str, table: Table, study: Study, summary: pd.DataFrame, chosen: dict[Any, int]
) -> pd.DataFrame:
    summary = summary.assign(
        converged=1 - summary["failure_rate"], converged_se=summary["failure_rate_se"]
    )
    rows_of = zip(summary.index, summary["estimator"], summary["term"], strict=True)
    found = dict(zip(rows_of, summary.to_dict("records"), strict=True))
    rows = []
    for figure in table.figures:
        if (position := chosen.get(setting_identity(figure.setting))) is not None:
            measured = found[position, figure.estimator, figure.term]
            place = {"table": name, "row": figure.row, "column": figure.column}
            rows.append(place | study.cell_with_defaults(position) | _row(figure, measured, table))
    return pd.DataFrame(rows)


def _row(figure: Figure, measured: dict[Any, Any], table: Table) -> dict[str, Any]:
    ours, error = (figure.scale * measured[figure.statistic + end] for end in ("", "_se"))
    row = {
        "estimator": figure.estimator,
        "term": figure.term,
        "statistic": figure.statistic,
        "reps": measured["reps"],
        "failures": measured["failures"],
        "ours": ours,
        "mc_error": error,
        "ours_without_failures": figure.scale * measured[figure.statistic.removesuffix("_all")],
        "published": figure.published,
    }
    if table.published_reps is None:
        return row
    allowed = tolerance(figure, ours, error, measured["reps"], table.published_reps)
    agrees = bool(abs(ours - figure.published) <= allowed)
    return row | {"tolerance": allowed, "agrees": agrees, "optimiser": figure.optimiser}


def _curves(name: str, table: Table, result: StudyResult, chosen: dict[Any, int]) -> pd.DataFrame:
    assert table.curves is not None
    positions = [
        chosen[key] for key in map(setting_identity, table.curves.settings) if key in chosen
    ]
    if not positions:
        return pd.DataFrame()
    marked = np.isin(np.arange(len(result.study.cells)), positions)
    part = result.restricted(dict.fromkeys(table.curves.estimators, marked))
    frame = table.curves.guides(part.coverage_curves())
    frame.insert(0, "table", name)
    return frame


def _stacked(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames.values(), ignore_index=True) if frames else pd.DataFrame()


def _text(table: Table, results: pd.DataFrame, reps: int) -> str:
    decimals = {(figure.row, figure.column): figure.decimals for figure in table.figures}

    def entry(figure: dict[Any, Any]) -> str:
        places = decimals[figure["row"], figure["column"]]
        ours, printed = figure["ours"], figure["published"]
        text = f"{ours:.3g}" if abs(ours) >= 1e5 else f"{ours:.{max(places, 1)}f}"
        text += "" if np.isnan(printed) else f" ({printed:.{places}f})"
        return text + (" " if figure.get("agrees", True) else "*")

    grid: dict[str, dict[str, str]] = {}
    for figure in results.to_dict("records"):
        grid.setdefault(figure["column"], {})[figure["row"]] = entry(figure)
    legend = f"{reps:,} replications a setting."
    if table.published_reps:
        legend += " Ours (published); * is outside Monte Carlo error plus rounding."
    shown = pd.DataFrame(grid).to_string(na_rep="", line_width=_WIDTH)
    lines = [table.title, legend, shown, *table.findings(results)]
    if results["failures"].any():
        lines.append(
            f"Failed replications: up to {results['failures'].max():,} in a setting. results.csv "
            "counts them, and gives each figure without them too."
        )
    return "\n".join(lines)


def _draw(path: Path, title: str, curves: pd.DataFrame) -> None:
    from mcjax.results.coverage_plot import coverage_panels

    with atomic_file(path) as file:
        coverage_panels(curves, title).savefig(file, format="png", dpi=130)
