"""The input's own events as ObsPy objects, for `Picks.source`.

Only QuakeML output needs them, so they are made, and ObsPy is loaded, only then.
"""

import dataclasses
import io
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxloc.bulletin.picks import NO_TIME, CatalogMaker
from jaxloc.errors import InputError
from jaxloc.io.formats import resource_ids
from jaxloc.io.text.decoding import FilePath, warn

if TYPE_CHECKING:
    from obspy import Catalog


_ARRIVAL_ID = slice(114, 122)
_NULL_DEPTH_KM = -999.0


@dataclasses.dataclass(frozen=True)
class GivenOrigin:
    """An origin that came with the picks. NaN and `NO_TIME` mean not given."""

    event_id: str
    time_us: int
    latitude: float
    longitude: float
    depth_km: float
    magnitude: float = math.nan
    preferred: bool = True

    def without_nulls(self) -> "GivenOrigin":
        """With NaN for the impossible numbers that files have where a place is unknown."""
        given = self
        if not (abs(self.latitude) <= 90 and abs(self.longitude) <= 360):
            given = dataclasses.replace(given, latitude=math.nan, longitude=math.nan)
        if self.depth_km <= _NULL_DEPTH_KM:
            given = dataclasses.replace(given, depth_km=math.nan)
        return given


def from_origins(event_ids: Sequence[str], origins: Sequence[GivenOrigin] = ()) -> "Catalog":
    """A `Catalog` with an event for each id, holding those of `origins` that are complete."""
    from obspy import UTCDateTime
    from obspy.core.event import Catalog, Event, Magnitude, Origin

    events = {name: Event(resource_id=resource_ids.make("event", name)) for name in event_ids}
    for given in map(GivenOrigin.without_nulls, origins):
        if given.time_us == NO_TIME or math.isnan(given.latitude):
            continue
        event = events[given.event_id]
        origin = Origin(
            resource_id=f"{event.resource_id}/origin/{len(event.origins) + 1}",
            time=UTCDateTime(ns=1000 * given.time_us),
            latitude=given.latitude,
            longitude=given.longitude,
            depth=None if math.isnan(given.depth_km) else 1000 * given.depth_km,
        )
        event.origins.append(origin)
        if given.preferred:
            event.preferred_origin_id = origin.resource_id
        if math.isfinite(given.magnitude):
            name = f"{origin.resource_id}/magnitude"
            event.magnitudes.append(
                Magnitude(resource_id=name, mag=given.magnitude, origin_id=origin.resource_id)
            )
    return Catalog(list(events.values()), resource_id=resource_ids.make("catalog"))


@dataclasses.dataclass(frozen=True)
class ListedEvents:
    """The source of events that hold nothing but origins."""

    event_ids: Sequence[str]
    origins: Sequence[GivenOrigin]

    def __call__(self) -> "Catalog":
        return from_origins(self.event_ids, self.origins)


def converted(convert: CatalogMaker, event_ids: Sequence[str], source: FilePath) -> "Catalog":
    """The `Catalog` that ObsPy makes of a file or, if it cannot, events that are yet empty."""
    from jaxloc.io.obspy_input import obspy_reading

    try:
        with obspy_reading("events by ObsPy", source):
            catalog = convert()
            if len(catalog) != len(event_ids):
                raise ValueError(f"it finds {len(catalog)} of the {len(event_ids)} events")
    except InputError as error:
        warn(f"only the picks are carried over: {error}", None)
        return _unfilled(event_ids)
    return catalog


@dataclasses.dataclass(frozen=True)
class JoinedEvents:
    """One source from the `source` and the `event_ids` of several `Picks`."""

    parts: Sequence[tuple[CatalogMaker | None, Sequence[str]]]

    def __call__(self) -> "Catalog":
        catalog = from_origins([])
        for make, event_ids in self.parts:
            catalog.events += (make() if make else _unfilled(event_ids)).events
        return catalog


def from_ims(event_ids: Sequence[str], texts: Sequence[str], source: FilePath) -> "Catalog":
    """A `Catalog` from the bulletin text of each event."""
    from obspy.io.iaspei.core import ISFReader

    from jaxloc.io.obspy_input import obspy_reading

    catalog = from_origins(event_ids)
    for index, (name, text) in enumerate(zip(event_ids, texts, strict=True)):
        # ObsPy refuses 60.0 seconds; the writer adds whichever picks an event lacks.
        body = re.sub(r"(?m)^.{28}\d\d:\d\d:60.*\n", "", text + "\n")
        body = _without_repeated_ids(body)
        bulletin = f"DATA_TYPE BULLETIN IMS1.0:short\nBulletin\n{body}\nSTOP\n"
        try:
            with obspy_reading("IMS1.0", f"{source}, event {name}", quiet=True):
                file = io.BytesIO(bulletin.encode())
                (event,) = ISFReader(file, skip_orphan=False).deserialize()
        except InputError as error:
            warn(f"only the picks of this event are carried over: {error}", source)
        else:
            event.resource_id = catalog[index].resource_id
            catalog[index] = event
    return catalog


def _unfilled(event_ids: Sequence[str]) -> "Catalog":
    """An event for each id, even if some repeat."""
    catalog = from_origins([])
    catalog.events = [from_origins([name])[0] for name in event_ids]
    return catalog


def _without_repeated_ids(text: str) -> str:
    """Some programs write one mark for every missing ArrID, and ObsPy would take it as an id."""
    lines = text.split("\n")
    readings = [row for row, line in enumerate(lines) if re.match(r"[^(]{28}\d\d:\d\d:", line)]
    counts = Counter(lines[row][_ARRIVAL_ID].strip() for row in readings)
    for row in readings:
        line = lines[row].ljust(_ARRIVAL_ID.stop)
        if not (given := line[_ARRIVAL_ID].strip()) or counts[given] > 1:
            lines[row] = f"{line[: _ARRIVAL_ID.start]}row{row:05}{line[_ARRIVAL_ID.stop :]}"
    return "\n".join(lines)
