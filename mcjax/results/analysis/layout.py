"""An analysis as a page, in its short or its full form, for a terminal or a notebook."""

import math
from collections.abc import Collection, Iterable, Mapping
from html import escape
from typing import NamedTuple

from mcjax.errors import in_command
from mcjax.results.analysis import remarks
from mcjax.results.analysis.view import View
from mcjax.results.base import html_table, line_cells, text_table, wrap
from mcjax.results.entries import entry_cells, key_to


class Page(NamedTuple):
    view: View
    finding: str
    table: list[list[str]]
    key: list[str]  # to the table
    sections: dict[str, list[str]]
    footer: str = ""

    def text(self) -> str:
        words_last = self.table[0][-1] == "assumes"
        blocks = [
            f"{wrap(self.view.title)}\n{wrap(str(self.view.sample))}",
            wrap(f"Finding: {self.finding}"),
            text_table(self.table, words_last=words_last),
            "\n".join(map(wrap, self.key)),
            *(
                "\n".join([heading, *(wrap(item, bullet=True) for item in items)])
                for heading, items in self.sections.items()
                if items
            ),
            wrap(self.footer),
        ]
        return "\n\n".join(filter(None, blocks))

    def html(self) -> str:
        sections = "".join(
            f"<h4>{heading}</h4><ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"
            for heading, items in self.sections.items()
            if items
        )
        return (
            f"<div><p><strong>{escape(self.view.title)}</strong><br>"
            f"{escape(str(self.view.sample))}</p><p>Finding: {escape(self.finding)}</p>"
            f"{html_table(self.table)}<p>{escape(' '.join(self.key))}</p>{sections}"
            f"<p>{escape(self.footer)}</p></div>"
        )


def short_page(view: View, finding: str) -> Page:
    rows = [row for row in view.rows() if row.assumes]
    lines = [row.entry.line._replace(std_error=math.nan, pvalue=math.nan) for row in rows]
    header, *body = line_cells(lines, view.level) or [[""]]
    table = [
        [*header, "assumes"],
        *([*cells, row.assumes] for cells, row in zip(body, rows, strict=True)),
    ]
    lead = view._replace(results={k: r for k, r in view.results.items() if k == view.lead})
    # The finding already tells of a weak instrument.
    notes = [note for note in view.notes if " is weak (F = " not in note]
    said = _after_notes(notes, remarks.remarks(lead).values())
    sections = {
        "Diagnostics": [*remarks.diagnostics(view), *said],
        "Not run": _listed(remarks.not_run(view)),
    }
    key = ["Both assume that the true treatment is as good as random, given the controls."]
    if view.sample.instrument:
        key = ['All but OLS assume a valid instrument. A "+" adds to the line above.']
    more = "--all" if in_command() else ".summary(all=True)"
    footer = f"For the other methods and every assumption in full, use {more}."
    return Page(view, finding, table, key, sections, footer)


def full_page(view: View, finding: str) -> Page:
    shown = [row.entry for row in view.rows()]
    sections = {
        "Diagnostics": remarks.diagnostics(view),
        "Remarks": _after_notes(view.notes, _listed(remarks.remarks(view))),
        "What each method assumes": _listed(remarks.assumed(view)),
        "Not run": _listed(remarks.not_run(view)),
    }
    return Page(view, finding, entry_cells(shown, view.level), key_to(shown), sections)


def _after_notes(notes: Iterable[str], texts: Collection[str]) -> list[str]:
    """A warning that a method's own remark repeats stands only there."""
    return [*(note for note in notes if not any(note in text for text in texts)), *texts]


def _listed(texts: Mapping[str, str]) -> list[str]:
    return [f"{names}: {text}" for names, text in texts.items()]
