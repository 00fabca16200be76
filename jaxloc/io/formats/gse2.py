"""GSE2.0 bulletins. ObsPy's reader needs each agency's own columns, and cannot name a bad line."""

import contextlib
import math
import re

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.io.formats import fields, ims
from jaxloc.io.formats.pick_list import ListedPick, PickList, is_size_alone
from jaxloc.io.text import cells
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

_READINGS_HEADER = r"Sta +Dist +EvAz +Phase +Date +Time"
SIGNATURE = rf"(?im)^DATA_TYPE +BULLETIN +GSE2\.0|^{_READINGS_HEADER}"
_TIME = r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d"
_ONSET, _PHASE, _FLAGS, _SIZE = slice(21, 22), slice(23, 30), slice(84, 87), slice(94, 109)


def read_picks(data: bytes, source: FilePath) -> Picks:
    """Every reading of every message in the file."""
    found, flags, sizes_alone = PickList(source), [], []
    in_event = in_readings = False
    for number, line in numbered_lines(data):
        with fields.at_line(source, number):
            if title := re.match(r"(?i)EVENT(?: +(\S+)|$)", line):
                found.begin_event(title[1] or "")
                in_event, in_readings = True, False
            elif line.upper() in ("STOP", ".") or line.startswith(("BEGIN ", "DATA_TYPE ")):
                in_event, in_readings = in_event and line == ".", False
            elif re.match(_READINGS_HEADER, line, re.IGNORECASE):
                in_readings = True
            elif re.match(_TIME, line) and in_event:
                if found.events[-1:] == [len(found.ids) - 1]:
                    raise ValueError("an origin follows readings; is an EVENT line missing?")
                _note_origin(found, line)
            elif re.match(rf".{{28,34}}{_TIME}", line) or (in_readings and _is_filled(line)):
                if not in_event:
                    raise ValueError("readings outside any event")
                found.add(number, _reading(line))
                flags.append(line[_FLAGS])
                sizes_alone.append(is_size_alone(line[_PHASE], line[_ONSET], line[_SIZE]))
    if in_event:
        warn("the bulletin does not end with STOP, so it may be cut off", source)
    for row, uses in enumerate(zip(*ims.defining(flags, found.events, sizes_alone), strict=True)):
        time, azimuth, slowness = (math.nan if used else math.inf for used in uses)
        found.readings[row] = found.readings[row]._replace(
            time_sigma_s=time, backazimuth_sigma_deg=azimuth, slowness_sigma_s_per_deg=slowness
        )
    return found.picks()


def _is_filled(line: str) -> bool:
    """Comments are in brackets, and a line that continues another begins with blanks."""
    return bool(line[:6].strip()) and not line.lstrip().startswith(("(", "#"))


def _note_origin(found: PickList, line: str) -> None:
    with contextlib.suppress(ValueError):  # The picks are good without it.
        numbers = (line[25:33], line[34:43], line[47:52], line[74:77])
        time_us = cells.parse_time_us(line[:21])
        found.set_origin(time_us, *(fields.number(text, "", blank=math.nan) for text in numbers))


def _reading(line: str) -> ListedPick:
    fields.number(line[6:12], "distance", blank=math.nan)  # Text here means that the line slipped.
    time = line[30:53].strip()
    try:
        time_us = cells.parse_time_us(time) if re.match(_TIME, time) or not time else None
    except ValueError as error:
        raise ValueError(f"time {time!r} {error}") from None
    if time_us is None or (time_us == NO_TIME and not line[53:].strip()):
        raise ValueError(f"time {time!r} is not a date and a time, as in 1995/01/16 07:29:20.7")
    return ListedPick(
        line[:6].strip(),
        line[_PHASE].strip(),
        time_us,
        backazimuth_deg=fields.number(line[59:64], "azimuth", blank=math.nan),
        slowness_s_per_deg=fields.number(line[72:77], "slowness", blank=math.nan),
    )
