"""Handing files to ObsPy safely, and its events and inventories as picks and stations.

ObsPy is given bytes and never a path, which it would expand as a pattern or fetch as a URL.
"""

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Iterator

import obspy
from obspy.core.event import Arrival, Catalog, Event, Origin, Pick, QuantityError, WaveformStreamID
from obspy.core.inventory import Channel, Station

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import event_records, resource_ids
from jaxloc.io.formats.event_records import ArrivalRecord, EventRecord, OriginRecord, PickRecord
from jaxloc.io.formats.pick_list import ListedPick
from jaxloc.io.formats.sensors import Place, sensors_of, stations_from_sensors
from jaxloc.io.text.decoding import FilePath, warn

_ERRORS = ("uncertainty", "lower_uncertainty", "upper_uncertainty", "confidence_level")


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


def picks_from_catalog(catalog: Catalog, source: FilePath) -> Picks:
    """Every pick of every event."""
    if any(getattr(event, "_format", None) in ("SCML", "SC3ML") for event in catalog):
        cause = "ObsPy drops SeisComP's flags of which data are defining, so more may be used"
        warn(f"{cause}; give the file's path instead", source)
    found = event_records.gathered(map(record_of, catalog), source)
    return found.picks(functools.partial(copy.deepcopy, catalog))


def stations_from_inventory(inventory: obspy.Inventory, source: FilePath) -> Stations:
    """One entry for each distinct sensor site and epoch."""
    sensors = [
        sensor
        for network in inventory
        for station in network
        for sensor in sensors_of(
            network.code,
            station.code,
            _place(station, "", 0),
            [_place(channel, channel.location_code, channel.depth) for channel in station],
        )
    ]
    # From FDSN text, which names no source, ObsPy gives a station its first channel's elevation.
    if inventory.source is None:
        sensors = [sensor._replace(station_elevation_m=math.nan) for sensor in sensors]
    return stations_from_sensors(sensors, source)


def record_of(event: Event) -> EventRecord:
    """An event, with its picks, origins and arrivals in their order."""
    origins = [
        OriginRecord(
            _text(origin.resource_id),
            list(map(_arrival_record, origin.arrivals)),
            _text(origin.method_id),
            _comments(origin),
        )
        for origin in event.origins
    ]
    name, preferred = _text(event.resource_id), _text(event.preferred_origin_id)
    picks = list(map(pick_record, event.picks))
    measured = {_text(amplitude.pick_id) for amplitude in event.amplitudes}
    return EventRecord(name, preferred, picks, origins, _comments(event), measured=measured)


def pick_record(pick: Pick) -> PickRecord:
    network, station, location = _codes(pick.waveform_id)
    reading = ListedPick(
        station,
        _text(pick.phase_hint),
        time_us_of(pick.time),
        _sigma(pick.time_errors),
        network,
        location,
        _number(pick.backazimuth),
        _sigma(pick.backazimuth_errors),
        _number(pick.horizontal_slowness),
        _sigma(pick.horizontal_slowness_errors),
    )
    states = pick.evaluation_mode == "automatic", pick.evaluation_status == "rejected"
    return PickRecord(
        _text(pick.resource_id), reading, *states, _comments(pick), has_onset=bool(pick.onset)
    )


def time_us_of(time: obspy.UTCDateTime | None) -> int:
    return NO_TIME if time is None else (time.ns + 500) // 1000


def _arrival_record(arrival: Arrival) -> ArrivalRecord:
    unused = [arrival[f"{datum}_weight"] == 0 for datum in event_records.DATA]
    return ArrivalRecord(_text(arrival.pick_id), _text(arrival.phase), unused)


def _codes(stream: WaveformStreamID | None) -> tuple[str, ...]:
    if stream is None:
        return "", "", ""
    codes = (stream.network_code, stream.station_code, stream.location_code)
    return resource_ids.long_codes_of(stream.resource_uri) or tuple(map(_text, codes))


def _sigma(errors: QuantityError | None) -> float:
    return event_records.one_sigma(*(_number(getattr(errors, name, None)) for name in _ERRORS))


def _comments(item: Event | Origin | Pick) -> list[str]:
    return [_text(comment.text) for comment in item.comments]


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)


def _place(node: Station | Channel, location: str, depth_m: float | None) -> Place:
    latitude, longitude, elevation_m = map(_number, (node.latitude, node.longitude, node.elevation))
    epoch_us = time_us_of(node.start_date), time_us_of(node.end_date)
    return Place(location, latitude, longitude, elevation_m, _number(depth_m), *epoch_us)
