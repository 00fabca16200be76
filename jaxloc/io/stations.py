"""Stations from any source, with the format recognised by its content."""

from typing import Any

from jaxloc.catalog.stations import Stations
from jaxloc.io.delimited import read_table
from jaxloc.io.station_table import STATION_COLUMNS, stations_from_table


def read_stations(source: Any) -> Stations:
    """Stations from a path or a DataFrame."""
    if isinstance(source, Stations):
        return source
    return stations_from_table(read_table(source, STATION_COLUMNS, what="stations", tolerant=True))


def stations_beside(picks_source: Any) -> Stations | None:
    """The stations that come with the picks, which no format read so far has."""
    return None
