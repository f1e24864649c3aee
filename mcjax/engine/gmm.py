"""GMM for any moment function: one-step, two-step, iterated and continuously updated."""

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, PyTree, present
from mcjax.engine.deferred import jax, jnp, ravel_pytree
from mcjax.engine.fit import Fit, require_enough, sandwich
from mcjax.engine.guards import require_shape
from mcjax.engine.implicit import Function, Solution
from mcjax.engine.levenberg_marquardt import MAX_STEPS, box, least_squares
from mcjax.engine.observations import (
    MomentFunction,
    Observations,
    Rows,
    at_rows,
    check_rows,
    mean_moments,
    require_vectors,
)
from mcjax.engine.status import Status
from mcjax.engine.weighting import Uncentred, iterate, update_continuously, whitener
from mcjax.limits import check_choice

__all__ = ["WEIGHTINGS", "fit_gmm", "irreducible_misfit", "j_statistic", "whitener"]

WEIGHTINGS = ("one_step", "two_step", "iterated", "cue")


@documented
def fit_gmm(
    moments: MomentFunction,
    start: PyTree,
    data: Observations,
    *,
    weighting: str = "two_step",
    lower: PyTree | None = None,
    upper: PyTree | None = None,
    starts: PyTree | None = None,
    first_whitener: Array | None = None,
    max_steps: int = MAX_STEPS,
) -> Fit:
    """GMM (Hansen 1982): minimise |L · mean moments|², where L whitens the moments' covariance.

    Parameters
    ----------
    {engine}
    start : pytree
        The parameters at which the search starts.
    weighting : {"one_step", "two_step", "iterated", "cue"}
        How often L is updated. With "cue" it moves with the parameters (Hansen, Heaton and Yaron
        1996); that search starts from the two-step estimate, descends by L-BFGS, and settles any
        bounds by Levenberg–Marquardt steps.
    lower, upper : pytree, optional
        Bounds, in the structure of `start`.
    starts : pytree, optional
        Further starts, along a leading axis of each leaf. The lowest criterion wins.
    first_whitener : array, optional
        L in the first step. The default is the identity.
    max_steps : int
        The limit on each search.

    Returns
    -------
    Fit
        With as many moments as parameters, an interior minimum that is no root gives
        `Status.NO_SOLUTION`. Derivatives follow the implicit function theorem, and a parameter on
        a bound moves only with that bound.

    {engine_errors}

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import Rows, fit_gmm
    >>> fit = jax.jit(lambda y: fit_gmm(lambda mean, y: y - mean, np.zeros(1), Rows(y)))
    >>> print(f"{fit(np.array([1.0, 1.0, 3.0, 3.0])).params[0]:.2f}")
    2.00
    """
    check_choice("weighting", weighting, WEIGHTINGS)
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, start))
    points = flat if starts is None else jnp.vstack([flat, present(jax.vmap(_flatten)(starts))])
    points, lower, upper = box(points, _flatten(lower), _flatten(upper))

    @jax.jit  # so that the moments are traced once, however many steps use them
    def values(x: Array) -> Array:
        return at_rows(moments, unravel(x), data).astype(x.dtype)

    def moments_at(x: Array) -> tuple[Array, Array]:
        at_rows = values(x)
        return data.mean(at_rows), data.covariance(at_rows)

    # Known rows are refused before any search. `sandwich` flags traced ones at the end.
    if isinstance(rows := data.data if isinstance(data, Uncentred) else data, Rows):
        check_rows(rows)
    shape = jax.eval_shape(values, flat)
    require_vectors("moments", shape)
    count = shape.shape[1]
    require_enough(count, len(flat))
    exact = count == len(flat)
    weight: Array = jnp.eye(count) if first_whitener is None else jnp.asarray(first_whitener)
    require_shape("first_whitener", weight, (len(weight), count), "a column for each moment")
    weight = weight.astype(flat.dtype)

    def minimise(points: Array, weight: Array) -> Solution:
        def residuals(x: Array) -> Array:
            return weight @ data.mean(values(x))

        return least_squares(residuals, points, lower, upper, max_steps=max_steps)

    def step(state: PyTree, _: None) -> tuple[PyTree, PyTree]:
        found = minimise(*state)
        covariance = moments_at(found.x)[1]
        following = _whitener_or(covariance, state[1]) if exact else whitener(covariance)
        return (_led_by(found.x, state[0]), following), (found, state[1])

    if weighting == "one_step":
        found = minimise(points, weight)
    else:
        steps = jax.lax.scan(step, (points, weight), length=2)[1]
        found, weight = jax.tree.map(lambda leaf: leaf[-1], steps)
        # Where only the second step converged, its weight rests on no estimate.
        found = found._replace(converged=found.converged & (exact | steps[0].converged[0]))
    if weighting in ("iterated", "cue") and not exact:
        refine = iterate if weighting == "iterated" else update_continuously
        found = refine(moments_at, _led_by(found.x, points), lower, upper, max_steps)
        weight = whitener(moments_at(found.x)[1])

    fit = sandwich(moments, unravel(found.x), data, weight)
    eps, bounded = jnp.finfo(flat.dtype).eps, found.at_bound.any()
    fit = fit.flag(bounded, Status.BOUNDARY)
    fit = fit.flag(~found.converged & jnp.isfinite(weight).all(), Status.NOT_CONVERGED)
    # The mean influence is the Gauss–Newton step still to go, found apart from the search.
    remaining = jnp.abs(data.mean(fit.influence)) - eps**0.5 * jnp.abs(found.x)
    short = jnp.any(remaining > eps**0.125 * jnp.sqrt(jnp.diagonal(fit.covariance)))
    if exact:
        mean, covariance = moments_at(found.x)
        off_zero = jnp.any(mean**2 > eps**0.5 * jnp.diagonal(covariance))
        missed = short | (off_zero & (fit.status == Status.SINGULAR))
        return fit.flag(found.converged & ~bounded & missed, Status.NO_SOLUTION)
    # The continuously updated estimate solves other first-order conditions.
    return fit if weighting == "cue" else fit.flag(short & ~bounded, Status.NOT_CONVERGED)


def j_statistic(
    moments: MomentFunction, params: PyTree, data: Observations, weight: Array, covariance: Array
) -> Array:
    """Newey's (1985) J for a minimiser under any whitener `weight`; Hansen's for the efficient one.

    `covariance` is the sampling covariance of the mean moments. NaN where that is too singular.
    """
    flat, unravel = ravel_pytree(params)

    def whitened(x: Array) -> Array:
        return weight @ mean_moments(moments, unravel(x), data)

    return irreducible_misfit(whitened, flat, weight @ covariance @ weight.T)


def irreducible_misfit(residuals: Function, x: Array, covariance: Array) -> Array:
    """`j_statistic` for a minimiser x of any |residuals|², given their sampling covariance.

    It ignores the misfit that a change of x would remove, so a bound on x does not inflate it.
    """
    jacobian, misfit = jax.jacfwd(lambda point: (residuals(point),) * 2, has_aux=True)(x)
    # The directions in which no parameter can move the residuals.
    testable = jnp.linalg.qr(jax.lax.stop_gradient(jacobian), mode="complete")[0][:, len(x) :]
    spread = testable.T @ covariance @ testable
    return jax.lax.stop_gradient(jnp.sum((whitener(spread) @ (misfit @ testable)) ** 2))


def _flatten(tree: PyTree | None) -> Array | None:
    return None if tree is None else ravel_pytree(tree)[0]


def _led_by(x: Array, points: Array) -> Array:
    """The starts, with x in place of the first."""
    return x if points.ndim == 1 else jnp.asarray(points).at[0].set(x)


def _whitener_or(covariance: Array, previous: Array) -> Array:
    """A root does not depend on the weight, so a singular covariance is no obstacle to it."""
    regular = jnp.isfinite(whitener(jax.lax.stop_gradient(covariance))).all()
    safe = jnp.where(regular, covariance, jnp.eye(len(covariance), dtype=covariance.dtype))
    return jnp.where(regular, whitener(safe), previous)
