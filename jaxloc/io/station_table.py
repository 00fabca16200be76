"""From a table of stations to `Stations`. Every format ends here."""

import warnings

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.bulletin.stations import NO_END, Stations
from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError, InputWarning
from jaxloc.io.codes import sensor_texts
from jaxloc.io.elevations import ELEVATION_COLUMNS, read_elevations
from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.headings import ColumnSpec, Schema
from jaxloc.io.text.memo import remembering_last


def coordinate_columns(owner: str, initials: str) -> tuple[ColumnSpec, ...]:
    """Where a table has two places, that of its `owner` is meant, as in `stla` or `evla`."""
    geographic = (
        ColumnSpec(
            names[0],
            synonyms=names[1:],
            specific=(*(f"{owner}_{name}" for name in names), initials + names[0][:2]),
            units=units.DEG,
        )
        for names in (("latitude", "lat"), ("longitude", "lon", "long", "lng"))
    )
    cartesian = (
        ColumnSpec(name, aliases, units=units.KM, needs_unit=True, unless=("latitude", "longitude"))
        for name, aliases in (("east_km", ("x", "easting")), ("north_km", ("y", "northing")))
    )
    return (*geographic, *cartesian)


STATION_COLUMNS = Schema(
    "stations",
    (
        ColumnSpec("network", ("net", "network_code")),
        ColumnSpec(
            "station",
            ("sta", "station_code", "station_id", "stn", "code", "id", "name", "station_name"),
            required=True,
        ),
        ColumnSpec("location", ("location_code", "loc")),
        *coordinate_columns("station", "st"),
        *ELEVATION_COLUMNS,
        ColumnSpec("start_time", ("start_date",)),
        ColumnSpec("end_time", ("end_date",)),
    ),
    unread=(
        ("delay|^[ps]?(time)?corr(ection)?[ps]?s?$", "give station terms with --terms"),
        ("^sensor(elev|alt|height)", "give the ground's elevation, and the sensor's burial_m"),
    ),
)
_ROWS_PER_TOLERATED_FAULT = 20
"""More bad rows than one in this many suggest a fault of the whole file."""


def stations_from_table(
    table: CellTable, epochs_us: tuple[NDArray[np.int64], NDArray[np.int64]] | None = None
) -> Stations:
    """Stations from a tolerant table with columns named as in `STATION_COLUMNS`.

    The elevation is the ground's, and the sensor lies `burial_m` below it.
    Rows without coordinates are set aside with a warning, and so are the few bad rows of a long
    list. More than that suggests a fault of the whole file, such as swapped columns, and raises.
    """
    return _remembered(table) if table.kind and epochs_us is None else _stations(table, epochs_us)


def _stations(
    table: CellTable, epochs_us: tuple[NDArray[np.int64], NDArray[np.int64]] | None = None
) -> Stations:
    if not len(table):
        raise InputError("there are no stations in it", table.source)
    (first, second), cartesian = read_coordinates(table)
    ground_m, elevation_m = read_elevations(table, cartesian)
    start_us, end_us = epochs_us or (
        table.times_us(name, dates_suffice=True) for name in ("start_time", "end_time")
    )
    network, station, location = sensor_texts(table)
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
        time_weight=np.nan_to_num(table.numbers("time_weight"), nan=1)[keep],
    )


_remembered = remembering_last(_stations)


def read_coordinates(
    table: CellTable, required: bool = False
) -> tuple[tuple[NDArray[np.float64], NDArray[np.float64]], bool]:
    """(latitude, longitude) or, failing those, (east_km, north_km); and whether it is the last."""
    cartesian = "latitude" not in table and "longitude" not in table and "east_km" in table
    table.require(*coordinate_names(cartesian))
    if cartesian:
        east_km, north_km = (table.numbers(n, required=required) for n in ("east_km", "north_km"))
        return (east_km, north_km), True
    latitude = table.numbers("latitude", -90, 90, required)
    return (latitude, table.numbers("longitude", -360, 360, required)), False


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
