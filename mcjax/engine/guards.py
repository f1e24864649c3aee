"""Checks that raise on known values, and under tracing hand back a flag that turns into NaN."""

from typing import Any

import numpy as np

from mcjax.engine.arrays import Array, Flag, PyTree, is_traced
from mcjax.engine.deferred import jax, jnp
from mcjax.errors import DataError


def known(values: Array) -> Array:
    """A NumPy array unless traced. Under `jit`, JAX would trace even a test of a constant."""
    return values if is_traced(values) else np.asarray(values)


def require(holds: Flag, message: str) -> Flag:
    """Raise `message` if `holds` is known to be false. Under tracing, only hand it back."""
    if not is_traced(holds) and not holds:
        raise DataError(message)
    return holds


def require_shape(name: str, values: Any, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(values) == shape:
        return
    import chex  # slow to import, so a call with the right shapes does without it

    message = f"{name} needs {meaning}."
    chex.assert_shape(values, shape, custom_message=message, exception_type=DataError)


def require_codes(name: str, codes: Array, option: str, count: int) -> Flag:
    """That `codes` lie in 0 … count − 1, for the `count` that the keyword `option` gives."""
    codes = known(codes)
    holds = (codes.min() >= 0) & (codes.max() < count)
    if codes.dtype.kind not in "biu":
        holds &= (codes % 1 == 0).all()
    return require(
        holds,
        f"{name} must hold only the codes 0 to {count - 1}, as {option} is {count}. Recode it, as "
        f"numpy.unique(..., return_inverse=True) does, and set {option} to its number of values.",
    )


def require_binary(name: str, values: Array) -> Flag:
    values = known(values)
    return require(((values == 0) | (values == 1)).all(), f"{name} must hold only 0 and 1.")


def nan_unless(valid: Flag, results: PyTree) -> PyTree:
    """`results`, whose floats and their derivatives are NaN where `valid` is false."""
    if not is_traced(valid) and valid:
        return results

    def spoilt(leaf: Array) -> Array:
        dtype = jnp.result_type(leaf)
        if not jnp.issubdtype(dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(valid, 1, jnp.nan).astype(dtype)

    return jax.tree.map(spoilt, results)
