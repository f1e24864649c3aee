"""The replications that a study still lacks, cut into chunks, and what computes them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcjax.simulation.chunks import Chunk
from mcjax.simulation.kernel import Kernel, Program
from mcjax.simulation.ledger import Ledger
from mcjax.simulation.study import Study

_ROWS_A_CHUNK = 10_000_000
_LARGEST_DEFAULT_CHUNK = 1000
_FEWEST_CHUNKS = 16  # so that a small study too is shared out and saved as it goes

Wanted = dict[str, np.ndarray]  # for each estimator, a mask of the settings to run it in


class Task(NamedTuple):
    program: Program
    capacity: int  # that the program is compiled for
    replications: np.ndarray  # each as setting × reps + its number


class Plan:
    """Held as ranges, so that it is small however many replications there are."""

    def __init__(self, study: Study, wanted: Wanted, done: Ledger, chunk_size: int | None) -> None:
        self._ranges: dict[Program, list[range]] = defaultdict(list)
        for position, setting in enumerate(study.cells):
            lacking = {
                label: done.finished(position, label)
                for label, marked in wanted.items()
                if marked[position] and not all(map(np.all, done.finished(position, label)))
            }
            if lacking:
                blocks = (~np.all(masks, axis=0) for masks in zip(*lacking.values(), strict=True))
                program = Program.of(setting, tuple(lacking))
                self._ranges[program] += true_ranges(blocks, position * study.reps)
        counts = {program: sum(map(len, ranges)) for program, ranges in self._ranges.items()}
        self.n_replications = sum(counts.values())
        self.capacities = {p: _capacity(p, count, chunk_size) for p, count in counts.items()}

    def __iter__(self) -> Iterator[Task]:
        for program, ranges in self._ranges.items():
            yield from cut(program, self.capacities[program], ranges)


def true_ranges(blocks: Iterable[np.ndarray], first: int) -> Iterator[range]:
    """Where the joined masks are true, counting from `first`."""
    for mask in blocks:
        edges = first + np.flatnonzero(np.diff(mask, prepend=False, append=False))
        yield from (range(start, stop) for start, stop in edges.reshape(-1, 2).tolist())
        first += len(mask)


def _capacity(program: Program, count: int, chunk_size: int | None) -> int:
    by_rows = _ROWS_A_CHUNK // dict(program.static)["n"]
    most = chunk_size or min(by_rows, _LARGEST_DEFAULT_CHUNK, -(-count // _FEWEST_CHUNKS))
    n_chunks = -(-count // most)
    return -(-count // n_chunks)  # evened out, because a short chunk costs as much as a full one


def cut(program: Program, capacity: int, ranges: Iterable[range]) -> Iterator[Task]:
    parts, room = [], capacity
    for rest in ranges:
        while rest:
            part, rest = rest[:room], rest[room:]
            parts.append(np.arange(part.start, part.stop))
            room -= len(part)
            if not room:
                yield Task(program, capacity, np.concatenate(parts))
                parts, room = [], capacity
    if parts:
        yield Task(program, capacity, np.concatenate(parts))


class Worker:
    """Computes tasks, compiling each program once."""

    def __init__(self, study: Study, memory_mb: int, batch_size: int | None) -> None:
        self.study, self.memory, self.batch_size = study, memory_mb * 10**6, batch_size
        self.kernels: dict[tuple[Program, int], Kernel] = {}

    def __call__(self, task: Task) -> Chunk:
        shape = task.program, task.capacity
        if shape not in self.kernels:
            self.kernels[shape] = Kernel(self.study, *shape, self.memory, self.batch_size)
        values = self.kernels[shape](task.replications)
        return Chunk(task.replications, tuple(values), np.stack(list(values.values())))
