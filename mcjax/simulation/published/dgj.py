"""The tables and figures of DiTraglia and García-Jimeno (2017).

Where our figures differ from the printed ones, with settings written (α0, α1, β):

- Table 6 is 1.3% to 2.0% narrower at (0.1, 0, 3), (0.2, 0, 3), (0.3, 0, 2), (0.3, 0, 3) and
  (0.2, 0.3, 3). Both studies hold one set of 5,000 normal draws fixed, and four other sets widen
  the first four by 0.5% to 1.2%. The tolerance allows for such draws only in Table 4, where their
  error is 9% of the rejection rate; for intervals it has no simple formula.
- Table 7 at (0.3, 0, 1) and Table 8 at (0, 0.1, 1.5) are just outside, as chance predicts.
- Tables 2 and 3 reproduce when a missing interval counts as not covering, with width 0, and not as
  their captions say. At (0, 0, 0) coverage is then 74% (printed: 72), and 99.6% among the intervals
  that exist, which `results.csv` gives as `ours_without_failures`.
- Our default statistic is another test. Its Bonferroni interval is from 0.80 to 1.04 as wide. Its
  hybrid is up to a third wider at β = 1.5, where it switches intervals, and covers at least 93.3%.
"""

from functools import partial

import pandas as pd

from mcjax.simulation.published.table import Curves, Figure, Table, printed_rows
from mcjax.simulation.study import Study

RATES = (0.0, 0.1, 0.2, 0.3)
BETAS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0)
GRID = {"alpha0": RATES, "alpha1": RATES, "beta": BETAS}
_INTERVAL_REPS, _TEST_REPS, _DRAWS = 2000, 10_000, 5000
_TEST_LEVELS = {"gms-90": 0.9, "gms-95": 0.95, "gms-97.5": 0.975}

# What is shown: a title, the estimator, the statistic, the decimals and the scale. The paper
# counts a missing GMM interval as one of width 0 that does not cover, hence `_all`.
_SHOWN = {
    "missing": ("% of samples with no GMM interval", "gmm", "failure_rate", 0, 100),
    "gmm %": ("coverage (%) of the 95% GMM interval", "gmm", "coverage_all", 0, 100),
    "gmm width": ("median width of the 95% GMM interval", "gmm", "median_width_all", 2, 1),
    "90": ("coverage (%) of the 90% GMS test", "gms-90", "coverage_all", 0, 100),
    "95": ("coverage (%) of the 95% GMS test", "gms-95", "coverage_all", 0, 100),
    "97.5": ("coverage (%) of the 97.5% GMS test", "gms-97.5", "coverage_all", 1, 100),
    "robust %": ("coverage (%) of the Bonferroni interval", "bonferroni", "coverage_all", 0, 100),
    "robust width": ("median width of the Bonferroni interval", "bonferroni", "median_width", 2, 1),
    "hybrid %": ("coverage (%) of the hybrid interval", "hybrid", "coverage_all", 0, 100),
    "hybrid width": ("median width of the hybrid interval", "hybrid", "median_width", 2, 1),
}
_MAIN = (
    "missing",
    "gmm %",
    "gmm width",
    "97.5",
    "robust %",
    "robust width",
    "hybrid %",
    "hybrid width",
)
_APPENDIX = (
    *((shown, n) for shown in ("90", "95", "97.5", "missing") for n in (1000, 2000)),
    *(("gmm %", 2000), ("gmm width", 2000)),
    *((shown, n) for shown in _MAIN[4:] for n in (1000, 2000)),
)


def _intervals(n: int, statistic: str, reps: int = _INTERVAL_REPS, seed: int = 0) -> Study:
    robust = {"method": "bonferroni", "statistic": statistic}
    estimators = {
        "gmm": "higher_moments",
        "bonferroni": robust,
        "hybrid": robust | {"method": "hybrid"},
        "first-stage inequalities only": robust | {"nondifferential": False},
    }
    return Study("dgj", estimators, grid={"n": n, **GRID}, reps=reps, seed=seed)


def _tests(n: int, statistic: str, reps: int = _TEST_REPS, seed: int = 0) -> Study:
    estimators = {
        label: {"method": "gms_test", "statistic": statistic, "level": level}
        for label, level in _TEST_LEVELS.items()
    }
    return Study("dgj", estimators, grid={"n": n, **GRID}, reps=reps, seed=seed)


def _table(number: str, shown: str, n: int, statistic: str, rows: list[list[str]]) -> Table:
    title, estimator, measure, decimals, scale = _SHOWN[shown]
    level = _TEST_LEVELS.get(estimator)
    figures = [
        Figure(
            f"α0={alpha0} α1={alpha1}",
            f"β={beta:g}",
            {"n": n, "alpha0": float(alpha0), "alpha1": float(alpha1), "beta": beta},
            estimator,
            measure,
            float(printed),
            decimals,
            scale,
            term="rates" if level else "beta",
            draws_error=(level / (1 - level) / _DRAWS) ** 0.5 if level else 0.0,
        )
        for alpha0, alpha1, *values in rows
        for beta, printed in zip(BETAS, values, strict=True)
    ]
    title = f"DGJ17 Table {number.replace('d', 'D.')}: {title}, n = {n}"
    if level:
        study = partial(_tests, n, statistic)
        return Table(title, study, figures, _TEST_REPS, also_run=tuple(_TEST_LEVELS))
    also = () if estimator == "gmm" else ("gmm", "bonferroni", "hybrid")
    return Table(title, partial(_intervals, n, statistic), figures, _INTERVAL_REPS, also_run=also)


def _estimands(curves: pd.DataFrame) -> pd.DataFrame:
    beta, s = curves["beta"], 1 - curves["alpha0"] - curves["alpha1"]
    return curves.assign(reduced_form=beta * (0.85 - 0.15), iv=beta / s)


def _figure(number: int, beta: float, other: str, statistic: str) -> Table:
    settings = [
        {"n": 1000, "alpha0": alpha0, "alpha1": alpha1, "beta": beta}
        for alpha0 in RATES[:3]
        for alpha1 in RATES[:3]
    ]
    return Table(
        f"DGJ17 Figure {number}: coverage curves at β = {beta:g}, Bonferroni and {other}",
        partial(_intervals, 1000, statistic),
        curves=Curves(settings, ("bonferroni", other), _estimands),
        also_run=("gmm", "bonferroni", "hybrid"),
    )


def tables(statistic: str) -> dict[str, Table]:
    printed = printed_rows("dgj")
    layout = {str(number): (shown, 1000) for number, shown in enumerate(_MAIN, 1)}
    twins = {content: number for number, content in layout.items()}
    layout |= {f"d{number}": content for number, content in enumerate(_APPENDIX, 1)}
    found = {
        f"dgj-{number}": _table(number, *content, statistic, printed[twins.get(content, number)])
        for number, content in layout.items()
    }
    figures = [(beta, "first-stage inequalities only") for beta in (0.5, 1.0, 3.0)]
    figures += [(beta, "hybrid") for beta in (1.0, 2.0, 3.0)]
    for number, (beta, other) in enumerate(figures, 1):
        found[f"dgj-f{number}"] = _figure(number, beta, other, statistic)
    return found
