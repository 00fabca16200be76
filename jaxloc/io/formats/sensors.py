"""The one rule for a sensor's depth, for every format that describes channels.

The standards ask for the sensor's own elevation beside its depth, but many networks give the
ground's. Either way the depth must count once.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxloc.bulletin.stations import Stations
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath

_NOTABLE_DEPTH_M = 30.0
"""About 10 ms of an S wave's travel."""
_SURVEY_SHARE = 0.1
"""Two elevations are the same if they differ by less than this share of the depth."""
_SEA_FLOOR_M = -100.0
"""Hardly any land is lower."""


class Place(NamedTuple):
    """A station or a channel as a file gives it. NaN is not given."""

    location: str
    latitude: float
    longitude: float
    elevation_m: float
    depth_m: float
    start_us: int
    end_us: int
    line: int | None = None


class Sensor(NamedTuple):
    network: str
    station: str
    place: Place
    station_elevation_m: float
    """NaN if the format has none."""


def sensors_of(network: str, code: str, station: Place, channels: Sequence[Place]) -> list[Sensor]:
    """One for each distinct site and epoch among a station's channels."""
    places: dict[str, Place] = {}
    for channel in channels:
        names = ("latitude", "longitude", "elevation_m")
        lacking = {
            name: getattr(station, name) for name in names if np.isnan(getattr(channel, name))
        }
        place = channel._replace(**lacking)
        places.setdefault(repr(place[:-1]), place)
    # The station's own site serves the picks that do not say which of several sensors they mean.
    locations = {channel.location for channel in channels}
    own = [station] if "" not in locations and len(locations) != 1 else []
    return [Sensor(network, code, place, station.elevation_m) for place in (*places.values(), *own)]


def stations_from_sensors(sensors: Sequence[Sensor], source: FilePath) -> Stations:
    """Stations, with each elevation taken as the ground's or the sensor's by `with_ground`."""
    columns = {
        "network": pa.array([sensor.network for sensor in sensors], pa.string()),
        "station": pa.array([sensor.station for sensor in sensors], pa.string()),
        **{
            name: pa.array([s.place[i] for s in sensors])
            for i, name in enumerate(Place._fields[:5])
        },
    }
    lines = [sensor.place.line or 0 for sensor in sensors]
    table = CellTable(columns, source, lines if all(lines) else None, faults={})
    if sensors:
        with_ground(table, [sensor.station_elevation_m for sensor in sensors])
    start_us, end_us = np.array([s.place[5:7] for s in sensors], np.int64).reshape(-1, 2).T
    return stations_from_table(table, (start_us, end_us))


def with_ground(table: CellTable, station_elevations_m: Iterable[float] = ()) -> None:
    """Turn a table's `elevation_m` and `depth_m` into the ground's elevation and `burial_m`."""
    given_m, depth_m = table.numbers("elevation_m"), np.nan_to_num(table.numbers("depth_m"))
    station_m = np.array(list(station_elevations_m) or np.full(len(table), math.nan))
    tolerance_m = _SURVEY_SHARE * np.abs(depth_m)
    # On the sea floor, some give the depth of the water.
    on_sea_floor = (given_m < _SEA_FLOOR_M) & (station_m < _SEA_FLOOR_M)
    depth_m[on_sea_floor & (np.abs(given_m + depth_m) <= 1)] = 0
    is_ground = np.abs(given_m - station_m) <= tolerance_m
    if len(unknown := np.flatnonzero(np.isnan(station_m) & (depth_m != 0))):
        is_ground[unknown] = _is_ground_by_others(table, given_m, depth_m, unknown)
    table.columns["elevation_m"] = pa.array(given_m + np.where(is_ground, 0, depth_m))
    table.columns["burial_m"] = pa.array(depth_m)
    table.headings.pop("elevation_m", None)


def _is_ground_by_others(
    table: CellTable, given_m: np.ndarray, depth_m: np.ndarray, rows: np.ndarray
) -> list[bool]:
    """Without the station's elevation, its other channels show the rule, or else other stations."""
    codes = table.texts("network") + "." + table.texts("station")
    levels: dict[str, set[tuple[float, float]]] = {}
    for code, elevation_m, below_m in zip(codes, given_m, depth_m, strict=True):
        levels.setdefault(code, set()).add((elevation_m, below_m))
    grounds_m = given_m[(np.abs(depth_m) < _NOTABLE_DEPTH_M) & ~np.isnan(given_m)]
    are_ground, doubts = [], []
    for row in rows:
        elevation_m, below_m = given_m[row], depth_m[row]
        other_m, other_below_m = max(levels[codes[row]], key=lambda level: abs(level[1] - below_m))
        if apart_m := abs(other_below_m - below_m):
            are_ground.append(abs(other_m - elevation_m) <= _SURVEY_SHARE * apart_m)
        elif abs(below_m) < _NOTABLE_DEPTH_M:
            are_ground.append(False)
        else:  # The standard holds, unless only by it would this ground stand above all others.
            low_m, high_m = grounds_m.min(initial=np.inf), grounds_m.max(initial=-np.inf)
            are_ground.append(max(low_m, 0) <= elevation_m <= high_m < elevation_m + below_m)
            doubts.append((row, are_ground[-1]))
    if doubts:
        row, is_ground = doubts[0]
        sensor_m = given_m[row] - is_ground * depth_m[row]
        table.warn(
            row,
            f"{codes[row]} has a Depth of {depth_m[row]:g} m, and nothing shows whether "
            f"Elevation is the ground's or the sensor's; the sensor is put at {sensor_m:g} m "
            f"({len({codes[row] for row, _ in doubts}):,} such stations). To settle it, give "
            "StationXML, or CSV with elevation_m and burial_m",
        )
    return are_ground
