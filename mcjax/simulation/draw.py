"""A simulated sample with the parts of real data, and how its treatment is misreported."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mcjax.engine.arrays import Array, Numeric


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
    sampling : array, optional
        Every row's chance of a check, where chances differ.
    counts : (2, 2) array, optional
        Another study's table, with true values in rows and reports in columns.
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
    v: Array | None = None
    controls: Array | None = None
    weights: Array | None = None
    cluster: Array | None = None
    n_clusters: int | None = field(default=None, metadata={"static": True})
    truth: Array | None = None
    sampling: Array | None = None
    counts: Array | None = None
    second_report: Array | None = None


class Validation(NamedTuple):
    """The parameters by which a design makes what `corrected` needs. None leaves a part out."""

    checked: Numeric | None
    checked_treated: Numeric | None
    validation_rows: Numeric | None
    second_alpha0: Numeric | None
    second_alpha1: Numeric | None

    @property
    def wanted(self) -> bool:
        return any(value is not None for value in self)


def misreported(
    key: Array,
    exact: Draw,
    rates: tuple[Numeric, Numeric],
    validation: Validation,
    factor: Numeric = 1.0,
) -> Draw:
    """`exact` with T* flipped at the `rates` (α0, α1) times each row's `factor`."""
    first, second, check, table = jax.random.split(key, 4)
    true = exact.t == 1
    drawn = replace(exact, t=_report(first, true, rates[0] * factor, rates[1] * factor))
    own = validation.second_alpha0, validation.second_alpha1
    if any(rate is not None for rate in own):
        second_rates = (a if b is None else b for a, b in zip(rates, own, strict=True))
        drawn = replace(drawn, second_report=_report(second, true, *second_rates))
    if (chance := validation.checked) is not None:
        if validation.checked_treated is not None:
            chance = jnp.where(drawn.t == 1, validation.checked_treated, chance)
            drawn = replace(drawn, sampling=chance)
        seen = jax.random.uniform(check, true.shape) < chance
        drawn = replace(drawn, truth=jnp.where(seen, true.astype(float), jnp.nan))
    if validation.validation_rows is not None:
        share = jnp.average(true.astype(float), weights=exact.weights)
        drawn = replace(drawn, counts=_counts(table, validation.validation_rows, share, rates))
    return drawn


def _report(key: Array, true: Array, alpha0: Numeric, alpha1: Numeric) -> Array:
    flipped = jax.random.uniform(key, true.shape) < jnp.where(true, alpha1, alpha0)
    return (true ^ flipped).astype(float)


def _counts(key: Array, rows: Numeric, share: Array, rates: tuple[Numeric, Numeric]) -> Array:
    """The table of a study of other people, of whom `share` are expected to be truly treated."""
    first, second = jax.random.split(key)
    treated = jax.random.binomial(first, rows, share)
    totals = jnp.stack([rows - treated, treated])
    reported = jax.random.binomial(second, totals, jnp.array([rates[0], 1 - rates[1]]))
    return jnp.column_stack([totals - reported, reported])
