"""A study's progress, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 15


@contextmanager
def progress(total: int, stored: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each count of newly finished replications."""
    if not show:
        yield lambda count: None
        return
    if stored:
        print(f"{stored:,} of {total:,} replications are stored already.", file=sys.stderr)
    if sys.stderr.isatty() and stored < total:
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("Replications", total=total, completed=stored)
            yield lambda count: bar.advance(task, count)
        return
    start = time.monotonic()
    done, due = stored, start

    def advance(count: int) -> None:
        nonlocal done, due
        done, now = done + count, time.monotonic()
        if now >= due or done == total:
            due = now + _SECONDS_BETWEEN_LINES
            line = f"{done:,} of {total:,} replications after {now - start:,.0f} s"
            print(line, file=sys.stderr, flush=True)

    yield advance
