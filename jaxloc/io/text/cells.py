"""One cell's text to a number or a time, in the spellings of people and spreadsheets.

Each function raises `ValueError` with the cause, worded to follow the cell's text in a message.
"""

import datetime
import math
import re
from collections.abc import Iterable

from jaxloc.bulletin.picks import NO_TIME

EPOCH_RANGE_S = (-3e10, 1e11)
"""About the years 1000 to 5000. Epoch milliseconds since 1973 fall outside, and are refused."""
NULL_NUMBERS = (0, -1, -9, -99, -999, -9999, -99999, -12345)
"""What programs write where they have no time."""

_NOT_OBSERVED = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"})
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf|infinity)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ’])\d{3}(\1\d{3})*(?P<fraction>(?!\1)[.,]\d+)?")
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(
    r"(?P<date>.{6,20}?)(T|_|,? {1,3})(?P<hour>\d\d?):(?P<minute>\d\d?):(?P<second>\d\d?([.,]\d*)?)"
    r" ?(?P<half>[AP]M)? ?(Z|UTC|GMT)?(?P<offset>[-+]\d\d(:?[0-5]\d)?)?",
    re.I,
)
_COMPACT_TIME = re.compile(r"(\d{8})T?(\d\d)(\d\d)(\d\d(?:[.,]\d*)?(?:Z|[-+][\d:]+)?)")
_YEAR_FIRST = re.compile(r"(\d{4})([-/.]?)(\d\d|(?<=\D)\d(?=\D))\2(\d\d|(?<=\D)\d)")
YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})")
DAY_S = 86_400.0
DAY_US = 86_400_000_000
_DAY_ZERO = datetime.date(1970, 1, 1).toordinal()
_QUOTED_LENGTH = 60
_TIME_ADVICE = "write ISO 8601, as in 2021-03-04T05:06:07.89Z, or epoch seconds"


def quoted(text: str) -> str:
    """For a message: no more of a cell than fits on a line."""
    return repr(text[:_QUOTED_LENGTH])


def parse_number(text: str, decimal_mark: str = ".") -> float:
    """A number, or NaN for an empty cell. `decimal_mark` is the one that the file uses."""
    text = " ".join(text.split()).replace("−", "-")
    if text.lower() in _NOT_OBSERVED:
        return math.nan
    if grouped := _GROUPED.fullmatch(text):
        mark = grouped[1]
        if mark not in ".," or grouped[2] or grouped["fraction"]:
            text = text.replace(mark, "")
        elif mark != decimal_mark:
            raise ValueError(f"is ambiguous: '{mark}' may mark decimals or thousands")
    text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise ValueError("is not a number")
    return float(text.lower().replace("d", "e"))


def decimal_mark_of(cells: Iterable[str], default: str) -> str:
    """The mark of most cells that leave no doubt: 1,234 might be either, but 1,23 is not."""
    marks = [
        decimal[1]
        for cell in map(str.strip, cells)
        if (decimal := re.fullmatch(r"[-+]?\d+([.,])\d+", cell)) and not _GROUPED.fullmatch(cell)
    ]
    return max(".,", key=marks.count) if marks else default


def parse_time_us(text: str, day_first: bool | None = None) -> int:
    """Microseconds since 1970 UTC, or `NO_TIME` for an empty cell.

    `day_first` settles dates such as 03/04/2021; see `day_comes_first`.
    """
    text = " ".join(text.split())
    if text.lower() in _NOT_OBSERVED:
        return NO_TIME
    if compact := _COMPACT_TIME.fullmatch(text):
        text = "{}T{}:{}:{}".format(*compact.groups())
    if parts := _TIME.fullmatch(text):
        return _day_us(parts["date"], day_first) + _time_of_day_us(parts)
    try:
        epoch_s = parse_number(text)
    except ValueError:
        raise ValueError(f"is not a date and a time with seconds; {_TIME_ADVICE}") from None
    if not EPOCH_RANGE_S[0] < epoch_s < EPOCH_RANGE_S[1]:
        raise ValueError(
            f"is out of range for epoch seconds; {_TIME_ADVICE}, or state the unit in the heading, "
            "as in time_ms"
        )
    if re.fullmatch(r"\d[.,]\d{1,5}E\+\d+", text):
        raise ValueError("has lost its seconds to a spreadsheet's rounding")
    return round(epoch_s * 1e6)


def parse_date_us(text: str, day_first: bool | None = None) -> int:
    """As `parse_time_us`, but a date alone means its midnight."""
    text = text.strip()
    is_date = _YEAR_FIRST.fullmatch(text) or YEAR_LAST.fullmatch(text)
    return _day_us(text, day_first) if is_date else parse_time_us(text, day_first)


def day_comes_first(cells: Iterable[str]) -> bool | None:
    """The order of a column's dates that end in the year, if some day above 12 shows it."""
    dates = {date.groups() for cell in cells if (date := YEAR_LAST.match(cell.strip()))}
    day_first = any(int(date[0]) > 12 for date in dates)
    month_first = any(int(date[2]) > 12 for date in dates)
    return None if day_first == month_first else day_first


def midnight_us(year: int, month: int, day: int) -> int:
    """The start of a day, in microseconds since 1970 UTC."""
    try:
        return (datetime.date(year, month, day).toordinal() - _DAY_ZERO) * DAY_US
    except (ValueError, OverflowError):
        raise ValueError("has a date that does not exist") from None


def clock_us(hour: int, minute: int, second: float) -> int:
    """Microseconds after midnight. Rounding and leap seconds give 60.x s, and 24:00:00."""
    in_range = 0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 61
    if not in_range and (hour, minute, second) != (24, 0, 0):
        raise ValueError("has a time of day that does not exist")
    return (hour * 60 + minute) * 60_000_000 + round(second * 1e6)


def _day_us(text: str, day_first: bool | None) -> int:
    if date := _YEAR_FIRST.fullmatch(text):
        return midnight_us(int(date[1]), int(date[3]), int(date[4]))
    if date := YEAR_LAST.fullmatch(text):
        first, second, year = int(date[1]), int(date[3]), int(date[4])
        if date[2] == "." or day_first or first == second:  # Nobody writes month.day.year.
            return midnight_us(year, second, first)
        if day_first is None:
            raise ValueError(f"is ambiguous: day or month may come first; {_TIME_ADVICE}")
        return midnight_us(year, first, second)
    return _named_month_us(text)


def _named_month_us(text: str) -> int:
    """4 Mar 2021, or March 4, 2021."""
    match sorted(re.findall(r"\d+", text), key=len), re.findall(r"[a-z]{3,}", text.lower()):
        case [day, year], [name] if len(year) == 4:
            for month, full_name in enumerate(_MONTHS.split(), start=1):
                if full_name.startswith(name):
                    return midnight_us(int(year), month, int(day))
    raise ValueError(f"has an ambiguous or unknown form of date; {_TIME_ADVICE}")


def _time_of_day_us(parts: re.Match[str]) -> int:
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    local_us = clock_us(hour, int(parts["minute"]), float(parts["second"].replace(",", ".")))
    if not (offset := parts["offset"]):
        return local_us
    ahead_us = clock_us(int(offset[1:3]), int(offset[3:].lstrip(":") or 0), 0)
    return local_us - ahead_us if offset[0] == "+" else local_us + ahead_us
