"""The methods of an analysis, each run when it is first asked for."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from mcjax.errors import DataError, McjaxWarning, warn
from mcjax.results.base import Result
from mcjax.waiting import waiting

T = TypeVar("T")


class Step(NamedTuple):
    run: Callable[[], Result]  # raises a `DataError` where the method does not apply
    wanted: Callable[["Fits"], bool] | None = None  # for one that only some results call for
    required: bool = False  # its refusal is the user's error, and no reason to skip it


class Fits:
    """What each step gave: a result, the reason why it did not run, or None if unwanted."""

    def __init__(self) -> None:
        self._steps: Mapping[str, Step] = {}
        self._outcomes: dict[str, Result | str | None] = {}
        self._doubts: dict[str, list[str]] = {}
        self.keys: tuple[str, ...] = ()

    def plan(self, steps: Mapping[str, Step]) -> "Fits":
        self._steps, self.keys = steps, tuple(steps)
        return self

    def outcome(self, key: str) -> Result | str | None:
        if key in self.keys and key not in self._outcomes:
            step = self._steps[key]
            wanted = step.wanted is None or step.wanted(self)
            with waiting(f"Fitting {key}"):
                self._outcomes[key] = self.watch(key, lambda: _attempt(step)) if wanted else None
        return self._outcomes.get(key)

    def watch(self, key: str, work: Callable[[], T]) -> T:
        """Do `work` and keep its warnings under `key`. Only those that are new are raised."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", McjaxWarning)
            found = work()
        for other in (w for w in caught if w.category is not McjaxWarning):
            warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        known = self.doubts(self._doubts)
        self._doubts[key] = [str(w.message) for w in caught if w.category is McjaxWarning]
        for message in self.doubts([key]):
            if message not in known:
                warn(message)
        return found

    def doubts(self, keys: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(text for key in keys for text in self._doubts.get(key, ())))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds results, and no work that another process or release would have to do."""
        for key in self.keys:
            self.outcome(key)
        return {**self.__dict__, "_steps": {}}


def _attempt(step: Step) -> Result | str:
    try:
        return step.run()
    except DataError as reason:
        if step.required:
            raise
        return str(reason)
