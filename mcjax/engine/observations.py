"""What the engine needs of data: rows to evaluate moments at, and their mean and covariance."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial, singledispatch
from typing import Protocol, cast

import numpy as np

from mcjax.docstrings import documented
from mcjax.engine.arrays import (
    Array,
    Flag,
    Numeric,
    PyTree,
    fresh_views,
    group_sums,
    namespace,
    present,
)
from mcjax.engine.deferred import jax, pytree_dataclass
from mcjax.engine.guards import known, nan_unless, require, require_codes, require_shape
from mcjax.errors import DataError

MomentFunction = Callable[[PyTree, PyTree], Array]  # (params, row) -> vector

_COUNTS = {"cluster": "n_clusters", "second_cluster": "n_second_clusters", "strata": "n_strata"}
_ONE_A_ROW = "one entry for each row"


class Observations(Protocol):
    """A sample as the engine sees it. `values` have one entry, on axis 0, for each of `rows`."""

    @property
    def rows(self) -> PyTree: ...

    @property
    def n(self) -> Numeric:
        """The number of independent units: rows, or clusters."""

    def mean(self, values: Array) -> Array: ...

    def covariance(self, values: Array) -> Array:
        """The sampling covariance of `mean(values)`, for two-dimensional `values`."""


@pytree_dataclass
@dataclass(frozen=True)
class Rows:
    """Observations held row by row, with the way in which they were sampled.

    Parameters
    ----------
    rows : pytree of arrays
        Each has one entry a row on its first axis.
    weights : array, optional
        Sampling weights.
    cluster, second_cluster : array of int, optional
        Codes 0, 1, … of clusters. With both, rows that share either may be dependent (Cameron,
        Gelbach and Miller 2011).
    strata : array of int, optional
        Codes of survey strata, within which clusters, or else rows, are drawn with replacement.
    n_clusters, n_second_clusters, n_strata : int, optional
        How many codes there are. They are static under `jax.jit`.
    stratum_units : array, optional
        How many units were drawn in each stratum, where the rows are only a part of the survey.
    cluster_pairs : array of int, optional
        A code below the number of rows for each pair of clusters, to save finding them again.

    Notes
    -----
    Codes outside their range, negative weights and arrays of the wrong shape raise `DataError`
    when they are used. If they are traced, the results are NaN.
    """

    rows: PyTree
    weights: Array | None = None
    cluster: Array | None = None  # codes 0 … n_clusters − 1
    n_clusters: int | None = field(default=None, metadata={"static": True})
    _: KW_ONLY
    second_cluster: Array | None = None
    n_second_clusters: int | None = field(default=None, metadata={"static": True})
    strata: Array | None = None
    n_strata: int | None = field(default=None, metadata={"static": True})
    stratum_units: Array | None = None
    cluster_pairs: Array | None = None

    @property
    def size(self) -> int:
        first = self.rows[0] if isinstance(self.rows, tuple) else self.rows
        return len(first if isinstance(first, np.ndarray) else jax.tree.leaves(self.rows)[0])

    @property
    def n(self) -> Numeric:
        if self.cluster is None:
            return self.size if self.weights is None else (self.weights > 0).sum()
        if self.n_clusters is None or self.n_second_clusters is None:
            return cast(int, self.n_clusters)
        return min(self.n_clusters, self.n_second_clusters)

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
        count, valid = _groups(self, "cluster")
        return nan_unless(valid, group_sums(terms, self.cluster, count))

    def mean(self, values: Array) -> Array:
        """The weighted mean of `values`, which have one entry a row on their first axis."""
        if self.weights is None:
            return values.mean(axis=0)
        weights = fresh_views(self.weights)
        return namespace(values, weights).tensordot(weights, values, 1) / weights.sum()

    def terms(self, values: Array) -> Array:
        """Each row's contribution to the sampling error of the mean."""
        return self.weighted(values - self.mean(values))

    def errors(self, values: Array) -> Array:
        """Each independent unit's contribution to the sampling error of the mean."""
        if self.second_cluster is not None:
            raise ValueError("Two-way clusters have no independent units. Use `covariance`.")
        return self.within_strata(self.unit_totals(self.terms(values)))

    def covariance(self, values: Array) -> Array:
        """The sampling covariance of `mean(values)`, for values with a column for each moment."""
        return self.total_covariance(self.terms(values))

    def total_covariance(self, terms: Array) -> Array:
        """The sampling covariance of the column sums of `terms`, which have mean zero."""
        either, shared = self.covariance_parts(terms)
        return either - shared

    def covariance_parts(self, terms: Array) -> tuple[Array, Array]:
        """The sum of the one-way covariances, and the part that two-way clusters count twice."""
        first = _gram(self.within_strata(self.unit_totals(terms)))
        if self.second_cluster is None:
            return first, 0 * first
        count, valid = _groups(self, "second_cluster")
        second = nan_unless(valid, _gram(group_sums(terms, self.second_cluster, count)))
        pairs = self.cluster_pairs
        pairs = pair_codes(present(self.cluster), self.second_cluster) if pairs is None else pairs
        return first + second, _gram(group_sums(terms, pairs, self.size))

    def within_strata(self, totals: Array) -> Array:
        """Units' totals less their stratum's mean, times √(m/(m − 1)) for a stratum of m units.

        A stratum's only unit keeps its distance from zero, which overstates its variance.
        """
        if self.strata is None:
            return totals
        count, valid = _groups(self, "strata")
        totals = nan_unless(valid, totals)
        xp = namespace(self, totals)
        used = xp.ones(self.size, totals.dtype)
        if self.weights is not None and self.stratum_units is None:
            used = (self.weights > 0).astype(totals.dtype)
        strata = xp.asarray(unit_strata(self))
        used = (self.unit_totals(used) > 0).astype(totals.dtype)
        seen = xp.maximum(group_sums(used, strata, count), 1)
        drawn = seen if self.stratum_units is None else self.stratum_units
        # Units without rows here have totals of zero. Removing this share of the others' mean
        # gives the same sum of squares as centring them all.
        share = xp.where(drawn > 1, 1 - xp.sqrt(1 - seen / drawn), 0)
        stretch = xp.sqrt(drawn / xp.maximum(drawn - 1, 1))
        means = (group_sums(totals, strata, count).T * (share / seen)).T
        return ((totals - means[strata]).T * (used * stretch[strata])).T.astype(totals.dtype)


def check_rows(data: Rows) -> Flag:
    """Raise if `data` cannot be used. Where that depends on traced values, say whether it can."""
    leaves = jax.tree.leaves(data.rows)
    require(bool(leaves) and np.ndim(leaves[0]) > 0, "Rows need arrays with one entry a row.")
    for leaf in leaves[1:]:
        require_shape("Each array of Rows", leaf, (data.size, *np.shape(leaf)[1:]), _ONE_A_ROW)
    valid: Flag = True
    if data.weights is not None:
        require_shape("weights", data.weights, (data.size,), _ONE_A_ROW)
        weights = known(data.weights)
        valid = require(
            (weights.min() >= 0) & (weights.max() > 0) & (weights.max() < np.inf),
            "weights must be finite numbers of at least 0, and not all 0.",
        )
    for name in _COUNTS:
        if getattr(data, name) is not None:
            valid &= _groups(data, name)[1]
    for codes in (known(c) for c in (data.cluster, data.second_cluster) if c is not None):
        valid &= require(codes.min() < codes.max(), "One cluster gives no sampling errors.")
    if data.second_cluster is not None:
        alone = data.cluster is not None and data.strata is None
        require(alone, "second_cluster needs cluster, and takes no strata.")
    if data.strata is not None and data.cluster is not None:
        valid &= require_nesting(data)
    return valid


def _groups(data: Rows, name: str) -> tuple[int, Flag]:
    """How many codes `name` has, and whether all are in range. JAX would drop the others' rows."""
    codes, option = known(getattr(data, name)), _COUNTS[name]
    if (count := getattr(data, option)) is None:
        raise DataError(f"Rows with {name} codes need {option}.")
    require_shape(name, codes, (data.size,), _ONE_A_ROW)
    return count, require_codes(name, codes, option, count)


def require_nesting(data: Rows) -> Flag:
    cluster, strata = known(present(data.cluster)), known(present(data.strata))
    of_cluster = unit_strata(replace(data, cluster=cluster, strata=strata))
    return require(
        (namespace(cluster, strata).asarray(of_cluster)[cluster] == strata).all(),
        "A cluster lies in more than one stratum. Give each stratum's clusters codes of their own.",
    )


def unit_strata(data: Rows) -> Array:
    """The stratum of each cluster, or else of each row."""
    if data.strata is None or data.cluster is None or data.n_clusters is None:
        return present(data.strata)
    if namespace(data.cluster, data.strata) is not np:
        return jax.ops.segment_max(data.strata, data.cluster, data.n_clusters).clip(0)
    strata = np.zeros(data.n_clusters, int)
    strata[data.cluster] = data.strata
    return strata


def pair_codes(first: Array, second: Array) -> Array:
    """For each pair of codes that occurs, a code below the number of rows."""
    xp, n_rows = namespace(first, second), len(first)
    if xp is np and (n_pairs := (int(first.max()) + 1) * (int(second.max()) + 1)) < 2**62 // n_rows:
        keys = first.astype(np.int64) * (int(second.max()) + 1) + second
        return keys if n_pairs <= n_rows else _first_rows(keys)
    first, second = xp.asarray(first), xp.asarray(second)
    order = xp.lexsort((first, second))
    changed = (xp.diff(first[order]) != 0) | (xp.diff(second[order]) != 0)
    return xp.concatenate([xp.zeros(1, int), xp.cumsum(changed)])[xp.argsort(order)]


def _first_rows(keys: Array) -> np.ndarray:
    """The first row with each row's key. Sorting values is several times faster than hashing."""
    rows, bits = np.arange(len(keys)), len(keys).bit_length()
    packed = np.sort(keys << bits | rows)
    keys, order = packed >> bits, packed & (2**bits - 1)
    repeats = np.flatnonzero(keys[1:] == keys[:-1]) + 1
    rows[order[repeats]] = order[np.searchsorted(keys, keys[repeats])]
    return rows


def _gram(columns: Array) -> Array:
    return columns.T @ columns


@documented
def evaluate(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """The moment vector at every row.

    Parameters
    ----------
    {engine}

    Returns
    -------
    array
        A row for each of `data.rows`, to pass to `data.mean` and `data.covariance`.

    {engine_errors}

    Examples
    --------
    >>> import numpy as np
    >>> from mcjax.engine import Rows, evaluate
    >>> print(evaluate(lambda mean, y: y - mean, np.ones(1), Rows(np.arange(3.0))).ravel())
    [-1.  0.  1.]
    """
    values, valid = checked_values(data, partial(moments, params))
    return nan_unless(valid, values)


@singledispatch
def checked_values(data: Observations, function: Callable[[PyTree], Array]) -> tuple[Array, Flag]:
    """`function` at every row, and whether `data` can give its mean. Each kind checks itself."""
    valid = check_rows(data) if isinstance(data, Rows) else True
    return jax.vmap(function)(fresh_views(data.rows)), valid


def at_rows(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    """`evaluate` without its checks, for the steps of a search."""
    return jax.vmap(moments, in_axes=(None, 0))(params, fresh_views(data.rows))


def mean_moments(moments: MomentFunction, params: PyTree, data: Observations) -> Array:
    return data.mean(at_rows(moments, params, data))


def require_vectors(name: str, values: Array) -> None:
    """That the function `name`, whose `values` these are, gives a vector at each row."""
    if (rank := len(values.shape) - 1) != 1:
        raise DataError(
            f"{name} must return a vector, and returns {'a matrix' if rank else 'one number'}. "
            "Wrap its result in jnp.ravel."
        )
