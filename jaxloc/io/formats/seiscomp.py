"""SeisComP XML of any schema version: events, and inventories.

ObsPy converts events to QuakeML first, which is slow and loses the flags of what was not used. It
supplies the rest of each event when QuakeML is written.
"""

import functools
import io
import re
from typing import TYPE_CHECKING

from jaxloc.bulletin.picks import Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.formats import event_records, xml_files
from jaxloc.io.formats.event_records import ArrivalRecord, EventRecord, OriginRecord, PickRecord
from jaxloc.io.formats.quakeml_input import pick_record
from jaxloc.io.formats.sensors import Place, sensors_of, stations_from_sensors
from jaxloc.io.formats.xml_files import Node
from jaxloc.io.text.decoding import FilePath

if TYPE_CHECKING:
    from obspy import Catalog


_USED = ("timeUsed", "backazimuthUsed", "horizontalSlownessUsed")


def read_picks(data: bytes, source: FilePath) -> Picks:
    """The picks of each event's origins. In a file without events, each origin is one."""
    root = Node(xml_files.parse(data, source), source)
    if "EventParameters" not in root:
        has = "an inventory; give it as the stations" if "Inventory" in root else "no events"
        raise InputError(f"this SeisComP XML holds {has}", source)
    parameters = root.child("EventParameters")
    picks = list(map(pick_record, parameters.all("pick")))
    if len(picks) != (total := len(root.element.findall(".//{*}pick"))):
        raise InputError(f"only {len(picks)} of {total} picks are where SeisComP has them", source)
    events = _events(parameters, picks)
    if not events:
        advice = "jaxloc does not associate picks; export them with their origins"
        raise InputError(f"there are no events or origins in it; {advice}", source)
    found = event_records.gathered(events, source)
    in_events = {id(pick) for event in events for pick in event.picks}
    for pick in picks:
        if id(pick) not in in_events:
            found.add(pick.line, pick.reading, of_no_event=True)
    if "event" not in parameters:
        return found.picks()
    convert = functools.partial(_catalog, data, source)
    return found.picks(functools.partial(input_events.converted, convert, found.ids, source))


def read_stations(data: bytes, source: FilePath) -> Stations:
    """Each sensor location, at the depth of its streams."""
    root = Node(xml_files.parse(data, source), source)
    if "Inventory" not in root:
        has = "events; give it as the picks" if "EventParameters" in root else "no inventory"
        raise InputError(f"this SeisComP XML holds {has}", source)
    sensors = []
    stations = [(n, s) for n in root.child("Inventory").all("network") for s in n.all("station")]
    if len(stations) != (total := len(root.element.findall(".//{*}station"))):
        cause = f"only {len(stations)} of {total} stations are where SeisComP has them"
        raise InputError(cause, source)
    for network, station in stations:
        channels = [
            _place(location, stream)
            for location in station.all("sensorLocation")
            for stream in location.all("stream") or [location]
        ]
        codes = network.attribute("code"), station.attribute("code")
        sensors += sensors_of(*codes, _place(station, station)._replace(location=""), channels)
    return stations_from_sensors(sensors, source)


def _events(parameters: Node, picks: list[PickRecord]) -> list[EventRecord]:
    origins = {
        origin.attribute("publicID"): OriginRecord(
            origin.attribute("publicID"), list(map(_arrival, origin.all("arrival")))
        )
        for origin in parameters.all("origin")
    }
    rows: dict[str, list[int]] = {}
    for row, pick in enumerate(picks):
        rows.setdefault(pick.id, []).append(row)

    def record(node: Node, preferred: str, others: list[str]) -> EventRecord:
        own = [origins[name] for name in dict.fromkeys([*others, preferred]) if name in origins]
        named = {
            row for o in own for arrival in o.arrivals for row in rows.get(arrival.pick_id, ())
        }
        members = [picks[row] for row in sorted(named)]
        return EventRecord(node.attribute("publicID"), preferred, members, own, line=node.line)

    return [
        record(
            event,
            event.text("preferredOriginID"),
            [(reference.element.text or "").strip() for reference in event.all("originReference")],
        )
        for event in parameters.all("event")
    ] or [record(origin, origin.attribute("publicID"), []) for origin in parameters.all("origin")]


def _arrival(arrival: Node) -> ArrivalRecord:
    is_weightless = arrival.number("weight") == 0
    unused = [is_weightless or arrival.text(name).lower() in ("false", "0") for name in _USED]
    return ArrivalRecord(arrival.text("pickID"), arrival.text("phase"), unused)


def _place(site: Node, epoch: Node) -> Place:
    return Place(
        site.attribute("code"),
        site.number("latitude"),
        site.number("longitude"),
        site.number("elevation"),
        epoch.number("depth"),
        epoch.time_us("start"),
        epoch.time_us("end"),
        site.line,
    )


def _catalog(data: bytes, source: FilePath) -> "Catalog":
    import obspy
    from lxml import etree

    root = xml_files.parse(data, source)
    # A filter's id is its formula, whose signs QuakeML does not allow.
    for element in root.iter("{*}filterID", "{*}methodID", "{*}earthModelID"):
        element.text = re.sub(r"[^\w.*()+?~'=,;/&: -]", "_", element.text or "")
    return obspy.read_events(io.BytesIO(etree.tostring(root)), format="SCML")
