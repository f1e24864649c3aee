"""What the groups of `by=` say together about an effect that they share."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd

from mcjax.data.sample import Sample
from mcjax.engine.arrays import Array
from mcjax.engine.observations import pair_codes, unit_strata
from mcjax.errors import DataError
from mcjax.fitting.covariance import is_semidefinite, warn_of_enlarged
from mcjax.fitting.reporting import chi_square_test
from mcjax.fitting.sampling import joined_rows
from mcjax.results.base import Result, SampleInfo
from mcjax.results.estimate import ConfidenceSet, Estimate, HypothesisTest
from mcjax.results.grouped import Grouped

COMMON_TEST = "common effect (Wald)"


def pool(
    results: Mapping[Hashable, Any],
    samples: Mapping[Hashable, Sample],
    by: str,
    at_level: Callable[[float], Mapping[Hashable, Any]],
) -> Grouped:
    """`at_level` fits every group again, at another confidence level."""
    first = next(iter(results.values()))
    shared = {
        "method": first.method,
        "title": f"{first.title}, by {by}",
        "sample": _whole_sample(results, samples.values()),
    }
    pooled: Result | None = None
    if hasattr(first, "_pool"):  # a method with a rule of its own
        pooled = first._pool(results, samples, shared)
    elif isinstance(first, Estimate):
        pooled = average(results, partial(group_covariance, samples), shared)
    elif isinstance(first, HypothesisTest):
        pooled = _smallest_pvalue(results, shared)
    elif hasattr(first, "beta"):
        pooled = _intersection(results, at_level, shared)
    notes = [
        f"{by}={label}: {text}"
        for label, result in results.items()
        for text in (getattr(result, "message", ""), *result.notes)
        if text
    ]
    return Grouped(
        **shared,
        assumptions=f"{first.assumptions} This holds within each group of {by}.",
        notes=(*notes, *(pooled.notes if pooled else ())),
        level=first.level,
        by=by,
        cells=results,
        pooled=pooled,
        common=getattr(pooled, "tests", {}).get(COMMON_TEST),
    )


def _whole_sample(results: Mapping[Hashable, Any], samples: Collection[Sample]) -> SampleInfo:
    def count(field: str) -> int | None:
        ids: list[Any] = [getattr(sample, field, None) for sample in samples]
        return None if ids[0] is None else len(pd.unique(np.concatenate(ids)))

    infos = [result.sample for result in results.values()]
    strengths = [info.first_stage_f for info in infos if info.first_stage_f is not None]
    return replace(
        infos[0],
        nobs=sum(sample.nobs for sample in samples),
        n_clusters=count("cluster_ids"),
        n_second_clusters=count("second_cluster_ids"),
        n_strata=count("strata_ids"),
        singletons=sum(info.singletons for info in infos),
        # Each group has effects of its own.
        absorbed_levels=tuple(map(sum, zip(*(i.absorbed_levels for i in infos), strict=True))),
        first_stage_f=min(strengths, default=None),
    )


def average(
    results: Mapping[Hashable, Estimate],
    covariance: Callable[..., np.ndarray],
    shared: dict[str, Any],
) -> Estimate:
    """Minimum distance: the groups' estimates weighted by their inverse covariance."""
    first = next(iter(results.values()))
    term = next((name for name in ("beta", "iv") if name in first.params), first.params.index[0])
    usable = {
        label: result
        for label, result in results.items()
        if result.status in ("ok", "out_of_range") and result.std_errors[term] > 0
    }
    notes = ["The pooled estimate weights the groups by precision, and assumes one common effect."]
    if left_out := [str(label) for label in results if label not in usable]:
        notes.append(
            f"It leaves out groups without a regular estimate ({', '.join(left_out)}), which can "
            "bias it."
        )
    value, variance, tests = np.nan, np.nan, {}
    status, message = "no_solution", "No group has a regular estimate."
    if usable:
        estimates = np.array([result.params[term] for result in usable.values()])
        precision = np.linalg.inv(covariance(usable, term))
        variance = 1 / precision.sum()
        value = variance * precision.sum(axis=0) @ estimates
        if len(usable) > 1:
            gap = estimates - value
            tests[COMMON_TEST] = chi_square_test(gap @ precision @ gap, len(usable) - 1)
        doubtful = any(result.status != "ok" for result in usable.values())
        status = "out_of_range" if doubtful else "ok"
        message = "In some group a rate is no probability." if doubtful else ""
    return Estimate(
        **shared,
        notes=tuple(notes),
        level=first.level,
        params=pd.Series([value], [term], name="estimate"),
        cov=pd.DataFrame([[variance]], [term], [term]),
        status=status,
        message=message,
        tests=tests,
    )


def group_covariance(
    samples: Mapping[Hashable, Sample], results: Mapping[Hashable, Estimate], term: str
) -> np.ndarray:
    """Groups are independent, except through clusters and strata that span them.

    This is `Rows.total_covariance` of a column for each group, without forming those columns.
    """
    rows = joined_rows([samples[label] for label in {**results, **samples}])  # those in use first
    if rows.cluster is None and rows.strata is None:
        return np.diag([result.std_errors[term] ** 2 for result in results.values()])
    if rows.n <= len(results):
        raise DataError(
            f"{rows.n} clusters are too few to pool {len(results)} groups. Use fewer groups."
        )
    from scipy import sparse  # slow to import

    terms = np.concatenate([result.influence()[term] for result in results.values()])
    used = slice(len(terms))

    def products(terms: np.ndarray, codes: Array) -> np.ndarray:
        totals = sparse.csr_array((terms, (codes[used], rows.rows[used])))
        return (totals.T @ totals).toarray()

    units = np.arange(rows.size) if rows.cluster is None else rows.cluster
    if rows.strata is not None:
        drawn = np.bincount(unit_strata(rows))[rows.strata[used]]
        terms = terms * np.sqrt(drawn / np.maximum(drawn - 1, 1))
        return products(terms, units) - products(terms * (drawn > 1) / np.sqrt(drawn), rows.strata)
    if rows.second_cluster is None:
        return products(terms, units)
    either = products(terms, units) + products(terms, rows.second_cluster)
    covariance = either - products(terms, pair_codes(units, rows.second_cluster))
    if is_semidefinite(covariance):
        return covariance
    warn_of_enlarged(next(iter(samples.values())).names)
    return either


def _smallest_pvalue(
    results: Mapping[Hashable, HypothesisTest], shared: dict[str, Any]
) -> HypothesisTest:
    worst = min(results.values(), key=lambda result: result.pvalue)
    return HypothesisTest(
        **shared,
        notes=("The pooled p-value, for the null in every group, is Bonferroni's.",),
        null=worst.null,
        statistic=worst.statistic,
        pvalue=min(1.0, len(results) * worst.pvalue),
    )


def _intersection(
    results: Mapping[Hashable, Any],
    at_level: Callable[[float], Mapping[Hashable, Any]],
    shared: dict[str, Any],
) -> ConfidenceSet:
    level = next(iter(results.values())).level
    if level is None:
        note = (
            "The pooled bounds are those that every group allows. They assume one common effect, "
            "and sampling error alone can make them too narrow or empty."
        )
    else:
        group_level = 1 - (1 - level) / len(results)
        results = at_level(group_level)
        note = (
            "The pooled set holds the effects that every group accepts at "
            f"{100 * group_level:.4g}%. Where it is empty, a common effect is rejected at "
            f"{100 * (1 - level):.3g}%."
        )
    beta = reduce(and_, (result.beta for result in results.values()))
    return ConfidenceSet(**shared, notes=(note,), level=level, beta=beta)
