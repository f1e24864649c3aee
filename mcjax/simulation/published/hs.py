"""The simulation tables of Haider and Stephens (2022).

Where our figures differ from the printed ones:

- Table 1 prints OLS in column 4 as 0.750. We get its population value, 0.754, twice Table A2's.
- Table A1 differs only in the ten settings where the authors' search sometimes failed. We solve in
  closed form, and count a sample with no root as a failure. At N = 1,000 and β = 0.25, 70% have a
  root and their search converged in 84%, so the studies average over different samples.
- In Table A4's column 5 we get 0.971, 0.858 and 0.971 against 0.964, 0.854 and 0.965. Reversing the
  sign of the untreated error gives their figures, but we keep the design as printed. DGJ's mean in
  column 2 is 0.999 against 1.001, where the truth is 1.
- The estimator "chl-b" has no solution in 49% of the samples of column 3 and 94% of
  column 5. Its figures are over the other samples.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from mcjax.simulation.published.table import Figure, Table, printed_rows
from mcjax.simulation.study import Setting, Study

BETAS = (0.0, 0.25, 0.5, 1.0, 1.5, 2.0)
_REPS = 1000
_BASELINE, _STEEP = (0.055, 0.07, 0.085), (0.035, 0.07, 0.105)
_LINEAR = {"ols": "ols", "2sls": "iv", "hs": "varying_rates"}
_RIVALS = {
    "hs": "varying_rates",
    "frazis-loewenstein": "exogenous",
    "lewbel": "lewbel",
    "chl-a": {"method": "chen_hu_lewbel", "variant": "a"},
    "chl-b": {"method": "chen_hu_lewbel", "variant": "b"},
    "dgj": "higher_moments",
}
_SAME_AS = {"mahajan": "frazis-loewenstein"}  # the two have the same moment conditions


def _setting(
    alpha0: Sequence[float], sums: Sequence[float] = (0.13,) * 3, times: int = 1
) -> Setting:
    setting: Setting = {"n": 100_000}
    setting |= {f"alpha0{j}": round(times * rate, 3) for j, rate in enumerate(alpha0)}
    return setting | {f"alpha_sum{j}": round(times * total, 3) for j, total in enumerate(sums)}


_TABLE_1 = [
    _setting((0.07,) * 3),
    _setting(_BASELINE),
    _setting(_STEEP),
    _setting(_BASELINE, times=2),
]
_BY_COLUMN: dict[str, tuple[str, dict[str, Any], list[Setting]]] = {
    "1": ("varying misclassification", _LINEAR, _TABLE_1),
    "a2": (
        "a binary outcome",
        _LINEAR,
        [setting | {"errors": "binary", "intercept": 0.25, "beta": 0.5} for setting in _TABLE_1],
    ),
    "a3": (
        "an endogenous treatment",
        _LINEAR,
        [setting | {"rho": rho} for setting in _TABLE_1[1:3] for rho in (0.25, 0.5)],
    ),
    "a4": (
        "other estimators",
        _RIVALS,
        [
            *_TABLE_1[:2],
            _TABLE_1[1] | {"sd1": 0.625},
            _TABLE_1[1] | {"errors": "half-normal", "sd0": 0.625, "sd1": 0.625},
            _TABLE_1[1] | {"errors": "half-normal", "sd1": 0.625},
        ],
    ),
    "a5": (
        "rates whose sum varies too",
        _LINEAR,
        [
            *_TABLE_1,
            _setting((0.059, 0.078, 0.097), (0.156, 0.155, 0.156)),
            _setting((0.014, 0.039, 0.059), (0.173, 0.159, 0.156)),
        ],
    ),
}
_RATE_ROWS = {"0.00": _setting(_BASELINE, times=0)} | {
    f"{0.13 * times:.2f}{letter}": _setting(rates, times=times)
    for times in (1, 2, 3)
    for letter, rates in (("a", _BASELINE), ("b", _STEEP))
}


def _study(
    estimators: dict[str, Any], settings: list[Setting], reps: int = _REPS, seed: int = 0
) -> Study:
    return Study("hs", estimators, cells=settings, reps=reps, seed=seed)


def _by_column(number: str, rows: list[list[str]]) -> Table:
    subject, estimators, settings = _BY_COLUMN[number]
    figures = [
        Figure(f"{row} {statistic}", f"({k})", setting, _SAME_AS.get(row, row), statistic, float(x))
        for row, statistic, *values in rows
        for k, (setting, x) in enumerate(zip(settings, values, strict=True), 1)
    ]
    title = f"HS Table {number.upper()}: estimates of β with {subject}"
    return Table(title, partial(_study, estimators, settings), figures, _REPS)


def _by_beta(number: str, subject: str, by_row: dict[str, Setting], rows: list[list[str]]) -> Table:
    converged = {row: values for row, statistic, *values in rows if statistic == "converged"}
    figures = [
        Figure(
            f"{statistic} {row}",
            f"β={beta:g}",
            by_row[row] | {"beta": beta},
            "hs",
            statistic,
            float(printed),
            len(printed.partition(".")[2]),
            optimiser=float(share) < 1,
        )
        for row, statistic, *values in rows
        for beta, printed, share in zip(BETAS, values, converged[row], strict=True)
    ]
    settings = [setting | {"beta": beta} for setting in by_row.values() for beta in BETAS]
    study = partial(_study, {"hs": "varying_rates"}, settings)
    return Table(
        f"HS Table {number.upper()}: weak identification, {subject}", study, figures, _REPS
    )


def tables() -> dict[str, Table]:
    printed, row_counts = printed_rows("hs"), (1000, 10_000, 100_000)
    found = {number: _by_column(number, printed[number]) for number in _BY_COLUMN}
    found["a1"] = _by_beta("a1", "by N", {str(n): {"n": n} for n in row_counts}, printed["a1"])
    for number, n in zip(("a6", "a7", "a8"), row_counts, strict=True):
        by_row = {row: setting | {"n": n} for row, setting in _RATE_ROWS.items()}
        found[number] = _by_beta(number, f"by the rates, N = {n:,}", by_row, printed[number])
    return {f"hs-{number}": found[number] for number in sorted(found)}
