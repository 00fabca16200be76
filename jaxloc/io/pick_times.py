"""The times in a user's table of picks: dates with clock readings, nulls, and counts of days."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.errors import InputError
from jaxloc.io.formats import fields
from jaxloc.io.pick_columns import TIME_PARTS
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.headings import heading_key
from jaxloc.io.text.units import Unit

_NULLS_US = np.array(
    [
        *(null * 1_000_000 for null in cells.NULL_NUMBERS),
        -9_999_999_999_999_000,  # CSS.
        *(cells.midnight_us(*date) for date in ((1900, 1, 1), (1899, 12, 30), (1, 1, 1))),
    ]
)
_RELATIVE_US = 3_000_000 * 1_000_000
"""A time this near 1970 is likely to be counted from something else. Julian days reach 2.5e6."""
_LEAST_SPREAD_US = 20_000
"""Half an hour, if the unit is really days."""
SPREADSHEET_DAYS = (15_000, 80_000)
"""The years 1941 to 2119."""
_DAY_COUNTS = (SPREADSHEET_DAYS, (690_000, 770_000), (2_400_000, 2_500_000), (1900, 2100))
"""Of spreadsheets and modified Julian dates; of MATLAB; Julian days; and decimal years."""
_DATES = re.compile("date|^(j|julian)?day|^doy$|^year$|time$|^timeutc$")
_FRACTIONS = re.compile("^((milli|micro|nano|centi|frac|[munc])sec(ond)?s?|ms|us|millis|micros)$")
_EARLIEST_US = -100 * 1_000_000
"""No pick is this long before the origin from which it counts, so -999 is always a null."""
_LATEST_S, _LATEST_SHARE = 90_000, 1.05
"""Of a day: an event may run past midnight."""
_LONGEST_TRAVEL_S = 1000
"""Smaller numbers beside a date may as well be travel times."""


class TimeReader:
    """Reads the times of a table, or of its successive blocks, as its opening rows suggest."""

    def __init__(self, opening: CellTable) -> None:
        self._clock = _clock_style(opening) if "date" in opening and "time" in opening else None

    def times_us(self, table: CellTable) -> NDArray[np.int64]:
        """Microseconds since 1970 UTC, with `NO_TIME` for an empty cell."""
        if "time" not in table:
            return _from_parts_us(table)
        if self._clock is None:
            return table.times_us("time")
        if self._clock == ":":
            date, clock = (table.columns[name].cast(pa.string()) for name in ("date", "time"))
            is_clock = pc.match_substring_regex(clock, r"^\s*\d\d?:").fill_null(False)
            table.reject(np.asarray(pc.and_(is_clock, date.is_null())), "date", _NO_DATE)
            joined = pc.binary_join_element_wise(date, clock, " ")
            table.columns["time"] = pc.if_else(is_clock, joined, clock)
            return table.times_us("time")
        reading = table.numbers("time")
        timed = reading >= 0
        midnight_us = table.times_us("date", dates_suffice=True)
        table.reject(timed & (midnight_us == NO_TIME), "date", _NO_DATE)
        seconds = _CLOCKS[self._clock](np.where(timed, reading, 0))
        table.reject(np.isnan(seconds), "time", f"is not {self._clock}, as the first times are")
        return np.where(timed, midnight_us + np.rint(seconds * 1e6).astype(np.int64), NO_TIME)


def _from_parts_us(table: CellTable) -> NDArray[np.int64]:
    """Times that are split into year, month, day, hour, minute and second."""
    seconds = table.numbers("second", 0, cells.DAY_S)
    rows = np.flatnonzero(~np.isnan(seconds))
    finer = [heading for heading in table.ignored if _FRACTIONS.match(heading_key(heading))]
    if finer and len(rows) and not (seconds[rows] % 1).any():
        cause = f"{finer[0]} is not read; add it to {table.headings['second']} as a fraction"
        raise InputError(cause, table.source, table.header_line)
    parts = np.column_stack([table.numbers(name)[rows] for name in list(TIME_PARTS)[:-1]])
    # The picks of an event mostly share their minute, so each run is converted once.
    begins = (np.diff(parts, axis=0, prepend=np.nan) != 0).any(axis=1)
    minutes_us = []
    for row, minute in zip(rows[begins].tolist(), parts[begins].tolist(), strict=True):
        try:
            minutes_us.append(fields.minute_us(*(f"{part:g}" for part in minute)))
        except ValueError as error:
            raise table.error(row, str(error)) from None
    time_us = np.full(len(table), NO_TIME)
    time_us[rows] = np.array(minutes_us, np.int64)[np.cumsum(begins) - 1]
    time_us[rows] += np.rint(seconds[rows] * 1e6).astype(np.int64)
    return time_us


def null_times(time_us: NDArray[np.int64], event: NDArray[np.integer]) -> NDArray[np.intp]:
    """The picks whose time stands for none, such as -1 or 0.

    In an event whose times count from its origin, such numbers are real times.
    """
    early = np.flatnonzero(time_us < _RELATIVE_US)
    if not len(early) or not (is_null := np.isin(time_us[early], _NULLS_US)).any():
        return early[:0]
    nulls, others = early[is_null], early[~is_null]
    relative = np.isin(event[nulls], event[others[time_us[others] > -_RELATIVE_US]])
    # Nor is a zero a null, unless it stands among other times.
    is_real = time_us != NO_TIME
    is_real[nulls] = False
    dated = np.isin(event[nulls], event[is_real])
    is_small = time_us[nulls] > _EARLIEST_US
    return nulls[~(is_small & relative) & ((time_us[nulls] != 0) | dated)]


def warn_of_doubtful_times(
    opening: CellTable, time_us: NDArray[np.int64], event: NDArray[np.integer]
) -> None:
    """Numbers are read as epoch seconds, which those that fall in January 1970 may not be."""
    rows = np.flatnonzero((time_us > 0) & (time_us < _RELATIVE_US))
    if 2 * len(rows) <= (time_us > 0).sum() or not opening.is_bare("time"):
        return
    if ":" in (text := opening.texts("time")[rows[0]]):
        return
    taken = f"{opening.headings['time']} {text} is taken as seconds after the start of 1970"
    if_so = f"if seconds are meant, give {opening.remedy('time', 'time_s')}"
    by_event = pd.Series(time_us[rows]).groupby(event[rows])
    spread_us = (by_event.max() - by_event.min())[by_event.size() > 1].median()
    first = time_us[rows[0]] / 1e6
    if spread_us < _LEAST_SPREAD_US and any(low < first < high for low, high in _DAY_COUNTS):
        opening.warn(
            rows[0],
            f"{taken}, so an event's picks lie within {spread_us / 1000:.2g} ms; these look like "
            f"days. For a spreadsheet's days give {opening.remedy('time', 'time_days')}, and for "
            f"modified Julian days {opening.remedy('time', 'time_mjd')}; {if_so}",
        )
    elif dates := [h for h in (opening.headings.get("date", ""), *opening.ignored) if _dates(h)]:
        opening.warn(
            rows[0],
            f"{taken}, and {dates[0]} is ignored. If the times count from it, write them in "
            f"ISO 8601; {if_so}",
        )


def _dates(heading: str) -> bool:
    key = heading_key(heading)
    return _DATES.search(key) is not None and "travel" not in key


def _from_digits(reading: NDArray[np.float64]) -> NDArray[np.float64]:
    hour, minute, second = reading // 10_000, reading // 100 % 100, reading % 100
    is_valid = (hour < 24) & (minute < 60) & (second < 61)
    return np.where(is_valid, 3600 * hour + 60 * minute + second, np.nan)


_DIGITS, _SECONDS, _SHARE = "HHMMSS", "seconds of the day", "a fraction of the day"
_CLOCKS = {
    _DIGITS: _from_digits,
    _SECONDS: lambda reading: np.where(reading < _LATEST_S, reading, np.nan),
    _SHARE: lambda reading: np.where(reading < _LATEST_SHARE, cells.DAY_S * reading, np.nan),
}
_NO_DATE = "is not given, though there is a time of day"


def _clock_style(opening: CellTable) -> str | None:
    """How the time of day is written beside the date; None if the times need no date."""
    texts = [text for text in opening.distinct_texts("time") if re.match(r"\d", text)]
    if any(re.match(r"\d\d?:", text) for text in texts):
        return ":"
    if opening.units.get("time", Unit()) != Unit():
        return None
    if not texts or not all(re.fullmatch(r"\d{1,6}([.,]\d*)?", text) for text in texts):
        return None
    if any(":" in text for text in opening.distinct_texts("date")):
        return None  # A date with a time is an origin, and no midnight.
    reading = np.array([float(text.replace(",", ".")) for text in texts])
    fits = [style for style, seconds in _CLOCKS.items() if not np.isnan(seconds(reading)).any()]
    if "time" in opening.units:
        return _SECONDS
    if _SHARE in fits:
        return _SHARE
    if _DIGITS in fits and (len(fits) == 1 or all(re.match(r"\d{6}", text) for text in texts)):
        return _DIGITS
    if fits == [_SECONDS] and reading.max() > _LONGEST_TRAVEL_S:
        return _SECONDS
    row = int(np.argmax(opening.texts("time") == texts[0]))
    raise opening.error(
        row,
        f"{opening.headings['time']} {texts[0]!r} beside {opening.headings['date']} is ambiguous. "
        f"Write a clock reading as 05:06:07.89; for seconds of the day give "
        f"{opening.remedy('time', 'time_s')}; to ignore the date give --column date=",
    )
