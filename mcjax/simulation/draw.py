"""A simulated sample with the parts of real data, and how its treatment is misreported."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draw:
    """A sample that has more than a `Row` has. A design may return either.

    Parameters
    ----------
    y, t, z : array
        The outcome, the reported treatment (0 or 1) and the instrument's codes, from 0.
    v : array, optional
        The codes of the auxiliary variable of `late`.
    controls : array, optional
        A column for each control, without the intercept.
    weights : array, optional
        Sampling weights. Rows of weight zero pad a sample whose length is random.
    cluster : array, optional
        Codes from 0.
    n_clusters : int, optional
        Their number, which is static.
    truth : array, optional
        The true treatment in the rows that were checked, and NaN in the others.
    second_report : array, optional
        Another report of the treatment.

    Examples
    --------
    >>> import jax
    >>> from mcjax.simulation import designs
    >>> draw, _ = designs.heterogeneous(jax.random.key(0), 100, checked=1.0)
    >>> bool((draw.truth == draw.t).all())
    True
    """

    y: Array
    t: Array
    z: Array
    v: Array = None
    controls: Array = None
    weights: Array = None
    cluster: Array = None
    n_clusters: int | None = field(default=None, metadata={"static": True})
    truth: Array = None
    second_report: Array = None


def misreported(
    key: Array,
    exact: Draw,
    rates: tuple[Array, Array],
    second_rates: tuple[Array, Array],
    checked: Array,
    factor: Array = 1.0,
) -> Draw:
    """`exact` with T* flipped at the `rates` (α0, α1) times each row's `factor`.

    A second report is added if one of `second_rates` is given; the other is then the first's.
    """
    first, second, check = jax.random.split(key, 3)
    true = exact.t == 1

    def report(key: Array, alpha0: Array, alpha1: Array) -> Array:
        flipped = jax.random.uniform(key, true.shape) < jnp.where(true, alpha1, alpha0)
        return (true ^ flipped).astype(float)

    drawn = replace(exact, t=report(first, rates[0] * factor, rates[1] * factor))
    if any(rate is not None for rate in second_rates):
        own = (a if b is None else b for a, b in zip(rates, second_rates, strict=True))
        drawn = replace(drawn, second_report=report(second, *own))
    if checked is not None:
        seen = jax.random.uniform(check, true.shape) < checked
        drawn = replace(drawn, truth=jnp.where(seen, true.astype(float), jnp.nan))
    return drawn
