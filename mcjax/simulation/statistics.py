"""Summaries of one cell's replications, each with its Monte Carlo standard error."""

import numpy as np

from mcjax.engine.status import Status

Measured = tuple[float, float]  # a value and its standard error
_UNDEFINED = (np.nan, np.nan)


def summarise(fields: dict[str, np.ndarray], level: float) -> dict[str, Measured]:
    """Statistics of the replications that did not fail; those named `_all` count every one."""
    exists = succeeded(fields)
    kept = {field: values[exists] for field, values in fields.items()}
    found = {"failure_rate": proportion(~exists)}
    if "estimate" in fields:
        errors = kept["estimate"] - kept["truth"]
        found |= {
            "boundary_rate": proportion(fields["status"] == Status.BOUNDARY),
            "mean": mean(kept["estimate"]),
            "bias": mean(errors),
            "sd": standard_deviation(kept["estimate"]),
            "rmse": _root(mean(errors**2)),
        }
    if "std_error" in fields:
        found["mean_std_error"] = mean(kept["std_error"])
    if fields.keys() & {"covers", "pvalue", "lower"}:
        if "covers" in fields:
            covered = exists & (fields["covers"] == 1)
        elif "pvalue" in fields:
            # Rounding, because 1 − 0.975 is a little above the simulated p-value 125/5000.
            covered = exists & (fields["pvalue"].round(7) >= round(1 - level, 7))
        else:
            covered = covers(fields, fields["truth"])
        found |= {"coverage": proportion(covered[exists]), "coverage_all": proportion(covered)}
    if "lower" in fields:
        nonempty = exists & (fields["lower"] <= fields["upper"])
        widths = np.zeros(len(exists))
        widths[nonempty] = fields["upper"][nonempty] - fields["lower"][nonempty]
        found |= {
            "median_width": median(widths[exists]),
            "median_width_all": median(widths),
            "empty_rate": proportion(exists & ~nonempty),
            "unbounded_rate": proportion(np.isinf(widths)),
        }
    return found


def succeeded(fields: dict[str, np.ndarray]) -> np.ndarray:
    return fields["status"] <= Status.BOUNDARY


def covers(fields: dict[str, np.ndarray], value: np.ndarray | float) -> np.ndarray:
    return succeeded(fields) & (fields["lower"] <= value) & (value <= fields["upper"])


def proportion(events: np.ndarray) -> Measured:
    if not len(events):
        return _UNDEFINED
    share = events.mean()
    return share, np.sqrt(share * (1 - share) / len(events))


def mean(values: np.ndarray) -> Measured:
    if len(values) < 2:
        return (values[0], np.nan) if len(values) else _UNDEFINED
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def standard_deviation(values: np.ndarray) -> Measured:
    """The error comes from the fourth moment, so it does not assume normality."""
    count = len(values)
    if count < 2:
        return _UNDEFINED
    return _root(mean((values - values.mean()) ** 2 * count / (count - 1)))


def median(values: np.ndarray) -> Measured:
    """The error is a quarter of the span of the quantiles two binomial errors either side."""
    if not len(values):
        return _UNDEFINED
    reach = min(1 / np.sqrt(len(values)), 0.5)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="nearest")
    error = np.inf if np.isinf(high) else (high - low) / 4
    return float(np.median(values)), error if len(values) > 1 else np.nan


def _root(square: Measured) -> Measured:
    root = np.sqrt(square[0])
    return root, square[1] / (2 * root) if root != 0 else 0.0
