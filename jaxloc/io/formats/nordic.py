"""SEISAN's Nordic files, old and new, read by ObsPy one event at a time."""

import io
import itertools
import re
from collections.abc import Iterator

from obspy.core.event import Catalog, Event, Pick
from obspy.io.nordic.core import read_nordic as obspy_read_nordic

from jaxloc.bulletin.picks import Picks
from jaxloc.errors import InputError
from jaxloc.io.formats import resource_ids
from jaxloc.io.obspy_input import obspy_reading, picks_from_catalog
from jaxloc.io.pick_table import distinct_ids, sigma_of_weight
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

_WIDTH = 80
# Code 9 means that only differences from this time may be used.
_WEIGHTS = {"1": 0.75, "2": 0.5, "3": 0.25, "4": 0.0, "9": 0.0}
_OLD_HEADER = " STAT SP IPHASW D HRMM SECON CODA AMPLIT PERI AZIMU VELO AIN AR TRES W  DIS CAZ7"


def read_nordic(data: bytes, source: FilePath) -> Picks:
    """The picks of an S-file, or of several joined by blank lines."""
    blocks = list(_blocks(data))
    events = [_read_event(block, source) for block in blocks]
    names = distinct_ids([_event_id(block) for block in blocks], source)
    for event, name in zip(events, names, strict=True):
        event.resource_id = resource_ids.make("event", name)
    return picks_from_catalog(
        Catalog(events),
        source,
        lines=[min(b) for b, event in zip(blocks, events, strict=True) for _ in event.picks],
        time_sigma_s=[_time_sigma_s(pick) for event in events for pick in event.picks],
    )


def _blocks(data: bytes) -> Iterator[dict[int, str]]:
    """The lines of each event, by their numbers."""
    uncommented = (line for line in numbered_lines(data) if not line[1].lstrip().startswith("#"))
    for filled, lines in itertools.groupby(uncommented, key=lambda line: bool(line[1])):
        if filled:
            yield dict(lines)


def _read_event(block: dict[int, str], source: FilePath) -> Event:
    start = min(block)
    first = block[start]
    if not re.match(r".[ \d]{4}.[ \d]{4}.[ \d]{4}", first) or first[_WIDTH - 1 :] not in ("", "1"):
        raise InputError("an event must begin with a line of type 1", source, start)
    lines = {number: line.ljust(_WIDTH) for number, line in block.items()}
    lines[start] = lines[start][: _WIDTH - 1] + "1"
    header = next((line for line in lines.values() if line[_WIDTH - 1] == "7"), None)
    is_new = header is not None and "PAR1" in header
    _check_lines(lines, is_new, source)
    text = "\n".join([*lines.values(), *([] if header else [_OLD_HEADER])]) + "\n"
    with obspy_reading("a Nordic event", source, start):
        # Latin-1 keeps one byte to a column.
        file = io.BytesIO(text.encode("latin-1", errors="replace"))
        (event,) = obspy_read_nordic(file, nordic_format="NEW" if is_new else "OLD")
    return event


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


def _time_sigma_s(pick: Pick) -> float:
    """From the analyst's weight code; the weight that a locator left says nothing of the pick."""
    code = pick.get("extra", {}).get("nordic_pick_weight", {}).get("value")
    return float(sigma_of_weight(_WEIGHTS.get(code, 1.0)))
