"""The options that name a source of validation, as the formula and array functions share them."""

from typing import Any

import numpy as np

from mcjax.engine.arrays import Array, Flag, is_traced, namespace
from mcjax.engine.deferred import jax
from mcjax.errors import DataError
from mcjax.summaries.inputs import require

_LAYOUT = "Rows are truly untreated and treated, and columns reported so, as [[95, 5], [20, 80]]."


def chosen_source(truth: Any, sampling: Any, counts: Any, second_report: Any) -> str:
    options = {"truth": truth, "counts": counts, "second_report": second_report}
    given = [name for name, value in options.items() if value is not None]
    if not given:
        raise DataError(
            "A correction needs a source of validation: give one of truth=, counts= and "
            "second_report=. Without any, mcjax.effect gives bounds."
        )
    if len(given) > 1:
        raise DataError(
            f"{' and '.join(f'{name}=' for name in given)} are more than one source of validation. "
            "Give only one at a time."
        )
    if sampling is not None and truth is None:
        raise DataError("sampling= gives the chances of a check, so it goes only with truth=.")
    return given[0]


def counts_array(counts: Any) -> Array:
    """A copy in floating point, of shape (2, 2)."""
    try:
        traced = is_traced(counts)
        table = jax.numpy.asarray(counts, float) if traced else np.array(counts, float)
    except (TypeError, ValueError):
        raise DataError(f"counts= must be a 2 × 2 table of numbers. {_LAYOUT}") from None
    if table.shape != (2, 2):
        raise DataError(f"counts= must be a 2 × 2 table, but has shape {table.shape}. {_LAYOUT}")
    return table


def check_counts(counts: Array) -> Flag:
    """Whether the table can be used. Where that is known to fail, it raises."""
    xp, totals = namespace(counts), counts.sum(axis=1)
    valid = require(xp.isfinite(counts).all(), "counts= must be finite. Give numbers of people.")
    valid &= require((counts >= 0).all(), "counts= has a negative entry. Give numbers of people.")
    valid &= require(
        (totals > 0).all(),
        f"counts= has nobody of one true value, so one rate is unknown. {_LAYOUT}",
    )
    valid &= require(
        counts.max() > 1,
        "counts= looks like shares. Give numbers of people, which tell the sampling error. For "
        "rates that are known exactly, multiply the shares by 1e9.",
    )
    return valid & require(
        counts[0, 1] / totals[0] + counts[1, 0] / totals[1] < 1,
        "counts= implies α0 + α1 ≥ 1, a report no better than chance. The table may be transposed, "
        f"or have its rows or columns swapped. {_LAYOUT}",
    )
