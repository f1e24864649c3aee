"""Summaries of one setting's replications, each with its Monte Carlo standard error.

They read the replications block by block, so their memory does not grow with the number.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mcjax.engine.status import Status
from mcjax.simulation.ledger import Fields
from mcjax.simulation.quantiles import Ordered

Blocks = Callable[[], Iterable[Fields]]  # one term's replications, afresh at each call
Measured = tuple[float, float]  # a value and its standard error
_UNDEFINED = (np.nan, np.nan)
_SHARES = (
    *("failure_rate", "boundary_rate", "empty_rate", "unbounded_rate"),
    *("coverage", "coverage_all"),
)


def summarise(blocks: Blocks, level: float) -> dict[str, Measured]:
    """Statistics of the replications that did not fail; those named `_all` count every one."""
    tallies: dict[str, _Tally] = defaultdict(_Tally)
    for fields in blocks():
        for name, values in _series(fields, level):
            tallies[name].add(values)
    found = {name: x.share() if name in _SHARES else x.mean() for name, x in tallies.items()}
    if "mean" in found:
        found |= {"sd": tallies["mean"].standard_deviation(), "rmse": _root(found["rmse"])}
    if "empty_rate" in found:
        kept = _median(Ordered(lambda: (_widths(f)[succeeded(f)] for f in blocks())))
        failed = found["failure_rate"][0] > 0
        every = _median(Ordered(lambda: map(_widths, blocks()))) if failed else kept
        found |= {"median_width": kept, "median_width_all": every}
    return found


def _series(fields: Fields, level: float) -> Iterator[tuple[str, np.ndarray]]:
    """The values whose mean each statistic is; for "rmse", the mean's root."""
    exists = succeeded(fields)
    yield "failure_rate", ~exists
    if "estimate" in fields:
        errors = fields["estimate"][exists] - fields["truth"][exists]
        yield "boundary_rate", fields["status"] == Status.BOUNDARY
        yield from {"mean": fields["estimate"][exists], "bias": errors, "rmse": errors**2}.items()
    if "std_error" in fields:
        yield "mean_std_error", fields["std_error"][exists]
    if fields.keys() & {"covers", "pvalue", "lower"}:
        covered = exists & _covers_truth(fields, level)
        yield from {"coverage": covered[exists], "coverage_all": covered}.items()
    if "lower" in fields:
        yield "empty_rate", exists & (fields["lower"] > fields["upper"])
        yield "unbounded_rate", np.isinf(_widths(fields))


def succeeded(fields: Fields) -> np.ndarray:
    return fields["status"] <= Status.BOUNDARY


def _pieces(fields: Fields) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The ends of each of the set's disjoint intervals, and the replications that have it."""
    numbered = [name.removeprefix("lower") for name in fields if name.startswith("lower_")]
    for suffix in numbered or [""]:
        lower, upper = fields[f"lower{suffix}"], fields[f"upper{suffix}"]
        yield lower, upper, succeeded(fields) & (lower <= upper)


def _covers_truth(fields: Fields, level: float) -> np.ndarray:
    if "covers" in fields:
        return fields["covers"] == 1
    if "pvalue" in fields:
        # Rounding, because 1 − 0.975 is a little above the simulated p-value 125/5000.
        return fields["pvalue"].round(7) >= round(1 - level, 7)
    truth = fields["truth"]
    return np.any([(lower <= truth) & (truth <= upper) for lower, upper, _ in _pieces(fields)], 0)


def _widths(fields: Fields) -> np.ndarray:
    widths = np.zeros(len(fields["status"]))
    for lower, upper, present in _pieces(fields):
        widths[present] += upper[present] - lower[present]
    return widths


def coverage_curve(blocks: Blocks, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of all the sets that hold each point, and its standard error."""
    held, count = np.zeros(len(points), int), 0
    for fields in blocks():
        count += len(fields["status"])
        for lower, upper, present in _pieces(fields):
            held += np.searchsorted(np.sort(lower[present]), points, "right")
            held -= np.searchsorted(np.sort(upper[present]), points, "left")
    share = held / count
    return share, np.sqrt(share * (1 - share) / count)


def finite_ends(blocks: Blocks, side: int) -> Ordered:
    """The sets' lower ends if `side` is 0, and their upper ends if it is 1."""

    def ends(fields: Fields) -> np.ndarray:
        found = np.concatenate([piece[side][succeeded(fields)] for piece in _pieces(fields)])
        return found[np.isfinite(found)]

    return Ordered(lambda: map(ends, blocks()))


def truth(blocks: Blocks) -> float:
    """The mean, for a true value that changes with the sample; exact for one that does not."""
    first, total, count = 0.0, 0.0, 0
    for fields in blocks():
        if "truth" not in fields:  # a joint test
            return np.nan
        first = first if count else fields["truth"][0]
        total, count = total + (fields["truth"] - first).sum(), count + len(fields["truth"])
    return first + total / count


class _Tally:
    """Each block's count, total and central sums of powers, from which the whole's follow."""

    def __init__(self) -> None:
        self.count, self._parts = 0, list[tuple[float, ...]]()

    def add(self, values: np.ndarray) -> None:
        if len(values):
            self.count += len(values)
            total = values.sum(dtype=float)
            if values.dtype == bool:
                self._parts.append((len(values), total))
                return
            gaps = values - total / len(values)
            squares = gaps * gaps
            with np.errstate(over="ignore", invalid="ignore"):
                powers = (squares.sum(), (squares * gaps).sum(), (squares * squares).sum())
            self._parts.append((len(values), total, *powers))

    def _average(self) -> float:
        return sum(part[1] for part in self._parts) / self.count if self.count else np.nan

    def _central_sums(self) -> tuple[float, float]:
        """Of the second and the fourth powers."""
        count, total, second, third, fourth = np.transpose(self._parts)
        if len(count) == 1:
            return second[0], fourth[0]
        shift = total / count - self._average()
        fourth = fourth + shift * (4 * third + shift * (6 * second + count * shift**2))
        return (second + count * shift**2).sum(), fourth.sum()

    def share(self) -> Measured:
        share = self._average()
        return (share, np.sqrt(share * (1 - share) / self.count)) if self.count else _UNDEFINED

    def mean(self) -> Measured:
        if self.count < 2:
            return self._average(), np.nan
        return self._average(), np.sqrt(self._central_sums()[0] / (self.count - 1) / self.count)

    def standard_deviation(self) -> Measured:
        """The error comes from the fourth moment, so it does not assume normality."""
        count = self.count
        if count < 2:
            return _UNDEFINED
        second, fourth = self._central_sums()
        spread = max(fourth - second**2 / count, 0.0) * count / (count - 1) ** 3
        return _root((second / (count - 1), np.sqrt(spread)))


def _median(values: Ordered) -> Measured:
    """The error is a quarter of the span of the quantiles two binomial errors either side."""
    if not values.count:
        return _UNDEFINED
    last, reach = values.count - 1, min(1 / np.sqrt(values.count), 0.5)
    ranks = [last // 2, values.count // 2, round(last * (0.5 - reach)), round(last * (0.5 + reach))]
    below, above, low, high = values.at(ranks)
    error = np.inf if np.isinf(high) else (high - low) / 4
    return (below + above) / 2, error if last else np.nan


def _root(square: Measured) -> Measured:
    root = np.sqrt(square[0])
    return root, square[1] / (2 * root) if root != 0 else 0.0
