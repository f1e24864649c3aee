"""Tasks on a Dask cluster. Workers only compute, so they need no shared file system."""

import itertools
import logging
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from mcjax.errors import DataError, warn
from mcjax.simulation.source import SOURCE

try:
    import distributed

    from mcjax.simulation.shipping import on_worker, pack
except ImportError as error:
    raise DataError(
        "workers= and scheduler= need Dask. Install mcjax with its dask extra, or run "
        "`pip install distributed`."
    ) from error

_LOOPBACK = "127.0.0.1"
_TASKS_AHEAD = 4  # for each worker thread; bounds what the cluster holds in memory
_FEWEST_AHEAD = 32  # a queue for a cluster whose workers have yet to start
# In seconds.
_POLL, _BETWEEN_COUNTS, _ANSWER, _TRANSFER = 0.01, 1.0, 5.0, 60.0


class Cluster(ExitStack):
    """Maps `function` over tasks, in the order in which they finish. It connects on first use."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        user_functions: Iterable[Callable[..., Any]],
        workers: int | None,
        scheduler: Any,
        saved: bool,
    ) -> None:
        super().__init__()
        self.parcel = pack(function, user_functions)
        self.workers, self.scheduler = workers, scheduler
        self.resume = (
            "The finished chunks are stored: run the study again with the same out= to resume."
            if saved
            else "Run the study again. With out=, a rerun keeps the chunks that were finished."
        )
        self._threads, self._count_due, self._awaited = 0, 0.0, ""

    @cached_property
    def client(self) -> distributed.Client:
        if isinstance(self.scheduler, distributed.Client):
            return self.scheduler
        local = self.scheduler is None
        target = self.enter_context(local_cluster(self.workers)) if local else self.scheduler
        # Our own client's troubles are reported once, by `__call__`.
        log = logging.getLogger("distributed.client")
        self.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        try:
            return self.enter_context(distributed.Client(target, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise DataError(
                f"Cannot join a Dask scheduler at {self.scheduler!r}: {error}. Give the address "
                "that `dask scheduler` prints, such as tcp://HOST:8786."
            ) from error

    @cached_property
    def _function(self) -> distributed.Future:
        """Sent once. Unlike scattered data, a task's result outlives the worker that holds it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._submit(bytes, self.parcel.function)
        self.callback(future.release)
        return future

    def _submit(self, *call: Any) -> distributed.Future:
        try:
            return self.client.submit(*call, pure=False)
        except Exception as error:
            if self.client.status == "running":
                raise
            raise self._lost() from error

    def __call__(self, tasks: Iterable[Any]) -> Iterator[Any]:
        waiting, call = iter(tasks), on_worker(SOURCE)
        running: set[distributed.Future] = set()
        try:
            while True:
                ahead = max(_TASKS_AHEAD * self._threads, _FEWEST_AHEAD)
                for task in itertools.islice(waiting, max(ahead - len(running), 0)):
                    arguments = self._function, self.parcel.packages, pickle.dumps(task)
                    running.add(self._submit(call, *arguments))
                if not running:
                    return
                self._watch()
                # Sound results first, so that they are stored before a failure ends the run.
                ended = sorted(filter(distributed.Future.done, running), key=_has_failed)
                for future in ended:
                    if (result := self._result(future)) is not None:
                        running.remove(future)
                        yield result
                if not ended:
                    time.sleep(_POLL)
        finally:
            for future in running:
                future.release()

    def _result(self, future: distributed.Future) -> Any:
        """None if it has not arrived, as when its worker has just died."""
        try:
            result = future.result(_TRANSFER)
        except distributed.KilledWorker as error:
            raise DataError(
                "One chunk ended several workers in turn, most likely for lack of memory. Give "
                f"them more, or use fewer workers. {self.resume}"
            ) from error
        except Exception as error:
            if self.client.status != "running" or "scheduler" in getattr(error, "reason", ""):
                raise self._lost() from error
            if future.cancelled():
                raise DataError(f"The cluster cancelled a chunk. {self.resume}") from error
            if future.status == "error":
                raise
            if isinstance(error, TimeoutError):
                return None
            raise self._lost() from error
        if isinstance(result, str):
            raise DataError(result)
        return result

    def _watch(self) -> None:
        """Count the workers now and then, and say once what a stalled run waits for."""
        if self.client.status != "running":
            raise self._lost()
        if time.monotonic() < self._count_due:
            return
        try:
            self._threads = sum(self.client.nthreads(callback_timeout=_ANSWER).values())
            address = self.client.scheduler.address
            # A local cluster replaces a worker that dies.
            idle = not self._threads and self.scheduler is not None
            remedy = f"Start one with `dask worker {address}`"
            awaited = f"has no workers, so the study waits. {remedy}" if idle else ""
        except TimeoutError:
            awaited = "does not answer, so the study waits. Check on it"
        except OSError as error:
            raise self._lost() from error
        if awaited and awaited != self._awaited and self.client.status == "running":
            warn(f"The Dask scheduler {awaited}, or stop with Ctrl-C.")
        self._awaited, self._count_due = awaited, time.monotonic() + _BETWEEN_COUNTS

    def _lost(self) -> DataError:
        return DataError(f"The connection to the Dask scheduler was lost. {self.resume}")


def _has_failed(future: distributed.Future) -> bool:
    return future.status != "finished"


def local_cluster(workers: int | None) -> distributed.LocalCluster:
    """Worker processes that listen on loopback alone, with no dashboard."""
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        # The scheduler opens an HTTP port even without a dashboard, by default 8787.
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.ERROR,
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # or the first would take the whole GPU
        # Dask cannot free what JAX holds, so a worker paused for memory would never resume.
        config={"distributed.worker.memory.pause": False},
    )
