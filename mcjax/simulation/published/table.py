"""A named table: which figures of which study it shows, and when one agrees with print."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcjax.simulation.study import Setting, Study

CONFIDENCE = 0.99  # of the allowance for Monte Carlo error
Z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
_SHARES = ("coverage", "coverage_all", "failure_rate", "converged")


class Figure(NamedTuple):
    """One number of a table."""

    row: str
    column: str
    setting: Setting
    estimator: str
    statistic: str  # a column of a study's summary, or "converged"
    published: float = np.nan
    decimals: int = 3
    scale: int = 1  # 100 for a percentage
    term: str = "beta"
    optimiser: bool = False  # the printed figure depends on where the authors' optimiser failed
    draws_error: float = 0.0  # relative error of a rejection rate, from one fixed set of draws


class Curves(NamedTuple):
    """Coverage curves to draw, one panel a setting."""

    settings: Sequence[Setting]
    estimators: Sequence[str]
    guides: Callable[[pd.DataFrame], pd.DataFrame]  # adds the columns of the vertical lines


def share_that_agrees(results: pd.DataFrame) -> list[str]:
    def share(part: pd.DataFrame, what: str) -> str:
        count = int(part["agrees"].sum())
        return f"{count} of {len(part)} {what} ({count / len(part):.1%})"

    lines = [f"Within Monte Carlo error plus rounding: {share(results, 'figures')}."]
    firm = results[~results["optimiser"]]
    if 0 < len(firm) < len(results):
        lines.append(f"Of those that do not depend on an optimiser: {share(firm, 'figures')}.")
    return lines


@dataclass(frozen=True)
class Table:
    title: str
    study: Callable[..., Study]  # takes reps= and seed=; tables of one study share a folder
    figures: Sequence[Figure] = ()
    published_reps: int | None = None  # None where there is nothing to agree with
    curves: Curves | None = None
    findings: Callable[[pd.DataFrame], list[str]] = share_that_agrees
    also_run: Sequence[str] = ()  # estimators that come almost free, for the study's other tables


def tolerance(figure: Figure, ours: float, error: float, reps: int, published_reps: int) -> float:
    """Half a unit of the last printed digit, plus Z standard errors of the difference.

    The published study's error is taken as ours, at its own number of replications.
    """
    both = 1 / reps + 1 / published_reps
    variance = error**2 * reps * both
    if figure.statistic in _SHARES:
        # Pooled, because a share of 0 or 1 in either study would claim to have no error.
        share = np.average([ours, figure.published], weights=[reps, published_reps]) / figure.scale
        variance = share * (1 - share) * both + 2 * ((1 - share) * figure.draws_error) ** 2
        variance *= figure.scale**2
    return 0.5 * 10.0**-figure.decimals + Z * np.sqrt(variance)


def printed_rows(paper: str) -> dict[str, list[list[str]]]:
    """The rows of each table in a paper's data file."""
    text = files("mcjax.simulation.published").joinpath(f"{paper}.csv").read_text("utf-8")
    tables: dict[str, list[list[str]]] = {}
    for table, *row in csv.reader(line for line in text.splitlines() if line[0] != "#"):
        tables.setdefault(table, []).append(row)
    return tables
