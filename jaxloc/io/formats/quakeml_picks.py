"""The picks of an ObsPy event, made to say what jaxloc read, so that it reads them so again."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Hashable

import numpy as np
from obspy import UTCDateTime
from obspy.core import event as qml

from jaxloc.bulletin.picks import NO_TIME, Picks, Reason
from jaxloc.io.codes import take_apart
from jaxloc.io.formats import event_records, resource_ids
from jaxloc.io.formats.pick_list import ListedPick
from jaxloc.io.formats.quakeml_errors import finite
from jaxloc.io.formats.quakeml_fields import Fields, as_object, comment
from jaxloc.io.obspy_input import record_of
from jaxloc.io.text import cells

PHASE_LENGTH = 32
_CODE_LENGTH = 8
_DIRECTIONS = {"backazimuth": "backazimuth_deg", "horizontal_slowness": "slowness_s_per_deg"}


def timed_readings(event: qml.Event, readings: dict[int, ListedPick]) -> dict[int, ListedPick]:
    """Those that can be picks. The others become comments on the event."""
    event.comments = [c for c in event.comments if event_records.UNTIMED not in (c.text or "")]
    untimed = (reading for reading in readings.values() if reading.time_us == NO_TIME)
    event.comments += [comment(event_records.untimed_comment(reading)) for reading in untimed]
    return {member: reading for member, reading in readings.items() if reading.time_us != NO_TIME}


def new_picks(event: qml.Event, wanted: dict[int, ListedPick]) -> dict[int, Fields]:
    """A pick for each reading, for an event that has neither picks nor arrivals."""
    made = {}
    for number, (member, reading) in enumerate(wanted.items(), start=1):
        pick = _empty_pick(reading, f"{event.resource_id}/pick/{number}")
        made[member] = pick | _changes(ListedPick("", ""), reading)
        if not reading.associated:
            made[member]["comments"].append(event_records.NOT_ASSOCIATED)
    return made


def link_picks(event: qml.Event, wanted: dict[int, ListedPick]) -> dict[int, qml.Pick]:
    """The event's pick for each reading, added if the event lacks it.

    ObsPy's conversion of another format may differ from jaxloc's reading, and is put right.
    """
    places = _matches(event_records.readings_of(record_of(event)), wanted)
    linked = {member: event.picks[places[member]] for member in places}
    others = [event.picks[p] for p in sorted(set(range(len(event.picks))) - set(places.values()))]
    taken = {str(pick.resource_id) for pick in event.picks}
    for member in wanted:
        if member not in linked:
            taken.add(name := free_id(taken, f"{event.resource_id}/pick", len(taken) + 1))
            linked[member] = as_object(qml.Pick, _empty_pick(wanted[member], name))
    linked = {member: linked[member] for member in wanted}
    event.picks = [*linked.values(), *others]

    record = record_of(event)
    theirs = event_records.their_origin(record)
    arrivals = [] if theirs is None else event.origins[theirs].arrivals
    found = zip(
        event_records.readings_of(record), event_records.arrival_places(record), strict=True
    )
    for pick, reading, (as_read, place) in zip(event.picks, wanted.values(), found, strict=False):
        changes = _changes(as_read, reading)
        if reading.absolute_time and not as_read.absolute_time:
            pick.comments = [c for c in pick.comments if c.text != event_records.NO_ABSOLUTE_TIME]
        pick.comments += map(comment, changes.pop("comments"))
        for name, value in changes.items():
            setattr(pick, name, value)
        if "phase_hint" in changes and place is not None:
            arrivals[place].phase = changes["phase_hint"] or ""
    # Which picks are superseded depends on their phases, so this is judged last.
    associated = [reading.associated for reading in wanted.values()] + [False] * len(others)
    as_read_now = event_records.readings_of(record_of(event))
    for pick, is_associated, as_read in zip(event.picks, associated, as_read_now, strict=True):
        if as_read.associated != is_associated:
            note = event_records.ASSOCIATED if is_associated else event_records.NOT_ASSOCIATED
            pick.comments.append(comment(note))
    return linked


def fit_codes(stream: qml.WaveformStreamID) -> None:
    """Cut codes to the schema's length, and keep them whole in the stream's URI."""
    codes = stream.network_code or "", stream.station_code or "", stream.location_code or ""
    for name, value in _stream(*codes).items():
        setattr(stream, name, value)


def free_id(taken: Collection[str], stem: str, first: int = 1) -> str:
    return next(name for n in itertools.count(first) if (name := f"{stem}/{n}") not in taken)


def readings_in(picks: Picks) -> list[ListedPick]:
    """One for each pick."""
    columns = [np.asarray(getattr(picks, name)).tolist() for name in ListedPick._fields[:-1]]
    associated = (picks.reason != Reason.NOT_ASSOCIATED).tolist()
    return list(map(ListedPick._make, zip(*columns, associated, strict=True)))


def _matches(own: list[ListedPick], wanted: dict[int, ListedPick]) -> dict[int, int]:
    """The place among `own` of each wanted reading: the same, or else one at its time of day."""
    places: dict[int, int] = {}
    keys: tuple[Callable[[ListedPick], Hashable], ...] = (
        lambda r: (r.network, r.station, r.location, r.phase, r.time_us),
        lambda r: (take_apart(r.station)[1], r.phase, r.time_us),
        lambda r: (take_apart(r.station)[1], r.time_us % cells.DAY_US),
    )
    for key in keys:
        free: dict[Hashable, deque[int]] = defaultdict(deque)
        for place in sorted(set(range(len(own))) - set(places.values())):
            free[key(own[place])].append(place)
        for member, reading in wanted.items():
            if member not in places and free[key(reading)]:
                places[member] = free[key(reading)].popleft()
    return places


def _empty_pick(reading: ListedPick, name: str) -> Fields:
    stream = _stream(reading.network, reading.station, reading.location)
    return {"resource_id": name, "waveform_id": stream, "comments": []}


def _stream(*codes: str) -> Fields:
    network, station, location = (code[:_CODE_LENGTH] for code in codes)
    stream = {"network_code": network, "station_code": station}
    if max(map(len, codes)) > _CODE_LENGTH:
        stream["resource_uri"] = resource_ids.make("sensor", *codes)
    return stream | ({"location_code": location} if location else {})


def _changes(as_read: ListedPick, wanted: ListedPick) -> Fields:
    """Only what would be read otherwise, so that QuakeML input stays as it came."""
    changes: Fields = {"comments": []}
    if as_read.time_us != wanted.time_us:
        changes["time"] = UTCDateTime(ns=1000 * wanted.time_us)
    if as_read.phase != wanted.phase:
        changes["phase_hint"] = wanted.phase[:PHASE_LENGTH] or None
    if as_read.absolute_time and not wanted.absolute_time:
        changes["comments"].append(event_records.NO_ABSOLUTE_TIME)
    for datum, name in _DIRECTIONS.items():
        if _differ(getattr(as_read, name), getattr(wanted, name)):
            changes[datum] = finite(getattr(wanted, name))
    for datum, name in event_records.DATA.items():
        was, sigma = getattr(as_read, name), getattr(wanted, name)
        is_absent = datum in _DIRECTIONS and math.isnan(getattr(wanted, _DIRECTIONS[datum]))
        if not wanted.associated or is_absent or not _differ(was, sigma):
            continue
        if math.isinf(sigma):
            changes["comments"].append(event_records.NOT_DEFINING + datum)
            continue
        if math.isinf(was):
            changes["comments"].append(event_records.DEFINING + datum)
        changes[f"{datum}_errors"] = {"uncertainty": finite(sigma)}
    return changes


def _differ(first: float, second: float) -> bool:
    return first != second and not (math.isnan(first) and math.isnan(second))
