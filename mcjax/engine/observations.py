"""What the engine needs of data: rows to evaluate moments at, and their mean and covariance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import jax

from mcjax.engine.arrays import Array, PyTree, group_sums, namespace

MomentFunction = Callable[[PyTree, PyTree], Array]  # (params, row) -> vector


class Observations(Protocol):
    """A sample as the engine sees it. `values` have one entry, on axis 0, for each of `rows`."""

    @property
    def rows(self) -> PyTree: ...

    @property
    def n(self) -> Array:
        """The number of independent units: rows, or clusters."""

    def mean(self, values: Array) -> Array: ...

    def covariance(self, values: Array) -> Array:
        """The sampling covariance of `mean(values)`, for two-dimensional `values`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Observations held row by row, with optional sampling weights and cluster codes."""

    rows: PyTree
    weights: Array | None = None
    cluster: Array | None = None  # codes 0 … n_clusters − 1
    n_clusters: int | None = field(default=None, metadata={"static": True})

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def n(self) -> Array:
        if self.cluster is None:
            return self.size if self.weights is None else (self.weights > 0).sum()
        return self.n_clusters

    def weighted(self, values: Array) -> Array:
        """Each row's term in the mean."""
        if self.weights is None:
            return values / self.size
        shares = self.weights / self.weights.sum()
        return values * shares.reshape(-1, *[1] * (values.ndim - 1))

    def unit_totals(self, terms: Array) -> Array:
        """Terms summed within each independent unit."""
        if self.cluster is None:
            return terms
        if self.n_clusters is None:
            raise ValueError("Rows with cluster codes need n_clusters.")
        return group_sums(terms, self.cluster, self.n_clusters)

    def mean(self, values: Array) -> Array:
        if self.weights is None:
            return values.mean(axis=0)
        return namespace(values, self.weights).tensordot(self.weights, values, 1) / (
            self.weights.sum()
        )

    def errors(self, values: Array) -> Array:
        """Each independent unit's contribution to the sampling error of the mean."""
        return self.unit_totals(self.weighted(values - self.mean(values)))

    def covariance(self, values: Array) -> Array:
        errors = self.errors(values)
        return errors.T @ errors


def evaluate(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """The moment vector at every row."""
    return jax.vmap(moments, in_axes=(None, 0))(params, data.rows)


def mean_moments(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    return data.mean(evaluate(moments, params, data))
