"""Derivatives of small functions that serve NumPy and JAX alike."""

from collections.abc import Callable

import numpy as np

from mcjax.engine.arrays import Array, PyTree, namespace
from mcjax.engine.deferred import jax

_STEP = 1e-30


def value_and_jacobian(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """`function` at the vector `point`, and its derivatives along a new last axis.

    JAX arrays go through `jax.jacfwd`. NumPy arrays carry their tangents as imaginary parts, which
    is the same forward mode, exact to rounding, and compiles nothing. For that, `function` must
    broadcast over a trailing axis, and choose between branches by real parts.
    """
    if namespace(point) is not np:
        return function(point), jax.jacfwd(function)(point)
    found = function(point[:, None] + 1j * _STEP * np.eye(len(point)))
    return found[..., 0].real, found.imag / _STEP


def frozen(values: PyTree) -> PyTree:
    """`values`, with no derivative flowing through them."""
    return values if namespace(values) is np else jax.lax.stop_gradient(values)
