"""Hypoinverse: archive and phase files with a summary line for each event, stations and delays.

Phase files without summary lines, and its second station format, are HYPO71's.
"""

import contextlib
import math
import re
from typing import NamedTuple

from jaxloc.bulletin.picks import Delays, Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import fields, hypo71
from jaxloc.io.formats.pick_list import ListedPick, PickList, sigma_of_code_s
from jaxloc.io.formats.station_list import Site, filled_lines, stations_from_lines
from jaxloc.io.text.decoding import FilePath, numbered_lines

_MINUTE = hypo71.MONTH_TO_MINUTE
_Y2000_CARD = rf".{{16}}[ \d](19|20)\d\d{_MINUTE}"
_Y2000_SUMMARY = rf"(19|20)\d\d{_MINUTE}"
_OLD_SUMMARY = rf"[ \d]\d{_MINUTE}[ \d]{{4}}"
_SHADOWS = r"(\$.*\n)*"
Y2000_SIGNATURE = rf"(?m)^{_Y2000_SUMMARY}.*\n{_SHADOWS}(?!\d{{12}}){_Y2000_CARD}"
OLD_SIGNATURE = rf"(?m)^{_OLD_SUMMARY}.*\n{_SHADOWS}{hypo71.CARD}"
# Fortran takes the point anywhere in the minutes, or none. Then E or W must show the layout.
STATION_LINE = (
    r".{15}[ \d]\d ([ \d]{2}\.[ \d]{4}[ NSns][ \d]{2}\d [ \d]{2}\.\d"
    r"|[ \d.]{7}[ NSns][ \d]{2}\d [ \d.]{7}[EWew])"
)
OLD_STATION_LINE = (
    r".{5}[ \d]\d ([ \d]{2}\.[ \d]{2}[ NSns][ \d]{2}\d [ \d]{2}\.\d"
    r"|[ \d.]{5}[ NSns][ \d]{2}\d [ \d.]{5}[EWew])"
)
DELAY_LINE = r"\S.{4} .. [ \d-]{2}\.\d\d( .*)?$"


class _CardColumns(NamedTuple):
    """Where a reading's fields are. Columns count from 0."""

    station: tuple[slice, ...]
    network: slice
    location: slice
    p_remark: int
    minute: slice
    s_seconds: int
    p_delay: int
    weights_used: tuple[int, int]
    """Of P and of S."""
    event_id: slice
    """On the summary line."""


_Y2000 = _CardColumns(
    (slice(5),), slice(5, 7), slice(111, 113), 13, slice(17, 29), 41, 66, (38, 63), slice(136, 146)
)
_OLD = _CardColumns(
    (slice(4), slice(94, 95)),
    slice(98, 100),
    slice(100, 102),
    4,
    slice(9, 19),
    31,
    50,
    (28, 47),
    slice(128, 138),
)


def read_y2000(data: bytes, source: FilePath) -> Picks:
    """An archive file with four-digit years."""
    return _read_archive(data, source, _Y2000)


def read_old(data: bytes, source: FilePath) -> Picks:
    """An archive file with two-digit years."""
    return _read_archive(data, source, _OLD)


def read_stations(data: bytes, source: FilePath) -> Stations:
    """The station format with network and channel codes, which Hypoinverse calls 3."""
    return stations_from_lines(filled_lines(data), _site, source)


def read_old_stations(data: bytes, source: FilePath) -> Stations:
    """The station format with four-letter codes, which Hypoinverse calls 1."""
    return stations_from_lines(filled_lines(data), _old_site, source)


def read_delays(data: bytes, source: FilePath) -> Delays:
    """The delays of one model: station, network and P delay. S delays follow from Vp/Vs."""
    delays_s = {}
    for number, line in filled_lines(data):
        with fields.at_line(source, number):
            if not re.match(DELAY_LINE, line):
                raise ValueError(
                    "expected a station, its network and a delay, as in 'ABC   NC  0.12'"
                )
            network, station = line[6:8].strip(), line[:5].strip()
            delays_s[network, station, "P"] = fields.number(line[9:14], "delay")
            delays_s[network, station, "S"] = math.nan
    return delays_s


def _read_archive(data: bytes, source: FilePath, layout: _CardColumns) -> Picks:
    found, in_event, weights = PickList(source), False, []
    year = layout.minute.stop - layout.minute.start - 8
    summary = re.compile(_Y2000_SUMMARY if layout is _Y2000 else _OLD_SUMMARY)
    for number, line in numbered_lines(data):
        with fields.at_line(source, number):
            if line.startswith(("$", "#")):  # A shadow card holds nothing that locating needs.
                continue
            if not line[:4].strip():
                if (event_id := hypo71.terminator_id(line)) and in_event:
                    found.ids[-1] = event_id
                in_event = False
            elif summary.match(line):
                found.begin_event(line[layout.event_id].strip())
                _note_origin(found, line, year)
                in_event = True
            elif in_event:
                for reading in _readings(line, layout):
                    found.add(number, reading)
                    found.note_delay(line[layout.p_delay + 4 * (reading.phase == "S") :][:4], 2)
                    weights.append(_weight_used(line, reading.phase, layout))
            else:
                raise ValueError("expected the summary line with which an event begins")
    if in_event:
        hypo71.report_missing_terminator(data, source)
    if not found.readings:
        raise InputError("there are no P or S times in it", source)
    _leave_out_unused(found, weights)
    return found.picks()


def _weight_used(line: str, phase: str, layout: _CardColumns) -> int | None:
    """None unless Hypoinverse has been over the reading, and so has given it a distance."""
    weight = line[layout.weights_used[phase == "S"] :][:3].strip()
    distance = line[layout.p_delay + 8 :][:4].strip(" 0.")
    return int(weight) if weight.isdecimal() and distance else None


def _leave_out_unused(found: PickList, weights: list[int | None]) -> None:
    """As in other bulletins, what the event's origin gave no weight is not defining.

    That is all that an archive keeps of its network's limits on distance and residual.
    """
    located = {event for event, weight in zip(found.events, weights, strict=True) if weight}
    for row, (event, weight) in enumerate(zip(found.events, weights, strict=True)):
        if weight == 0 and event in located:
            found.readings[row] = found.readings[row]._replace(time_sigma_s=math.inf)


def _note_origin(found: PickList, line: str, year: int) -> None:
    rest = line[year + 8 :].ljust(24)
    # Files made for locating have blanks or rough figures here, and Hypoinverse ignores them.
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"[ \d]{6}[ S][ \d]{7}[ EW][ \d]{4}[ \d-]{5}", rest[:24]):
            found.set_origin(
                fields.packed_minute_us(line[: year + 8]) + fields.seconds_us(rest[:4], "", 2, 0),
                fields.angle_deg(rest[4:6], rest[7:11], rest[6], "NS", 2),
                fields.angle_deg(rest[11:14], rest[15:19], rest[14], "EW", 2),
                fields.number(rest[19:24], "depth", 2, math.nan),
                fields.number(line[147:150] if year == 4 else "", "magnitude", 2, math.nan),
            )


def _readings(line: str, layout: _CardColumns) -> list[ListedPick]:
    """The P and the S of a line. One that has no remark, such as IP or ES, is no reading."""
    hypo71.check_card(line, layout.minute)
    line = line.ljust(113)
    minute_us = fields.packed_minute_us(line[layout.minute])
    p, s, after = layout.p_remark, layout.s_seconds, layout.minute.stop
    readings = []
    for phase, remark, code, seconds in (
        ("P", line[p : p + 3], line[p + 3], line[after : after + 5]),
        ("S", line[s + 5 : s + 7], line[s + 8], line[s : s + 5]),
    ):
        since_us = fields.seconds_us(seconds, f"the {phase} time", 2, blank=0)
        sigma_s = sigma_of_code_s(code)
        if not remark.strip():
            # Hypoinverse passes over it. 0 and 60 s are what programs write for no time.
            if since_us % 60_000_000 == 0 or math.isinf(sigma_s):
                continue
            sigma_s = math.inf
        if seconds.strip():
            station = "".join(line[part] for part in layout.station).replace(" ", "")
            codes = (line[layout.network].strip(), line[layout.location].strip())
            readings.append(ListedPick(station, phase, minute_us + since_us, sigma_s, *codes))
    return readings


def _site(line: str) -> Site:
    line = line.ljust(86)
    if line[17] != " " or line[29] != " ":
        raise ValueError("the coordinates are not in Hypoinverse's columns")
    elevation_m = fields.number(line[38:42], "elevation", blank=0)
    return Site(
        line[:5].strip(),
        fields.angle_deg(line[15:17], line[18:25], line[25], "NS", 4),
        fields.angle_deg(line[26:29], line[30:37], line[37], "EW", 4),
        -abs(elevation_m) if line[85] == "-" else elevation_m,
        line[6:8].strip(),
        line[80:82].strip(),
        fields.number(line[49:54], "delay", 2, blank=0),
        math.nan,
        _station_weight(line[14]),
    )


def _old_site(line: str) -> Site:
    line = line.ljust(74)
    if line[7] != " " or line[17] != " ":
        raise ValueError("the coordinates are not in Hypoinverse's columns")
    return Site(
        line[:4].strip(),
        fields.angle_deg(line[5:7], line[8:13], line[13], "NS", 2),
        fields.angle_deg(line[14:17], line[18:23], line[23], "EW", 2),
        fields.number(line[24:28], "elevation", blank=0),
        line[66:68].strip(),
        line[72:74].strip(),
        fields.number(line[35:40], "delay", 2, blank=0),
        math.nan,
        _station_weight(line[4]),
    )


def _station_weight(code: str) -> float:
    """A digit is tenths, a star is nothing, and any other sign is full weight."""
    return int(code) / 10 if "0" <= code <= "9" else float(code != "*")
