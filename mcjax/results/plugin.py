"""The plug-in interface of `maketables`, which sets results beside those of other packages."""

import math
from statistics import NormalDist
from typing import Any

import pandas as pd

from mcjax.results.interval import Interval, written
from mcjax.results.specification import fixed_effects

_LEVELS = (0.95, 0.9)  # whose intervals other packages have columns for


class MaketablesPlugin:
    """The effect has the treatment's name, so that it shares a row with other packages' estimates.

    A set has no estimate and no standard error. It is spelled out among the statistics, under
    keys that are their own labels, since maketables takes labels from the first column alone.
    """

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        result, treatment = self._headline(), self.sample.treatment
        names = {"beta": treatment, "iv": treatment, "ols": f"{treatment} (OLS)"}
        lines = result.lines()
        rows = {
            (treatment and names.get(line.term)) or line.term: _coefficient(line, result.level)
            for line in lines
            if line.term == "beta" or math.isfinite(line.std_error)
        }
        rows = rows or {line.term: _coefficient(line, result.level) for line in lines}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __maketables_stat__(self, key: str) -> Any:
        return _statistics(self).get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key, value in _statistics(self).items() if value and key != "f_statistic"]

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.sample.outcome or self.method

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        return "+".join(fixed_effects(self.sample)) or None

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        clusters = [name for name in (self.sample.cluster, self.sample.second_cluster) if name]
        return {"vcov_type": "CRV" if clusters else "hetero", "clustervar": clusters or None}


def _coefficient(line: Any, level: float | None) -> dict[str, float]:
    estimate, error = line.estimate, line.std_error
    t = estimate / error if error > 0 else math.nan
    p = line.pvalue if math.isnan(t) else math.erfc(abs(t) / math.sqrt(2))
    row = {"b": estimate, "se": error, "t": t, "p": p}
    for wanted in dict.fromkeys((*_LEVELS, level or _LEVELS[0])):
        margin = NormalDist().inv_cdf((1 + wanted) / 2) * error
        ends = estimate - margin, estimate + margin
        if wanted == level and line.interval is not None:
            ends = line.interval.lower, line.interval.upper
        for side, end in zip("lu", ends, strict=True):
            row[f"ci{100 * wanted:g}{side}"] = end if math.isfinite(end) else math.nan
    return row


def _statistics(whole: Any) -> dict[str, Any]:
    result, sample = whole._headline(), whole.sample
    beta, bounds = getattr(result, "beta", None), getattr(result, "bounds", None)
    if result.level is None:
        beta, bounds = None, beta
    status = getattr(result, "status", "ok")
    return {
        "Bounds": _spelled(bounds),
        "Confidence set": _spelled(beta),
        "Confidence level": result.level if beta is not None else None,
        "Status": None if status == "ok" else status.replace("_", " "),
        "n_clusters": sample.n_clusters,
        "fstat_1st": sample.first_stage_f,
        "f_statistic": sample.first_stage_f,  # pyfixest's key
        "N": sample.nobs,
    }


def _spelled(interval: Any) -> str | None:
    """maketables does not escape text for LaTeX, so the union sign is a word."""
    return written(interval).replace("∪", "or") if isinstance(interval, Interval) else None
