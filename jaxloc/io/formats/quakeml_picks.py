"""The picks of an ObsPy event, made to say what jaxloc read, so that it reads them so again."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable
from typing import Any

from obspy import UTCDateTime
from obspy.core import event as qml

from jaxloc.bulletin.picks import NO_TIME, Picks, Reason
from jaxloc.io.codes import take_apart
from jaxloc.io.formats import event_records, resource_ids
from jaxloc.io.formats.pick_list import Reading
from jaxloc.io.formats.quakeml_errors import finite
from jaxloc.io.obspy_input import record_of
from jaxloc.io.text import cells

PHASE_LENGTH = 32
_CODE_LENGTH = 8
_DIRECTIONS = {"backazimuth": "backazimuth_deg", "horizontal_slowness": "slowness_s_per_deg"}


def link_picks(event: qml.Event, picks: Picks, members: Iterable[int]) -> dict[int, qml.Pick]:
    """The event's pick for each of `members` that has a time, added if the event lacks it.

    ObsPy's conversion of another format may differ from jaxloc's reading, and is put right.
    """
    wanted = {member: _reading(picks, member) for member in members}
    event.comments = [c for c in event.comments if event_records.UNTIMED not in (c.text or "")]
    for member, reading in list(wanted.items()):
        if reading.time_us == NO_TIME:
            event.comments.append(comment(event_records.untimed_comment(wanted.pop(member))))

    places = _matches(event_records.readings_of(record_of(event)), wanted)
    linked = {member: event.picks[places[member]] for member in places}
    others = [event.picks[p] for p in sorted(set(range(len(event.picks))) - set(places.values()))]
    taken = {str(pick.resource_id) for pick in event.picks}
    for member in wanted:
        if member not in linked:
            taken.add(name := free_id(taken, f"{event.resource_id}/pick", len(taken) + 1))
            linked[member] = _new_pick(wanted[member], name)
    linked = {member: linked[member] for member in wanted}
    event.picks = [*linked.values(), *others]

    record = record_of(event)
    theirs = event_records.their_origin(record)
    arrivals = [] if theirs is None else event.origins[theirs].arrivals
    found = zip(
        event_records.readings_of(record), event_records.arrival_places(record), strict=True
    )
    for pick, reading, (as_read, place) in zip(event.picks, wanted.values(), found, strict=False):
        _put_right(pick, None if place is None else arrivals[place], as_read, reading)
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
    codes = [stream.network_code or "", stream.station_code or "", stream.location_code or ""]
    if max(map(len, codes)) > _CODE_LENGTH:
        stream.resource_uri = resource_ids.make("sensor", *codes)
        stream.location_code = codes[2][:_CODE_LENGTH]
    stream.network_code, stream.station_code = (code[:_CODE_LENGTH] for code in codes[:2])


def free_id(taken: Collection[str], stem: str, first: int = 1) -> str:
    return next(name for n in itertools.count(first) if (name := f"{stem}/{n}") not in taken)


def comment(text: str) -> qml.Comment:
    return qml.Comment(text=text, force_resource_id=False)


def _reading(picks: Picks, member: int) -> Reading:
    kinds = {name: kind for name, kind in Reading.__annotations__.items() if name != "associated"}
    given = {name: kind(getattr(picks, name)[member]) for name, kind in kinds.items()}
    return Reading(**given, associated=bool(picks.reason[member] != Reason.NOT_ASSOCIATED))


def _matches(own: list[Reading], wanted: dict[int, Reading]) -> dict[int, int]:
    """The place among `own` of each wanted reading: the same, or else one at its time of day."""
    places: dict[int, int] = {}
    keys: tuple[Callable[[Reading], Any], ...] = (
        lambda r: (r.network, r.station, r.location, r.phase, r.time_us),
        lambda r: (take_apart(r.station)[1], r.phase, r.time_us),
        lambda r: (take_apart(r.station)[1], r.time_us % cells.DAY_US),
    )
    for key in keys:
        free: dict[Any, deque[int]] = defaultdict(deque)
        for place in sorted(set(range(len(own))) - set(places.values())):
            free[key(own[place])].append(place)
        for member, reading in wanted.items():
            if member not in places and free[key(reading)]:
                places[member] = free[key(reading)].popleft()
    return places


def _new_pick(reading: Reading, name: str) -> qml.Pick:
    stream = qml.WaveformStreamID(reading.network, reading.station, reading.location or None)
    fit_codes(stream)
    return qml.Pick(resource_id=name, waveform_id=stream)


def _put_right(pick: qml.Pick, arrival: Any, as_read: Reading, wanted: Reading) -> None:
    """Change only what would be read otherwise, so that QuakeML input stays as it came."""
    if as_read.time_us != wanted.time_us:
        pick.time = UTCDateTime(ns=1000 * wanted.time_us)
    if as_read.phase != wanted.phase:
        pick.phase_hint = wanted.phase[:PHASE_LENGTH] or None
        if arrival is not None:
            arrival.phase = wanted.phase[:PHASE_LENGTH]
    for datum, name in _DIRECTIONS.items():
        if _differ(getattr(as_read, name), getattr(wanted, name)):
            pick[datum] = finite(getattr(wanted, name))
    for datum, name in event_records.DATA.items():
        was, sigma = getattr(as_read, name), getattr(wanted, name)
        if not wanted.associated or pick[datum] is None or not _differ(was, sigma):
            continue
        if math.isinf(sigma):
            pick.comments.append(comment(event_records.NOT_DEFINING + datum))
            continue
        if math.isinf(was):
            pick.comments.append(comment(event_records.DEFINING + datum))
        pick[f"{datum}_errors"] = qml.QuantityError(uncertainty=finite(sigma))


def _differ(first: float, second: float) -> bool:
    return first != second and not (math.isnan(first) and math.isnan(second))
