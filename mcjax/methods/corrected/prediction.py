"""Each row's chance of being truly treated, from a fit to the checks of other units.

Leaving out one unit at a time is cross-fitting with as many folds as units, so there are no folds
to draw, and nothing depends on the rows' order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax.engine.arrays import Array, group_sums, namespace
from mcjax.engine.deferred import jax
from mcjax.engine.observations import Rows
from mcjax.methods.corrected.regression import Regression
from mcjax.methods.corrected.scores import squashed
from mcjax.summaries.residuals import clusterings, residualiser

NEWTON_STEPS = 10


def predict(regression: Regression, checked: Array, truth: Array) -> Array:
    """A ridge logit. A poor fit costs precision, and biases nothing."""
    features = _features(regression)
    xp = namespace(features, truth)
    used: Any = np.flatnonzero(checked) if xp is np else slice(None)  # JAX needs static shapes
    x, target, counted = features[used], truth[used], checked[used]

    def fit(slopes: Array) -> tuple[Array, Array, Array]:
        fitted = _logistic(x @ slopes)
        misfit, curvature = counted * (target - fitted), counted * fitted * (1 - fitted)
        return misfit, curvature, (x.T * curvature) @ x + np.eye(x.shape[1], dtype=x.dtype)

    def step(slopes: Array) -> Array:
        misfit, _, hessian = fit(slopes)
        return slopes + xp.linalg.solve(hessian, misfit @ x - slopes)

    slopes = _repeated(step, xp.zeros(x.shape[1], x.dtype))
    misfit, curvature, hessian = fit(slopes)

    # One Newton step from the whole fit removes a unit's checks.
    reach = xp.einsum("ij,ij->i", x @ xp.linalg.inv(hessian), x)
    own = reach * misfit / (1 - curvature * reach)
    own = np.bincount(used, own, len(features)) if xp is np else own
    ways = clusterings(regression.rows)
    index = features @ slopes + (len(ways) - 1) * own
    for cluster, count in ways:
        if xp is np:  # clusters without a check share one code
            has_check = np.bincount(cluster[used], minlength=count) > 0
            cluster, count = (np.cumsum(has_check) * has_check)[cluster], has_check.sum() + 1
        parts = _cluster_products(x, curvature, cluster[used], count)
        scores = group_sums(x * misfit[:, None], cluster[used], count)
        steps = xp.linalg.solve(hessian - parts, scores[..., None])[..., 0]
        index = index - xp.einsum("ij,ij->i", features, steps[cluster])
    return _logistic(index)


def _cluster_products(x: Array, weights: Array, cluster: Array, count: int) -> Array:
    if namespace(x) is not np:
        return group_sums(x[:, :, None] * (x * weights[:, None])[:, None], cluster, count)
    # Column by column, which holds a tenth of the memory.
    return np.stack([group_sums(x * (weights * c)[:, None], cluster, count) for c in x.T], axis=-1)


def _repeated(step: Callable[[Array], Array], state: Array) -> Array:
    if namespace(state) is not np:  # a loop is compiled once
        return jax.lax.fori_loop(0, NEWTON_STEPS, lambda _, state: step(state), state)
    for _ in range(NEWTON_STEPS):
        state = step(state)
    return state


def _features(regression: Regression) -> Array:
    """Each is multiplied by its slope's prior standard deviation, so that the ridge is 1.

    The controls and absorbed effects enter through two fits to all rows, however many they are.
    """
    rows, raw = regression.rows, regression.raw
    xp = namespace(raw)
    report, outcome = 2 * raw.t - 1, regression.outcome_ranks
    usual_report = squashed(rows, raw.t - regression.t, raw.t)
    usual_outcome = squashed(rows, raw.y - regression.y, raw.y)
    features = [2 * xp.ones_like(report), 3 * report, 0.7 * outcome, 0.4 * report * outcome]
    features += [0.7 * usual_report, 0.3 * report * usual_report, 0.4 * usual_outcome]
    if raw.instruments is not None:
        push = _push(rows, raw.t, raw.instruments)
        features += [1.5 * push, 0.3 * push * report, 0.3 * push * outcome]
    return xp.stack(features).T


def _push(rows: Rows, t: Array, instruments: Array) -> Array:
    """The instruments as one score."""
    if instruments.shape[1] == 1:
        return squashed(rows, instruments[:, 0])
    return squashed(rows, t - residualiser(rows, instruments)(t), t)


def _logistic(index: Array) -> Array:
    return (1 + namespace(index).tanh(index / 2)) / 2
