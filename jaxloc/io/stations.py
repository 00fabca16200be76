"""Stations from any source, with the format recognised by its content."""

import dataclasses
import re
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxloc.bulletin.stations import Stations
from jaxloc.errors import InputError
from jaxloc.io.formats import css
from jaxloc.io.picks import format_of
from jaxloc.io.station_table import STATION_COLUMNS, stations_from_table
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import (
    FilePath,
    first_lines,
    is_obspy,
    is_xml,
    numbered_lines,
    read_utf8,
)
from jaxloc.io.text.delimited import find_header, heading_key, parse_table, read_table

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)"
_ISC_SIGNATURE = re.compile(rf"[^,]+,[^,]*(, *{_NUMBER}){{3}}$")
_HYPODD_SIGNATURE = re.compile(rf"\s*\S+(\s+{_NUMBER}){{2,3}}$")
_NLLOC_SIGNATURE = re.compile(rb"(?m)^[ \t]*(GTSRCE|LOCSRCE)[ \t]")
# How many fields each kind of GTSRCE line spends on one coordinate.
_NLLOC_FIELDS = {"XYZ": 1, "LATLON": 1, "LATLONDM": 3, "LATLONDS": 4}
_FORMATS = "CSV with a header, StationXML, FDSN text, CSS site, hypoDD, GTSRCE or the ISC list"


def read_stations(source: Any) -> Stations:
    """Stations from a path, a DataFrame or an ObsPy `Inventory`, or from a list of these."""
    if isinstance(source, Stations):
        return source
    if isinstance(source, list | tuple):
        return _joined([read_stations(part) for part in source])
    if isinstance(source, pd.DataFrame):
        table = read_table(source, STATION_COLUMNS, what="stations", tolerant=True)
        return stations_from_table(table)
    if is_obspy(source, "Inventory"):
        from jaxloc.io.obspy_input import stations_from_inventory

        return stations_from_inventory(source, "the ObsPy inventory")
    return _read_file(read_utf8(source), source)


def stations_beside(picks_source: Any) -> Stations | None:
    """The site table of a CSS set, given any of its files; None for any other picks."""
    if not isinstance(picks_source, str | PathLike):
        return None
    site = css.relation_path(picks_source, "site")
    if site is None or format_of(read_utf8(picks_source), picks_source) != "CSS":
        return None
    return css.read_site(read_utf8(site), site)


def _read_file(data: bytes, path: FilePath) -> Stations:
    if is_xml(data):
        from jaxloc.io.obspy_input import read_stationxml

        return read_stationxml(data, path)
    if _NLLOC_SIGNATURE.search(data):
        return stations_from_table(_nlloc_table(data, path))
    lines = first_lines(data)
    header = find_header(lines, STATION_COLUMNS)
    if "ondate" in map(heading_key, header.headings) or _mostly(css.SITE_SIGNATURE, lines):
        return css.read_site(data, path)
    if len(header.names) < 2:
        if _mostly(_HYPODD_SIGNATURE, lines):
            names = ("station", "latitude", "longitude", "elevation_m")
            return stations_from_table(_listed_table(data, path, names, None, 3))
        if _mostly(_ISC_SIGNATURE, lines):
            return stations_from_table(_isc_table(data, path))
    if not header.names:
        raise InputError(f"not a file of stations; expected {_FORMATS}", path, 1)
    return stations_from_table(parse_table(data, path, STATION_COLUMNS, tolerant=True))


def _mostly(signature: re.Pattern[str], lines: list[str]) -> bool:
    rows = [line.rstrip() for line in lines if line.strip() and not line.startswith("#")]
    return 2 * sum(signature.match(row) is not None for row in rows) > len(rows)


def _listed_table(
    data: bytes, path: FilePath, names: tuple[str, ...], separator: str | None, least: int
) -> CellTable:
    """A list with no header, whose rows have `least` fields or more of `names`."""
    rows = [
        (number, line.split(separator))
        for number, line in numbered_lines(data)
        if line and not line.startswith("#")
    ]
    table = CellTable.from_rows(names, rows, path, tolerant=True)
    for row, (_, fields) in enumerate(rows):
        if not least <= len(fields) <= len(names):
            table.fault(row, f"{len(fields)} fields where there should be {', '.join(names)}")
    return table


def _isc_table(data: bytes, path: FilePath) -> CellTable:
    names = ("station", "alternative code", "latitude", "longitude", "elevation_m")
    table = _listed_table(data, path, names, ",", len(names))
    # Most stations repeat their code, which tells this list from CSV that has lost its header.
    if not (table.texts("station") == table.texts("alternative code")).any():
        raise InputError("no header names the columns station, latitude and longitude", path, 1)
    return table


def _nlloc_table(data: bytes, path: FilePath) -> CellTable:
    """The GTSRCE lines of a station list or of a whole control file."""
    lines = [(number, line.partition("#")[0].split()) for number, line in numbered_lines(data)]
    rows = [(number, words[1:]) for number, words in lines if _is_nlloc_station(words)]
    cartesian = rows[0][1][1:2] == ["XYZ"]
    causes = {}
    for row, (_, fields) in enumerate(rows):
        try:
            fields[1:] = _nlloc_position(fields, cartesian)
        except ValueError as error:
            causes[row] = str(error)
    coordinates = ("east_km", "north_km") if cartesian else ("latitude", "longitude")
    table = CellTable.from_rows(
        ("station", *coordinates, "depth", "elevation_km"), rows, path, True
    )
    for row, cause in causes.items():
        table.fault(row, cause)
    table.columns["burial_m"] = pa.array(1000 * table.numbers("depth"))
    return table


def _is_nlloc_station(words: list[str]) -> bool:
    """A line with coordinates counts even if its keyword is misspelt; EQSRCE is an event."""
    has_coordinates = not _NLLOC_FIELDS.keys().isdisjoint(words) and words[0] != "EQSRCE"
    return has_coordinates or words[:1] in (["GTSRCE"], ["LOCSRCE"])


def _nlloc_position(fields: list[str], cartesian: bool) -> list[str]:
    """The two coordinates, the depth and the elevation."""
    kind, values = "".join(fields[1:2]), fields[2:]
    if kind not in _NLLOC_FIELDS or (kind == "XYZ") != cartesian:
        raise ValueError(
            f"the kind of coordinates, {kind!r}, is unknown or unlike the first line's"
        )
    size = _NLLOC_FIELDS[kind]
    if len(values) != 2 * size + 2:
        raise ValueError(f"{len(values)} values where {kind} has {2 * size + 2}")
    if size == 1:
        return values
    return [_degrees(values[:size], "NS"), _degrees(values[size:-2], "EW"), *values[-2:]]


def _degrees(fields: list[str], hemispheres: str) -> str:
    *parts, hemisphere = fields
    if hemisphere not in tuple(hemispheres) or not all(re.fullmatch(_NUMBER, p) for p in parts):
        raise ValueError(f"{' '.join(fields)!r} is not an angle and its hemisphere")
    degrees = sum(float(part) / 60**place for place, part in enumerate(parts))
    return str(degrees if hemisphere == hemispheres[0] else -degrees)


def _joined(parts: list[Stations]) -> Stations:
    if not parts:
        raise InputError("the list of station files is empty")
    if len({part.cartesian for part in parts}) > 1:
        raise InputError("some stations have latitudes and longitudes, and others Cartesian km")
    names = ("network", "station", "location", "elevation_m", "ground_m", "start_us", "end_us")
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in names
    }
    first, second = np.hstack([part.coordinates for part in parts])
    return dataclasses.replace(parts[0], coordinates=(first, second), **columns)
