"""From checked arrays and options to the test and the intervals, in the user's units."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, Flag, is_traced, namespace
from mcjax.engine.deferred import jax, jit
from mcjax.engine.gms import GMSTest
from mcjax.engine.status import Status
from mcjax.methods.point import exogenous, higher_moments
from mcjax.methods.robust.intervals import hybrid, robust_sets, wald
from mcjax.methods.robust.options import FARTHEST_ORIGIN, Options, require_estimate
from mcjax.methods.robust.rate_test import RateTest
from mcjax.methods.robust.sets import hull
from mcjax.runtime.compiling import compiled
from mcjax.summaries.cells import CellMoments
from mcjax.summaries.evidence import Evidence, gather_evidence
from mcjax.summaries.inputs import Inputs, require
from mcjax.summaries.linear import LinearFit
from mcjax.summaries.standardised import Standardised

_ESTIMATES = {"higher": higher_moments.estimate, "exogenous": exogenous.estimate}
_COMPILED = {name: compiled(estimate, brief=True) for name, estimate in _ESTIMATES.items()}


class RobustSets(NamedTuple):
    """A pair is (lower, upper), and an empty one is (+∞, −∞)."""

    lower: Array  # the ends of the hull of the set for β
    upper: Array
    pieces: Array  # (pieces, 2): the set is their union
    s: Array
    theta1: Array


class Reduced(NamedTuple):
    data: Standardised
    evidence: Evidence
    options: Options
    valid: Flag = True

    def or_nan(self, results: Any) -> Any:
        xp = namespace(results)
        return jax.tree.map(lambda x: xp.where(self.valid, x, np.nan)[()], results)


@np.errstate(all="ignore")
def reduced(data: Standardised, options: Options) -> Reduced:
    """Any rows, taken as they are."""
    return Reduced(data, gather_evidence(data, options.moments.printed), options)


@np.errstate(all="ignore")
def screened(inputs: Inputs, options: Options, by_outcome: bool) -> Reduced:
    """Rows that the formula functions would take.

    With `by_outcome`, a binary outcome drops the higher moments instead of being refused.
    """
    rows, controls, valid, _ = inputs.with_weight()
    xp, y = namespace(rows), rows.rows.y
    data = Standardised(rows, controls, options.n_z)
    valid &= data.usable()
    evidence = gather_evidence(data, options.moments.printed)
    if options.moments.equalities == "higher":
        used = (
            y if rows.weights is None else xp.where(rows.weights > 0, y, y[rows.weights.argmax()])
        )
        binary = higher_moments.is_binary(used)
        if not by_outcome:
            valid &= require(
                ~binary,
                "y is binary, so its higher moments say nothing new. Use moments="
                "'inequalities' or 'exogenous'.",
            )
        elif is_traced(binary):
            evidence = evidence._replace(binary=binary)
        elif binary:
            options = options.with_equalities("inequalities")
    if options.moments.printed:
        valid &= require(
            namespace(evidence).abs(evidence.origin) <= FARTHEST_ORIGIN,
            "statistic='paper' depends on the zero of y, which is too far from its values to "
            "compute with. Use statistic='invariant'.",
        )
    valid &= require(
        evidence.cells.n > options.equations + 1,
        f"There are too few rows or clusters to test {options.equations} equations. Merge values "
        "of z, or use more clusters.",
    )
    return Reduced(data, evidence, options, valid)


@np.errstate(all="ignore")
def rates_pvalue(sample: Reduced, alpha0: Array, alpha1: Array) -> GMSTest:
    test = _at_null if namespace(sample.evidence) is np else _jitted_at_null
    return sample.or_nan(test(sample.evidence, alpha0, alpha1, sample.options))


def _at_null(evidence: Evidence, alpha0: Array, alpha1: Array, options: Options) -> GMSTest:
    return RateTest(evidence, options.moments).at_null(alpha0, alpha1, options)


_jitted_at_null = jit(_at_null, static_argnames="options")


@np.errstate(all="ignore")
def confidence_sets(sample: Reduced, method: str) -> RobustSets:
    data, evidence, options, _ = sample
    require_estimate(method, options)
    cells = None
    if method == "hybrid":
        higher = options.moments.equalities == "higher"
        cells = data.cells(higher_moments.cell_degree(options.n_z) if higher else 3)
    find = _sets if namespace(evidence) is np else _jitted_sets
    return sample.or_nan(find(evidence, data.linear, cells, data.scale, method, options))


def _sets(
    evidence: Evidence,
    linear: LinearFit,
    cells: CellMoments | None,
    scale: Array,
    method: str,
    options: Options,
) -> RobustSets:
    xp, found = namespace(evidence), robust_sets(evidence, linear, method, options).sets
    beta = found.beta
    if cells is not None:
        fit = (_COMPILED if xp is np else _ESTIMATES)[options.moments.equalities](cells)
        estimate = xp.where(fit.status <= Status.BOUNDARY, fit.params.beta, np.nan)
        of_gmm = wald(estimate, fit.covariance[0, 0], options.level)
        beta = hybrid(beta[0], of_gmm.astype(beta.dtype))[None]
    lower, upper = hull(beta) * scale
    return RobustSets(lower, upper, beta * scale, found.s, hull(found.theta1) * scale)


_jitted_sets = jit(_sets, static_argnames=("method", "options"))
