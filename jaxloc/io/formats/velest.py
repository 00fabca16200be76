"""VELEST: `.cnv` travel times, `.sta` stations with their delays, and `.mod` models."""

import dataclasses
import itertools
import math
import re
from collections import defaultdict

from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import fields
from jaxloc.io.formats.layered_files import Profile, checked_profile, merged_profiles
from jaxloc.io.formats.pick_list import ListedPick, PickList
from jaxloc.io.formats.station_list import Site, filled_lines, stations_from_lines
from jaxloc.io.pick_table import sigma_of_weight
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

_EVENT = (
    r"([ \d]\d)([ \d]\d)([ \d]\d) ([ \d]\d)([ \d]\d) +(-?[\d.]+)"
    r" +([\d.]+)([NSns]) *([\d.]+)([EWew]) *(-?\d*\.\d+) *(-?\d*\.\d\d?)?"
)
PICKS_SIGNATURE = rf"(?m)^{_EVENT}"
STATIONS_SIGNATURE = r"(?i)\A\s*\( *a\d+ *,.*f\d+\.\d.*\)"
# A title, a count, then velocity, depth and damping. iLoc's models have depth, Vp and Vs there.
MODEL_SIGNATURE = (
    r"\A(?!#).*\n *\d{1,3}(?![\d.]| +[-.\d]).*\n"
    r" *[1-9]\.\d+[ \t]+-?\d*\.\d*([ \t]+\d*\.\d+)?(?![ \t]*[-.\d])"
)
# Four letters are the standard, and versions in use have five or six.
_CELL = r"(.{%d})([%s])(\d)([ \d.-]{6})"
_LETTERS = "PSpsMm?xXiIeE-"
_CELLS = (
    *(_CELL % (width, _LETTERS) for width in (4, 5, 6)),
    rf" *(\S+) +([{_LETTERS}]) +(\d) +(\S+)",
    # A blank phase is tried last, since a spaced cell would fit it too.
    *(_CELL % (width, f" {_LETTERS}") for width in (4, 5, 6)),
)
_INTERVAL = "S-P"
_PHASES = {"p": "P", "s": "S", "m": "PmP", "M": "PmP", "-": _INTERVAL}


def read_picks(data: bytes, source: FilePath) -> Picks:
    """A `.cnv` file: an origin, then travel times six to a line, then a blank line."""
    found, origin_us = PickList(source), None
    for number, line in numbered_lines(data):
        with fields.at_line(source, number):
            if line.strip() in ("", "9999"):
                origin_us = None
            elif event := re.match(_EVENT, line):
                origin_us = _begin_event(found, event)
            elif not line.startswith("#"):
                if origin_us is None:
                    raise ValueError("expected the origin with which an event begins")
                for station, phase, code, travel_time in _cells(line):
                    time_us = origin_us + fields.seconds_us(travel_time, "travel time", 2)
                    # The squared residual is weighted by a quarter for each class.
                    weight = 0.5 ** int(code) if int(code) < 4 else 0
                    name = _PHASES.get(phase, phase.strip())
                    sigma_s = float(sigma_of_weight(weight))
                    found.add(number, ListedPick(station.strip(), name, time_us, sigma_s))
    if origin_us is not None and not data.endswith(b"\n"):
        warn("no blank line ends the last event, so it may be cut off", source)
    return _with_intervals_as_picks(found).picks()


def read_stations(data: bytes, source: FilePath) -> Stations:
    """A `.sta` file, whose first line is the Fortran format of the others."""
    (number, layout), *lines = filled_lines(data)
    with fields.at_line(source, number):
        columns = _columns(layout)

    def site(line: str) -> Site:
        given = [(line[part], decimals) for part, decimals in columns] + [("", 0)] * 4
        (name, _), latitude, (north, _), longitude, (east, _), elevation, _, _, p, s = given[:10]
        if north.upper() not in ("N", "S") or east.upper() not in ("E", "W"):
            raise ValueError("N or S, and E or W, are not where the first line's format has them")
        return Site(
            name.strip(),
            fields.number(latitude[0], "latitude", latitude[1]) * (-1 if north in "Ss" else 1),
            fields.number(longitude[0], "longitude", longitude[1]) * (-1 if east in "Ww" else 1),
            fields.number(elevation[0], "elevation", elevation[1], blank=0),
            p_delay_s=fields.number(p[0], "the P delay", p[1], blank=0),
            s_delay_s=fields.number(s[0], "the S delay", s[1], blank=0),
        )

    return stations_from_lines([row for row in lines if row[1].strip() != "9999"], site, source)


def read_model(data: bytes, source: FilePath) -> Profile:
    """A `.mod` file: a title, then for P and perhaps for S a count and that many layers."""
    lines = [(number, line.split()) for number, line in numbered_lines(data) if number > 1 and line]
    profiles: list[Profile] = []
    while lines and len(profiles) < 2:
        (number, words), *lines = lines
        if not re.fullmatch(r"[0-9]{1,3}", words[0]):
            raise InputError(
                "expected the number of layers; is the count above too low?", source, number
            )
        rows, lines = lines[: int(words[0])], lines[int(words[0]) :]
        if len(rows) < int(words[0]) or any(len(row) < 2 or "." not in row[0] for _, row in rows):
            raise InputError(
                f"{words[0]} layers of velocity and depth should follow", source, number
            )
        # A depth given twice marks a jump: the upper of its two layers has no thickness.
        rows = [a for a, b in itertools.pairwise(rows) if a[1][1] != b[1][1]] + rows[-1:]
        table = CellTable.from_rows(("vp_km_s", "top_km"), rows, source)
        profiles.append(checked_profile(table))
    if lines:
        warn("ignored, as is all that follows the P and S models", source, lines[0][0])
    if len(profiles) == 1:
        return profiles[0]
    both = merged_profiles(*profiles)
    if (both.vs_km_s >= both.vp_km_s).any():  # A run on P alone never looks at it.
        cause = "the second model is not slower than the first throughout, so it is not used for S"
        warn(f"{cause}; S follows from Vp/Vs", source, number)
        return profiles[0]
    return both


def _begin_event(found: PickList, event: re.Match[str]) -> int:
    *minute, second, latitude, north, longitude, east, depth, magnitude = event.groups("")
    origin_us = fields.minute_us(*minute) + fields.seconds_us(second, "second")
    given_id = re.search(r"EVID: *(\S+)", event.string)
    found.begin_event(given_id[1] if given_id else "")
    found.set_origin(
        origin_us,
        fields.number(latitude, "latitude") * (-1 if north in "Ss" else 1),
        fields.number(longitude, "longitude") * (-1 if east in "Ww" else 1),
        fields.number(depth, "depth"),
        fields.number(magnitude, "magnitude", blank=math.nan),
    )
    return origin_us


def _with_intervals_as_picks(found: PickList) -> PickList:
    """Each S-P interval, which was read as if it were a travel time, as the picks it stands for."""
    if all(reading.phase != _INTERVAL for reading in found.readings):
        return found
    used: dict[tuple[int, str], dict[str, int]] = defaultdict(dict)
    for event, reading in zip(found.events, found.readings, strict=True):
        if reading.phase != _INTERVAL and reading.time_sigma_s < math.inf:
            used[event, reading.station].setdefault(reading.phase, reading.time_us)
    made, aside = dataclasses.replace(found, readings=[], events=[], lines=[]), []
    for event, line, reading in zip(found.events, found.lines, found.readings, strict=True):
        picks = [reading]
        if reading.phase == _INTERVAL and reading.time_sigma_s < math.inf:
            picks = _picks_of(reading, found.origins[event].time_us, used[event, reading.station])
            aside += [line] * (picks[0].phase == _INTERVAL)
        made.readings += picks
        made.events += [event] * len(picks)
        made.lines += [line] * len(picks)
    if aside:
        cause = f"the first of {len(aside):,} S-P times that are set aside"
        warn(f"{cause}, since their stations have a later phase already", found.source, aside[0])
    return made


def _picks_of(interval: ListedPick, origin_us: int, used_us: dict[str, int]) -> list[ListedPick]:
    """`used_us` has the station's absolute times, by phase. An unknown clock would void them."""
    if not used_us:
        s = interval._replace(phase="S", absolute_time=False)
        return [s._replace(phase="P", time_us=origin_us), s]
    if "P" in used_us and "S" not in used_us:
        return [interval._replace(phase="S", time_us=used_us["P"] + interval.time_us - origin_us)]
    return [interval._replace(time_sigma_s=math.inf)]


def _cells(line: str) -> list[tuple[str, str, str, str]]:
    """Station, phase, weight class and travel time of each reading on a line."""
    for pattern in _CELLS:
        if re.fullmatch(f"(?:{pattern})+", line):
            cells = re.findall(pattern, line)
            if all(phase != " " or len(station.split()) == 1 for station, phase, _, _ in cells):
                return cells
    raise ValueError("expected station, phase, weight and travel time, as in 'ABCDP0  1.23'")


def _columns(layout: str) -> list[tuple[slice, int]]:
    """The columns and implied decimals of each field of a Fortran format."""
    columns, start = [], 0
    for item in layout.lower().replace(" ", "").partition("(")[2].partition(")")[0].split(","):
        if not (edit := re.fullmatch(r"([0-9]{0,2})(?:x|[aif]([0-9]{1,2})(?:\.([0-9]))?)", item)):
            raise ValueError(f"{item!r} is not understood in the Fortran format")
        for _ in range(int(edit[1] or 1)):
            width = int(edit[2] or 1)
            columns += [(slice(start, start + width), int(edit[3] or 0))] if edit[2] else []
            start += width
    if len(columns) < 6:
        raise ValueError("the format needs a code, a latitude, a longitude and an elevation")
    return columns
