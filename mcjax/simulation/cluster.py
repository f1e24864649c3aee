"""Tasks on a Dask cluster. Workers only compute, so they need no shared file system."""

import io
import itertools
import logging
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import jax

from mcjax import __version__
from mcjax.errors import DataError

try:
    import cloudpickle
    import distributed
except ImportError as error:
    raise DataError(
        "workers and scheduler need Dask. Install mcjax with its dask extra, or run "
        "`pip install distributed`."
    ) from error

T = TypeVar("T")
R = TypeVar("R")
_LOOPBACK = "127.0.0.1"
_TASKS_AHEAD = 4  # for each worker thread; bounds what the cluster holds in memory
_FEWEST_AHEAD = 32  # a queue for a cluster whose workers have yet to start


def on_cluster(
    compute: Callable[[T], R],
    tasks: Iterable[T],
    user_functions: Iterable[Callable[..., Any]],
    workers: int | None,
    scheduler: Any,
) -> Iterator[tuple[T, R]]:
    """Each task with its result, in the order in which they finish."""
    payload, waiting = _pickled(compute, user_functions), iter(tasks)
    with _client(workers, scheduler) as client:
        running: dict[distributed.Future, T] = {}
        finished = distributed.as_completed(loop=client.loop)

        def submit() -> None:
            ahead = max(_TASKS_AHEAD * sum(client.nthreads().values()), _FEWEST_AHEAD)
            for task in itertools.islice(waiting, max(ahead - len(running), 0)):
                future = client.submit(_compute, __version__, payload, task, pure=False)
                running[future] = task
                finished.add(future)

        try:
            submit()
            for future in finished:
                result = future.result()
                yield running.pop(future), result
                submit()
        except distributed.KilledWorker as error:
            raise DataError(
                "One chunk ended several workers in turn, most likely for lack of memory. Give "
                "them more, or use fewer workers; a rerun keeps the chunks that are stored."
            ) from error
        finally:
            for future in running:
                future.release()


@contextmanager
def _client(workers: int | None, scheduler: Any) -> Iterator[distributed.Client]:
    if isinstance(scheduler, distributed.Client):
        yield scheduler
    elif scheduler is None:
        with (
            local_cluster(workers) as cluster,
            distributed.Client(cluster, set_as_default=False) as client,
        ):
            yield client
    else:
        try:
            client = distributed.Client(scheduler, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise DataError(
                f"Cannot join a Dask scheduler at {scheduler!r}: {error}. Give the address that "
                "`dask scheduler` prints, such as tcp://HOST:8786."
            ) from error
        with client:
            yield client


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


class _Pickler(cloudpickle.Pickler):
    """JAX rounds an array to 32 bits if it is unpickled while float64 is off, as on a worker."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            return _exact_array, (pickle.dumps(value),)
        return super().reducer_override(value)


def _exact_array(pickled: bytes) -> jax.Array:
    with jax.enable_x64(True):
        return pickle.loads(pickled)


def _pickled(compute: Callable[..., Any], functions: Iterable[Callable[..., Any]]) -> bytes:
    """A user's single-file module travels with the tasks; packages must be installed there."""
    names = {getattr(getattr(f, "func", f), "__module__", None) for f in functions}
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = [sys.modules[name] for name in names if name and name in sys.modules]
    loose = [module for module in modules if not module.__package__]
    for module in loose:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(compute)
        return file.getvalue()
    finally:
        for module in loose:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=2)
def _unpickled(payload: bytes) -> Callable[[Any], Any]:
    """Kept between tasks, and with it the compiled kernels."""
    return cloudpickle.loads(payload)


def _compute(release: str, payload: bytes, task: Any) -> Any:
    if release != __version__:
        raise DataError(f"A worker has mcjax {__version__}, not {release}. Install the same one.")
    return _unpickled(payload)(task)
