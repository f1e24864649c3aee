"""A user's JAX function, fixed as it computes now."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from mcjax.engine.arrays import Array, PyTree


@dataclass(frozen=True)
class Traced:
    """A static argument that equals another only if it computes the same.

    `jit` goes by a function's identity alone, and would miss a change in a global that it reads.
    """

    fingerprint: tuple[int, bytes]
    size: int  # of the flattened output
    source: Callable[..., Any] = field(compare=False)  # held so that its id is not reused
    program: Any = field(compare=False)
    structure: Any = field(compare=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *example: PyTree) -> "Traced":
        with jax.enable_x64(True):
            # A new lambda each time, because tracing too is cached by identity.
            trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
            program, shapes = trace(*example)
        leaves, structure = jax.tree.flatten(shapes)
        digest = hashlib.sha256(f"{program.jaxpr}{structure}".encode())
        for constant in program.consts:
            is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
        size = sum(leaf.size for leaf in leaves)
        return cls((id(function), digest.digest()), size, function, program, structure)

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = jax.tree.leaves(args)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *inputs)
        return self.structure.unflatten(outputs)

    def vector(self, *args: PyTree) -> Array:
        return ravel_pytree(self(*args))[0]
