"""Handing files to ObsPy safely, and its events and inventories as picks and stations.

ObsPy is given bytes and never a path, which it would expand as a pattern or fetch as a URL.
"""

import contextlib
import copy
import functools
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import obspy
import pandas as pd
import pyarrow as pa
from lxml import etree
from obspy.core.event import Catalog, Event, Pick

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import resource_ids
from jaxloc.io.pick_table import SIGMAS, distinct_ids, picks_from_table
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text import cells
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, line_at, warn

FOLLOWS, NOT_DEFINING = "picks as in origin: ", "not defining: "
"""How comments begin that keep what QuakeML has no field for."""

_DATA = ("time", "backazimuth", "horizontal_slowness")
_PICK_NAMES = ("network", "station", "location", "phase", "backazimuth_deg", "slowness_s_per_deg")
_SITE_NAMES = ("network", "station", "location", "latitude", "longitude", "elevation_m")


@contextlib.contextmanager
def obspy_reading(
    kind: str, source: FilePath, line: int | None = None, quiet: bool = False
) -> Iterator[None]:
    """Give ObsPy's complaints a place in the file. On bad input it may raise anything at all."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except Exception as error:
            cause = f"cannot be read as {kind} ({type(error).__name__}: {str(error)[:200]})"
            raise InputError(cause, source, line) from None
    remarks = [str(w.message) for w in caught if w.category is UserWarning and not quiet]
    for message in dict.fromkeys(remarks):
        warn(message, source, line)


def read_quakeml(data: bytes, source: FilePath) -> Picks:
    """The picks of a QuakeML file."""
    root = _parse_xml(data, source, "quakeml", "QuakeML")
    for element in root.iterfind("{*}eventParameters/{*}event/{*}type"):
        _keep_event_of_unknown_type(element, source)
    for element in root.iterfind(".//{*}pick/{*}time/{*}value"):
        _normalise_time(element, source)
    with obspy_reading("QuakeML", source):
        catalog = obspy.read_events(io.BytesIO(etree.tostring(root)), format="QUAKEML")
    lines = [element.sourceline for element in root.iterfind(".//{*}pick")]
    if len(lines) != (count := sum(len(event.picks) for event in catalog)):
        raise InputError(f"only {count} of {len(lines)} picks are where QuakeML has them", source)
    return picks_from_catalog(catalog, source, lines=lines)


def read_stationxml(data: bytes, source: FilePath) -> Stations:
    """The stations and channels of a StationXML file."""
    xml = etree.tostring(_parse_xml(data, source, "FDSNStationXML", "StationXML"))
    with obspy_reading("StationXML", source):
        inventory = obspy.read_inventory(io.BytesIO(xml), format="STATIONXML", level="channel")
    return stations_from_inventory(inventory, source)


def picks_from_catalog(
    catalog: Catalog,
    source: FilePath,
    *,
    lines: Sequence[int] | None = None,
    time_sigma_s: Sequence[float] | None = None,
) -> Picks:
    """Every pick of every event. `time_sigma_s` overrides the picks' own errors and weights."""
    if not len(catalog):
        raise InputError("there are no events in it", source)
    ids = [resource_ids.event_id_of(event.resource_id) for event in catalog]
    pairs = [pair for event in catalog for pair in with_arrivals(event)]
    rows = [
        (*sensor_of(pick), phase_of(pick, arrival), pick.backazimuth, pick.horizontal_slowness)
        for pick, arrival in pairs
    ]
    columns = _columns(_PICK_NAMES, rows)
    for name, datum in zip(SIGMAS, _DATA, strict=True):
        columns[name] = pa.array([_sigma(*pair, datum) for pair in pairs], pa.float64())
    if time_sigma_s is not None:
        columns["time_sigma_s"] = pa.array(time_sigma_s, pa.float64())
    event = np.repeat(np.arange(len(catalog)), [len(event.picks) for event in catalog])
    return picks_from_table(
        CellTable(columns, source, lines),
        pd.Categorical.from_codes(event, distinct_ids(ids, source)),
        time_us=np.array([time_us_of(pick.time) for pick, _ in pairs], np.int64),
        source=functools.partial(copy.deepcopy, catalog),
    )


def stations_from_inventory(inventory: Any, source: FilePath) -> Stations:
    """One entry for each distinct sensor site and epoch of an `Inventory`."""
    entries = {
        (network.code, station.code, *site): None
        for network in inventory
        for station in network
        for site in _sites(station)
    }
    table = CellTable(_columns(_SITE_NAMES, list(entries)), source, faults={})
    start_us, end_us = np.array([entry[-2:] for entry in entries], np.int64).reshape(-1, 2).T
    return stations_from_table(table, (start_us, end_us))


def with_arrivals(event: Event) -> list[tuple[Pick, Any]]:
    """Each pick with its arrival, or None, in the origin that the input prefers.

    The origins that jaxloc added are passed over, so that a second run starts as the first did.
    """
    origin = their_origin(event)
    arrivals = [] if origin is None else origin.arrivals
    by_pick = {str(arrival.pick_id): arrival for arrival in arrivals if arrival.pick_id}
    return [(pick, by_pick.get(str(pick.resource_id))) for pick in event.picks]


def their_origin(event: Event) -> Any:
    """The origin that the input preferred before jaxloc added any, or None."""
    chosen, theirs = {str(event.preferred_origin_id)}, []
    for origin in event.origins:
        if not resource_ids.is_ours(origin.method_id):
            theirs.append(origin)
        elif str(origin.resource_id) in chosen:
            chosen.update(str(note.text).removeprefix(FOLLOWS) for note in origin.comments)
    preferred = [origin for origin in theirs if str(origin.resource_id) in chosen]
    return (preferred or theirs or [None])[-1]


def phase_of(pick: Pick, arrival: Any) -> str:
    """The name that an analyst settled on, else the picker's hint."""
    return str((arrival is not None and arrival.phase) or pick.phase_hint or "").strip()


def sensor_of(pick: Pick) -> tuple[str, ...]:
    """Network, station and location."""
    stream = pick.waveform_id
    if stream is None:
        return "", "", ""
    codes = (stream.network_code, stream.station_code, stream.location_code)
    return resource_ids.long_codes_of(stream.resource_uri) or tuple(code or "" for code in codes)


def time_us_of(time: obspy.UTCDateTime | None) -> int:
    return NO_TIME if time is None else (time.ns + 500) // 1000


def _columns(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> dict[str, pa.Array]:
    return {name: pa.array([row[i] for row in rows]) for i, name in enumerate(names)}


def _sigma(pick: Pick, arrival: Any, datum: str) -> float | None:
    weight = None if arrival is None else arrival[f"{datum}_weight"]
    marked = any(note.text == NOT_DEFINING + datum for note in pick.comments)
    if weight == 0 or marked or pick.evaluation_status == "rejected":
        return np.inf
    errors = pick[f"{datum}_errors"]
    if errors is None:
        return None
    sides = [side for side in (errors.lower_uncertainty, errors.upper_uncertainty) if side]
    return errors.uncertainty or (sum(sides) / len(sides) if sides else None)


def _sites(station: Any) -> list[tuple[Any, ...]]:
    """Location, latitude, longitude, sensor elevation, start and end, for each channel."""

    def site(node: Any, location: str, elevation_m: float) -> tuple[Any, ...]:
        place = map(float, (node.latitude, node.longitude, elevation_m))
        return location, *place, time_us_of(node.start_date), time_us_of(node.end_date)

    sites = []
    for channel in station:
        # StationXML asks for the sensor's elevation, but many networks repeat the ground's.
        burial_m = channel.depth if channel.elevation == station.elevation else 0
        sites.append(site(channel, channel.location_code, channel.elevation - burial_m))
    # The station's own site serves the picks that do not say which of several sensors they mean.
    locations = {location for location, *_ in sites}
    if "" not in locations and len(locations) != 1:
        sites.append(site(station, "", station.elevation))
    return sites


def _parse_xml(data: bytes, source: FilePath, root_name: str, kind: str) -> Any:
    if declaration := re.search(rb"<!(DOCTYPE|ENTITY)", data):
        cause = f"XML entities and document types are refused; {kind} needs neither"
        raise InputError(cause, source, line_at(data, declaration.start()))
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, remove_comments=True)
    body = re.sub(rb"\A(\s*)<\?xml[^>]*>", rb"\1", data)  # The text is UTF-8 by now.
    try:
        root = etree.fromstring(body, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"the XML is broken or cut off: {error.msg}", source, error.lineno
        ) from None
    if (found := root.tag.rpartition("}")[2]) != root_name:
        raise InputError(f"expected {kind}, but this XML is <{found}>", source, root.sourceline)
    return root


def _keep_event_of_unknown_type(element: Any, source: FilePath) -> None:
    """ObsPy would leave out the whole event."""
    if (element.text or "").replace("_", " ").lower() not in obspy.core.event.header.EventType:
        if element.text != "null":
            warn(f"event type {element.text!r} is not QuakeML's", source, element.sourceline)
        element.getparent().remove(element)


def _normalise_time(element: Any, source: FilePath) -> None:
    """ObsPy would read 60.0 seconds, like any time that it cannot parse, as no time."""
    try:
        time_us = cells.parse_time_us(element.text or "")
    except ValueError as error:
        raise InputError(f"time {element.text!r} {error}", source, element.sourceline) from None
    element.text = "" if time_us == NO_TIME else f"{np.datetime64(time_us, 'us')}Z"
