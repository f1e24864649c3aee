"""From an inverted S test on the standardised outcome to a `ConfidenceSet`, and its checks."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcjax.engine.arrays import Array
from mcjax.engine.s_test import Inversion
from mcjax.errors import DataError, warn
from mcjax.fitting.prepare import Prepared
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import Interval

LEAST_NOISE = 1e-6  # share of y's variance within the (z, T) cells; below it searches go astray


def to_confidence_set(
    prepared: Prepared,
    inversion: Inversion,
    *,
    curve: pd.DataFrame,
    level: float,
    method: str,
    title: str,
    assumptions: str,
    advice: str = "",
    notes: Sequence[str] = (),
) -> ConfidenceSet:
    """`curve` is from `pvalue_curve`. `advice` follows the note on an empty set."""
    kept = inversion.kept
    below, above = inversion.brackets()
    beta = Interval.union(zip(below[kept], above[kept], strict=True)).scaled(prepared.scale)
    notes = list(notes)
    if beta.is_empty:
        notes.append(f"The set is empty: the data reject these assumptions. {advice}".strip())
    elif beta.width == np.inf:
        notes.append("The set is unbounded: the data cannot rule out an arbitrarily large effect.")
    if failures := len(np.unique(inversion.beta[inversion.failed])):
        notes.append(
            f"The search over the other parameters failed at {failures} of the values of beta "
            "tested. They are kept in the set, which may therefore be too wide."
        )
        warn(notes[-1])
    return ConfidenceSet(
        method=method,
        title=title,
        sample=prepared.info,
        assumptions=assumptions,
        notes=tuple(notes),
        level=level,
        beta=beta,
        curve=curve.assign(beta=curve.beta * prepared.scale),
    )


def pvalue_curve(beta: Array, pvalue: Array, hidden: Array) -> pd.DataFrame:
    """The p-value at each tested β, but for the two that stand for ±∞ and those `hidden`."""
    shown = np.unique(beta, return_index=True)[1][1:-1]
    shown = shown[~hidden[shown]]
    return pd.DataFrame({"beta": beta[shown], "pvalue": pvalue[shown]})


def require_noise(prepared: Prepared) -> None:
    """An outcome that z and T determine makes the covariance of the moments singular."""
    mass, total, _ = prepared.standardised.cells(2).powers.reshape(-1, 3).T
    explained = np.sum(total[mass > 0] ** 2 / mass[mass > 0])  # of a variance of 1
    if 1 - explained < LEAST_NOISE:
        names = prepared.sample.names
        raise DataError(
            f"The outcome {names.outcome!r} does not vary once {names.treatment!r} and "
            f"{names.instrument!r} are given, so there is no sampling error to test against. "
            "Check that the formula names the right outcome."
        )


def warn_of_weak_wald(prepared: Prepared, robust: str) -> None:
    """For an estimate whose identification-robust set is the function named `robust`."""
    if prepared.sample.controls is None:
        prepared.warn_if_weak(f"Wald intervals may be too short; {robust} stays valid")
    warn_of_weak_controls(prepared)


def warn_of_weak_controls(prepared: Prepared) -> None:
    if prepared.sample.controls is not None:
        prepared.warn_if_weak(
            "the controls' coefficients rest on it, so even the robust set may be too short. "
            "Pass a discrete control as by= instead"
        )
