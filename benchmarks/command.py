"""`mcjax analyze` as a whole process, against importing what it cannot do without."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import mcjax
from benchmarks.measure import Figure, seconds, warm


def command(arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "card.csv")
        mcjax.datasets.load("card").to_csv(path, index=False)

        def python(*words, cache="0"):
            environment = {**os.environ, "MCJAX_CACHE_DIR": str(Path(folder, cache))}
            subprocess.run(
                [sys.executable, *words], check=True, env=environment, capture_output=True
            )

        words = [
            "-m",
            "mcjax",
            "analyze",
            path,
            "lwage ~ [college ~ nearc4]",
            "--auxiliary",
            "nearc2",
        ]
        imports = warm(lambda: python("-c", "import jax, pandas"))
        first = statistics.median(seconds(lambda c=c: python(*words, cache=c)) for c in "012")
        later = warm(lambda: python(*words))
        helping = warm(lambda: python("-m", "mcjax", "--help"))
    yield Figure("import jax, pandas", f"{imports:.2f} s")
    for work, time in [
        ("analyze, first run", first),
        ("analyze, later", later),
        ("--help", helping),
    ]:
        yield Figure(f"{work} / that", f"{time / imports:.2f}×", f"{time:.2f} s")
