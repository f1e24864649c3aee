"""Timers, and the data that the benchmarks share."""

import multiprocessing
import re
import resource
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tests.support import FORMULA, draw

__all__ = ["FORMULA", "Figure", "draw", "fresh", "outside", "peak_bytes", "seconds", "warm"]


class Figure(NamedTuple):
    work: str
    value: str
    detail: str = ""


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def warm(call, repeats=5):
    """The median time of calls after the first."""
    call()
    return statistics.median(seconds(call) for _ in range(repeats))


def fresh(function, *args):
    """Run in a new process, so that first calls are cold and the peak of memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would start at the parent's peak
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def outside(command, frame):
    """Seconds that `command` takes on `frame`, saved as a CSV file whose path replaces {}.

    A command that prints "seconds: X" is taken at its word, which leaves out its start-up.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        words = [word.replace("{}", str(path)) for word in shlex.split(command)]
        start = time.perf_counter()
        printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
        elapsed = time.perf_counter() - start
    stated = re.search(r"seconds: *([\d.]+)", printed)
    return float(stated[1]) if stated else elapsed
