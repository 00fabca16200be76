"""QuakeML's events as plain records, and what they mean for locating.

QuakeML files, SeisComP XML and ObsPy's objects all become these, so the rules stand once.
"""

import itertools
import json
import math
import statistics
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.earth.phases import canonical_phase, onset_family
from jaxloc.errors import InputError
from jaxloc.io.formats import resource_ids
from jaxloc.io.formats.pick_list import ListedPick, PickList
from jaxloc.io.text.decoding import FilePath, warn

DATA = {
    "time": "time_sigma_s",
    "backazimuth": "backazimuth_sigma_deg",
    "horizontal_slowness": "slowness_sigma_s_per_deg",
}
"""A pick's data by ObsPy's names, with the name of each one's sigma in a `ListedPick`."""

# Comments keep what QuakeML has no field for.
FOLLOWS = "picks as in origin: "
DEFINING, NOT_DEFINING = "defining: ", "not defining: "
ASSOCIATED, NOT_ASSOCIATED = "associated", "not associated"
NO_ABSOLUTE_TIME = "no absolute time"
UNTIMED = "reading without a time, version "
UNTIMED_VERSION = 1
_ONE_SIGMA_PERCENT, _CERTAIN_PERCENT = (68, 68.3), 99.9999
"""Confidence levels as agencies round them."""


class PickRecord(NamedTuple):
    id: str
    reading: ListedPick
    """With the picker's hint as its phase, and the pick's own sigmas."""
    is_automatic: bool = False
    is_rejected: bool = False
    comments: Sequence[str] = ()
    line: int | None = None
    has_onset: bool = False


class ArrivalRecord(NamedTuple):
    pick_id: str
    phase: str
    unused: Sequence[bool]
    """For each of `DATA`."""


class OriginRecord(NamedTuple):
    id: str
    arrivals: Sequence[ArrivalRecord]
    method_id: str = ""
    comments: Sequence[str] = ()


class EventRecord(NamedTuple):
    id: str
    preferred_id: str
    picks: Sequence[PickRecord]
    origins: Sequence[OriginRecord]
    comments: Sequence[str] = ()
    line: int | None = None
    measured: Collection[str] = ()
    """The ids of the picks that amplitudes, and so durations too, refer to."""


def one_sigma(both: float, lower: float, upper: float, percent: float) -> float:
    """A standard deviation from an uncertainty and its confidence level. NaN is not given."""
    sides = [side for side in (lower, upper) if abs(side) > 0]
    size = both if abs(both) > 0 else sum(sides) / len(sides) if sides else math.nan
    percent *= 100 if percent < 1 else 1
    if not 0 < percent <= 100 or _ONE_SIGMA_PERCENT[0] <= percent <= _ONE_SIGMA_PERCENT[1]:
        return size
    if percent > _CERTAIN_PERCENT:  # A bound, within which every value is as likely.
        return size / math.sqrt(3)
    return size / max(statistics.NormalDist().inv_cdf(0.5 + percent / 200), 1e-3)


def gathered(events: Iterable[EventRecord], source: FilePath) -> PickList:
    """The readings of these events."""
    found, repeating, lacking = PickList(source), [], []
    for event in events:
        found.begin_event(resource_ids.event_id_of(event.id))
        for pick, reading in zip(event.picks, readings_of(event), strict=True):
            found.add(pick.line, reading)
        for comment in event.comments:
            if comment.startswith(UNTIMED):
                found.add(event.line, _untimed_reading(comment, source, event.line))
        ids = Counter(pick.id for pick in event.picks if pick.id)
        repeating += [pick.line for pick in event.picks if ids[pick.id] > 1]
        if (place := their_origin(event)) is not None:
            named = (arrival.pick_id for arrival in event.origins[place].arrivals)
            lacking += [event.line for name in named if name and name not in ids]
    if repeating:
        cause = f"the first of {len(repeating):,} picks that share an id with another"
        warn(f"{cause}; they are paired with arrivals in order", source, repeating[0])
    if lacking:
        advice = "export the events with their picks (scxmldump -P, or includearrivals=true)"
        if not found.readings:
            raise InputError(f"there are arrivals, but none of their picks; {advice}", source)
        warn(f"{len(lacking):,} arrivals have no pick; {advice}", source, lacking[0])
    return found


def their_origin(event: EventRecord) -> int | None:
    """The place of the origin that the input preferred before jaxloc added any.

    Passing over jaxloc's origins lets a second run start as the first did.
    """
    chosen, theirs = {event.preferred_id}, []
    for place, origin in enumerate(event.origins):
        if not resource_ids.is_ours(origin.method_id):
            theirs.append(place)
        elif origin.id in chosen:
            chosen.update(comment.removeprefix(FOLLOWS) for comment in origin.comments)
    preferred = [place for place in theirs if event.origins[place].id in chosen]
    return (preferred or theirs)[-1] if theirs else None


def arrival_places(event: EventRecord) -> list[int | None]:
    """For each pick, the place of its arrival in `their_origin`."""
    if (origin := their_origin(event)) is None:
        return [None] * len(event.picks)
    places: dict[str, deque[int]] = defaultdict(deque)
    for place, arrival in enumerate(event.origins[origin].arrivals):
        if arrival.pick_id:
            places[arrival.pick_id].append(place)
    # A pick with several arrivals takes the last, and picks that share an id take one each.
    backwards = [places[p.id].pop() if places[p.id] else None for p in reversed(event.picks)]
    return backwards[::-1]


def readings_of(event: EventRecord) -> list[ListedPick]:
    """Each pick as the preferred origin has it.

    A pick outside that origin still counts if it is new: not automatic, in no other origin, and
    of a station and phase for which the origin has none.
    """
    origin = their_origin(event)
    own = [] if origin is None else event.origins[origin].arrivals
    arrivals = [None if place is None else own[place] for place in arrival_places(event)]
    is_measured = (bool(pick.id) and pick.id in event.measured for pick in event.picks)
    readings = list(map(_as_arrival_has_it, event.picks, arrivals, is_measured))
    taken = set(map(_station_phase, itertools.compress(readings, arrivals)))
    theirs = (other for other in event.origins if not resource_ids.is_ours(other.method_id))
    seen = {arrival.pick_id for other in theirs for arrival in other.arrivals}
    for row, (pick, arrival) in enumerate(zip(event.picks, arrivals, strict=True)):
        is_outside = bool(taken) and arrival is None and ASSOCIATED not in pick.comments
        is_superseded = is_outside and (
            pick.is_automatic or pick.id in seen or _station_phase(readings[row]) in taken
        )
        if is_superseded or NOT_ASSOCIATED in pick.comments:
            readings[row] = readings[row]._replace(associated=False)
    return readings


def untimed_comment(reading: ListedPick) -> str:
    """A reading that QuakeML cannot hold as a pick, as the text of a comment on its event."""
    given = {
        name: str(value) if isinstance(value, float) and math.isinf(value) else value
        for name, value in reading._asdict().items()
        if name != "time_us" and value == value  # Not NaN.
    }
    if reading.absolute_time:  # Earlier releases refuse a key that they do not know.
        del given["absolute_time"]
    return f"{UNTIMED}{UNTIMED_VERSION}: {json.dumps(given)}"


def _untimed_reading(comment: str, source: FilePath, line: int | None) -> ListedPick:
    version, _, text = comment.removeprefix(UNTIMED).partition(":")
    if version != str(UNTIMED_VERSION):
        cause = f"a reading without a time has version {version[:9]}; upgrade jaxloc"
        raise InputError(cause, source, line)
    try:
        given = {name: ListedPick.__annotations__[name](v) for name, v in json.loads(text).items()}
        return ListedPick(**given)._replace(time_us=NO_TIME)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
        raise InputError(f"the comment {comment[:80]!r} is damaged", source, line) from None


def _as_arrival_has_it(
    pick: PickRecord, arrival: ArrivalRecord | None, is_measured: bool
) -> ListedPick:
    """An analyst's name for the phase overrides the picker's hint."""
    changes: dict[str, float | str] = {"phase": arrival.phase} if arrival and arrival.phase else {}
    unused = list(arrival.unused) if arrival else [False] * len(DATA)
    # With neither a phase nor an onset, the time is only that of the amplitude.
    unused[0] |= is_measured and not (changes or pick.reading.phase or pick.has_onset)
    if NO_ABSOLUTE_TIME in pick.comments:
        changes["absolute_time"] = False
    for place, (datum, sigma) in enumerate(DATA.items()):
        is_unused = unused[place] and DEFINING + datum not in pick.comments
        if is_unused or pick.is_rejected or NOT_DEFINING + datum in pick.comments:
            changes[sigma] = math.inf
    return pick.reading._replace(**changes)  # type: ignore[arg-type]


def _station_phase(reading: ListedPick) -> tuple[str, str, str]:
    return reading.network, reading.station, onset_family(canonical_phase(reading.phase))
