"""The result of `analyze`."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from mcjax.errors import DataError
from mcjax.results.analysis import remarks
from mcjax.results.analysis.finding import finding
from mcjax.results.analysis.fits import Fits
from mcjax.results.analysis.layout import full_page, short_page
from mcjax.results.analysis.view import JOINT_TEST, MAIN, NAMES, View, groups, overall
from mcjax.results.base import Line, Result
from mcjax.results.entries import Entry
from mcjax.results.grouped import Grouped
from mcjax.results.legible import Text
from mcjax.waiting import slow

LOADING = "data"  # the key of the warnings that came before any method ran


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Result):
    """Every method that applies to one sample. `analysis[key]` is one method's result.

    The methods that `summary()` shows have run. The others run when first asked for, on the data
    as they were at the call, and warn then.

    Attributes
    ----------
    finding : str
        The leading result in plain words.
    lead : str
        Its key: "corrected" where misreporting was measured, and otherwise "effect".
    results : dict
        Each result by its key.
    skipped : dict
        For each method that did not run, the reason.
    notes : tuple of str
        What was stated of the rates, and every warning.
    options : dict
        The keywords that reproduce the analysis, beyond those that `sample` names.
    by : str or None
        The column that splits the sample into groups.
    cells : dict
        With `by=`, the analysis of each group alone.
    """

    _fits: Fits
    _stated: tuple[str, ...] = ()  # notes that are no warnings
    _group: tuple[Hashable, ...] = ()  # the label, if this is one group's part of `_fits`
    options: Mapping[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = field(init=False)

    def __getitem__(self, key: str) -> Any:
        found = self._outcome("effect" if key == self._display_key("effect") else key)
        if not isinstance(found, Result):
            raise KeyError(key if found is None else f"{key} did not run. {found}")
        return found

    @cached_property
    def results(self) -> dict[str, Result]:
        return self._having(Result, self._fits.keys)

    @cached_property
    def skipped(self) -> dict[str, str]:
        return self._having(str, self._fits.keys)

    @property
    def lead(self) -> str:
        return "corrected" if "corrected" in self._fits.keys else "effect"

    @property
    def by(self) -> str | None:
        return next((result.by for result in self._grouped()), None)

    @property
    def cells(self) -> dict[Hashable, "Analysis"]:
        return {
            label: replace(self, title=f"{whole.by}={label}", sample=part.sample, _group=(label,))
            for whole in self._grouped()[:1]
            for label, part in whole.cells.items()
        }

    @property
    def finding(self) -> str:
        return Text(finding(self._view(all=False)))

    def summary(self, all: bool = False) -> str:
        """The finding, the main intervals and diagnostics, as text.

        Parameters
        ----------
        all : bool
            Also run and show the other methods, with every assumption in full.
        """
        return (full_page if all else short_page)(self._view(all), self.finding).text()

    def overall(self) -> dict[str, Result]:
        """Each method's result for the whole sample: with `by=`, the pooled one."""
        return overall(self.results)

    def entries(self) -> list[Entry]:
        """Each line on the effect, labelled for display."""
        return [row.entry for row in self._view().rows()]

    def lines(self) -> list[Line]:
        return [entry.line for entry in self.entries()]

    def tidy(self) -> pd.DataFrame:
        """Every line of every method."""
        frames = [result.tidy().assign(method=key) for key, result in self.results.items()]
        return pd.concat(frames, ignore_index=True)

    def diagnostics(self) -> list[str]:
        """Sentences on the instrument's strength, the rates, and the tests."""
        return remarks.diagnostics(self._view())

    def assumed(self) -> dict[str, str]:
        """What the methods assume, by their names."""
        return remarks.assumed(self._view())

    def remarks(self) -> dict[str, str]:
        """What the methods found amiss, by their names."""
        return remarks.remarks(self._view())

    def not_run(self) -> dict[str, str]:
        """`skipped`, by the methods' names."""
        return remarks.not_run(self._view())

    def table_cells(self) -> list[list[str]]:
        return full_page(self._view(), "").table

    def paragraphs(self) -> list[str]:
        page = full_page(self._view(), self.finding)
        items = (item for section in page.sections.values() for item in section)
        return [f"Finding: {page.finding}", *page.key, *items]

    def details(self) -> dict[str, Any]:
        names = ("finding", "lead", "results", "skipped", "options")
        return {name: getattr(self, name) for name in names}

    def _repr_html_(self) -> str:
        return short_page(self._view(all=False), self.finding).html()

    def _topics(self) -> set[str]:
        return set().union(*(result._topics() for result in self._view().results.values()))

    def _headline(self) -> Result:
        found = self._outcome(self.lead)
        if not isinstance(found, Result):
            raise DataError(f"This analysis has no interval for the effect. {found}")
        return found._headline()

    def _view(self, all: bool = True) -> View:
        own = {self._display_key(key): key for key in self._fits.keys}
        keys = [own[key] for key in (NAMES if all else MAIN) if key in own]
        results, skipped = (
            {self._display_key(key): found for key, found in self._having(kind, keys).items()}
            for kind in (Result, str)
        )
        used = {part.moments for part in groups(results.get("conditional"))}
        if used == {"inequalities"}:  # they always hold where nobody misreports, so p is 1
            results.pop(JOINT_TEST, None)
        lead, level = self._display_key(self.lead), self.level or 0
        notes = self._notes([key for key in self._fits.keys if key in keys])
        return View(self.title, self.sample, level, lead, self.by, results, skipped, notes)

    def _display_key(self, key: str) -> str:
        return f"effect_{self.options.get('assume', 'nondifferential')}" if key == "effect" else key

    def _outcome(self, key: str) -> Result | str | None:
        found = self._fits.outcome(key)
        return found[self._group[0]] if self._group and isinstance(found, Grouped) else found

    @slow("Fitting")
    def _having(self, kind: type, keys: Iterable[str]) -> dict[str, Any]:
        return {key: found for key in keys if isinstance(found := self._outcome(key), kind)}

    def _grouped(self) -> list[Grouped]:
        return list(self._having(Grouped, ("naive", self.lead)).values())

    @slow("Fitting")
    def _notes(self, keys: Iterable[str] | None = None) -> tuple[str, ...]:
        keys = self._fits.keys if keys is None else keys
        for key in keys:
            self._fits.outcome(key)
        return (*self._stated, *self._fits.doubts([LOADING, *keys]))


# Set here, since a dataclass would take a property in its body for the field's default.
Analysis.notes = property(Analysis._notes)  # type: ignore[assignment]
