"""From a table of stations to `Stations`. Every format ends here."""

import warnings

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.bulletin.stations import NO_END, Stations
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.codes import sensor_codes
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.delimited import ColumnSpec

COORDINATE_COLUMNS = (
    ColumnSpec("latitude", ("lat", "latitude_deg", "lat_deg", "station_latitude", "stla")),
    ColumnSpec(
        "longitude", ("lon", "long", "lng", "longitude_deg", "lon_deg", "station_longitude", "stlo")
    ),
    ColumnSpec("east_km", ("x_km",)),
    ColumnSpec("north_km", ("y_km",)),
)
STATION_COLUMNS = (
    ColumnSpec("network", ("net", "network_code")),
    ColumnSpec("station", ("sta", "station_code", "station_id", "stn", "code", "id", "name"), True),
    ColumnSpec("location", ("location_code", "loc")),
    *COORDINATE_COLUMNS,
    ColumnSpec("elevation_m", ("elev_m", "elevation", "elev", "altitude_m", "altitude", "stel")),
    ColumnSpec("elevation_km", ("elev_km",)),
    ColumnSpec("z_km"),
    ColumnSpec("burial_m", ("sensor_depth_m", "local_depth_m")),
    ColumnSpec("start_time", ("start_date",)),
    ColumnSpec("end_time", ("end_date",)),
)
_ROWS_PER_TOLERATED_FAULT = 20
# From the deepest borehole or trench to above the highest summit.
_ELEVATION_RANGE_M = (-13_000.0, 9_000.0)


def stations_from_table(
    table: CellTable, epochs_us: tuple[NDArray[np.int64], NDArray[np.int64]] | None = None
) -> Stations:
    """Stations from a tolerant table with columns named as in `STATION_COLUMNS`.

    The elevation is the ground's, and the sensor lies `burial_m` below it.
    Rows without coordinates are set aside with a warning, and so are the few bad rows of a long
    list. More than that suggests a fault of the whole file, such as swapped columns, and raises.
    """
    if not len(table):
        raise InputError("there are no stations in it", table.source)
    (first, second), cartesian = read_coordinates(table)
    ground_m = _ground_m(table, cartesian)
    elevation_m = ground_m - np.nan_to_num(table.numbers("burial_m"))
    start_us, end_us = epochs_us or (
        table.times_us(name, dates_suffice=True) for name in ("start_time", "end_time")
    )
    network, station, location = (np.asarray(codes, object) for codes in sensor_codes(table))
    table.reject(station == "", "station", "is empty")
    keep = _usable_rows(table, np.isnan(first) | np.isnan(second), station)
    return Stations(
        network[keep],
        station[keep],
        location[keep],
        (first[keep], second[keep]),
        elevation_m[keep],
        start_us[keep],
        np.where(end_us == NO_TIME, NO_END, end_us)[keep],
        cartesian,
        ground_m[keep],
    )


def read_coordinates(
    table: CellTable, required: bool = False
) -> tuple[tuple[NDArray[np.float64], NDArray[np.float64]], bool]:
    """(latitude, longitude) or, failing those, (east_km, north_km); and whether it is the last."""
    cartesian = "latitude" not in table and "longitude" not in table and "east_km" in table
    table.require(*(("east_km", "north_km") if cartesian else ("latitude", "longitude")))
    if cartesian:
        east_km, north_km = (table.numbers(n, required=required) for n in ("east_km", "north_km"))
        return (east_km, north_km), True
    latitude = table.numbers("latitude", -90, 90, required)
    return (latitude, table.numbers("longitude", -360, 360, required)), False


def _ground_m(table: CellTable, cartesian: bool) -> NDArray[np.float64]:
    low_m, high_m = (-np.inf, np.inf) if cartesian else _ELEVATION_RANGE_M
    if "elevation_m" in table:
        surface_m = table.numbers("elevation_m", low_m, high_m)
    elif "elevation_km" in table or not cartesian:
        surface_m = 1000 * table.numbers("elevation_km", low_m / 1000, high_m / 1000)
    else:  # Associators give z downwards, beside x and y.
        surface_m = -1000 * table.numbers("z_km")
    return np.nan_to_num(surface_m)


def _usable_rows(
    table: CellTable, unplaced: NDArray[np.bool_], station: NDArray[np.object_]
) -> NDArray[np.bool_]:
    faults = dict(table.faults or {})
    if len(faults) * _ROWS_PER_TOLERATED_FAULT > len(table):
        raise faults[min(faults)]
    for row in np.flatnonzero(unplaced).tolist():
        faults.setdefault(row, table.error(row, f"station {station[row]} has no coordinates"))
    if len(faults) == len(table):
        raise faults[0]
    if faults:
        first = "; ".join(str(faults[row]) for row in sorted(faults)[:3])
        message = f"{len(faults):,} of {len(table):,} stations set aside: {first}"
        warnings.warn(message, InputWarning, stacklevel=2)
    keep = np.ones(len(table), bool)
    keep[list(faults)] = False
    return keep
