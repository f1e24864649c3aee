"""`effect` with two absorbed factors and two-way clusters, against pyfixest's plain IV."""

import importlib.util
from functools import partial

import numpy as np

import mcjax
from benchmarks.measure import Figure, draw, fresh, peak_bytes, seconds, warm

FORMULA = "y ~ x | unit + period | t ~ z"
ROWS, UNITS, PERIODS = 1_000_000, 50_000, 500


def panel(rows=ROWS, units=UNITS, periods=PERIODS):
    rng = np.random.default_rng(1)
    unit, period = rng.integers(units, size=rows), rng.integers(periods, size=rows)
    data = draw(0, rows).assign(x=rng.normal(size=rows), unit=unit, period=period)
    data["y"] += data["x"] + rng.normal(size=units)[unit] + rng.normal(size=periods)[period]
    return data


def _ours(*shape):
    call = partial(mcjax.effect, FORMULA, panel(*shape), cluster=["unit", "period"])
    return seconds(call), warm(call, 2), peak_bytes()


def _pyfixest():
    import pyfixest

    return warm(partial(pyfixest.feols, FORMULA, panel(), vcov={"CRV1": "unit + period"}), 2)


def fixed_effects(arguments):
    cold, time, peak = fresh(_ours)
    detail = f"cold {cold:.1f} s; peak {peak / 1e9:.2f} GB"
    yield Figure("effect, 1M rows, 50,000 and 500 effects", f"{time:.2f} s", detail)
    if importlib.util.find_spec("pyfixest"):
        peer = fresh(_pyfixest)
        yield Figure("effect / pyfixest's IV", f"{time / peer:.2f}×", f"{peer:.2f} s")
    for work, shape in [
        ("rows", (ROWS // 10, UNITS // 10, PERIODS)),
        ("levels", (ROWS, UNITS // 10, PERIODS // 10)),
    ]:
        _, less, lower = fresh(_ours, *shape)
        yield Figure(f"ten times the {work}", f"{time / less:.1f}×", f"memory {peak / lower:.1f}×")
