"""Dataless SEED, or the headers of a full volume, read by ObsPy."""

import io
import math
from typing import TYPE_CHECKING

from jaxloc.bulletin.stations import Stations
from jaxloc.io.formats.sensors import Place, sensors_of, stations_from_sensors
from jaxloc.io.text.decoding import FilePath, warn

if TYPE_CHECKING:
    from obspy import UTCDateTime
    from obspy.io.xseed.blockette import Blockette


SIGNATURE = rb"\A\d{6}V[ *]0(05|08|10|11)"
_SHORTEST_RECORD = 256
_STATION, _CHANNEL = 50, 52


def read_stations(data: bytes, source: FilePath) -> Stations:
    """`data` is the file's own bytes, since records count them."""
    from obspy.io.xseed import Parser

    from jaxloc.io.obspy_input import obspy_reading

    sensors = []
    with obspy_reading("dataless SEED", source, quiet=True):
        for blockettes in Parser(io.BytesIO(data)).stations:
            (b,) = (blockette for blockette in blockettes if blockette.id == _STATION)
            station = _place(b, "", 0.0, b.start_effective_date, b.end_effective_date)
            channels = [
                _place(c, c.location_identifier.strip(), c.local_depth, c.start_date, c.end_date)
                for c in blockettes
                if c.id == _CHANNEL
            ]
            codes = getattr(b, "network_code", "").strip(), b.station_call_letters.strip()
            sensors += sensors_of(*codes, station, channels)
    if len(data) % _SHORTEST_RECORD:
        warn("the last record is short, so the file may be cut off", source)
    return stations_from_sensors(sensors, source)


def _place(
    blockette: "Blockette",
    location: str,
    depth_m: float | str,
    start: "UTCDateTime | str",
    end: "UTCDateTime | str",
) -> Place:
    """ObsPy gives a blank field as an empty string."""
    from jaxloc.io.obspy_input import time_us_of

    given = (blockette.latitude, blockette.longitude, blockette.elevation, depth_m)
    latitude, longitude, elevation_m, depth_m = (math.nan if v == "" else float(v) for v in given)
    epoch_us = time_us_of(start or None), time_us_of(end or None)
    return Place(location, latitude, longitude, elevation_m, depth_m, *epoch_us)
