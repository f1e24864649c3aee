"""Running sums over sorted rows, in padded arrays that JAX reads without a copy."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.engine.arrays import Array, blocks, namespace
from mcjax.summaries.cells import power_terms

STRIDE = 8  # long running sums are kept at every eighth row; the rows between are added on demand


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX reads in place on a CPU instead of copying."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def padded(array: Array, rows: int, order: Array = None) -> Array:
    """`array`, in `order` if there is one, followed by zeros."""
    if len(array) == rows and order is None:
        return array
    roomy = aligned_zeros((rows, *array.shape[1:]), array.dtype)
    if order is None:
        roomy[: len(array)] = array
    else:
        array.take(order, axis=0, out=roomy[: len(array)], mode="clip")  # "raise" buffers `out`
    return roomy


def running_powers(y: Array, first: Array, count: int, room: int) -> Array:
    if namespace(y) is jnp:
        terms = jnp.stack(power_terms(y, jnp.broadcast_to(first, y.shape), count))
        return jnp.pad(jnp.cumsum(terms, axis=1), [(0, 0), (1, 0)])
    sums, firsts = aligned_zeros((count, room + 1), y.dtype), np.broadcast_to(first, y.shape)
    for part in blocks(len(y), count):
        for running, terms in zip(sums, power_terms(y[part], firsts[part], count), strict=True):
            extend_running(running, part, terms)
    return sums


def strided_powers(y: np.ndarray, count: int, room: int) -> np.ndarray:
    sums = aligned_zeros((count, room // STRIDE + 1), y.dtype)
    strides = y[: len(y) - len(y) % STRIDE].reshape(-1, STRIDE)
    for part in blocks(len(strides), count * STRIDE):
        first = np.full_like(strides[part], 1 / len(y) ** 2)
        for running, terms in zip(sums, power_terms(strides[part], first, count), strict=True):
            extend_running(running, part, np.einsum("ij->i", terms))
    return sums


def extend_running(running: np.ndarray, part: slice, terms: np.ndarray) -> None:
    """Carry the running sums on over the rows `part`."""
    np.add(
        np.cumsum(terms, axis=0), running[part.start], out=running[part.start + 1 : part.stop + 1]
    )


def past_stride(position: Array) -> tuple[Array, Array, Array]:
    """The last whole stride up to `position`, the rows after it, and which of them come before."""
    mark = position // STRIDE
    rows = mark[..., None] * STRIDE + np.arange(STRIDE - 1, dtype=np.int32)
    return mark, rows, rows < position[..., None]
