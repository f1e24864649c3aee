"""Text that many public functions share, written once and filled into their docstrings."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
Entries = dict[str, tuple[str, str]]  # for each parameter: its type, and what it means

PARAMETERS = {
    "formula": (
        "str",
        'Outcome, controls, treatment and instrument, as "y ~ x + [t ~ z]" or "y ~ x | t ~ z". '
        'Fixed effects to absorb stand between bars: "y ~ x | state + year | t ~ z".',
    ),
    "data": (
        "DataFrame or path",
        "A pandas or polars frame, or a file that `mcjax.read` opens. Rows with a missing value "
        "are dropped and counted.",
    ),
    "restriction": (
        '{"alpha0=0", "alpha1=0", "symmetric"}, optional',
        "What is known of the rates: no false positives, no false negatives, or equal rates.",
    ),
    "alpha0": (
        "float or (float, float), optional",
        "The known value or range of the share of the untreated who report treatment.",
    ),
    "alpha1": (
        "float or (float, float), optional",
        "The known value or range of the share of the treated who report none.",
    ),
    "ax": (
        "matplotlib.axes.Axes, optional",
        'Where to draw; by default a new figure. Give a figure of your own layout="constrained".',
    ),
    "level": ("float", "The confidence level."),
    "draws": ("int", "How many normal draws simulate a critical value."),
    "seed": ("int", "The seed of the random draws."),
    "weights": ("str, optional", "The column of sampling weights. Their scale does not matter."),
    "cluster": (
        "str or list of str, optional",
        "The column of clusters, within which rows may be dependent. `effect`, `naive` and the "
        "point estimators also take two columns, for two-way clusters.",
    ),
    "strata": (
        "str, optional",
        "The column of survey strata. Clusters, or else rows, are the units sampled within them.",
    ),
    "by": (
        "str, optional",
        "A discrete column. The method runs in each of its groups, and the groups are then pooled.",
    ),
    "treated": (
        "label, optional",
        "The treatment's value that means treated, where it is not 1, true or yes.",
    ),
    # Of the designs of studies, to make what `corrected` needs.
    "checked": ("float, optional", "The chance that a row's true treatment is seen."),
    "checked_treated": ("float, optional", "That chance where the report is 1, if it differs."),
    "validation_rows": ("int, optional", "The number of people in another study's table."),
    "second_alpha0": ("float, optional", "α0 of an independent second report, which it adds."),
    "second_alpha1": ("float, optional", "Its α1. A rate that is not given is the first report's."),
}
# What the parameters mean in `mcjax.pure`, where that differs.
ARRAYS = {
    "y": ("array", "The outcome."),
    "t": ("array", "The reported treatment, 0 or 1."),
    "z": ("array of int", "The instrument's codes, 0 to n_z − 1."),
    "weights": ("array, optional", "Sampling weights. A row of weight zero counts for nothing."),
    "cluster": (
        "array of int, optional",
        "Codes 0 to n_clusters − 1. Where two-way clusters are offered, a pair of arrays.",
    ),
    "strata": ("array of int, optional", "Codes 0 to n_strata − 1 of survey strata."),
    "controls": ("array, optional", "A column for each control, without the intercept."),
    "n_z": ("int", "The instrument's number of values. It is static, as all but the arrays are."),
    "n_clusters": ("int, optional", "The number of clusters, or a pair. Traced codes need it."),
    "n_strata": ("int, optional", "The number of strata. Traced codes need it."),
}
# And in `mcjax.engine`.
ENGINE = {
    "moments": ("callable", "A JAX function of `(params, row)` that returns a vector."),
    "params": ("pytree", "The parameters."),
    "data": (
        "Rows or CellMoments",
        "The sample: row by row, or from `mcjax.models.cells.cell_moments`.",
    ),
}
_ENGINE_ERRORS = """Raises
------
DataError
    If a shape is wrong, a code is out of range, a weight is negative, or the moments are beyond
    the degree of cell moments. Traced values cannot raise. They give NaN, and in a `Fit` the
    status INVALID_INPUT."""
_ARRAY_ERRORS = """Raises
------
DataError
    If an option or a shape is wrong, or a value that is not traced. Traced values that cannot be
    used give NaN."""
_ERRORS = """Raises
------
DataError
    If the input cannot be used. The message names the cause and the remedy.

Warns
-----
McjaxWarning
    If the input makes the result doubtful, as a weak instrument or few clusters do."""


def documented_with(entries: Entries) -> Callable[[F], F]:
    """`documented`, with further `entries` that only the functions of one method share."""
    return lambda function: documented(function, entries)


def documented(function: F, entries: Entries | None = None) -> F:
    """Fill in the lines `{shared}` and `{errors}` of a NumPy-style docstring.

    `{shared}` becomes the entry in `PARAMETERS` of each parameter that has none of its own.
    For a function of arrays, the lines are `{arrays}` and `{array_errors}`, and in the engine
    `{engine}` and `{engine_errors}`.
    """
    text = inspect.cleandoc(function.__doc__ or "")
    own = described_parameters(text)
    known = PARAMETERS | (ARRAYS if "{arrays}" in text else {}) | (entries or {})
    known |= ENGINE if "{engine}" in text else {}
    lines = [
        f"{name} : {known[name][0]}\n"
        + textwrap.fill(known[name][1], 92, initial_indent="    ", subsequent_indent="    ")
        for name in inspect.signature(function).parameters
        if name in known and name not in own
    ]
    text = text.replace("{arrays}", "{shared}").replace("{array_errors}", _ARRAY_ERRORS)
    text = text.replace("{engine}", "{shared}").replace("{engine_errors}", _ENGINE_ERRORS)
    function.__doc__ = text.replace("{shared}", "\n".join(lines)).replace("{errors}", _ERRORS)
    return function


def described_parameters(docstring: str) -> set[str]:
    """The names that head an entry, such as "a, b : float"."""
    heads = re.findall(r"^([\w*, ]+?) : ", docstring, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}
