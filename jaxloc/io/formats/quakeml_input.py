"""Picks from QuakeML.

They are taken from the XML here, since ObsPy needs ten times as long to make its objects. It
reads the file when QuakeML is written, so that all the rest of each event is kept.
"""

import functools
import io
from typing import TYPE_CHECKING

import numpy as np

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.formats import event_records, resource_ids, xml_files
from jaxloc.io.formats.event_records import ArrivalRecord, EventRecord, OriginRecord, PickRecord
from jaxloc.io.formats.pick_list import ListedPick
from jaxloc.io.formats.xml_files import Node
from jaxloc.io.text.decoding import FilePath, warn

if TYPE_CHECKING:
    from lxml.etree import _Element as Element
    from obspy import Catalog


_ERRORS = ("uncertainty", "lowerUncertainty", "upperUncertainty", "confidenceLevel")
_WEIGHTS = ("timeWeight", "backazimuthWeight", "horizontalSlownessWeight")


def read_picks(data: bytes, source: FilePath) -> Picks:
    root = xml_files.parse(data, source)
    events = [_event(Node(event, source)) for event in _event_elements(root)]
    count, total = sum(len(event.picks) for event in events), len(root.findall(".//{*}pick"))
    if count != total:
        raise InputError(f"only {count} of {total} picks are where QuakeML has them", source)
    for element in _unknown_types(root):
        if element.text and element.text != "null":
            warn(f"event type {element.text!r} is not QuakeML's", source, element.sourceline)
    found = event_records.gathered(events, source)
    convert = functools.partial(_catalog, data, source)
    return found.picks(functools.partial(input_events.converted, convert, found.ids, source))


def pick_record(pick: Node) -> PickRecord:
    """SeisComP's picks have the same elements."""
    time, azimuth, slowness = map(pick.child, ("time", "backazimuth", "horizontalSlowness"))
    stream = pick.child("waveformID")
    uri = "" if stream.element is None else (stream.element.text or "").strip()
    codes = map(stream.attribute, ("networkCode", "stationCode", "locationCode"))
    network, station, location = resource_ids.long_codes_of(uri) or codes
    reading = ListedPick(
        station,
        pick.text("phaseHint"),
        time.time_us("value"),
        _sigma(time),
        network,
        location,
        azimuth.number("value"),
        _sigma(azimuth),
        slowness.number("value"),
        _sigma(slowness),
    )
    return PickRecord(
        pick.attribute("publicID"),
        reading,
        pick.text("evaluationMode").lower() == "automatic",
        pick.text("evaluationStatus").lower() == "rejected",
        _comments(pick),
        pick.line,
        bool(pick.text("onset")),
    )


def _event_elements(root: "Element") -> list["Element"]:
    return list(root.iterfind("{*}eventParameters/{*}event"))


def _event(event: Node) -> EventRecord:
    origins = [
        OriginRecord(
            origin.attribute("publicID"),
            list(map(_arrival, origin.all("arrival"))),
            origin.text("methodID"),
            _comments(origin),
        )
        for origin in event.all("origin")
    ]
    picks = list(map(pick_record, event.all("pick")))
    name, preferred = event.attribute("publicID"), event.text("preferredOriginID")
    measured = {amplitude.text("pickID") for amplitude in event.all("amplitude")}
    return EventRecord(name, preferred, picks, origins, _comments(event), event.line, measured)


def _arrival(arrival: Node) -> ArrivalRecord:
    unused = [arrival.number(name) == 0 for name in _WEIGHTS]
    return ArrivalRecord(arrival.text("pickID"), arrival.text("phase"), unused)


def _sigma(quantity: Node) -> float:
    return event_records.one_sigma(*map(quantity.number, _ERRORS))


def _comments(node: Node) -> list[str]:
    return [comment.text("text") for comment in node.all("comment")]


def _unknown_types(root: "Element") -> list["Element"]:
    elements = root.findall("{*}eventParameters/{*}event/{*}type")
    if not (others := [element for element in elements if element.text != "earthquake"]):
        return []
    from obspy.core.event.header import EventType

    return [e for e in others if (e.text or "").replace("_", " ").lower() not in EventType]


def _catalog(data: bytes, source: FilePath) -> "Catalog":
    import obspy
    from lxml import etree

    root = xml_files.parse(data, source)
    for element in _unknown_types(root):  # ObsPy would leave out the whole event.
        element.getparent().remove(element)
    # ObsPy would read 60.0 seconds, like any time that it cannot parse, as no time.
    for element in root.iterfind(".//{*}pick/{*}time/{*}value"):
        time_us = Node(element.getparent(), source).time_us("value")
        element.text = "" if time_us == NO_TIME else f"{np.datetime64(time_us, 'us')}Z"
    return obspy.read_events(io.BytesIO(etree.tostring(root)), format="QUAKEML")
