"""Numbers, dates and angles as the field's Fortran and C programs lay them out on a line.

Each function raises `ValueError` with the cause, and `at_line` gives that its place.
"""

import contextlib
import math
import re
from collections.abc import Iterator

from jaxloc.errors import InputError
from jaxloc.io.text import cells
from jaxloc.io.text.decoding import FilePath

_FIRST_SHORT_YEAR = 1960


@contextlib.contextmanager
def at_line(source: FilePath, line: int | None) -> Iterator[None]:
    """Turn a `ValueError` into an `InputError` that names the file and the line."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error), source, line) from None


def split(line: str, least: int, most: int, what: str) -> list[str]:
    """The words of a line that must have a certain number of them."""
    words = line.split()
    if not least <= len(words) <= most:
        needed = least if len(words) < least else f"at most {most}"
        raise ValueError(f"{len(words)} fields where {what} has {needed}")
    return words


def number(text: str, what: str, decimals: int = 0, blank: float | None = None) -> float:
    """A finite number. As in Fortran, one without a point has `decimals` implied ones."""
    text = text.strip()
    if re.fullmatch(r"[-+]?[0-9]{1,15}", text):
        return int(text) / 10**decimals
    try:
        value = cells.parse_number(text)
    except ValueError as error:
        raise ValueError(f"{what} {cells.quoted(text)} {error}") from None
    if math.isnan(value) and blank is not None:
        return blank
    if not math.isfinite(value):
        raise ValueError(f"{what} {text!r} is not finite" if text else f"{what} is not given")
    return value


def seconds_us(text: str, what: str, decimals: int = 0, blank: float | None = None) -> int:
    """Seconds, which these formats let run past the minute, as microseconds."""
    seconds = number(text, what, decimals, blank)
    if abs(seconds) > cells.DAY_S:
        raise ValueError(f"{what} {text.strip()!r} is more than a day")
    return round(1e6 * seconds)


def minute_us(*parts: str) -> int:
    """From year, month, day, hour and minute. A year of two digits is from 1960 to 2059."""
    quoted = repr(" ".join(part.strip() for part in parts))
    if not re.fullmatch(r"(\d{4}| ?\d?\d)(/( ?\d?\d|  )){4}", "/".join(parts), re.ASCII):
        raise ValueError(f"{quoted} is not a year, a month, a day, an hour and a minute")
    year, month, day, hour, minute = (int(part.strip() or 0) for part in parts)
    if year < 100:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    try:
        if minute == 60:  # Left by programs that round the seconds up.
            return cells.midnight_us(year, month, day) + cells.clock_us(hour, 59, 60)
        return cells.midnight_us(year, month, day) + cells.clock_us(hour, minute, 0)
    except ValueError as error:
        raise ValueError(f"{quoted} {error}") from None


def packed_minute_us(text: str) -> int:
    """From YYYYMMDDhhmm or YYMMDDhhmm, in which blanks may stand for leading zeros."""
    return minute_us(text[:-8], *(text[-8:][start : start + 2] for start in range(0, 8, 2)))


def angle_deg(degrees: str, minutes: str, hemisphere: str, sides: str, decimals: int) -> float:
    """A latitude if `sides` is "NS", or a longitude if it is "EW". Blank is north, or west."""
    side = hemisphere.strip().upper() or ("N" if sides == "NS" else "W")
    whole = number(degrees, "degrees", blank=0)
    part = number(minutes, "minutes", decimals, blank=0)
    if side not in sides or whole < 0 or not 0 <= part <= 60 or not (degrees + minutes).strip():
        given = " ".join(f"{degrees} {minutes} {hemisphere}".split())
        raise ValueError(f"{given!r} is not degrees, minutes and {' or '.join(sides)}")
    return (whole + part / 60) * (1 if side == sides[0] else -1)
