"""Ten million rows, and how time and memory grow."""

from functools import partial

import numpy as np
import pandas as pd

import mcjax
from benchmarks.intervals import table_6
from benchmarks.measure import FORMULA, Figure, draw, fresh, peak_bytes, seconds, warm


def _frame(rows, clusters):
    """Filled in pieces, so that drawing it does not set the peak of memory."""
    columns = {"y": np.empty(rows), "t": np.empty(rows, int), "z": np.empty(rows, int)}
    for start in range(0, rows, 50_000):
        piece = draw(start, n=50_000)
        for name, column in columns.items():
            column[start : start + 50_000] = piece[name]
    if clusters:
        columns["g"] = np.arange(rows) % clusters
    return pd.DataFrame(columns, copy=False)


def _interval(rows, clusters=None):
    """Warm time, the memory that the first call adds, its time, and that of sorting y."""
    options = {"cluster": "g"} if clusters else {}
    mcjax.robust_ci(FORMULA, draw(0))  # loads JAX and its compiler
    data = _frame(rows, clusters)
    call, before = partial(mcjax.robust_ci, FORMULA, data, **options), peak_bytes()
    cold, added = seconds(call), peak_bytes() - before
    return warm(call, 7), added, cold, warm(partial(np.sort, data["y"].to_numpy()))


def _study(reps):
    from mcjax.simulation import run

    return seconds(lambda: run(table_6(reps), progress=False)), peak_bytes()


def _growth(work, small, large):
    (t0, m0), (t1, m1) = small[:2], large[:2]
    detail = f"{t0:.2f} → {t1:.2f} s; {m0 / 1e6:,.0f} → {m1 / 1e6:,.0f} MB"
    return Figure(work, f"{t1 / t0:.1f}× time, {m1 / m0:.1f}× memory", detail)


def scale(arguments):
    million, large = fresh(_interval, 10**6), fresh(_interval, 10**7)
    time, added, cold, sort = large
    detail = f"{time:.2f} s; cold {cold:.1f} s"
    yield Figure("robust_ci / numpy.sort, n = 10 million", f"{time / sort:.1f}×", detail)
    yield Figure("its added memory", f"{added / 1e7:.0f} bytes a row")
    yield _growth("rows: 1 → 10 million", million, large)
    few, many = (fresh(_interval, 50 * clusters, clusters) for clusters in (2_000, 20_000))
    yield _growth("clusters of 50: 2,000 → 20,000", few, many)
    yield _growth("replications: 640 → 6,400", fresh(_study, 5), fresh(_study, 50))
