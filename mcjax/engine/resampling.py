"""The nonparametric bootstrap over rows or clusters, in batches of bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass

from mcjax.engine.arrays import Array, PyTree
from mcjax.engine.deferred import jax, jnp, pytree_dataclass
from mcjax.engine.observations import Rows


@pytree_dataclass
@dataclass(frozen=True)
class _Resampled(Rows):
    """Rows whose weights are multiplied by the number of times that their unit was drawn."""

    counts: Array = None

    def unit_totals(self, terms: Array) -> Array:
        # A unit drawn c times is c independent units, not one unit of c times the weight.
        totals = super().unit_totals(terms)
        copies = jnp.maximum(self.counts, 1).reshape(-1, *[1] * (totals.ndim - 1))
        return totals / jnp.sqrt(copies)


def bootstrap(
    estimator: Callable[[Rows], PyTree], data: Rows, key: Array, draws: int, batch_size: int = 64
) -> PyTree:
    """`estimator` on `draws` resamples, stacked on a leading axis.

    Units (clusters, or else rows) of positive weight are drawn with replacement and keep their
    weights. Draw i depends only on `key` and i, and `batch_size` draws are in memory at a time.
    """
    if data.second_cluster is not None or data.strata is not None:
        raise ValueError("The bootstrap takes neither two-way clusters nor strata.")
    dtype = jnp.result_type(float, *jax.tree.leaves((data.rows, data.weights)))
    weights = jnp.ones(data.size, dtype) if data.weights is None else jnp.asarray(data.weights)
    present = data.unit_totals(weights) > 0
    size, count = len(present), present.sum()
    positions = jnp.nonzero(present, size=size)[0]

    def one(number: Array) -> PyTree:
        drawn = jax.random.randint(jax.random.fold_in(key, number), (size,), 0, count, jnp.int32)
        counts = jnp.zeros(size, dtype).at[positions[drawn]].add(jnp.arange(size) < count)
        copies = counts if data.cluster is None else counts[data.cluster]
        return estimator(
            _Resampled(data.rows, weights * copies, data.cluster, data.n_clusters, counts)
        )

    # Whole batches only: a remainder would compile the estimator a second time.
    batches = -(-draws // batch_size)
    numbers = jnp.arange(batches * -(-draws // batches)).reshape(batches, -1)
    found = jax.lax.map(jax.vmap(one), numbers)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:draws], found)
