"""Where the table is among a file's rows: its header, the columns wanted, and any footer."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mcjax.data.column import plain
from mcjax.data.files.options import Options
from mcjax.data.labels import fold, is_missing_mark, listing, quote, tidy, unknown_column
from mcjax.errors import DataError, warn

Row = Sequence[Any]  # of text, or in a spreadsheet also numbers and dates; "" is an empty cell

HEAD_ROWS = 200  # how far down the header is looked for
_FOOTER_ROWS = 30
_FIGURES = re.compile(r"[-+−(]?[\d.,\s']*\d[\d.,\s]*(e[-+]?\d+)?\)?", re.I)
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"}
_SUMMARIES = _TOTALS | {"mean", "average", "median", "count"}


class Header(NamedTuple):
    at: int  # counted from 0
    names: list[str]
    matches: int  # how many of the wanted columns it has


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_empty(row: Row) -> bool:
    return all(map(is_blank, row))


def is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not is_blank(cell) and not _FIGURES.fullmatch(cell.strip())


def is_figure(cell: Any) -> bool:
    return not is_blank(cell) and not is_word(cell)


def depth(options: Options) -> int:
    """How many rows `find_header` needs."""
    return HEAD_ROWS + (options.header_row or 0)


def find_header(head: Sequence[Row], options: Options) -> Header:
    """The row that names most of the wanted columns, or else the first with the most words."""
    wanted = {fold(name) for name in options.columns or ()}

    def header(at: int) -> Header:
        names = [tidy(str(plain(cell))) for cell in head[at]]
        return Header(at, names, len(wanted.intersection(map(fold, names))) if wanted else 0)

    if options.header_row is not None:
        at = options.header_row - 1
        return header(at) if at < len(head) else Header(at, [], 0)
    best = Header(0, [], 0)
    for at in range(len(head) if wanted else 0):
        if (found := header(at)).matches == len(wanted):
            return found
        best = found if found.matches > best.matches else best
    filled = [sum(not is_blank(cell) for cell in row) for row in head]
    if best.matches > 1 or not any(filled):
        return best
    usual = Counter(filter(None, filled)).most_common(1)[0][0]
    wide = [at for at, size in enumerate(filled) if size >= max(usual - 1, min(usual, 2))]
    return header(max(wide[:30], key=lambda at: len(set(filter(is_word, head[at])))))


def match_columns(names: Sequence[str], options: Options, advice: str = "") -> dict[str, int]:
    """The position of each wanted column. Spacing and case count only to break a tie."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        exact.setdefault(name, []).append(at)
        loose.setdefault(fold(name), []).append(at)
    positions = {}
    for name in filter(None, exact) if options.columns is None else options.columns:
        found = exact.get(name) or loose.get(fold(name))
        if not found:
            raise unknown_column(name, filter(None, names), advice)
        if len(found) > 1:
            raise DataError(
                f"Columns {found[0] + 1} and {found[1] + 1} of {options.file} are both called "
                f"{quote(name)}. Rename one of them."
            )
        positions[name] = found[0]
    return positions


def locate(header: Header, options: Options, advice: str = "") -> dict[str, int]:
    """`match_columns` for a header that was searched for."""
    if not any(header.names):
        if options.header_row is None:
            raise DataError(f"{options.file} is empty. Export the data again.")
        raise DataError(
            f"Row {options.header_row} of {options.file} is empty. header_row= must be "
            "the row that has the column names, counted from 1."
        )
    if options.header_row is None and not header.matches:
        if not any(map(is_word, header.names)):
            raise DataError(
                f"{options.file} has no row of column names. Add one, or if the names are numbers "
                f"give their row with header_row=."
            )
        advice = (
            f"The names were taken from row {header.at + 1} of {options.file}; "
            f"header_row= picks another. {advice}"
        )
    return match_columns(header.names, options, advice)


def choose_table(found: Mapping[str, tuple[int, bool]], kind: str, options: Options) -> str:
    """The one sheet or data frame to read, given each one's matches and whether it is a table."""
    most = max(matches for matches, _ in found.values())
    best = [name for name, (matches, _) in found.items() if matches == most]
    best = [name for name in best if found[name][1]] or best
    if len(best) > 1 and most == len(options.columns or ()):
        raise DataError(
            f"{options.file} has several {kind}s that could hold the data: {listing(best, 12)}. "
            f"Choose one with sheet=."
        )
    return best[0]


def named_table(names: Sequence[str], kind: str, options: Options) -> str:
    """The one that `sheet=` gives by name, or by position counted from 1."""
    wanted = str(options.sheet)
    same = [name for name in names if name == wanted or fold(name) == fold(wanted)]
    if same:
        return wanted if wanted in same else same[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(
        f"{options.file} has no {kind} {options.sheet!r}. Give sheet= one of "
        f"{listing(names, 12)}, or a position counted from 1."
    )


def units(body: Sequence[Row], options: Options) -> list[str]:
    """The words above columns of numbers, if the first row has no number at all."""
    if len(body) < 5 or any(map(is_figure, body[0])):
        return []
    numeric = [at for at in range(len(body[0])) if _holds_figures(body[1:], at)]
    declared = {fold(str(x)) for name in options.columns or [""] for x in options.missing_in(name)}
    words = [body[0][at] for at in numeric if not is_missing_mark(body[0][at])]
    return [word for word in words if fold(word) not in declared] if len(numeric) > 1 else []


def _holds_figures(rows: Sequence[Row], at: int) -> bool:
    cells = [row[at] for row in rows if at < len(row) and not is_missing_mark(row[at])]
    return sum(map(is_figure, cells)) > 0.8 * len(cells)


def footer_kind(row: Row, body: Sequence[Row]) -> str | None:
    """What a last row is if it is not data, judged by the first rows of the table."""
    filled = [at for at, cell in enumerate(row) if not is_blank(cell)]
    at, others = filled[0], [other for other in body if other != row]
    if not is_word(row[at]) or is_missing_mark(row[at]) or not others:
        return None
    word = fold(row[at]).rstrip(":")
    if any(at < len(other) and fold(str(other[at])) == word for other in others):
        return None
    below_numbers = _holds_figures(others, at)
    if word in (_SUMMARIES if below_numbers else _TOTALS):
        return "total"
    alone = len(filled) == 1 and max(map(len, others)) > 1
    return "note" if alone and (below_numbers or len(row) == 1 or " " in word) else None


def data_rows(
    rows: Iterable[tuple[int, Row]], body: Sequence[Row], options: Options
) -> Iterator[tuple[int, Row]]:
    """The numbered rows that hold data. Units and footers are left out with a warning."""
    filled = ((number, row) for number, row in rows if not is_empty(row))
    if words := units(body, options):
        warn(
            f"Row {next(filled)[0]} of {options.file} has no numbers ({listing(words, 3)}). It is "
            "taken for units or descriptions, and left out."
        )
    last: deque[tuple[int, Row]] = deque()
    for entry in filled:
        last.append(entry)
        if len(last) > _FOOTER_ROWS:
            yield last.popleft()
    while last and (kind := footer_kind(last[-1][1], body)):
        number, row = last.pop()
        text = next(filter(is_word, row))
        warn(f"Row {number} of {options.file} ({quote(text)}) is taken for a {kind} and left out.")
    yield from last
