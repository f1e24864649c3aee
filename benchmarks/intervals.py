"""One interval, and a study's worth, against the NumPy baseline and an outside command."""

import itertools
import os
import statistics
import time
from functools import partial

import mcjax
from benchmarks import baseline
from benchmarks.measure import FORMULA, Figure, draw, fresh, outside, seconds, warm
from mcjax.engine.draws import normal_draws

RATES = [0.0, 0.1, 0.2, 0.3]
BETAS = [0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0]
DESIGNS = [(0.1, 0.2, 1), (0, 0, 0.5), (0.3, 0.3, 3), (0.2, 0.1, 0.25), (0.1, 0.1, 2)]  # α0, α1, β


def _calls(method):
    call = partial(mcjax.robust_ci, FORMULA, draw(0), method=method)
    return seconds(call), warm(call, 100)


def interval(arguments):
    data = draw(0)
    (cold, fast), (cold_conditional, conditional) = (
        fresh(_calls, method) for method in ("bonferroni", "conditional")
    )
    yield Figure("robust_ci, n = 1000", f"{1e3 * fast:.1f} ms", f"cold {cold:.1f} s")
    yield Figure(
        "conditional / Bonferroni",
        f"{conditional / fast:.2f}×",
        f"{1e3 * conditional:.1f} ms; cold {cold_conditional:.1f} s",
    )
    columns, found = [data[name].to_numpy(float) for name in "ytz"], []
    slow = seconds(lambda: found.extend(baseline.s_interval(*columns, normal_draws(0, 14, 5000))))
    ours = mcjax.robust_ci(FORMULA, data).s
    if max(abs(found[0] - ours.lower), abs(found[1] - ours.upper)) > 1e-9:
        raise SystemExit(f"The baseline gives {found}, and mcjax {ours}.")
    yield Figure("NumPy baseline / robust_ci", f"{slow / fast:,.0f}×", f"{slow:.1f} s")


def _processor_seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def designs(arguments):
    """Warm calls in processor time, each beside the outside command on the same sample."""
    ratios = []
    for design in DESIGNS:
        data = draw(0, 1000, *design)
        call = partial(mcjax.robust_ci, FORMULA, data)
        ours = statistics.median(_processor_seconds(call) for _ in range(41))
        yield Figure(f"robust_ci at α0, α1, β = {design}", f"{1e3 * ours:.1f} ms")
        if arguments.interval_command:
            peer = outside(arguments.interval_command, data)
            ratios.append(peer / ours)
            yield Figure("outside interval / that", f"{ratios[-1]:,.0f}×", f"{peer:.2f} s")
    if ratios:
        yield Figure("their geometric mean", f"{statistics.geometric_mean(ratios):,.0f}×")


def table_6(reps, statistic="invariant"):
    from mcjax.simulation import Study

    grid = {"n": 1000, "alpha0": RATES, "alpha1": RATES, "beta": BETAS}
    estimators = {"bonferroni": {"statistic": statistic}}
    return Study("dgj", estimators, grid=grid, reps=reps)


def _study_on_one_core(statistic, reps):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    from mcjax.simulation import run

    return _processor_seconds(lambda: run(table_6(reps, statistic), progress=False)) / (128 * reps)


def _outside_interval(command):
    """The mean time over 16 cells: each pair of rates once, and each β twice."""
    cells = zip(itertools.product(RATES, RATES), BETAS + BETAS[::-1], strict=True)
    frames = (draw(i, 1000, *rates, beta) for i, (rates, beta) in enumerate(cells))
    return statistics.mean(outside(command, frame) for frame in frames)


def study(arguments):
    """Whole runs in processor time, with their compiling and summaries."""
    command = arguments.interval_command
    peers = [_outside_interval(command)] if command else []
    for statistic in ("invariant", "paper"):
        each = fresh(_study_on_one_core, statistic, 100)
        yield Figure(f"study, {statistic}, one core", f"{1 / each:,.0f} intervals/s")
        if command:  # timed before and after, against the machine's drift
            peers.append(_outside_interval(command))
            peer = statistics.mean(peers[-2:])
            yield Figure("outside interval / that", f"{peer / each:,.0f}×", f"{peer:.2f} s each")
