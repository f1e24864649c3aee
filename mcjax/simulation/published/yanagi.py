"""The simulation tables of Yanagi (2018).

They use the bounded, identity-weighted search of the author's package. Where our figures differ:

- Below n = 1000 the exact solution often lies outside the box, so GMM depends on the optimiser.
- In Table 1 seven others are IV's SD or RMSE. IV has no finite moments, so a few samples set these.
- In Table 3 at n = 1000, m1's coverage in design 2 and its bias in design 6 are just outside, in
  the direction of the optimiser's larger effect at smaller n.
"""

from mcjax.simulation.published.table import Figure, Table, printed_rows
from mcjax.simulation.study import Study

_REPS = 2000
_STATISTICS = ("bias", "sd", "rmse", "coverage")
_LAYOUT = {  # the subject, and each block's heading, estimator and term
    "1": ("the LATE", [("GMM", "gmm", "beta"), ("IV", "iv", "beta")]),
    "2": ("the first stage", [("GMM", "gmm", "first_stage"), ("OLS", "iv", "first_stage")]),
    "3": ("the misclassification rates", [("m0", "gmm", "alpha0"), ("m1", "gmm", "alpha1")]),
}


def _study(reps: int = _REPS, seed: int = 0) -> Study:
    grid = {"design": range(1, 7), "n": (200, 500, 1000)}
    return Study(
        "yanagi", {"gmm": "late_as_published", "iv": "iv"}, grid=grid, reps=reps, seed=seed
    )


def tables() -> dict[str, Table]:
    found = {}
    for number, rows in printed_rows("yanagi").items():
        subject, blocks = _LAYOUT[number]
        columns = [(*block, statistic) for block in blocks for statistic in _STATISTICS]
        figures = [
            Figure(
                f"design {design} n={n}",
                f"{heading} {statistic}",
                {"design": int(design), "n": int(n)},
                estimator,
                statistic,
                float(printed),
                term=term,
                # Below n = 1000 the exact solution often lies outside the search's box.
                optimiser=estimator == "gmm" and int(n) < 1000,
            )
            for design, n, *values in rows
            for (heading, estimator, term, statistic), printed in zip(columns, values, strict=True)
        ]
        title = f"Yanagi Table {number}: {subject}"
        found[f"yanagi-{number}"] = Table(title, _study, figures, _REPS, also_run=("gmm", "iv"))
    return found
