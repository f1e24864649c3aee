"""What a user waits for: whole new processes, against importing JAX and pandas."""

import compileall
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import mcjax
from benchmarks.measure import Figure, seconds

IMPORTS = "import jax, pandas"
ONE_EFFECT = """
import mcjax
print(mcjax.effect("lwage ~ age + [college ~ nearc4]", mcjax.datasets.load("card")))
"""
FIVE_ANALYSES = """
import mcjax
card = mcjax.datasets.load("card")
for controls in ("", "age +", "age + black + south +"):
    print(mcjax.analyze(f"lwage ~ {controls} [college ~ nearc4]", card))
print(mcjax.analyze("lwage ~ [college ~ nearc4]", card, weights="weight"))
print(mcjax.analyze("nettfa ~ [p401k ~ e401k]", mcjax.datasets.load("401k")))
"""


def waiting(arguments):
    return _against_imports(
        {
            "one printed effect, no cache": (["-c", ONE_EFFECT], False),
            "five printed analyses, no cache": (["-c", FIVE_ANALYSES], False),
            "the same, in later processes": (["-c", FIVE_ANALYSES], True),
        },
        arguments.rounds,
    )


def command(arguments):
    every_method = ["-m", "mcjax", "demo", "--all"]
    return _against_imports(
        {
            "mcjax --help": (["-m", "mcjax", "--help"], False),
            "mcjax demo, no cache": (["-m", "mcjax", "demo"], False),
            "mcjax demo --all, no cache": (every_method, False),
            "the same, in later processes": (every_method, True),
        },
        arguments.rounds,
    )


def _against_imports(works, rounds):
    """`works` maps a name to Python's arguments, and whether an earlier run has filled the cache.

    Each round runs the imports and then every work, so that the machine's drift cancels.
    """
    with tempfile.TemporaryDirectory() as folder:
        _install(folder)
        for words, cached in [(["-c", IMPORTS], False), *(w for w in works.values() if w[1])]:
            _times(folder, words, cached)
        works = {IMPORTS: (["-c", IMPORTS], False), **works}
        runs = [
            {name: _times(folder, *work) for name, work in works.items()} for _ in range(rounds)
        ]
    for name in works:
        time = statistics.median(run[name][0] for run in runs)
        wall, processor = (
            statistics.median(run[name][clock] / run[IMPORTS][clock] for run in runs)
            for clock in (0, 1)
        )
        if name == IMPORTS:
            yield Figure(name, f"{time:.2f} s")
        else:
            yield Figure(name, f"{wall:.2f}×", f"{time:.2f} s; in processor time {processor:.2f}×")


def _install(folder):
    """With bytecode, as pip leaves it and as the libraries of the baseline have it."""
    package = shutil.copytree(Path(mcjax.__file__).parent, Path(folder, "mcjax"))
    compileall.compile_dir(package, quiet=1)


def _times(folder, words, cached):
    """Seconds on the clock and in the processor."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["MCJAX_CACHE_DIR"] = str(Path(folder, "cache")) if cached else ""
    options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
    before = _processor_seconds()
    wall = seconds(lambda: subprocess.run([sys.executable, *words], **options))
    return wall, _processor_seconds() - before


def _processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
