"""Residuals on the intercept and dense controls, and the variance that taking them hides."""

from collections.abc import Sequence
from typing import NamedTuple

from mcjax.engine.arrays import Array, group_sums, namespace, present
from mcjax.engine.observations import Rows

LEAST_KEPT = 0.01  # share of a row's variance; it caps the inflation of a row fitted exactly


class Residualiser(NamedTuple):
    """Weighted least squares on the intercept and the controls that `basis` spans."""

    rows: Rows
    basis: Array | None  # (rows, p), centred, with the identity as its covariance

    def __call__(self, columns: Array) -> Array:
        """The residuals of one column (rows,) or of many (rows, k)."""
        columns = columns - self.rows.mean(columns)
        if self.basis is None:
            return columns
        slopes = self.basis.T @ self.rows.weighted(columns)
        return columns - (slopes.T @ self.basis.T).T  # keeps each column contiguous

    def hidden_share(self, index: Array) -> Array:
        """For each row, the share of its unit's variance in mean(index·error) that the fit hides.

        Without clusters it is the row's leverage. Dummies for groups within clusters hide nothing.
        """
        rows, xp = self.rows, namespace(self.basis, index)
        if self.basis is None:
            return xp.zeros_like(index)
        if rows.cluster is None:
            return rows.weighted(xp.einsum("ij,ij->i", self.basis, self.basis))
        weighted = rows.weighted(index)

        def within(cluster: Array, count: int) -> Array:
            fitted = (group_sums(present(self.basis) * weighted[:, None], cluster, count) ** 2).sum(
                axis=1
            )
            return share_of(fitted, group_sums(weighted * index, cluster, count))[cluster]

        return least_hidden(rows, [within(*way) for way in clusterings(rows)])


def residualiser(rows: Rows, controls: Array | None = None) -> Residualiser:
    """For `controls` (rows, p) of full rank, without the intercept."""
    if controls is None:
        return Residualiser(rows, None)
    xp = namespace(rows, controls)
    controls = controls - rows.mean(controls)
    products = rows.weighted(controls).T @ controls
    units = xp.sqrt(xp.diagonal(products))
    root = xp.linalg.cholesky(products / units / units[:, None])
    return Residualiser(rows, ((xp.linalg.inv(root) / units) @ controls.T).T)


def inflation(rows: Rows, hidden: Sequence[Array]) -> Array:
    """What to multiply each row's influence by, given the `hidden_share` of each set of controls.

    Without clusters this is the HC2 correction, which is √2 for effects of pairs.
    """
    xp = namespace(hidden)
    kept = 1 - hidden[0]
    if len(hidden) > 1:
        for share in hidden[1:]:
            kept = kept * (1 - share)
        # Leverages add up on average, but in one row their sum can pass 1.
        kept = kept * (1 - sum(share.mean() for share in hidden)) / kept.mean()
    return 1 / xp.sqrt(xp.clip(kept, LEAST_KEPT, 1))


def clusterings(rows: Rows) -> list[tuple[Array, int]]:
    """The codes and the count of each way in which the rows are clustered."""
    ways = [(rows.cluster, rows.n_clusters), (rows.second_cluster, rows.n_second_clusters)]
    return [(codes, count) for codes, count in ways if codes is not None and count is not None]


def least_hidden(rows: Rows, shares: Sequence[Array]) -> Array:
    """Of the shares under each clustering, the smaller: either one keeps its rows' covariance."""
    if len(shares) == 1:
        return shares[0]
    first, second = shares
    return namespace(shares).where(rows.mean(first) <= rows.mean(second), first, second)


def share_of(part: Array, whole: Array) -> Array:
    """part / whole, and 0 where both are 0."""
    return part / namespace(whole).where(whole > 0, whole, 1)


def mean_square(rows: Rows, column: Array) -> Array:
    if rows.weights is not None:
        return rows.mean(column * column)
    # No temporary column, and no BLAS threads to wake.
    return namespace(column).einsum("i,i", column, column) / rows.size
