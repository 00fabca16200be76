"""SEISAN's Nordic files, old and new, read by ObsPy one event at a time."""

import copy
import functools
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from jaxloc.bulletin.picks import Picks
from jaxloc.earth.phases import canonical_phase
from jaxloc.errors import InputError
from jaxloc.io.formats.pick_list import (
    DIFFERENCE_ONLY,
    ListedPick,
    PickList,
    is_size_alone,
    sigma_of_code_s,
)
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

if TYPE_CHECKING:
    from obspy.core.event import Event


# Year, month and day, hour and minute, seconds, and then local, regional or distant.
SIGNATURE = r"(?m)^.\d{4} [ \d]\d[ \d]\d.[ \d]{4} [ \d.]{4}.([LRD]|.{58}1$)"

_WIDTH = 80
_OLD_HEADER = " STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ7"
_NEW_HEADER = " STAT COM NTLO IPHASE   W HHMM SS.SSS   PAR1  PAR2 AGA OPE  AIN  RES W  DIS CAZ7"
# In the old layout the seconds have their point by column 27, and here the hour has only begun.
_NEW_READING = r".{24}[ \d][ A][ \d]{4} [ \d]\d\.\d"


def read_picks(data: bytes, source: FilePath) -> Picks:
    """The picks of an S-file, or of several joined by blank lines."""
    from jaxloc.io.obspy_input import Catalog

    found, events = PickList(source), []
    for block in _blocks(data):
        found.begin_event(_event_id(block))
        event, sizes_alone = _read_event(block, source)
        events.append(event)
        for reading in _readings(event, sizes_alone):
            found.add(min(block), reading)
    return found.picks(functools.partial(copy.deepcopy, Catalog(events)))


def _readings(event: "Event", sizes_alone: Iterator[bool]) -> list[ListedPick]:
    from jaxloc.io.obspy_input import pick_record

    readings = []
    for pick in event.picks:
        reading = pick_record(pick).reading
        # The analyst's code; the weight that a locator left says nothing of the pick.
        code = pick.get("extra", {}).get("nordic_pick_weight", {}).get("value", "")
        sigma_s = sigma_of_code_s(code if code in tuple("12349") else "0")
        if not reading.phase and next(sizes_alone, False):
            sigma_s = math.inf
        is_relative = code == DIFFERENCE_ONLY and canonical_phase(reading.phase).startswith("P")
        readings.append(reading._replace(time_sigma_s=sigma_s, absolute_time=not is_relative))
    return [one if one.absolute_time else _weighted_as_its_s(one, readings) for one in readings]


def _weighted_as_its_s(first: ListedPick, readings: list[ListedPick]) -> ListedPick:
    """A difference has the code of its S or Lg. Of several, the P takes the best."""
    sigmas_s = (
        other.time_sigma_s
        for other in readings
        if other.station == first.station and canonical_phase(other.phase).startswith(("S", "Lg"))
    )
    return first._replace(time_sigma_s=min(sigmas_s, default=math.inf))


def _sizes_alone(lines: Iterable[str], is_new: bool) -> Iterator[bool]:
    """`is_size_alone` for each line that ObsPy makes a pick without a phase."""
    for line in lines:
        if is_new:
            onset, phase, clock, size = line[15], line[16:24], line[14:37], line[37:50]
        else:  # Anything but a weight code in the fifth place is part of a long name.
            phase = line[10:14] if line[14] in " 012349" else line[10:17]
            onset, clock, size = line[9], line[18:28], line[29:45]
        if line[_WIDTH - 1] in " 4" and clock.strip() and not phase.strip():
            yield is_size_alone(phase, onset, size)


def _blocks(data: bytes) -> Iterator[dict[int, str]]:
    """The lines of each event, by their numbers."""
    uncommented = (line for line in numbered_lines(data) if not line[1].lstrip().startswith("#"))
    for filled, lines in itertools.groupby(uncommented, key=lambda line: bool(line[1])):
        if filled:
            yield dict(lines)


def _read_event(block: dict[int, str], source: FilePath) -> tuple["Event", Iterator[bool]]:
    """ObsPy's event, and `_sizes_alone`, which that does not tell."""
    from obspy.io.nordic.core import read_nordic

    from jaxloc.io.obspy_input import obspy_reading

    start = min(block)
    first = block[start]
    if not re.match(r".[ \d]{4}.[ \d]{4}.[ \d]{4}", first) or first[_WIDTH - 1 :] not in ("", "1"):
        raise InputError("an event must begin with a line of type 1", source, start)
    lines = {number: line.ljust(_WIDTH) for number, line in block.items()}
    lines[start] = lines[start][: _WIDTH - 1] + "1"
    header = next((line for line in lines.values() if line[_WIDTH - 1] == "7"), None)
    readings = (line for line in lines.values() if line[_WIDTH - 1] in " 4")
    is_new = "PAR1" in header if header else any(re.match(_NEW_READING, r) for r in readings)
    _check_lines(lines, is_new, source)
    added = [] if header else [_NEW_HEADER if is_new else _OLD_HEADER]
    # A reading's type is 4 or blank, and ObsPy passes over the former.
    text = "".join(re.sub(r"^(.{79})4", r"\1 ", line) + "\n" for line in [*lines.values(), *added])
    # Its remarks are about origins, magnitudes and spectra; `_check_lines` speaks for the readings.
    with obspy_reading("a Nordic event", source, start, quiet=True):
        # Latin-1 keeps one byte to a column.
        file = io.BytesIO(text.encode("latin-1", errors="replace"))
        (event,) = read_nordic(file, nordic_format="NEW" if is_new else "OLD")
    return event, _sizes_alone(lines.values(), is_new)


def _check_lines(lines: dict[int, str], is_new: bool, source: FilePath) -> None:
    """Name the readings that ObsPy would pass over, or would take with their seconds missing."""
    clock = slice(26, 37) if is_new else slice(18, 29)
    seen_reading = False
    for number, line in lines.items():
        kind = line[_WIDTH - 1]
        is_timed = re.fullmatch(r"[ \d]{4} *\d+\.?\d* *", line[clock])
        if kind not in " 4":
            if seen_reading and kind == "1":
                raise InputError("a blank line must come before each event", source, number)
            if is_timed and "." in line[clock] and kind not in "12356EFHIM":
                raise InputError(f"a reading has the line type {kind!r}", source, number)
        elif not line[clock][:-1].strip():
            warn("the reading has no time, and is left out", source, number)
        elif not is_timed:
            raise InputError(f"{line[clock]!r} is not a time of day", source, number)
        seen_reading |= kind in " 4"


def _event_id(block: dict[int, str]) -> str:
    """SEISAN's id if the event has one, and otherwise its origin time in the same form."""
    for line in block.values():
        if line.endswith("I") and (given := re.search(r"ID:(\d+)", line)):
            return given[1]
    first = block[min(block)]
    return (first[1:5] + first[6:10] + first[11:15] + first[16:18]).replace(" ", "0")
