"""Minimum resampling (Bugni, Canay and Shi 2017): test one parameter of a set-identified model.

The model has moment equalities and inequalities (mean ≥ 0) in β and a vector of nuisance
parameters. The statistic is MMM, minimised over the nuisance parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, Numeric
from mcjax.engine.gms import selected
from mcjax.engine.guards import require_shape
from mcjax.engine.levenberg_marquardt import box, search
from mcjax.engine.s_test import ACCURACY, Inversion, Problem, profile

STEPS = 6  # of the search in each draw; stopping early can only raise the critical value
BATCH = 250  # draws searched at once
HALVINGS = 5  # of a grid step, at each end of the set
DESCENTS = 20  # towards the least statistic, where the grid finds no set
MOST_ENDS = 6  # that are fully refined; any further end is left too far out


class Model(NamedTuple):
    """Moment equalities and inequalities (mean ≥ 0) in β and a vector of nuisance parameters.

    Attributes
    ----------
    moments : callable
        From `(beta, nuisance)` to the sample means, equalities first, and their loadings. The
        means' sampling error is distributed as `loadings @ standard normals`, with the same
        normals at every parameter value. For `Rows`, `errors(values).T` are such loadings.
    equalities : int
        How many of the moments are equalities.
    starts : callable
        From `beta` to a matrix of nuisance vectors, one start a row.
    lower, upper : array
        Bounds on the nuisance vector.
    n : int
        The number of independent units: rows, or clusters.
    """

    moments: Callable[[Array, Array], tuple[Array, Array]]
    equalities: int
    starts: Callable[[Array], Array]
    lower: Array
    upper: Array
    n: Numeric


class SubvectorTest(NamedTuple):
    """The test of one β.

    Attributes
    ----------
    statistic, pvalue, converged : array
        The p-value is 1 where the search did not converge, which proves nothing.
    """

    statistic: Array
    pvalue: Array
    converged: Array


def minimum_resampling(model: Model, beta: Array, normals: Array) -> SubvectorTest:
    """Test one β by minimum resampling (Bugni, Canay and Shi 2017).

    Parameters
    ----------
    model : Model
        The moments.
    beta : float
        The value to test.
    normals : array
        Standard normals, with a row for each column of the loadings, and a column a draw.

    Returns
    -------
    SubvectorTest
        The statistic and its p-value.

    Raises
    ------
    DataError
        If `normals` do not match the loadings.
    """
    kappa = jnp.sqrt(jnp.log(model.n))

    def standardised(nuisance: Array) -> tuple[Array, Array]:
        means, loadings = model.moments(beta, nuisance)
        per_error = jax.lax.rsqrt(jnp.sum(loadings**2, axis=1))
        return means * per_error, loadings * per_error[:, None]

    def violations(ratios: Array) -> Array:
        return jnp.where(jnp.arange(len(ratios)) < model.equalities, ratios, jnp.minimum(ratios, 0))

    problem = Problem(
        lambda _, x: violations(standardised(x)[0]), model.starts, model.lower, model.upper
    )
    statistic, nuisance, converged = profile(problem, beta)
    normals = jnp.asarray(normals, nuisance.dtype).T

    ratios, loadings = standardised(nuisance)
    shape = (loadings.shape[1], len(normals))
    require_shape("normals", normals.T, shape, "a row for each column of the loadings")
    kept = (jnp.arange(len(ratios)) < model.equalities) | selected(ratios, model.n)
    discard = jnp.sum((kept * jax.vmap(violations)(normals @ loadings.T)) ** 2, axis=1)

    def penalise(draw: Array) -> Array:
        def residuals(x: Array) -> Array:
            ratios, loadings = standardised(x)
            return violations(jnp.sum(loadings * draw, axis=1) + ratios / kappa.astype(x.dtype))

        return search(residuals, *box(nuisance, model.lower, model.upper), STEPS).cost

    # The smaller of the two must reach the statistic, so only the draws whose `discard` does
    # need the search. They are sorted to the front, and searched a batch at a time.
    beyond = discard >= statistic
    width = min(BATCH, len(normals))
    queue = jnp.pad(normals[jnp.argsort(~beyond)], ((0, -len(normals) % width), (0, 0)))
    tested = converged & (statistic > 10 * ACCURACY)
    waiting = jnp.where(tested, beyond.sum(), 0)

    def add_batch(batch: Array, count: Array) -> Array:
        costs = jax.vmap(penalise)(jax.lax.dynamic_slice_in_dim(queue, batch * width, width))
        return count + jnp.sum((costs >= statistic) & (batch * width + jnp.arange(width) < waiting))

    count = jax.lax.fori_loop(0, -(-waiting // width), add_batch, 0 * waiting)
    pvalue = jnp.where(tested, count.astype(statistic.dtype) / len(normals), 1)
    return SubvectorTest(statistic, pvalue, converged)


def confidence_curve(
    model: Model, normals: Array, level: Numeric, center: Numeric, scale: Array, grid: int = 100
) -> tuple[Inversion, Array]:
    """Invert the test of Bugni, Canay and Shi (2017) along the whole line.

    The same draws serve every β, and each end of the set is then bisected. Before it is called
    empty, the least statistic is followed down, in case the set lies between two grid points.

    Parameters
    ----------
    model : Model
        The moments.
    normals : array
        Standard normals, with a row for each column of the loadings, and a column a draw.
    level : float
        The confidence level.
    center, scale : float
        Half of the grid lies within `scale` of `center`, and its ends stand for ±∞.
    grid : int
        How many values are tested first.

    Returns
    -------
    Inversion, array
        The values tested and which are kept, and the p-value of each.

    Raises
    ------
    DataError
        If `normals` do not match the loadings.
    """
    dtype, capacity = jnp.result_type(scale), grid + DESCENTS + MOST_ENDS * HALVINGS
    reach = jnp.pi / 2 - jnp.finfo(dtype).eps ** (1 / 3)
    step = 2 * reach / (grid - 1)
    slots = jnp.arange(capacity)

    def advance(state: tuple) -> tuple:
        angles, tests, count, angle, _ = state
        test = minimum_resampling(model, center + scale * jnp.tan(angle), normals)
        # The unused slots repeat the newest point.
        angles, tests = jax.tree.map(
            lambda old, new: jnp.where(slots >= count, new, old), (angles, tests), (angle, test)
        )
        order = jnp.argsort(angles)
        kept, statistics = tests.pvalue[order] >= 1 - level, tests.statistic[order]
        least = statistics == statistics.min()
        is_open = jnp.where(kept.any(), jnp.diff(kept), least[:-1] | least[1:])
        gaps = jnp.where(is_open, jnp.diff(angles[order]), 0)
        on_grid = count + 1 < grid
        middle = angles[order][jnp.argmax(gaps)] + gaps.max() / 2
        coarse = gaps.max() > 1.5 * step / 2**HALVINGS
        wanted = on_grid | jnp.where(kept.any(), coarse, count + 1 < grid + DESCENTS)
        following = jnp.where(on_grid, (count + 1).astype(dtype) * step - reach, middle)
        return angles, tests, count + 1, following, wanted & (count + 1 < capacity)

    blank = jnp.zeros(capacity, dtype)
    first = (blank, SubvectorTest(blank, blank, blank > 0), 0, jnp.asarray(-reach, dtype), True)
    angles, tests, *_ = jax.lax.while_loop(lambda state: state[-1], advance, first)
    angles, tests = jax.tree.map(lambda column: column[jnp.argsort(angles)], (angles, tests))
    beta, kept = center + scale * jnp.tan(angles), tests.pvalue >= 1 - level
    return Inversion(beta, tests.statistic, kept, ~tests.converged), tests.pvalue
