"""The nonparametric bootstrap over rows or clusters, in batches of bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass

from mcjax.engine.arrays import Array, PyTree, present
from mcjax.engine.deferred import jax, jnp, pytree_dataclass
from mcjax.engine.guards import nan_unless, require
from mcjax.engine.observations import Rows, check_rows
from mcjax.limits import check_count


@pytree_dataclass
@dataclass(frozen=True)
class _Resampled(Rows):
    """Rows whose weights are multiplied by the number of times that their unit was drawn."""

    counts: Array | None = None

    def unit_totals(self, terms: Array) -> Array:
        # A unit drawn c times is c independent units, not one unit of c times the weight.
        totals = super().unit_totals(terms)
        copies = jnp.maximum(present(self.counts), 1).reshape(-1, *[1] * (totals.ndim - 1))
        return totals / jnp.sqrt(copies)


def bootstrap(
    estimator: Callable[[Rows], PyTree], data: Rows, key: Array, draws: int, batch_size: int = 64
) -> PyTree:
    """The nonparametric bootstrap of any function of `Rows`.

    Clusters, or else rows, of positive weight are drawn with replacement and keep their weights.

    Parameters
    ----------
    estimator : callable
        A JAX function of `Rows`. A resample has the same rows, with other weights.
    data : Rows
        The sample, without strata or two-way clusters.
    key : array
        A JAX random key. Draw i depends only on it, on i and on JAX's random-number settings.
    draws : int
        How many resamples to take.
    batch_size : int
        How many of them are in memory at a time.

    Returns
    -------
    pytree
        The results of `estimator`, stacked on a leading axis.

    Raises
    ------
    DataError
        If `data` cannot be used. Traced values that cannot be used give NaN.

    Examples
    --------
    >>> import jax
    >>> import numpy as np
    >>> from mcjax.engine import Rows, bootstrap
    >>> data = Rows(np.arange(100.0))
    >>> means = jax.jit(lambda key: bootstrap(lambda rows: rows.mean(rows.rows), data, key, 2000))
    >>> print(f"{np.std(np.asarray(means(jax.random.key(0)))):.0f}")
    3
    """
    require(
        data.second_cluster is None and data.strata is None,
        "The bootstrap takes neither two-way clusters nor strata. `sandwich` takes both.",
    )
    valid = check_rows(data)
    check_count("draws", draws, 1, 2**31 - 1)
    check_count("batch_size", batch_size, 1, 2**31 - 1)
    dtype = jnp.result_type(float, *jax.tree.leaves((data.rows, data.weights)))
    weights = jnp.ones(data.size, dtype) if data.weights is None else jnp.asarray(data.weights)
    filled = data.unit_totals(weights) > 0
    units, count = len(filled), filled.sum()
    positions = jnp.nonzero(filled, size=units)[0]

    def one(number: Array) -> PyTree:
        drawn = jax.random.randint(jax.random.fold_in(key, number), (units,), 0, count, jnp.int32)
        counts = jnp.zeros(units, dtype).at[positions[drawn]].add(jnp.arange(units) < count)
        copies = counts if data.cluster is None else counts[data.cluster]
        return estimator(
            _Resampled(data.rows, weights * copies, data.cluster, data.n_clusters, counts)
        )

    # Whole batches only: a remainder would compile the estimator a second time.
    batches = -(-draws // batch_size)
    numbers = jnp.arange(batches * -(-draws // batches)).reshape(batches, -1)
    found = nan_unless(valid, jax.lax.map(jax.vmap(one), numbers))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], found)
