"""The phase files of hypoDD and NonLinLoc: fields between spaces, grouped by event."""

import functools
import re

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxloc.bulletin.picks import Picks
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.pick_table import distinct_ids, picks_from_table, sigma_of_weight
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, numbered_lines

HYPODD_SIGNATURE = re.compile(r"(?m)^ *#\s*\d{2,4}([ \t]+\d\d?){4}([ \t]+\S+){9}[ \t]*$")
NLLOC_SIGNATURE = re.compile(
    r"(?m)^ *[^#\s]\S*([ \t]+\S+){5}[ \t]+\d{8}[ \t]+\d{1,4}[ \t]+\S+[ \t]+[A-Z]{3}\s"
)

_HYPODD_HEADER = ("minute", "second", "latitude", "longitude", "depth", "magnitude", "id")
_HYPODD_PICK = ("station", "travel time", "weight", "phase")
_NLLOC_PICK = ("station", "phase", "minute", "second", "time_sigma_s", "weight")
_DAY_S = 86_400

_Rows = list[tuple[int, list[str]]]


def read_hypodd(data: bytes, source: FilePath) -> Picks:
    """A `.pha` file: a `#` line for each event, then station, travel time, weight and phase."""
    headers: _Rows = []
    rows: _Rows = []
    event = []
    for number, line in numbered_lines(data):
        if re.match(r"\s*#\s*\d", line):
            fields = _fields(line.replace("#", " ", 1), 14, 14, "an event line", source, number)
            headers.append((number, [" ".join(fields[:5]), *fields[5:10], fields[13]]))
        elif line and not line.lstrip().startswith("#"):
            rows.append((number, _fields(line, 4, 6, "a pick", source, number)))
            event.append(len(headers) - 1)
    origins = _hypodd_origins(CellTable.from_rows(_HYPODD_HEADER, headers, source))
    ids = [origin.event_id for origin in origins]

    table = CellTable.from_rows(_HYPODD_PICK, rows, source)
    # A negative weight tells ph2dt to keep the pick; its size is still the weight.
    weight = np.abs(table.numbers("weight", required=True))
    table.columns["time_sigma_s"] = pa.array(sigma_of_weight(weight))
    origin_us = np.array([origin.time_us for origin in origins])[event]
    return picks_from_table(
        table,
        pd.Categorical.from_codes(event, ids),
        time_us=origin_us + _seconds_as_us(table, "travel time"),
        source=functools.partial(input_events.from_origins, ids, origins),
    )


def read_nlloc(data: bytes, source: FilePath) -> Picks:
    """NLLOC_OBS: a line for each pick, and a blank line between events."""
    ids: list[str] = []
    rows: _Rows = []
    event = []
    in_event = False
    for number, line in numbered_lines(data):
        words = line.split()
        if not words or words[0].startswith("!END"):
            in_event = False
        elif words[0] == "PUBLIC_ID":
            ids.append(_fields(line, 2, 2, "a PUBLIC_ID line", source, number)[1])
            in_event = True
        elif not words[0].startswith("#"):
            if not in_event:
                ids.append("")
                in_event = True
            rows.append((number, _nlloc_pick(line, source, number)))
            event.append(len(ids) - 1)
    table = CellTable.from_rows(_NLLOC_PICK, rows, source)
    return picks_from_table(
        table,
        pd.Categorical.from_codes(event, distinct_ids(ids, source)),
        time_us=table.parsed("minute", _parse_minute_us, 0) + _seconds_as_us(table, "second"),
        defining=[table.numbers("weight") != 0],
    )


def _hypodd_origins(table: CellTable) -> list[input_events.GivenOrigin]:
    if not len(table):
        raise InputError("there are no event lines in it", table.source)
    time_us = table.parsed("minute", _parse_minute_us, 0) + _seconds_as_us(table, "second")
    numbers = (table.numbers(name).tolist() for name in _HYPODD_HEADER[2:6])
    ids = distinct_ids(table.texts("id").tolist(), table.source)
    return list(map(input_events.GivenOrigin, ids, time_us.tolist(), *numbers))


def _nlloc_pick(line: str, source: FilePath, number: int) -> list[str]:
    """What follows `>` is NonLinLoc's own result. The prior weight is optional."""
    fields = _fields(line.partition(">")[0], 11, 15, "an NLLOC_OBS pick", source, number)
    station, _, _, _, phase, _, date, clock, second, _, sigma = fields[:11]
    clock = clock.zfill(4)
    minute = f"{date[:4]} {date[4:6]} {date[6:]} {clock[:2]} {clock[2:]}"
    return [station, phase, minute, second, sigma, *fields[14:]]


def _fields(
    line: str, least: int, most: int, what: str, source: FilePath, number: int
) -> list[str]:
    fields = line.split()
    if not least <= len(fields) <= most:
        needed = least if len(fields) < least else f"at most {most}"
        raise InputError(f"{len(fields)} fields where {what} has {needed}", source, number)
    return fields


def _parse_minute_us(text: str) -> int:
    if not re.fullmatch(r"\d{4}( \d\d?){4}", text):
        raise ValueError("is not a four-digit year, a month, a day, an hour and a minute")
    year, month, day, hour, minute = map(int, text.split())
    return cells.midnight_us(year, month, day) + cells.clock_us(hour, minute, 0)


def _seconds_as_us(table: CellTable, name: str) -> NDArray[np.int64]:
    """Both formats let seconds run past the minute."""
    return np.rint(1e6 * table.numbers(name, -_DAY_S, _DAY_S, required=True)).astype(np.int64)
