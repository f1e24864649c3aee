"""Array helpers that serve NumPy and JAX alike.

A pass over the rows is written once. Given NumPy arrays it runs in NumPy, and so compiles
nothing for a new number of rows; given JAX arrays it can be jitted, mapped and differentiated.
"""

import operator
from collections.abc import Iterable, Iterator
from functools import reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, ForwardRef, TypeAlias

import numpy as np

from mcjax.engine.deferred import jax, jax_is_loaded

if TYPE_CHECKING:
    from jax import Array as _JaxArray
else:
    _JaxArray = ForwardRef("jax.Array", module=__name__)  # naming the class would import JAX

Array: TypeAlias = np.ndarray | _JaxArray
Numeric: TypeAlias = Array | np.integer | float  # an array, or a plain number
Flag: TypeAlias = Array | np.bool_ | bool
PyTree = Any
_ON_HOST = (np.ndarray, np.generic, float, int)


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, else `numpy`."""
    for tree in trees:  # NumPy's types are the far quicker ones to test for
        if not isinstance(tree, _ON_HOST) and jax_is_loaded():
            for x in jax.tree_util.tree_leaves(tree):
                if not isinstance(x, _ON_HOST) and isinstance(x, jax.Array):
                    return jax.numpy
    return np


def is_traced(tree: PyTree) -> bool:
    return jax_is_loaded() and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def fresh_views(tree: PyTree) -> PyTree:
    """JAX goes on reading a NumPy array in the precision in which it first traced that object."""
    if not jax_is_loaded():
        return tree
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def blocks(rows: int, width: int = 1) -> Iterator[slice]:
    """Runs of rows that fit the processor's cache. Whole-column temporaries cost page faults."""
    step = max(2**16 // width, 64)
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def keep_freed_pages() -> None:
    """Free a large block that was never touched, before a loop that makes many temporaries.

    Until it has freed one, glibc hands their pages back to the system after each trip, and
    faulting them in again can take a fifth of the time.
    """
    np.empty(2**23, np.uint8)


def present(optional: Array | None) -> Array:
    """An optional array, on a path that is taken only where it exists."""
    assert optional is not None
    return optional


def summed(terms: Iterable[Array]) -> Array:
    """`sum` of one array or more, with no pass that adds zero. Booleans would not be counted."""
    return reduce(operator.add, terms)


def first_and_last(flags: Array) -> Array:
    """The positions of the first and the last true flag. With none, those of the two ends."""
    return namespace(flags).asarray([flags.argmax(), len(flags) - 1 - flags[::-1].argmax()])


def group_sums(values: Array, groups: Array, count: int) -> Array:
    """Sums over the first axis of `values`, for each of the group codes 0 … count − 1."""
    if namespace(values, groups) is not np:
        return jax.ops.segment_sum(values, groups, num_segments=count)
    if values.ndim == 1:
        return np.bincount(groups, values, count)
    columns, groups = values.reshape(len(values), -1).T, groups.astype(np.intp, copy=False)
    sums = np.stack([np.bincount(groups, column, count) for column in columns], axis=-1)
    return sums.reshape(count, *values.shape[1:])


def indicators(codes: Array, count: int) -> Array:
    """One boolean column for each code. Booleans take on the dtype of what they multiply."""
    return codes[..., None] == np.arange(count)
