"""Run the replications that a study still lacks, chunk by chunk."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcjax.errors import DataError
from mcjax.limits import check_count
from mcjax.simulation.identity import describe
from mcjax.simulation.kernel import Kernel, Program, Values
from mcjax.simulation.progress import progress as show_progress
from mcjax.simulation.result import StudyResult
from mcjax.simulation.store import Store
from mcjax.simulation.study import Study

_ROWS_A_CHUNK = 10_000_000
_LARGEST_DEFAULT_CHUNK = 1000
_FEWEST_CHUNKS = 16  # so that a small study too is shared out and saved as it goes


@dataclass(frozen=True)
class Execution:
    """How a study runs. None of it changes a result."""

    workers: int | None = None
    scheduler: Any = None
    chunk_size: int | None = None
    batch_size: int | None = None
    memory_mb: int = 2000
    progress: bool = True

    def __post_init__(self) -> None:
        largest = {"workers": 1024, "chunk_size": 10**6, "batch_size": 10**6, "memory_mb": 10**7}
        for name, most in largest.items():
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1, most)
        if self.workers is not None and self.scheduler is not None:
            raise DataError(
                "Give workers, to start a local cluster, or scheduler, to join one; not both."
            )


class Task(NamedTuple):
    program: Program
    size: int  # that the program is compiled for
    replications: np.ndarray  # each as cell × reps + its number


class Worker:
    """Computes tasks, compiling each program once."""

    def __init__(self, study: Study, memory_mb: int, batch_size: int | None) -> None:
        self.study, self.memory, self.batch_size = study, memory_mb * 10**6, batch_size
        self.kernels: dict[tuple[Program, int], Kernel] = {}

    def __call__(self, task: Task) -> Values:
        shape = task.program, task.size
        if shape not in self.kernels:
            self.kernels[shape] = Kernel(self.study, *shape, self.memory, self.batch_size)
        return self.kernels[shape](task.replications)


def run(
    study: Study,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    batch_size: int | None = None,
    memory_mb: int = 2000,
    progress: bool = True,
) -> StudyResult:
    """Run `study`, or resume it in the folder `out`, which gains `results.csv` and `curves.csv`.

    `workers` starts a local Dask cluster; `scheduler`, an address or a `Client`, joins one.
    `chunk_size` replications are computed and saved together, `batch_size` of them at once on a
    device (by default one on a CPU, and on an accelerator as many as fit in `memory_mb`).
    """
    if not isinstance(study, Study):
        raise DataError("run takes a Study. To read one from a file, call load_study(path).")
    execution = Execution(workers, scheduler, chunk_size, batch_size, memory_mb, progress)
    wanted = {label: np.ones(len(study.cells), bool) for label in study.estimators}
    result = complete(study, wanted, out, execution)
    if out is not None:
        result.save(out)
    return result


def complete(
    study: Study,
    wanted: dict[str, np.ndarray],
    out: str | os.PathLike[str] | None,
    execution: Execution,
) -> StudyResult:
    """The replications of each estimator in `wanted`, in the cells that its mask marks."""
    description = describe(study)
    store = None if out is None else Store(out, description)
    shape = (len(study.cells), study.reps)
    values: Values = {}
    missing = {label: np.repeat(cells, study.reps) for label, cells in wanted.items()}

    def keep(index: np.ndarray, chunk: Values) -> None:
        for column, numbers in chunk.items():
            if column[0] in wanted:
                if column not in values:
                    values[column] = np.full(shape, np.nan)
                values[column].flat[index] = numbers
                missing[column[0]][index] = False

    for index, chunk in store.read() if store else ():
        keep(index, chunk)
    tasks = _plan(study, {label: m.reshape(shape) for label, m in missing.items()}, execution)
    total = int(np.any(list(wanted.values()), axis=0).sum()) * study.reps
    stored = total - sum(len(task.replications) for task in tasks)
    with show_progress(total, stored, execution.progress) as advance:
        for task, chunk in _execute(study, tasks, execution):
            if store:
                store.write(task.replications, chunk)
            keep(task.replications, chunk)
            advance(len(task.replications))
    if store:
        store.remove_partial_files()
    return StudyResult(study, values, wanted)


def _plan(study: Study, missing: dict[str, np.ndarray], execution: Execution) -> list[Task]:
    groups: dict[Program, list[np.ndarray]] = {}
    for position, cell in enumerate(study.cells):
        labels = tuple(label for label in missing if missing[label][position].any())
        if labels:
            numbers = np.flatnonzero(np.any([missing[k][position] for k in labels], axis=0))
            groups.setdefault(Program.of(cell, labels), []).append(position * study.reps + numbers)
    tasks = []
    for program, parts in groups.items():
        index = np.concatenate(parts)
        by_rows = _ROWS_A_CHUNK // dict(program.static)["n"]
        default = min(by_rows, _LARGEST_DEFAULT_CHUNK, -(-len(index) // _FEWEST_CHUNKS))
        chunks = np.array_split(index, -(-len(index) // (execution.chunk_size or default)))
        tasks += [Task(program, len(chunks[0]), chunk) for chunk in chunks]
    return tasks


def _execute(
    study: Study, tasks: list[Task], execution: Execution
) -> Iterator[tuple[Task, Values]]:
    worker = Worker(study, execution.memory_mb, execution.batch_size)
    if not tasks or (execution.workers is None and execution.scheduler is None):
        return ((task, worker(task)) for task in tasks)
    from mcjax.simulation.cluster import on_cluster

    functions = [study.design, *(estimator.function for estimator in study.estimators.values())]
    return on_cluster(worker, tasks, functions, execution.workers, execution.scheduler)
