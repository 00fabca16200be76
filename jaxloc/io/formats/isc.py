"""The ISC's station list: code, alternative code, latitude, longitude and elevation."""

from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats.station_list import NUMBER, listed_table
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.decoding import FilePath

STATION_LINE = rf"[^,]+,[^,]*(, *{NUMBER}){{3}}$"


def read_stations(data: bytes, source: FilePath) -> Stations:
    names = ("station", "alternative code", "latitude", "longitude", "elevation_m")
    table = listed_table(data, source, names, ",", len(names))
    # Most stations repeat their code, which tells this list from CSV that has lost its header.
    if not (table.texts("station") == table.texts("alternative code")).any():
        raise InputError("no header names the columns station, latitude and longitude", source, 1)
    return stations_from_table(table)
