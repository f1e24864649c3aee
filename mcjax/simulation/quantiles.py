"""Exact order statistics of more values than fit in memory, from two passes over them."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

_STRIDE = 256  # the first pass keeps one value in so many


class Ordered:
    """The values in the arrays that `blocks()` yields, which it must yield alike each time."""

    def __init__(self, blocks: Callable[[], Iterable[np.ndarray]]) -> None:
        self._blocks, self.count = blocks, 0
        marks = []
        for block in blocks():
            last = np.sort(block)
            marks.append(last[_STRIDE - 1 :: _STRIDE].copy())
            self.count += len(last)
        self._n_blocks = len(marks)
        self._marks = last if len(marks) == 1 else np.sort(np.concatenate(marks))

    def at(self, ranks: Sequence[int]) -> np.ndarray:
        """The values with these numbers of values before them."""
        if self._n_blocks == 1:
            return self._marks[list(ranks)]
        # Each mark stands for a stride of values up to it, and a block's last stride may have none.
        marks = np.concatenate([[-np.inf], self._marks, [np.inf]])
        places = np.asarray(ranks) // _STRIDE
        lows = marks[np.clip(places - self._n_blocks, 0, len(marks) - 1)]
        highs = marks[np.clip(places + 1, 0, len(marks) - 1)]
        before = np.zeros(len(ranks), int)
        between: list[list[np.ndarray]] = [[] for _ in ranks]
        for block in self._blocks():
            for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
                before[k] += np.count_nonzero(block <= low)
                between[k].append(block[(low < block) & (block < high)])
        found = []
        for place, low, high, parts in zip(ranks - before, lows, highs, between, strict=True):
            near = np.concatenate([[low], np.sort(np.concatenate(parts)), [high]])
            found.append(near[np.clip(place + 1, 0, len(near) - 1)])
        return np.array(found)

    def quantile(self, share: float) -> float:
        """Interpolated linearly, as NumPy's default is."""
        rank, fraction = divmod(share * (self.count - 1), 1)
        neighbours = self.at([int(rank), min(int(rank) + 1, self.count - 1)])
        return float(np.quantile(neighbours, fraction))
