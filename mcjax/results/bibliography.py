"""The works in `references.bib`, as text or BibTeX."""

import re
import unicodedata
from collections.abc import Collection
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from mcjax import __version__
from mcjax.limits import check_choice
from mcjax.results.legible import Text

_SOFTWARE = "mcjax"
_ACCENTS = {"'": "\u0301", "`": "\u0300", '"': "\u0308", "=": "\u0304", "~": "\u0303"}


class Work(NamedTuple):
    kind: str
    key: str
    fields: dict[str, str]  # as BibTeX source
    topics: frozenset[str]  # the methods that cite it

    def bibtex(self) -> str:
        body = "".join(f"  {name} = {{{value}}},\n" for name, value in self.fields.items())
        return f"@{self.kind}{{{self.key},\n{body}}}"

    def text(self) -> str:
        fields = {name: _plain(value) for name, value in self.fields.items()}
        *first, last = fields["author"].split(" and ")
        authors = f"{', '.join(first)} and {last}" if first else last
        # The key tells apart the works that the same authors published in one year.
        year = re.search(r"\d{4}[a-z]?$", self.key)
        place = (fields.get(name) for name in ("journal", "booktitle", "howpublished", "volume"))
        edition = fields.get("edition") and f"{fields['edition']} edition"
        source = " ".join(filter(None, place)), fields.get("pages"), edition
        sentences = [
            f"{authors} ({year[0]})" if year else authors,
            fields["title"],
            ", ".join(filter(None, source)),
            fields.get("publisher"),
            fields.get("note"),
        ]
        return ". ".join(filter(None, sentences)) + "."


@cache
def works() -> tuple[Work, ...]:
    """Every entry. The file has one field to a line, so that reading it needs no library."""
    source = files("mcjax.results").joinpath("references.bib").read_text("utf-8")
    found = []
    for kind, key, body in re.findall(r"^@(\w+)\{(\w+),\n(.*?)^\}", source, re.M | re.S):
        fields = dict(re.findall(r"^ +(\w+) = \{(.*)\},$", body, re.M))
        topics = frozenset(filter(None, fields.pop("keywords", "").split(", ")))
        found.append(Work(kind, key, fields, topics))
    return tuple(found)


def citations(topics: Collection[str], format: str) -> str:
    """mcjax itself, and the works on any of `topics`."""
    check_choice("format", format, ("text", "bibtex"))
    cited = [
        work._replace(fields={**work.fields, "note": f"Version {__version__}"})
        if work.key == _SOFTWARE
        else work
        for work in works()
        if work.key == _SOFTWARE or not work.topics.isdisjoint(topics)
    ]
    if format == "bibtex":
        return "\n\n".join(work.bibtex() for work in cited) + "\n"
    return Text("\n".join(work.text() for work in cited))


def _plain(source: str) -> str:
    accented = re.sub(r"\\([^\w&])(\w)", lambda found: found[2] + _ACCENTS[found[1]], source)
    return unicodedata.normalize("NFC", re.sub(r"[{}\\]", "", accented).replace("--", "–"))
