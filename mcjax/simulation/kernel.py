"""The compiled program that draws and estimates a chunk of replications on the local devices."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcjax.engine.arrays import Array, Numeric, PyTree
from mcjax.errors import DataError
from mcjax.runtime.compiling import compiler_options, numerics
from mcjax.simulation.chunks import Column
from mcjax.simulation.outcome import record
from mcjax.simulation.resampling import Population
from mcjax.simulation.sample import SharedSample
from mcjax.simulation.study import Setting, Study, is_traced, setting_identity

Values = dict[Column, Array]


class Program(NamedTuple):
    """All that fixes the compiled code of a study's chunk."""

    static: tuple[tuple[str, Any], ...]  # n, texts and booleans
    traced: tuple[str, ...]  # the names of the other parameters
    labels: tuple[str, ...]  # the estimators to apply

    @classmethod
    def of(cls, setting: Setting, labels: tuple[str, ...]) -> "Program":
        traced = tuple(sorted(name for name in setting if is_traced(name, setting[name])))
        return cls(tuple(sorted(i for i in setting.items() if i[0] not in traced)), traced, labels)


class Inputs(NamedTuple):
    """Of one replication, or stacked for many."""

    identity: Array  # the setting's two words
    number: Array
    parameters: Array  # in the order of `Program.traced`


def inputs(study: Study, program: Program, index: np.ndarray) -> Inputs:
    """`index` counts through the study: setting × reps + the replication's number."""
    position, number = np.divmod(index, study.reps)
    positions, inverse = np.unique(position, return_inverse=True)
    settings = [study.cells[position] for position in positions]
    identities = np.array([setting_identity(setting) for setting in settings], np.uint32)
    parameters = np.array(
        [[setting[name] for name in program.traced] for setting in settings], float
    )
    return Inputs(identities[inverse], number.astype(np.int32), parameters[inverse])


@contextmanager
def fixed_settings() -> Iterator[None]:
    """Float64, `jit` and one stream of random bits, whatever the caller's JAX settings."""
    with numerics(), jax.disable_jit(False), jax.threefry_partitionable(True):
        yield


def keys(seed: int, one: Inputs) -> Array:
    """For the design and for the estimators, from the seed, the setting and the number."""
    offset = jax.config.values["jax_random_seed_offset"]  # which JAX adds to every seed
    key = jax.random.key(seed - offset, impl="threefry2x32")
    for word in (one.identity[0], one.identity[1], one.number):
        key = jax.random.fold_in(key, word)
    return jax.random.split(key)


def draw(
    study: Study, program: Program, one: Inputs, population: Population | None = None
) -> tuple[PyTree, Mapping[str, Numeric]]:
    parameters = dict(zip(program.traced, one.parameters, strict=True))
    design = population or study.design
    drawn = design(keys(study.seed, one)[0], **dict(program.static), **parameters)
    if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[1], dict)):
        raise DataError("The design must return (sample, truth), with truth such as {'beta': 1}.")
    return drawn


def estimate(
    study: Study, label: str, sample: SharedSample, truth: Mapping[str, Array], key: Array
) -> Values:
    estimator = study.estimators[label]
    wanted = inspect.signature(estimator.function).parameters
    offered = {"truth": truth, "key": key, "level": estimator.level}
    supplied = {name: offered[name] for name in estimator.supplied if name in wanted}
    first = sample if estimator.built_in else sample.raw
    try:
        reported = estimator.function(first, **supplied, **estimator.options)
    except DataError as error:
        raise DataError(f"estimators.{label}: {error}") from error
    return record(label, reported, truth, estimator.level)


def _replicate(
    study: Study, program: Program, population: Population | None, one: Inputs
) -> Values:
    drawing = jax.jit(partial(draw, study, program, population=population))
    blank = jax.tree.map(jnp.zeros_like, drawing.eval_shape(one))
    # XLA would redo the draws inside every fusion that reads them. Accelerators respect the
    # barrier; the CPU backend drops it, but does not fuse across a branch (which is always taken).
    drawn = jax.lax.cond(one.number >= 0, drawing, lambda _: blank, one)
    raw, truth = jax.lax.optimization_barrier(drawn)
    sample, key = SharedSample(raw, study.instrument_values, truth), keys(study.seed, one)[1]
    values: Values = {}
    for label in program.labels:
        values |= estimate(study, label, sample, truth, key)
    return values


def chunk_function(study: Study, program: Program, batch_size: int) -> Callable[..., Values]:
    """A pure function of stacked inputs, with `batch_size` replications in flight at once."""
    # One at a time needs no `vmap`, under which every loop runs as long as the batch's longest.
    batch = batch_size if batch_size > 1 else None

    def chunk(many: Inputs, population: Population | None = None) -> Values:
        return jax.lax.map(partial(_replicate, study, program, population), many, batch_size=batch)

    return chunk


def _on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


class Kernel:
    """`chunk_function` for up to `capacity` replications, sharded over all local devices."""

    def __init__(
        self, study: Study, program: Program, capacity: int, memory: int, batch_size: int | None
    ) -> None:
        self.study, self.program = study, program
        devices = jax.local_devices()
        self.mesh = Mesh(np.array(devices), ("replications",))
        with fixed_settings():
            population = study.design if isinstance(study.design, Population) else None
            self.population = jax.device_put(population, NamedSharding(self.mesh, PartitionSpec()))
        share = -(-capacity // len(devices))
        needed = self._compile(share, min(batch_size or 1, share))
        if batch_size is None and _on_accelerator():
            batch = max(min(share, memory // needed), 1)
            while batch > 1 and (needed := self._compile(share, batch)) > memory:
                batch //= 2
            if batch == 1:
                needed = self._compile(share, 1)
        if needed > memory:
            raise DataError(
                f"A chunk at n={dict(program.static)['n']:,} needs {needed / 1e6:,.1f} MB on each "
                f"device, above the budget of {memory / 1e6:,.1f} MB. Raise memory_mb=, or "
                "lower batch_size= or chunk_size=."
            )

    def _compile(self, share: int, batch: int) -> int:
        """Compile for `share` replications a device; return the bytes that a device needs."""
        batches = -(-share // batch)
        batch = -(-share // batches)  # equal batches, so that no remainder is compiled apart
        self.capacity = batch * batches * self.mesh.size
        split = PartitionSpec("replications")
        sharded = jax.shard_map(
            chunk_function(self.study, self.program, batch),
            mesh=self.mesh,
            in_specs=(split, PartitionSpec()),
            out_specs=split,
            check_vma=False,
        )
        example = Inputs._make(
            [
                jax.ShapeDtypeStruct((self.capacity, 2), np.uint32),
                jax.ShapeDtypeStruct((self.capacity,), np.int32),
                jax.ShapeDtypeStruct((self.capacity, len(self.program.traced)), np.float64),
            ]
        )
        with fixed_settings():
            self.compiled = (
                jax.jit(sharded).lower(example, self.population).compile(compiler_options())
            )
        usage: Any = self.compiled.memory_analysis()
        return usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes

    def __call__(self, index: np.ndarray) -> Values:
        padded = np.resize(index, self.capacity)
        with fixed_settings():
            many = inputs(self.study, self.program, padded)
            values = jax.device_get(self.compiled(many, self.population))
        return {column: value[: len(index)] for column, value in values.items()}
