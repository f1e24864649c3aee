"""A user's JAX function, fixed as it computes now."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params
from jax.flatten_util import ravel_pytree

from mcjax.engine.arrays import Array, PyTree


def constant_bytes(constant: Array) -> bytes:
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def inner_constants(jaxpr: Jaxpr) -> Iterator[Array]:
    """The arrays that jitted helpers close over, which are neither in `consts` nor printed."""
    # Under jax_use_simplified_jaxpr_constants, every array is a literal that prints as "[...]".
    for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)):
        if isinstance(atom, Literal) and np.ndim(atom.val):
            yield atom.val
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            if isinstance(parameter, ClosedJaxpr):
                yield from parameter.consts
        for inner in jaxprs_in_params(equation.params):
            yield from inner_constants(inner)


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
        for constant in (*program.consts, *inner_constants(program.jaxpr)):
            digest.update(constant_bytes(constant))
        # JAX does not copy a NumPy array, and the user may edit it before a bootstrap.
        copies = [c if isinstance(c, jax.Array) else np.array(c) for c in program.consts]
        program = ClosedJaxpr(program.jaxpr, copies)
        size = sum(leaf.size for leaf in leaves)
        return cls((id(function), digest.digest()), size, function, program, structure)

    def __reduce__(self) -> tuple[Any, ...]:
        """Neither a lambda nor a jaxpr pickles, so the copy keeps its size and cannot be called."""
        return Traced, (self.fingerprint, self.size, None, None, None)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Traced":
        return self

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = jax.tree.leaves(args)
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *inputs)
        return self.structure.unflatten(outputs)

    def vector(self, *args: PyTree) -> Array:
        return ravel_pytree(self(*args))[0]
