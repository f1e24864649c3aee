"""What an estimator reports of one term in one replication."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp

from mcjax.engine.arrays import Array
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.errors import DataError


class Outcome(NamedTuple):
    """Scalars; give those that apply. A NaN in any of them makes the replication a failure.

    Without `lower` and `upper`, a `std_error` yields the Wald interval. An empty set has
    `lower` > `upper`. For a test, or a set that is no interval, coverage is decided by the
    `pvalue` of the true value or by `covers`.
    """

    estimate: Array = None
    std_error: Array = None
    lower: Array = None
    upper: Array = None
    pvalue: Array = None
    covers: Array = None
    status: Array = Status.OK


Outcomes = dict[str, Outcome]


def wald_interval(estimate: Array, std_error: Array, level: float) -> tuple[Array, Array]:
    margin = NormalDist().inv_cdf((1 + level) / 2) * std_error
    return estimate - margin, estimate + margin


def outcomes(fit: Fit) -> Outcomes:
    """The scalar parameters of a fit, which are held in a dict or a named tuple."""
    params, errors = (
        tree._asdict() if hasattr(tree, "_asdict") else tree
        for tree in (fit.params, fit.std_errors)
    )
    if not isinstance(params, Mapping):
        raise DataError("A Fit in a study needs named parameters: a dict or a named tuple.")
    return {
        term: Outcome(value, errors[term], status=fit.status)
        for term, value in params.items()
        if getattr(value, "shape", None) == ()
    }


def record(
    label: str, reported: Any, truth: Mapping[str, Array], level: float
) -> dict[tuple[str, str, str], Array]:
    """The numbers to store, by (estimator, term, field), for the terms that can be judged."""
    reported = outcomes(reported) if isinstance(reported, Fit) else reported
    if not isinstance(reported, Mapping) or not all(
        isinstance(outcome, Outcome) for outcome in reported.values()
    ):
        raise DataError(
            f"The estimator {label!r} must return a Fit, or a dict such as "
            "{'beta': Outcome(estimate, std_error)}."
        )
    judged = {
        term: outcome
        for term, outcome in reported.items()
        if term in truth or (outcome.estimate is outcome.lower is None and _is_test(outcome))
    }
    if not judged:
        raise DataError(
            f"The estimator {label!r} reports {sorted(reported)}, but the design gives the true "
            f"values of {sorted(truth)}. Use the same name in both."
        )
    return {
        (label, term, field): value
        for term, outcome in judged.items()
        for field, value in _fields(f"{term} of {label!r}", outcome, truth.get(term), level).items()
    }


def _is_test(outcome: Outcome) -> bool:
    return outcome.pvalue is not None or outcome.covers is not None


def _fields(name: str, outcome: Outcome, truth: Array, level: float) -> dict[str, Array]:
    given = outcome._asdict() | {"truth": truth}
    fields = {field: jnp.asarray(x, float) for field, x in given.items() if x is not None}
    for field, value in fields.items():
        if value.shape:
            raise DataError(f"The {field} for {name} has shape {value.shape}; it must be a scalar.")
    if ("lower" in fields) != ("upper" in fields):
        raise DataError(f"Give both lower and upper for {name}; an open end is infinite.")
    if "estimate" in fields and "std_error" in fields and "lower" not in fields:
        ends = wald_interval(fields["estimate"], fields["std_error"], level)
        fields["lower"], fields["upper"] = ends
    broken = jnp.isnan(jnp.stack(list(fields.values()))).any()
    broken |= jnp.isinf(fields.get("estimate", 0.0)) | jnp.isinf(fields.get("std_error", 0.0))
    fields["status"] = jnp.where(broken, float(Status.NO_SOLUTION), fields["status"])
    return fields
