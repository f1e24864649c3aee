"""A result for each cell of `by=`, and what the cells say together."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcjax.results.base import Line, Result
from mcjax.results.estimate import Diagnostic


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Grouped(Result):
    """`result[label]` is a cell's result. Other attributes, such as `params`, are `pooled`'s."""

    by: str
    cells: Mapping[Hashable, Result]
    pooled: Result | None = None
    common: Diagnostic | None = None  # the test that every cell has the same effect

    def __getitem__(self, label: Hashable) -> Result:
        return self.cells[label]

    def __getattr__(self, name: str) -> Any:
        pooled = self.__dict__.get("pooled")
        if pooled is None or name.startswith("_"):
            raise AttributeError(f"{name!r} is an attribute of each cell: see `.cells`.")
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
