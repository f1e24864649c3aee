"""The compliers' mean effect from arrays."""

from mcjax.docstrings import documented
from mcjax.engine.arrays import Array, indicators, namespace
from mcjax.errors import DataError
from mcjax.limits import check_choice, check_level
from mcjax.methods.effect.evidence import ASSUMPTIONS, Reports, evidence_on_s
from mcjax.methods.effect.halves import EffectSets, Linearised, effect_sets
from mcjax.methods.rate_limits import rate_limits
from mcjax.summaries.inputs import checked_inputs, require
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
    weights: Array = None,
    cluster: Array = None,
    controls: Array = None,
    n_z: int | None = 2,
    n_clusters: int | None = None,
) -> EffectSets:
    """`mcjax.effect` on arrays: bounds (DiTraglia and García-Jimeno 2018) and a confidence set.

    It works under `jax.jit` and `jax.vmap`, and `jax.grad` works through the ends in `y` and in
    `weights`. Arguments that are not arrays are static.

    Parameters
    ----------
    y, t, z : array
        The outcome, the reported treatment (0 or 1), and the instrument's codes 0 … `n_z` − 1.
    assume : {"nondifferential", "weak", "constant_rates"}
        The assumption on misreporting, as in `mcjax.effect`.
    {shared}
    weights : array, optional
        Sampling weights. A row of weight zero counts for nothing.
    cluster : array of int, optional
        Codes 0 … `n_clusters` − 1.
    controls : array, optional
        A column for each control, without the intercept.
    n_z : int or None
        The instrument's number of values. With None, `z` holds the numbers of one instrument, or
        has a column for each of several.
    n_clusters : int, optional
        The number of clusters. It is needed where `cluster` is traced.

    Returns
    -------
    EffectSets
        `lower` and `upper` end the confidence set's hull, and the rows of `pieces` are the set.
        `bounds` and `s` are pairs, and `iv` is 2SLS. An empty pair is (+∞, −∞).

    Raises
    ------
    DataError
        If an option or a shape is wrong, or a value that is not traced. Traced values that cannot
        be used give NaN.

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
    design = {"weights": weights, "cluster": cluster, "n_clusters": n_clusters}
    if n_z is None:  # numeric instruments are checked as the controls are, and with them
        columns = [x for x in (z, controls) if x is not None]
        if len({len(x) for x in columns}) > 1:
            raise DataError("z and controls differ in their numbers of rows. Give one a row.")
        inputs = checked_inputs(
            y, t, t, controls=namespace(columns).column_stack(columns), **design
        )
        k = z.shape[1] if getattr(z, "ndim", 1) == 2 else 1
        codes, instruments = None, inputs.controls[:, :k]
        controls = inputs.controls[:, k:] if inputs.controls.shape[1] > k else None
    else:
        inputs = checked_inputs(y, t, z, controls=controls, n_z=n_z, **design)
        codes, controls = inputs.rows.rows.z, inputs.controls
        instruments = indicators(codes, n_z)[:, 1:].astype(inputs.rows.rows.y.dtype)

    rows, (y, t, *_) = inputs.rows, inputs.rows.rows
    net, xp = residualiser(rows, controls), namespace(rows)
    net_y, net_t, net_instruments = net(y), net(t), net(instruments)
    instruments = instruments - rows.mean(instruments)
    rounding = xp.finfo(y.dtype).eps
    valid = inputs.valid & require(
        (rows.mean(net_instruments**2) > 30 * rounding * rows.mean(instruments**2)).all()
        & (rows.mean(net_y**2) > (30 * rounding) ** 2 * rows.mean(y * y))
        & (rows.mean(net_t**2) > 30 * rounding * rows.mean(t * t)),
        "One of y, t and z does not vary, or the controls explain it exactly. Check them.",
    )
    found = ratio(rows, net_y, net_t, net_instruments)
    reports = Reports(y, t, instruments, net_instruments, codes, n_z or 0, controls)
    s = evidence_on_s(rows, reports, found, assume, limits)
    linearised = Linearised.of(found, inflation(rows, [net.hidden_share(found.index)]), s)
    sets = effect_sets(linearised.halves(rows, level), s.contradicted, level)
    return inputs._replace(valid=valid).or_nan(sets)
