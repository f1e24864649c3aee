"""From an inverted S test on the standardised outcome to a `ConfidenceSet` in the user's units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcjax.engine.s_test import Inversion
from mcjax.errors import warn
from mcjax.estimators.prepare import Prepared
from mcjax.results.estimate import ConfidenceSet
from mcjax.results.interval import Interval


def to_confidence_set(
    prepared: Prepared,
    inversion: Inversion,
    *,
    df: int,
    level: float,
    method: str,
    title: str,
    assumptions: str,
    advice: str = "",
    notes: Sequence[str] = (),
) -> ConfidenceSet:
    """`inversion` used `critical_value(level, df)`. `advice` follows the note on an empty set."""
    kept = inversion.kept
    below, above = inversion.brackets()
    beta = Interval.union(zip(below[kept], above[kept], strict=True)).scaled(prepared.scale)
    notes = list(notes)
    if beta.is_empty:
        notes.append(f"The set is empty: the data reject these assumptions. {advice}".strip())
    elif beta.width == np.inf:
        notes.append("The set is unbounded: the data cannot rule out an effect of any size.")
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
        curve=_curve(inversion, df, prepared.scale),
    )


def _curve(inversion: Inversion, df: int, scale: float) -> pd.DataFrame:
    """The p-value at each tested β, but for the two that stand for ±∞ and for failed searches."""
    from scipy.special import chdtrc  # slow to import

    shown = np.unique(inversion.beta, return_index=True)[1][1:-1]
    shown = shown[~inversion.failed[shown]]
    pvalues = chdtrc(df, inversion.statistic[shown])
    return pd.DataFrame({"beta": inversion.beta[shown] * scale, "pvalue": pvalues})
