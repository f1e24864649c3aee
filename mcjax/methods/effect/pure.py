"""The compliers' mean effect from arrays."""

import jax
import numpy as np

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, indicators, namespace, present
from mcjax.limits import check_choice, check_level
from mcjax.methods.effect.evidence import ASSUMPTIONS, Reports, evidence_on_s
from mcjax.methods.effect.halves import EffectSets, Linearised, effect_sets
from mcjax.methods.rate_limits import RateLimits, rate_limits
from mcjax.summaries.inputs import Inputs, checked_inputs, require
from mcjax.summaries.ratio import ratio
from mcjax.summaries.residuals import inflation, residualiser


@documented
def effect(
    y: Array,
    t: Array,
    z: Array,
    *,
    assume: str = "nondifferential",
    restriction: str | None = None,
    alpha0: float | tuple[float, float] | None = None,
    alpha1: float | tuple[float, float] | None = None,
    level: float = 0.95,
    weights: Array | None = None,
    cluster: Array | None = None,
    strata: Array | None = None,
    controls: Array | None = None,
    n_z: int | None = 2,
    n_clusters: int | tuple[int, int] | None = None,
    n_strata: int | None = None,
) -> EffectSets:
    """`mcjax.effect` on arrays: bounds (DiTraglia and García-Jimeno 2018) and a confidence set.

    It works under `jax.jit` and `jax.vmap`, and `jax.grad` works through the ends in `y` and in
    `weights`. Arguments that are not arrays are static.

    Parameters
    ----------
    {arrays}
    assume : {"nondifferential", "weak", "constant_rates"}
        The assumption on misreporting, as in `mcjax.effect`.
    n_z : int or None
        The instrument's number of values. With None, `z` holds the numbers of one instrument, or
        has a column for each of several.

    Returns
    -------
    EffectSets
        `lower` and `upper` end the confidence set's hull, and the rows of `pieces` are the set.
        `bounds` and `s` are pairs, and `iv` is 2SLS. An empty pair is (+∞, −∞).

    {array_errors}

    Examples
    --------
    >>> import mcjax
    >>> card = mcjax.datasets.load("card")
    >>> found = mcjax.pure.effect(*(card[c].to_numpy() for c in ("lwage", "college", "nearc4")))
    >>> bool(0 < found.lower < found.iv < found.upper)
    True
    """
    check_choice("assume", assume, ASSUMPTIONS)
    limits, level = rate_limits(restriction, alpha0, alpha1), check_level(level)
    inputs = checked_inputs(
        y,
        t,
        z,
        weights=weights,
        cluster=cluster,
        strata=strata,
        controls=controls,
        n_z=n_z,
        n_clusters=n_clusters,
        n_strata=n_strata,
        two_way=True,
        any_instrument=n_z is None,
    )
    # Run operation by operation, JAX would compile hundreds of small programs.
    solve = _solve if namespace(inputs.rows) is np else _solve_jitted
    sets, varies = solve(inputs, n_z, assume, limits, level)
    varies = require(
        varies, "One of y, t and z does not vary, or the controls explain it exactly. Check them."
    )
    return inputs._replace(valid=inputs.valid & varies).or_nan(sets)


def _solve(
    inputs: Inputs, n_z: int | None, assume: str, limits: RateLimits, level: float
) -> tuple[EffectSets, Array]:
    rows, controls, (y, t, z) = inputs.rows, inputs.controls, inputs.rows.rows[:3]
    if n_z is None:
        codes, instruments = None, present(inputs.instruments)
    else:
        codes, instruments = z, indicators(z, n_z)[:, 1:].astype(y.dtype)
    net = residualiser(rows, controls)
    net_y, net_t, net_instruments = net(y), net(t), net(instruments)
    instruments = instruments - rows.mean(instruments)
    rounding = 30 * np.finfo(y.dtype).eps
    varies = (
        (rows.mean(net_instruments**2) > rounding * rows.mean(instruments**2)).all()
        & (rows.mean(net_y**2) > rounding**2 * rows.mean(y * y))
        & (rows.mean(net_t**2) > rounding * rows.mean(t * t))
    )
    if namespace(rows) is np and not varies:  # NumPy would warn of the NaNs that follow
        return EffectSets._make([np.nan] * len(EffectSets._fields)), varies
    found = ratio(rows, net_y, net_t, net_instruments)
    reports = Reports(y, t, instruments, net_instruments, codes, n_z or 0, controls)
    s = evidence_on_s(rows, reports, found, assume, limits)
    linearised = Linearised.of(found, inflation(rows, [net.hidden_share(found.index)]), s)
    return effect_sets(linearised.halves(rows, level), s.contradicted, level), varies


_solve_jitted = jax.jit(_solve, static_argnums=(1, 2, 3, 4))
