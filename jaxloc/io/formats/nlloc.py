"""NonLinLoc: NLLOC_OBS picks, `.hyp` results, and the stations and delays of a control file."""

import dataclasses
import math
import re
from collections import defaultdict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, Delays, Picks
from jaxloc.bulletin.stations import NO_END, Stations
from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError
from jaxloc.io.codes import take_apart
from jaxloc.io.formats import fields, nlloc_aliases
from jaxloc.io.formats.pick_list import ListedPick, PickList
from jaxloc.io.formats.station_list import NUMBER
from jaxloc.io.pick_table import FULL_WEIGHT_SIGMA_S
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn, worded_lines

_PICK = r"\S+([ \t]+\S+){5}[ \t]+\d{8}[ \t]+\d{1,4}[ \t]+\S+[ \t]+[A-Z]{3,4}\s"
OBS_SIGNATURE = rf"(?m)^[ \t]*(?![#\s]){_PICK}"
HYP_SIGNATURE = r'(?m)^NLLOC +"'
STATIONS_SIGNATURE = rb"(?m)^[ \t]*(GTSRCE|LOCSRCE)[ \t]"
DELAYS_SIGNATURE = rb"(?m)^[ \t]*LOCDELAY[ \t]"

# NonLinLoc has no default; its sample control files have this LOCQUAL2ERR.
_SAMPLE_ERRORS_S = (0.1, 0.5, 1.0, 2.0, 99999.9)
_UNUSED_FROM_S = 9998.0
"""Errors of 9999 s or so are how a pick is switched off."""
_LONGEST_EVENT_US = 1800 * 1_000_000
"""Picks further apart than half an hour are of two events."""
# How many fields each kind of GTSRCE line spends on one coordinate.
_COORDINATE_FIELDS = {"XYZ": 1, "LATLON": 1, "LATLONDM": 3, "LATLONDS": 4}
_NOT_APPLIED = {
    "LOCEXCLUDE": "give those picks a prior weight of 0",
    "LOCINCLUDE": "give the other picks a prior weight of 0",
    "LOCDELAY_SURFACE": "give delays as LOCDELAY lines",
}

_Lines = list[tuple[int, list[str]]]
"""The number and the words of each."""
_SAME_ONSET_US = 1_000_000
"""Two readings of one phase at one station differ by less."""


def read_obs(data: bytes, source: FilePath) -> Picks:
    """NLLOC_OBS: a line for each pick. A blank line ends an event, and a comment may."""
    found, errors = PickList(source), _Errors(source)
    in_event, comments = False, {}
    for number, line in numbered_lines(data):
        words = line.split()
        with fields.at_line(source, number):
            if not words or words[0].startswith("!END"):
                in_event = False
            elif words[0] == "PUBLIC_ID":
                found.begin_event(fields.split(line, 2, 2, "a PUBLIC_ID line")[1])
                in_event = True
            elif words[0] == "LOCQUAL2ERR":
                errors.classes_s = [fields.number(word, "error") for word in words[1:]]
            elif words[0].startswith("#"):
                if not re.match(_PICK, line.lstrip("# \t")):  # Not just a pick that is struck out.
                    comments[len(found.readings)] = number
            elif words[0] not in ("QUALITY", "FOCALMECH"):
                if not in_event:
                    found.begin_event()
                    in_event = True
                _add_pick(found, number, line, errors)
    return _parted_at_comments(found, comments).picks()


def read_hyp(data: bytes, source: FilePath) -> Picks:
    """The picks in the PHASE blocks of one result, or of several joined end to end."""
    found, errors = PickList(source), _Errors(source)
    in_event = in_phases = False
    for number, line in numbered_lines(data):
        keyword, *words = line.split() or ["#"]
        with fields.at_line(source, number):
            if keyword == "NLLOC":
                name = re.split(r"[/\\]", "".join(line.split('"')[1:2]))[-1]
                found.begin_event(re.sub(r"\.grid\d+.*", "", name))
                in_event, in_phases = True, False
            elif keyword.startswith("#"):
                continue
            elif keyword in ("PHASE", "END_PHASE", "END_NLLOC"):
                in_phases, in_event = keyword == "PHASE", in_event and keyword != "END_NLLOC"
            elif in_phases or re.match(_PICK, line.lstrip()):
                if not in_event:
                    raise ValueError("a pick outside any NLLOC block")
                _add_pick(found, number, line, errors)
            elif in_event:
                _note_result(found, keyword, words)
    if not found.readings:
        advice = "give the .hyp file of each event, or the observations"
        raise InputError(f"this NonLinLoc summary has no picks; {advice}", source)
    if in_event:
        warn("the last event does not end with END_NLLOC, so it may be cut off", source)
    return found.picks()


def read_stations(data: bytes, source: FilePath) -> Stations:
    """The GTSRCE, LOCALIAS and LOCDELAY lines of a station list or of a whole control file."""
    statements = worded_lines(data)
    rows = [(number, words[1:]) for number, words in statements if _is_station(words)]
    cartesian = rows[0][1][1:2] == ["XYZ"]
    rows, epochs_us = _with_aliases(rows, statements, source)
    causes = {}
    for row, (_, words) in enumerate(rows):
        try:
            words[1:] = _position(words, cartesian)
        except ValueError as error:
            causes[row] = str(error)
    names = ("station", *coordinate_names(cartesian), "depth", "elevation_km")
    table = CellTable.from_rows(names, rows, source, tolerant=True)
    for row, cause in causes.items():
        table.fault(row, cause)
    table.columns["burial_m"] = pa.array(1000 * table.numbers("depth"))
    first_lines = {words[0]: number for number, words in reversed(statements)}
    for keyword, advice in _NOT_APPLIED.items():
        if keyword in first_lines:
            warn(f"{keyword} is not applied; {advice}", source, first_lines[keyword])
    stations = stations_from_table(table, epochs_us)
    return dataclasses.replace(stations, delays_s=read_delays(data, source))


def read_delays(data: bytes, source: FilePath) -> Delays:
    """LOCDELAY lines, as in a control file or a `.stat_totcorr` file. Of repeats, the first."""
    delays_s: Delays = {}
    for number, words in worded_lines(data):
        with fields.at_line(source, number):
            if words[0] == "LOCDELAY":
                _, label, phase, _, delay = fields.split(" ".join(words[:5]), 5, 5, "LOCDELAY")
                key = (*take_apart(label)[:2], phase)
                delays_s.setdefault(key, fields.number(delay, "delay"))
            elif re.fullmatch(r"\S*DELAY\S* \S+ \S+ \d+ [-\d. ]+", " ".join(words)):
                raise ValueError(f"{words[0]!r} should be LOCDELAY")
    return delays_s


@dataclasses.dataclass
class _Errors:
    """The error fields of a file's picks as sigmas."""

    source: FilePath
    classes_s: list[float] = dataclasses.field(default_factory=list)

    def sigma_s(self, kind: str, size: float, line: int) -> float:
        if kind == "QUAL":
            if not self.classes_s:
                self.classes_s = list(_SAMPLE_ERRORS_S)
                usual = f"LOCQUAL2ERR {' '.join(map(str, _SAMPLE_ERRORS_S))}"
                advice = "to change that, put your own such line at the top of this file"
                warn(f"QUAL classes become errors as by {usual}; {advice}", self.source, line)
            is_listed = 0 <= size < len(self.classes_s) - 0.5
            size = self.classes_s[round(size) if is_listed else -1]
        elif not re.fullmatch("[A-Za-z]{3}|\\?", kind):
            raise ValueError(f"the error type {kind!r} is neither GAU nor QUAL")
        return math.inf if size >= _UNUSED_FROM_S else size


def _add_pick(found: PickList, number: int, line: str, errors: _Errors) -> None:
    """What follows `>` is NonLinLoc's own result. The prior weight is optional."""
    words = fields.split(line.partition(">")[0], 11, 15, "an NLLOC_OBS pick")
    station, instrument, _, _, phase, _, date, clock, second, kind, error = words[:11]
    if len(date) != 8 or len(clock) > 4:
        raise ValueError(f"'{date} {clock}' is not a date and a time, as in 20210304 0506")
    time_us = fields.packed_minute_us(date + clock.zfill(4)) + fields.seconds_us(second, "second")
    size = math.inf if error.lower() == "inf" else fields.number(error, "error", blank=math.nan)
    sigma_s = errors.sigma_s(kind, size, number)
    weight = fields.number("".join(words[14:]), "prior weight", blank=1)
    if weight <= 0 or phase.startswith("*"):
        sigma_s = math.inf
    elif weight != 1:  # It divides the sigma, as every weight does in jaxloc.
        sigma_s = (sigma_s if sigma_s > 0 else FULL_WEIGHT_SIGMA_S) / weight
    reading = ListedPick(station, phase.removeprefix("*"), time_us, sigma_s)
    found.add(number, reading._replace(absolute_time=not instrument.startswith("*")))
    found.note_delay("".join(line.partition(">")[2].split()[11:12]))


def _parted_at_comments(found: PickList, comments: dict[int, int]) -> PickList:
    """NonLinLoc ends an event at any comment, though people also put remarks among the picks.

    `comments` has the line of the comment that comes before a reading, by the reading's index.
    """
    events, readings = found.events, found.readings
    inner = {i for i in comments if 0 < i < len(events) and events[i - 1] == events[i]}
    if not inner:
        return found
    starts = sorted(inner | {i for i in range(len(events)) if not i or events[i - 1] != events[i]})
    ids, parted, doubts, first = [], [], [], 0
    earlier = -1
    for start, end in zip(starts, [*starts[1:], len(events)], strict=True):
        if start not in inner:
            ids += found.ids[earlier + 1 : events[start] + 1]
            earlier, first = events[start], start
        elif _are_two_events(readings[first:start], readings[start:end]):
            ids.append("")
            first = start
        else:
            doubts.append(comments[start])
        parted += [len(ids) - 1] * (end - start)
    if doubts:
        cause = "NonLinLoc would end the event at this comment, but the picks look like one event"
        warn(f"{cause} and are kept so; a blank line would part them", found.source, doubts[0])
    return dataclasses.replace(found, ids=ids + found.ids[earlier + 1 :], events=parted)


def _are_two_events(before: list[ListedPick], after: list[ListedPick]) -> bool:
    """Whether they lie far apart, or have different times for one station and phase."""
    times_us = {reading[:2]: reading.time_us for reading in before}
    shifts_us = [abs(r.time_us - times_us[r[:2]]) for r in after if r[:2] in times_us]
    is_far = abs(after[0].time_us - before[0].time_us) > _LONGEST_EVENT_US
    return is_far or max(shifts_us, default=0) > _SAME_ONSET_US or len(shifts_us) == len(after) > 2


def _note_result(found: PickList, keyword: str, words: list[str]) -> None:
    if keyword == "PUBLIC_ID" and words and words[0] != "None":
        found.ids[-1] = words[0]
    elif keyword == "GEOGRAPHIC":
        try:
            time_us = fields.minute_us(*words[1:6]) + fields.seconds_us(words[6], "second")
            found.set_origin(time_us, *(float(words[place]) for place in (8, 10, 12)))
        except (ValueError, IndexError):
            pass  # A run that failed leaves nonsense here, and its picks are still good.
    elif keyword == "TRANSFORM" and words[:1] == ["NONE"]:  # The coordinates were km.
        found.origins.pop(len(found.ids) - 1, None)


def _with_aliases(
    rows: _Lines, statements: _Lines, source: FilePath
) -> tuple[_Lines, tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """The stations and their epochs, once each alias has a copy of its station's line."""
    aliases, lines = [], {}
    for number, words in statements:
        if words[0] == "LOCALIAS":
            with fields.at_line(source, number):
                aliases.append(nlloc_aliases.parse(words))
            lines[aliases[-1].station] = number
    with fields.at_line(source, min(lines.values(), default=None)):
        epochs = nlloc_aliases.epochs(aliases)
    listed = defaultdict(list)
    for number, words in rows:
        listed["".join(words[:1])].append((number, words[1:]))
    # Without an INCLUDE the list is whole, and an alias for no station is a way to drop picks.
    if any(words[0] == "INCLUDE" for _, words in statements) and (
        absent := [e for e in epochs if e.station != e.name and e.station not in listed]
    ):
        cause = f"the alias {absent[0].name} stands for {absent[0].station}, which is not here"
        warn(f"{cause}; put its GTSRCE line in this file", source, lines[absent[0].station])
    names = {alias.name for alias in aliases}
    found = [(row, NO_TIME, NO_END) for row in rows if names.isdisjoint(row[1][:1])]
    for name, station, start, end in epochs:
        found += [((number, [name, *rest]), start, end) for number, rest in listed[station]]
    start_us, end_us = np.array([entry[1:] for entry in found], np.int64).reshape(-1, 2).T
    return [entry[0] for entry in found], (start_us, end_us)


def _is_station(words: list[str]) -> bool:
    """A line with coordinates counts even if its keyword is misspelt; EQSRCE is an event."""
    has_coordinates = not _COORDINATE_FIELDS.keys().isdisjoint(words) and words[0] != "EQSRCE"
    return has_coordinates or words[0] in ("GTSRCE", "LOCSRCE")


def _position(words: list[str], cartesian: bool) -> list[str]:
    """The two coordinates, the depth and the elevation."""
    kind, values = "".join(words[1:2]), words[2:]
    if kind not in _COORDINATE_FIELDS or (kind == "XYZ") != cartesian:
        raise ValueError(
            f"the kind of coordinates, {kind!r}, is unknown or unlike the first line's"
        )
    size = _COORDINATE_FIELDS[kind]
    if len(values) != 2 * size + 2:
        raise ValueError(f"{len(values)} values where {kind} has {2 * size + 2}")
    if size == 1:
        return values
    return [_degrees(values[:size], "NS"), _degrees(values[size:-2], "EW"), *values[-2:]]


def _degrees(words: list[str], hemispheres: str) -> str:
    *parts, hemisphere = words
    if hemisphere not in tuple(hemispheres) or not all(re.fullmatch(NUMBER, p) for p in parts):
        raise ValueError(f"{' '.join(words)!r} is not an angle and its hemisphere")
    degrees = sum(float(part) / 60**place for place, part in enumerate(parts))
    return str(degrees if hemisphere == hemispheres[0] else -degrees)
