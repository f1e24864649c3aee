"""A line on the terminal that says what a slow call is doing. Redirected output gets nothing."""

import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import wraps
from typing import Any, TextIO, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

QUIET_SECONDS = 1.5  # imports may have taken as long again
_TICK = 0.2

_stages: list[str] = []  # of the blocks that the main thread is in, the innermost last


@contextmanager
def waiting(stage: str) -> Iterator[None]:
    """Once the outermost block has lasted a while, show the innermost `stage` and the time."""
    if threading.current_thread() is not threading.main_thread() or not _on_terminal():
        yield
        return
    done = threading.Event()
    shower = threading.Thread(target=_show, args=(sys.stderr, done), daemon=True)
    outermost = not _stages
    _stages.append(stage)
    try:
        if outermost:
            shower.start()
        yield
    finally:
        done.set()
        _stages.pop()
        if shower.is_alive():
            shower.join()


def slow(stage: str) -> Callable[[F], F]:
    """`waiting` round a function. contextlib's own decorator would take the blame for warnings."""

    def decorate(function: F) -> F:
        @wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            with waiting(stage):
                return function(*args, **keywords)

        return cast(F, call)

    return decorate


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # absent, as under pythonw, or closed
        return False


def _show(terminal: TextIO, done: threading.Event) -> None:
    start, width = time.monotonic(), 0
    if done.wait(QUIET_SECONDS):
        return

    def write(line: str) -> None:
        # The cursor is left at the margin, so that a warning overwrites the line.
        with suppress(OSError, ValueError):
            terminal.write(f"\r{line:<{width}}\r")
            terminal.flush()

    for spoke in itertools.cycle("|/-\\"):
        for stage in _stages[-1:]:
            line = f"{spoke} mcjax: {stage}, {time.monotonic() - start:.0f} s"
            width = max(width, len(line))
            write(line)
        if done.wait(_TICK):
            break
    write("")
