"""A result for each group of `by=`, and what the groups say together."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.estimate import Diagnostic


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Grouped(Result):
    """A method's results in the groups of `by=`. `result[label]` is one group's.

    Attributes
    ----------
    by : str
        The column that splits the sample.
    cells : dict
        Each group's result, by its label.
    pooled : Result or None
        What the groups say together about one common effect. Its attributes, such as `params` or
        `beta`, can be read on this result too.
    common : Diagnostic or None
        For an estimate, the test that every group has the same effect.
    """

    by: str
    cells: Mapping[Hashable, Result]
    pooled: Result | None = None
    common: Diagnostic | None = None

    def __getitem__(self, label: Hashable) -> Result:
        return self.cells[label]

    def __getattr__(self, name: str) -> Any:
        pooled = self.__dict__.get("pooled")
        if pooled is None or name.startswith("_"):
            raise AttributeError(f"{name!r} is an attribute of each group: see `.cells`.")
        return getattr(pooled, name)

    def parts(self) -> dict[str, Result]:
        named = {f"{self.by}={label}": result for label, result in self.cells.items()}
        return named if self.pooled is None else {**named, "pooled": self.pooled}

    def lines(self) -> list[Line]:
        return [
            line._replace(term=f"{name}: {line.term}")
            for name, result in self.parts().items()
            for line in result.lines()
        ]

    def tidy(self) -> pd.DataFrame:
        frames = {name: result.tidy() for name, result in self.parts().items()}
        return pd.concat(frames, names=["cell"]).reset_index(level=0).reset_index(drop=True)

    def details(self) -> dict[str, Any]:
        return {"by": self.by, "cells": self.cells, "pooled": self.pooled, "common": self.common}

    def _topics(self) -> set[str]:
        return set().union(*(result._topics() for result in self.cells.values()))

    def _headline(self) -> Result:
        return self.pooled or self
