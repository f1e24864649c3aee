"""One effect from the groups of `by=`."""

from collections.abc import Hashable, Mapping
from dataclasses import fields
from functools import partial, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np

from mcjax.data.sample import Sample
from mcjax.fitting.pooling import average, group_covariance
from mcjax.methods.effect.joining import Halves, confidence_set
from mcjax.results.corrected import Corrected
from mcjax.results.interval import Interval


class Group(NamedTuple):
    halves: Halves
    added: float  # the part of β's variance that the rows' influence does not show
    shared_error: np.ndarray | None  # β's relative change for a standard error of each count's rate


def pool(
    results: Mapping[Hashable, Corrected],
    samples: Mapping[Hashable, Sample],
    shared: dict[str, Any],
) -> Corrected:
    """A precision-weighted estimate, and the effects that every group's set accepts."""
    first, covariance = next(iter(results.values())), partial(_covariance, samples)
    # A shared error taken at each group's own estimate would pull the average towards zero.
    common = average(results, partial(covariance, 0.0), shared).params["beta"]
    pooled = average(results, partial(covariance, common), shared)
    level = 1 - (1 - first.level) / len(results)
    sets = [confidence_set(result._group.halves, level).tolist() for result in results.values()]
    note = (
        f"The pooled set holds the effects that every group accepts at {100 * level:.4g}%, and so "
        "allows weak instruments. Where it is empty, a common effect is rejected."
    )
    checked = [result.n_checked for result in results.values()]
    inherited = {field.name: getattr(pooled, field.name) for field in fields(pooled)}
    inherited["notes"] = (*pooled.notes, note)
    return Corrected(
        **inherited,
        beta=reduce(and_, map(Interval.union, sets)),
        source=first.source,
        n_checked=first.n_checked if first.source == "counts" else sum(checked),
    )


def _covariance(
    samples: Mapping[Hashable, Sample], beta: float, results: Mapping[Hashable, Any], term: str
) -> np.ndarray:
    """Of the groups' estimates. One table of counts errs in the same way for all of them."""
    groups = [result._group for result in results.values()]
    covariance = group_covariance(samples, results, term)
    own = [r.std_errors[term] ** 2 for r in results.values()]
    if groups[0].shared_error is None:
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), own))
        return covariance
    np.fill_diagonal(covariance, np.array(own) - [group.added for group in groups])
    loadings = beta * np.array([group.shared_error for group in groups])
    return covariance + loadings @ loadings.T
