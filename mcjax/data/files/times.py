"""Dates and durations that a format's library would wrap at 24 hours, or fail on."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcjax.data.column import count, plain
from mcjax.data.files.options import Options
from mcjax.errors import warn

DAY = 86_400  # seconds
_FIRST, _LAST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999, in seconds from 1970
_SAS_ORIGIN, _SPSS_ORIGIN = -3_653 * DAY, -141_428 * DAY  # 1960, and 14 October 1582


class Clock(NamedTuple):
    """What the numbers of a column of dates or durations count."""

    unit: float  # in seconds
    origin: int | None = 0  # in seconds from 1970; None for a duration

    def seconds(self, values: Any) -> np.ndarray:
        return np.asarray(values, dtype=np.float64) * self.unit + (self.origin or 0)

    def beyond(self, values: Any) -> np.ndarray:
        """Which values are no date of the calendar, or no time of day."""
        seconds = self.seconds(values)
        if self.origin is None:
            return (seconds < 0) | (seconds >= DAY)
        return (seconds < _FIRST) | (seconds > _LAST)

    def series(self, name: str, values: Any, options: Options) -> pd.Series:
        seconds = self.seconds(values)
        absurd = (seconds < _FIRST) | (seconds > _LAST)
        if absurd.any():
            first = int(absurd.argmax())
            _warn_of_range(name, np.asarray(values)[first], first + 1, int(absurd.sum()), options)
        microseconds = np.round(np.where(absurd, np.nan, seconds) * 1e6)
        return pd.Series(microseconds.astype("m8[us]" if self.origin is None else "M8[us]"))


_STATA = {
    r"%tcHH:MM(:SS)?$": Clock(1e-3, None),
    r"%t[cC]": Clock(1e-3, _SAS_ORIGIN),
    r"%t?d": Clock(DAY, _SAS_ORIGIN),
}
_SPSS = {r"D?TIME": Clock(1, None), r"[AEJS]?DATE|YMDHMS": Clock(1, _SPSS_ORIGIN)}
_SAS = {
    r"TIME|HHMM|TOD|\w+8601TM": Clock(1, None),
    r"DATETIME|DATEAMPM|MDYAMPM|\w+8601D[TN]": Clock(1, _SAS_ORIGIN),
    r"(WEEK)?DATE|MMDDYY|DDMMYY|YYMMDD|\w+8601DA": Clock(DAY, _SAS_ORIGIN),
}
_CLOCKS = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def clock_of(display_format: str | None, reader: str) -> Clock | None:
    clocks = _CLOCKS.get(reader, _SAS).items()
    return next((clock for mark, clock in clocks if re.match(mark, display_format or "")), None)


def sheet_times(
    name: str, cells: list[Any], codes: np.ndarray, rows: Sequence[int], options: Options
) -> Any:
    """A sheet's distinct cells as dates or durations, or None if they are neither."""
    present = [cell for cell in cells if cell is not None]
    n_dates = sum(isinstance(cell, datetime.date) for cell in present)
    is_long = 0 < n_dates < len(present) or any(isinstance(x, datetime.timedelta) for x in present)
    if is_long and all(map(_is_duration, present)):
        return pd.to_timedelta([_duration(cell) for cell in cells])
    if 2 * n_dates <= len(present) or any(isinstance(cell, str) for cell in present):
        return None
    # A date beyond the calendar comes as its number, and one before it as midnight.
    absurd = np.array([not isinstance(cell, datetime.date | None) for cell in cells])
    if absurd.any():
        first = int(absurd[codes].argmax())
        _warn_of_range(name, cells[codes[first]], rows[first], int(absurd[codes].sum()), options)
    return pd.to_datetime([cell if isinstance(cell, datetime.date) else None for cell in cells])


def _is_duration(cell: Any) -> bool:
    """Shown as h:mm, 30 hours are six o'clock on 1 January 1900."""
    is_early = isinstance(cell, datetime.date) and cell.year == 1900
    return is_early or isinstance(cell, datetime.time | datetime.timedelta)


def _duration(cell: Any) -> Any:
    if isinstance(cell, datetime.time):
        return pd.Timedelta(cell.isoformat())
    if isinstance(cell, datetime.date):  # Excel counts a 29 February 1900
        return pd.Timestamp(cell) - pd.Timestamp(1899, 12, 31 if cell.month < 3 else 30)
    return cell


def _warn_of_range(name: str, value: Any, row: int, n_rows: int, options: Options) -> None:
    warn(
        f"{name!r} has a date or time out of range in {count(n_rows, 'row')}, first in row {row} "
        f"of {options.file}, where it is stored as {plain(value)}. It is read as missing."
    )
