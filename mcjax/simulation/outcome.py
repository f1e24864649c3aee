"""What an estimator reports of one term in one replication."""

from collections.abc import Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, Numeric
from mcjax.engine.fit import Fit
from mcjax.engine.status import Status
from mcjax.errors import DataError


class Outcome(NamedTuple):
    """What an estimator reports of one term. Give what applies; a NaN makes it a failure.

    Parameters
    ----------
    estimate, std_error : scalar, optional
        Without ends of a set, the two give the Wald interval.
    lower, upper : scalar, optional
        The ends of an interval, which may be infinite. An empty one has `lower` > `upper`.
    pvalue, covers : scalar, optional
        The p-value of the true value, or whether a set holds it. Either decides the coverage.
    status : int
        A code of `mcjax.engine.Status`. One worse than `BOUNDARY` is a failure.
    pieces : (k, 2) array, optional
        In place of `lower` and `upper`, the ends of the intervals whose union is the set. They
        may overlap or be empty. Coverage, widths and curves are then those of the union.

    Examples
    --------
    >>> import numpy as np
    >>> from mcjax.simulation import Outcome, Study, run
    >>> def two_rays(sample):
    ...     return {"beta": Outcome(pieces=np.array([[-np.inf, 0.0], [2.0, np.inf]]))}
    >>> study = Study("dgj", [two_rays], grid={"n": 20, "beta": [1, 3]}, reps=2)
    >>> run(study, progress=False).summary()["coverage"].tolist()
    [0.0, 1.0]
    """

    estimate: Array | None = None
    std_error: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    pvalue: Array | None = None
    covers: Array | None = None
    status: Numeric = Status.OK
    pieces: Array | None = None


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
    if "rate_difference" in reported and {"alpha0", "alpha1"} <= truth.keys():
        truth = {"rate_difference": truth["alpha1"] - truth["alpha0"], **truth}
    judged = {
        term: outcome for term, outcome in reported.items() if term in truth or _is_test(outcome)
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
    tests = outcome.pvalue is not None or outcome.covers is not None
    return tests and outcome.estimate is outcome.lower is outcome.pieces is None


def _union(name: str, pieces: Array) -> dict[str, Array]:
    """The hull, and the ends of disjoint pieces in order. Those not needed are empty."""
    pieces = jnp.asarray(pieces, float)
    if pieces.ndim != 2 or pieces.shape[1] != 2 or not len(pieces):
        raise DataError(f"The pieces for {name} have shape {pieces.shape}; it must be (k, 2).")
    nothing = jnp.array([jnp.inf, -jnp.inf])
    pieces = jnp.where(pieces[:, :1] > pieces[:, 1:], nothing, pieces)
    lower, upper = pieces[jnp.argsort(pieces[:, 0])].T
    reached = jax.lax.cummax(upper)
    opens = jnp.append(True, lower[1:] > reached[:-1])
    member = jnp.cumsum(opens) - 1 == jnp.arange(len(pieces))[:, None]
    ends: dict[str, Array] = {"lower": pieces[:, 0].min(), "upper": pieces[:, 1].max()}
    for k, members in enumerate(member, 1):
        ends[f"lower_{k}"] = jnp.where(members, lower, jnp.inf).min()
        ends[f"upper_{k}"] = jnp.where(members, upper, -jnp.inf).max()
    return ends


def _fields(name: str, outcome: Outcome, truth: Array | None, level: float) -> dict[str, Array]:
    given = outcome._asdict() | {"truth": truth}
    if (pieces := given.pop("pieces")) is not None:
        given |= _union(name, pieces)
    fields: dict[str, Array] = {
        field: jnp.asarray(x, float) for field, x in given.items() if x is not None
    }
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
