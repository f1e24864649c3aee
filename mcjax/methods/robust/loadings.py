"""Moments as linear combinations of a few entries of the basis of `tails`."""

from typing import NamedTuple

import numpy as np

from mcjax.engine.arrays import Array, namespace, summed

_MOST_UNROLLED = 16


def power_position(n_z: int, z: np.ndarray, reported: int, power: int) -> np.ndarray:
    """Of y^power·1(z, T) in the basis, counted from its end, where the cell powers stand."""
    return 8 * (z - n_z) + 4 * reported + power


class Loadings(NamedTuple):
    positions: np.ndarray  # (moments, entries), or (1, entries) if all use the same ones
    values: Array  # (moments, entries, nulls)

    def times(self, matrix: Array) -> Array:
        """The product with `matrix`, (basis, k) or (basis, k, nulls), as (moments, k, nulls)."""
        xp, entries = namespace(self.values, matrix), self.positions.shape[1]
        if xp is not np and entries <= _MOST_UNROLLED:  # XLA fuses this, but no batched product
            matrix = matrix.reshape(*matrix.shape[:2], -1)
            return summed(
                self.values[:, w, None] * xp.stack([matrix[at] for at in self.positions[:, w]])
                for w in range(entries)
            )
        if matrix.ndim == 2:
            return matrix[self.positions].swapaxes(1, 2) @ self.values
        return xp.einsum("jwn,jwkn->jkn", self.values, matrix[self.positions])

    def variances(self, gram: Array, products: Array) -> Array:
        """Each moment's variance, less the square of the raw term that gave the `products`."""
        own = gram[self.positions[:, :, None], self.positions[:, None]]
        terms = np.arange(len(own))[:, None]
        return (self.values * (own @ self.values + 2 * products[terms, self.positions])).sum(axis=1)
