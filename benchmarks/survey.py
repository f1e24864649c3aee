"""The size of Haider and Stephens's application against 2SLS, and `late` on Card's data."""

from functools import partial

import numpy as np
import pandas as pd

import mcjax
from benchmarks.measure import Figure, draw, fresh, outside, peak_bytes, seconds, warm

ROWS = 266_421
DUMMIES = [f"x{j}" for j in range(80)]
FORMULA = f"y ~ {' + '.join(DUMMIES)} + [t ~ z]"


def _frame():
    rng = np.random.default_rng(1)
    data = draw(0, ROWS, 0.07, 0.06, rho=0, take_up=(0.35, 0.5, 0.65))
    group = rng.integers(81, size=ROWS)
    data["y"] = data["y"] + rng.normal(size=81)[group]
    dummies = pd.DataFrame((group[:, None] == np.arange(80)).astype(float), columns=DUMMIES)
    return data.assign(w=rng.uniform(0.5, 2, ROWS), g=rng.integers(5000, size=ROWS)).join(dummies)


def _two_stage():
    from linearmodels import IV2SLS

    data = _frame()
    exogenous = data[DUMMIES].assign(const=1.0)
    instruments = pd.get_dummies(data["z"], drop_first=True, prefix="z", dtype=float)
    return warm(
        lambda: IV2SLS(data["y"], exogenous, data["t"], instruments, weights=data["w"]).fit(), 1
    )


def _ours(name, options):
    call = partial(getattr(mcjax, name), FORMULA, _frame(), weights="w", **options)
    return seconds(call), warm(call, 1), peak_bytes()


def survey(arguments):
    two_stage = fresh(_two_stage)
    yield Figure("linearmodels' 2SLS, 266,421 rows, 80 dummies", f"{two_stage:.1f} s")
    for work, name, options in [
        ("varying_rates", "varying_rates", {}),
        ("Bugni–Canay–Shi set", "varying_rates_ci", {"ratio_bounds": 0.95, "grid": 100}),
        ("clustered robust_ci", "robust_ci", {"cluster": "g"}),
    ]:
        cold, time, peak = fresh(_ours, name, options)
        detail = f"{time:.2f} s; cold {cold:.1f} s; peak {peak / 1e9:.2f} GB"
        yield Figure(f"{work} / 2SLS", f"{time / two_stage:.2f}×", detail)


def _late(name):
    card = mcjax.datasets.load("card")
    call = partial(getattr(mcjax, name), "lwage ~ [college ~ nearc4]", card, auxiliary="nearc2")
    return seconds(call), warm(call)


def late(arguments):
    peer = None
    if arguments.late_command:
        names = {"lwage": "y", "college": "t", "nearc4": "z", "nearc2": "v"}
        card = mcjax.datasets.load("card")[list(names)].rename(columns=names)
        peer = outside(arguments.late_command, card)
    for name in ("late", "late_ci"):
        cold, time = fresh(_late, name)
        yield Figure(f"{name}, Card's data", f"{1e3 * time:.1f} ms", f"cold {cold:.2f} s")
        if peer:
            yield Figure(f"outside LATE / {name}", f"{peer / time:,.0f}×", f"{peer:.0f} s")
