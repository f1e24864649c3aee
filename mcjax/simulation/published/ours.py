"""Studies of the methods that the three papers do not simulate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from mcjax.simulation.published import dgj, hs
from mcjax.simulation.published.table import Figure, Table, printed_rows
from mcjax.simulation.study import Setting, Study

_SEED, _STRESS_SEED = 2718, 3141  # no method was tuned on the samples that these give
_REPS = 1000
_LEVEL = 0.95


def _study(
    design: str,
    estimators: dict[str, Any],
    settings: list[Setting],
    reps: int = _REPS,
    seed: int = _SEED,
) -> Study:
    return Study(design, estimators, cells=settings, reps=reps, seed=seed)


def _table(
    title: str,
    design: str,
    estimators: dict[str, Any],
    figures: Sequence[Figure],
    findings: Callable[[pd.DataFrame], list[str]],
    seed: int = _SEED,
) -> Table:
    settings = list({str(figure.setting): figure.setting for figure in figures}.values())
    return Table(
        title, partial(_study, design, estimators, settings, seed=seed), figures, findings=findings
    )


def _coverage(row: str, column: str, setting: Setting, estimator: str) -> Figure:
    return Figure(
        f"coverage % {row}", column, setting, estimator, "coverage_all", decimals=1, scale=100
    )


def _width(
    row: str, column: str, setting: Setting, estimator: str, printed: float = np.nan
) -> Figure:
    return Figure(f"width {row}", column, setting, estimator, "median_width", printed, 2)


def _coverage_findings(results: pd.DataFrame) -> list[str]:
    lines = []
    for estimator, part in results.query("statistic == 'coverage_all'").groupby("estimator"):
        reps, worst = int(part["reps"].iloc[0]), part.iloc[part["ours"].argmin()]
        pvalues = bdtr((part["ours"] * reps / 100).round().astype(int), reps, _LEVEL)
        lines.append(
            f"{estimator}: coverage is {part['ours'].mean():.1f}% on average and at least "
            f"{worst['ours']:.1f}% ({_place(worst)}). "
            f"Settings significantly below 95% (one-sided, at 5%): {(pvalues < 0.05).sum()} of "
            f"{len(part)}; at 5% for all settings together: {(pvalues < 0.05 / len(part)).sum()}."
        )
    return lines


def _against_table_6(results: pd.DataFrame) -> list[str]:
    widths = results.query("statistic == 'median_width'")
    ratios = widths["ours"] / widths["published"]
    widest, narrowest = widths.loc[ratios.idxmax()], widths.loc[ratios.idxmin()]
    return [
        *_coverage_findings(results),
        f"Median width over that of DGJ17 Table 6 (in brackets): geometric mean "
        f"{np.exp(np.log(ratios).mean()):.3f}, from {ratios.min():.3f} ({_place(narrowest)}) to "
        f"{ratios.max():.3f} ({_place(widest)}).",
    ]


def _place(figure: pd.Series) -> str:
    return f"{figure['row'].removeprefix('width ').removeprefix('coverage % ')}, {figure['column']}"


def _against_wald(results: pd.DataFrame) -> list[str]:
    widths = results.query("statistic == 'median_width'")
    lines = _coverage_findings(results)
    if len(widths):
        by_estimator = widths.pivot(index="column", columns="estimator", values="ours")
        ratio = (by_estimator["hull"] / by_estimator["wald"]).max()
        lines.append(f"The set's median width is at most {ratio:.2f} times the Wald interval's.")
    return lines


def _conditional() -> Table:
    coverage, widths = [], []
    for alpha0, alpha1, *values in printed_rows("dgj")["6"]:
        for beta, printed in zip(dgj.BETAS, values, strict=True):
            setting = {"n": 1000, "alpha0": float(alpha0), "alpha1": float(alpha1), "beta": beta}
            place = (f"α0={alpha0} α1={alpha1}", f"β={beta:g}", setting, "conditional")
            coverage.append(_coverage(*place))
            widths.append(_width(*place, float(printed)))
    title = "The conditional interval in the 128 settings of DGJ17 Table 6"
    return _table(title, "dgj", {"conditional": {}}, coverage + widths, _against_table_6)


def _conditional_stress() -> Table:
    figures = []
    for alpha0, alpha1 in ((0.0, 0.0), (0.1, 0.2), (0.3, 0.3)):
        # With take-up near ½, E[F] = 1 + n·(s·gap)², so this gap gives F a mean of 5.
        half_gap = (4 / 1000) ** 0.5 / (1 - alpha0 - alpha1) / 2
        scenarios = {
            "skewness 1": {"skewness": 1.0},
            "skewness 2": {"skewness": 2.0},
            "z=1 in 20%": {"share": 0.2},
            "z=1 in 10%": {"share": 0.1},
            "F near 5": {
                "take_up0": round(0.5 - half_gap, 4),
                "take_up1": round(0.5 + half_gap, 4),
            },
        }
        for name, changes in scenarios.items():
            for beta in (0.0, 0.5, 1.0, 3.0):
                setting = {"n": 1000, "alpha0": alpha0, "alpha1": alpha1, "beta": beta} | changes
                place = (f"{name}, α0={alpha0} α1={alpha1}", f"β={beta:g}", setting, "conditional")
                figures += [_coverage(*place), _width(*place)]
    figures.sort(key=lambda figure: figure.row)
    title = "The conditional interval with skewed errors, an unbalanced or a weak instrument"
    return _table(title, "dgj", {"conditional": {}}, figures, _coverage_findings, _STRESS_SEED)


def _s_sets(
    title: str, design: str, method: str, small: dict[str, Setting], large: dict[str, Setting]
) -> Table:
    estimators = {
        "set": {"method": f"{method}_ci", "ends": False},
        "hull": f"{method}_ci",
        "wald": method,
    }
    figures = [
        _coverage(f"{label}, n={setting['n']}", column, setting, label)
        for label in ("set", "wald")
        for column, setting in small.items()
    ] + [
        _width(f"{label}, n={setting['n']}", column, setting, label)
        for label in ("hull", "wald")
        for column, setting in large.items()
    ]
    return _table(title, design, estimators, figures, _against_wald)


def _peers() -> Table:
    scenarios: dict[str, tuple[Setting, tuple[str, ...]]] = {
        "true reports": ({}, ("mr_late", "ura_bounds")),
        "20% unknown": ({"unknown0": 0.2, "unknown1": 0.2}, ("mr_late", "ura_bounds")),
        "10% and 50% unknown": ({"unknown0": 0.1, "unknown1": 0.5}, ("mr_late", "ura_bounds")),
        "α0=0.1 α1=0.2": ({"alpha0": 0.1, "alpha1": 0.2}, ("ura_bounds",)),
        "α0=0.3 α1=0.3": ({"alpha0": 0.3, "alpha1": 0.3}, ("ura_bounds",)),
    }
    figures = [
        figure(f"{label}, {name}", f"β={beta:g}", {"n": 1000, "beta": beta} | changes, label)
        for figure in (_coverage, _width)
        for label in ("mr_late", "ura_bounds")
        for name, (changes, labels) in scenarios.items()
        for beta in (0.0, 0.5, 1.0, 3.0)
        if label in labels
    ]
    estimators: dict[str, Any] = {"mr_late": {}, "ura_bounds": {}}
    title = "Coverage of MR-LATE's and of Ura's interval"
    return _table(title, "partly_unknown", estimators, figures, _coverage_findings)


def tables() -> dict[str, Table]:
    designs = range(1, 7)
    return {
        "conditional": _conditional(),
        "conditional-stress": _conditional_stress(),
        "s-sets-hs": _s_sets(
            "The S set of varying_rates in the design of HS Table A1",
            "hs",
            "varying_rates",
            {f"β={beta:g}": {"n": 1000, "beta": beta} for beta in hs.BETAS},
            {"β=1": {"n": 10_000, "beta": 1.0}},
        ),
        "s-sets-yanagi": _s_sets(
            "The S set of late in Yanagi's designs",
            "yanagi",
            "late",
            {f"design {k}": {"n": 500, "design": k} for k in designs},
            {f"design {k}": {"n": 5000, "design": k} for k in designs},
        ),
        "peers": _peers(),
    }
