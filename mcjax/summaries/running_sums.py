"""Running sums over sorted rows. They start at zero, and so have one entry more than the rows."""

import numpy as np

from mcjax.engine.arrays import Array, blocks, namespace
from mcjax.engine.deferred import jnp
from mcjax.summaries.cells import power_terms

STRIDE = 8  # long running sums are kept at every eighth row; the rows between are added on demand


def pick(array: Array, index: Array) -> Array:
    """`array[index]`, where an index past either end gives that end's entry."""
    if namespace(array, index) is np:
        return array.take(index, axis=0, mode="clip")
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def running(terms: Array, axis: int = 0) -> Array:
    return namespace(terms).cumulative_sum(terms, axis=axis, include_initial=True)


def running_powers(y: Array, first: Array, count: int) -> Array:
    """(count, rows + 1): of first·y^j."""
    if namespace(y) is not np:
        return running(jnp.stack(power_terms(y, jnp.broadcast_to(first, y.shape), count)), axis=1)
    sums, firsts = np.zeros((count, len(y) + 1), y.dtype), np.broadcast_to(first, y.shape)
    for part in blocks(len(y), count):
        for row, terms in zip(sums, power_terms(y[part], firsts[part], count), strict=True):
            extend_running(row, part, terms)
    return sums


def strided_powers(y: Array, count: int) -> np.ndarray:
    """`running_powers` of the squared equal shares, at the multiples of the stride."""
    sums = np.zeros((count, len(y) // STRIDE + 1), y.dtype)
    strides = y[: len(y) - len(y) % STRIDE].reshape(-1, STRIDE)
    for part in blocks(len(strides), count * STRIDE):
        first = np.full_like(strides[part], 1 / len(y) ** 2)
        for row, terms in zip(sums, power_terms(strides[part], first, count), strict=True):
            extend_running(row, part, np.einsum("ij->i", terms))
    return sums


def extend_running(sums: np.ndarray, part: slice, terms: Array) -> None:
    """Carry the running `sums` on over the rows `part`."""
    np.add(np.cumsum(terms, axis=0), sums[part.start], out=sums[part.start + 1 : part.stop + 1])


def past_stride(position: Array) -> tuple[Array, Array, Array]:
    """The last whole stride up to `position`, the rows after it, and which of them come before."""
    mark = position // STRIDE
    rows = mark[..., None] * STRIDE + np.arange(STRIDE - 1)
    return mark, rows, rows < position[..., None]
