"""Run the replications that a study still lacks, chunk by chunk."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mcjax.errors import DataError
from mcjax.limits import check_count
from mcjax.simulation.chunks import Chunk
from mcjax.simulation.identity import describe
from mcjax.simulation.ledger import Ledger
from mcjax.simulation.progress import progress as show_progress
from mcjax.simulation.recheck import recheck
from mcjax.simulation.result import StudyResult
from mcjax.simulation.store import Store, open_store
from mcjax.simulation.study import Study
from mcjax.simulation.tasks import Plan, Task, Wanted, Worker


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
                "Give workers=, to start a local cluster, or scheduler=, to join one; not both."
            )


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
    """Run a study, or resume it. How and where it runs changes no result.

    Parameters
    ----------
    study : Study
        What to simulate.
    out : path, optional
        A folder for the finished chunks, `results.csv` and `curves.csv`. A rerun computes only
        what the folder lacks.
    workers : int, optional
        Start this many Dask workers on this machine.
    scheduler : str or distributed.Client, optional
        Join a running Dask cluster. Its scheduler and its workers need this same mcjax.
    chunk_size : int, optional
        Replications computed and saved together: by default up to 1,000, or 10 million rows.
    batch_size : int, optional
        Replications in flight on a device: by default one on a CPU, and on an accelerator as many
        as fit in `memory_mb`.
    memory_mb : int
        A device's memory budget.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    StudyResult

    Raises
    ------
    DataError
        If an estimator does not suit the design, a chunk exceeds the budget, the cluster is lost,
        or the folder is in use, cannot be read or holds another study.

    Warns
    -----
    McjaxWarning
        If the folder holds a damaged chunk or was written by other code, or no worker has come.

    Examples
    --------
    >>> from mcjax.simulation import Study, run
    >>> study = Study("dgj", ["ols"], grid={"n": 200, "alpha1": [0.0, 0.3]}, reps=50)
    >>> run(study, progress=False).summary()["bias"].round(1).tolist()
    [0.5, 0.2]
    """
    if not isinstance(study, Study):
        raise DataError("run takes a Study. To read one from a file, call load_study(path).")
    execution = Execution(workers, scheduler, chunk_size, batch_size, memory_mb, progress)
    wanted = {label: np.ones(len(study.cells), bool) for label in study.estimators}
    with completed(study, wanted, out, execution) as result:
        if out is not None:
            result.save(out)
    return result


@contextmanager
def completed(
    study: Study, wanted: Wanted, out: str | os.PathLike[str] | None, execution: Execution
) -> Iterator[StudyResult]:
    """The `wanted` replications. The folder stays locked within the block."""
    description = describe(study)
    with nullcontext() if out is None else open_store(out, description) as store:
        yield StudyResult(study, _complete(study, wanted, store, execution), wanted)


def _complete(study: Study, wanted: Wanted, store: Store | None, execution: Execution) -> Ledger:
    done = Ledger(study.reps)
    for stored in store.read() if store else ():
        done.add(*stored)
    plan = Plan(study, wanted, done, execution.chunk_size)
    total = int(np.any(list(wanted.values()), axis=0).sum()) * study.reps
    with _computer(study, execution, store is not None) as compute:
        if store:
            if store.other_source:
                recheck(study, store, done, plan, compute)
            store.tidy()
        with show_progress(total, total - plan.n_replications, execution.progress) as advance:
            for chunk in compute(plan):
                done.add(chunk, store.write(chunk) if store else None)
                advance(len(chunk.replications))
    return done


def _computer(
    study: Study, execution: Execution, saved: bool
) -> AbstractContextManager[Callable[[Iterable[Task]], Iterator[Chunk]]]:
    worker = Worker(study, execution.memory_mb, execution.batch_size)
    if execution.workers is None and execution.scheduler is None:
        return nullcontext(partial(map, worker))
    from mcjax.simulation.cluster import Cluster

    functions = [study.design, *(estimator.function for estimator in study.estimators.values())]
    return Cluster(worker, functions, execution.workers, execution.scheduler, saved)
