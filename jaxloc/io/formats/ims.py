"""IMS1.0 and ISF bulletins.

The readings are taken from their columns here, because ObsPy's reader leaves some out and cannot
name a bad line. It supplies the origins, magnitudes and amplitudes when QuakeML is written.
"""

import dataclasses
import functools
import itertools
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.formats.pick_list import is_size_alone
from jaxloc.io.pick_table import distinct_ids, picks_from_table
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

SIGNATURE = r"(?im)^(<pre>)?DATA_TYPE +(BULLETIN|EVENT) +(IMS|ISF)|^Sta +Dist +EvAz +Phase +Time"
_COLUMNS = {
    "station": slice(0, 5),
    "distance": slice(5, 12),
    "phase": slice(19, 27),
    "time": slice(27, 40),
    "backazimuth_deg": slice(47, 52),
    "slowness_s_per_deg": slice(59, 65),
    "flags": slice(73, 76),
    "size": slice(83, 98),
    "onset": slice(101, 102),
}
_EVENT = re.compile(r"(?i)event(?: +(\S+)|$)")
_ORIGIN = re.compile(r"\d{4}/\d\d/\d\d \d\d:\d\d")
_READINGS_HEADER = re.compile(r"(?i)sta +dist")
_OTHER_HEADER = re.compile(
    r"(?i) *(date +time|magnitude |year +volume|net +chan|effects |data_type)"
)
_TIMED_READING = re.compile(r"[^(]{27} ?\d\d:\d\d:\d\d")


@dataclasses.dataclass
class _Event:
    name: str
    lines: list[str]
    origin_us: int = NO_TIME
    readings: list[tuple[int, str]] = dataclasses.field(default_factory=list)


def read_picks(data: bytes, source: FilePath) -> Picks:
    """Every reading of a bulletin, whatever web page surrounds it."""
    events = _events(re.sub(rb"</?(a|b|pre)\b[^>\n]*>", b"", data), source)
    rows = [
        (number, [line[columns] for columns in _COLUMNS.values()])
        for event in events
        for number, line in event.readings
    ]
    table = CellTable.from_rows(list(_COLUMNS), rows, source)
    table.numbers("distance")  # Text here means that the line is no reading, or has slipped.
    event = np.repeat(np.arange(len(events)), [len(event.readings) for event in events])
    origin_us = np.array([event.origin_us for event in events])[event]
    ids = distinct_ids([event.name for event in events], source)
    texts = ["\n".join(event.lines) for event in events]
    texts_of_size = zip(*map(table.texts, ("phase", "onset", "size")), strict=True)
    sizes_alone = list(itertools.starmap(is_size_alone, texts_of_size))
    return picks_from_table(
        table,
        pd.Categorical.from_codes(event, ids),
        time_us=_times_us(table, origin_us),
        defining=defining(table.texts("flags"), event, sizes_alone),
        source=functools.partial(input_events.from_ims, ids, texts, source),
    )


def defining(flags: ArrayLike, event: ArrayLike, sizes_alone: ArrayLike) -> list[NDArray[np.bool_]]:
    """The flags T, A and S count, except in an event that the publisher left without any."""
    time, *others = (np.char.find(np.asarray(flags, str), letter) >= 0 for letter in "TAS")
    unflagged = ~np.isin(event, np.asarray(event)[np.logical_or.reduce([time, *others])])
    is_onset = ~np.asarray(sizes_alone, bool)
    return [time | (unflagged & is_onset), *(is_flagged | unflagged for is_flagged in others)]


def _events(data: bytes, source: FilePath) -> list[_Event]:
    events: list[_Event] = []
    in_event = in_readings = False
    for number, line in numbered_lines(data):
        if (title := _EVENT.match(line)) and not line.lower().startswith("event search"):
            events.append(_Event(title[1] or "", []))
            in_event, in_readings = True, False
        elif line.upper() == "STOP":
            in_event = in_readings = False
        elif not in_event:
            if (_TIMED_READING.match(line) and events) or _READINGS_HEADER.match(line):
                raise InputError("readings outside any event", source, number)
        elif _READINGS_HEADER.match(line) or _OTHER_HEADER.match(line):
            in_readings = bool(_READINGS_HEADER.match(line))
        elif _ORIGIN.match(line):
            _add_origin(events[-1], line, source, number)
        elif _TIMED_READING.match(line) or (in_readings and line.strip()[:1] not in "("):
            events[-1].readings.append((number, line))
        if in_event:
            events[-1].lines.append(line)
    if not events:
        raise InputError("there are no events in the bulletin", source)
    if in_event:
        _report_missing_stop(data, events[-1], source)
    return events


def _add_origin(event: _Event, line: str, source: FilePath, number: int) -> None:
    if event.readings:
        raise InputError("an origin follows readings; is an Event line missing?", source, number)
    try:
        event.origin_us = cells.parse_time_us(line[:16] + ":00")
    except ValueError as error:
        raise InputError(f"origin time {line[:22]!r} {error}", source, number) from None


def _report_missing_stop(data: bytes, event: _Event, source: FilePath) -> None:
    if event.readings and not data.endswith(b"\n"):
        number, line = event.readings[-1]
        if len(line) < _COLUMNS["flags"].stop:
            raise InputError("the file is cut off within a reading", source, number)
    warn("the bulletin does not end with STOP, so it may be cut off", source)


def _times_us(table: CellTable, origin_us: NDArray[np.int64]) -> NDArray[np.int64]:
    """Readings give only a time of day: take the day that puts each nearest its origin."""
    clock_us = table.parsed("time", _parse_clock_us, NO_TIME)
    timed = clock_us != NO_TIME
    table.reject(timed & (origin_us == NO_TIME), "time", "has no date: its event has no origin")
    after_origin_us = (clock_us - origin_us + cells.DAY_US // 2) % cells.DAY_US - cells.DAY_US // 2
    return np.where(timed, origin_us + after_origin_us, NO_TIME)


def _parse_clock_us(text: str) -> int:
    if not text.strip():
        return NO_TIME
    if not (clock := re.fullmatch(r"(\d\d):(\d\d):(\d\d\.?\d*)", text.strip())):
        raise ValueError("is not a time of day")
    return cells.clock_us(int(clock[1]), int(clock[2]), float(clock[3]))
