"""Ten million rows, and how time and memory grow."""

from functools import partial

import numpy as np
import pandas as pd

import mcjax
from benchmarks.intervals import table_6
from benchmarks.measure import FORMULA, Figure, draw, fresh, peak_bytes, seconds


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


def _call(rows, clusters=None):
    options = {"cluster": "g"} if clusters else {}
    return partial(mcjax.robust_ci, FORMULA, _frame(rows, clusters), **options)


def _first_call(size):
    """Its time, and the memory that it adds."""
    mcjax.robust_ci(FORMULA, draw(0))  # loads the libraries
    call, before = _call(*size), peak_bytes()
    return seconds(call), peak_bytes() - before


def _warm_times(sizes):
    """Of robust_ci at each size, then of sorting the last y. Turns cancel the machine's drift."""
    calls = [_call(*size) for size in sizes]
    calls.append(partial(np.sort, calls[-1].args[1]["y"].to_numpy()))
    return np.median([[seconds(call) for call in calls] for _ in range(10)][1:], axis=0)


def _study(reps):
    from mcjax.simulation import run

    return seconds(lambda: run(table_6(reps), progress=False)), peak_bytes()


def _growth(work, small, large):
    (t0, m0), (t1, m1) = small[:2], large[:2]
    detail = f"{t0:.2f} → {t1:.2f} s; {m0 / 1e6:,.0f} → {m1 / 1e6:,.0f} MB"
    return Figure(work, f"{t1 / t0:.1f}× time, {m1 / m0:.1f}× memory", detail)


def _sizes(*sizes):
    """Warm time, added memory and cold time at each size, and the time of the sort."""
    *times, sort = fresh(_warm_times, sizes)
    firsts = [fresh(_first_call, size) for size in sizes]
    return [(time, added, cold) for time, (cold, added) in zip(times, firsts, strict=True)], sort


def scale(arguments):
    (small, million, large), sort = _sizes((10**5,), (10**6,), (10**7,))
    time, added, cold = large
    detail = f"{time:.2f} s; cold {cold:.1f} s"
    yield Figure("robust_ci / numpy.sort, n = 10 million", f"{time / sort:.1f}×", detail)
    yield Figure("its added memory", f"{added / 1e7:.0f} bytes a row")
    yield _growth("rows: 100,000 → 1 million", small, million)
    yield _growth("rows: 1 → 10 million", million, large)
    (few, larger, many), _ = _sizes((10**5, 2_000), (10**6, 2_000), (10**6, 20_000))
    yield _growth("clusters: 2,000 → 20,000, in 1 million rows", larger, many)
    yield _growth("both: 2,000 → 20,000 clusters of 50 rows", few, many)
    yield _growth("replications: 640 → 6,400", fresh(_study, 5), fresh(_study, 50))
