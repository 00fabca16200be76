"""The heights in a table of stations: their headings, signs and units, and doubts about them."""

import re

import numpy as np
from numpy.typing import NDArray

from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.headings import ColumnSpec, heading_key

HEIGHTS = ("elevation_m", "below_sea_level_m", "z_m")
"""Any one of these columns places a station in the vertical."""
ELEVATION_COLUMNS = (
    ColumnSpec(
        "elevation_m",
        ("height", "masl", "mamsl", "asl", "hgt", "elv", "ele"),
        synonyms=("elev", "altitude", "alt"),
        specific=("station_elevation", "station_elev", "ground_elevation", "stel"),
        units=units.M,
        resembles="elev|alti|height|asl$",
    ),
    ColumnSpec(
        "below_sea_level_m",
        ("depth_bsl", "depth_below_sea_level", "water_depth"),
        units=units.M,
        unless=HEIGHTS[:1],
    ),
    ColumnSpec("z_m", units=units.M, unless=HEIGHTS[:2]),
    ColumnSpec(
        "burial_m",
        ("sensor_depth", "local_depth", "burial_depth", "stdp"),
        units=units.M,
        resembles="^(?!water).*depth|buri",
    ),
)
# From the deepest borehole or trench to above the highest summit.
_RANGE_M = (-13_000.0, 9_000.0)
_NULLS_M = (-999.0, -9999.0, -12345.0)
_LOWEST_LAND_M = -500.0
"""Beneath the shore of the Dead Sea."""
_HORIZONTAL_KM = re.compile("(x|east|easting)km")

Heights = NDArray[np.float64]


def read_elevations(table: CellTable, cartesian: bool) -> tuple[Heights, Heights]:
    """Of the ground and of the sensor, in metres above sea level; 0 where none is given."""
    low_m, high_m = (-np.inf, np.inf) if cartesian else _RANGE_M
    name = next((name for name in HEIGHTS if name in table), None)
    if name is None:  # Some formats give km.
        ground_m = 1000 * table.numbers("elevation_km", low_m / 1000, high_m / 1000)
    elif name == "below_sea_level_m" or (name == "z_m" and _z_points_down(table)):
        ground_m = 0 - table.numbers(name, -high_m, -low_m)
    else:
        ground_m = table.numbers(name, low_m, high_m)
        if table.kind:
            _warn_of_doubts(table, name, ground_m, cartesian)
    if table.kind and name is not None:
        ground_m = _without_nulls(table, name, ground_m)
    ground_m = np.where(np.isnan(ground_m), 0, ground_m)
    if "burial_m" not in table:
        return ground_m, ground_m
    burial_m = table.numbers("burial_m")
    return ground_m, ground_m - np.where(np.isnan(burial_m) | _is_null(burial_m), 0, burial_m)


def _z_points_down(table: CellTable) -> bool:
    """Associators give z in km downwards, beside x and y; surveyors give it upwards."""
    headings = (table.headings.get("east_km", ""), *table.ignored)
    has_x_km = any(_HORIZONTAL_KM.fullmatch(heading_key(heading)) for heading in headings)
    return has_x_km and table.units.get("z_m") == units.M["km"]


def _warn_of_doubts(table: CellTable, name: str, ground_m: Heights, cartesian: bool) -> None:
    given = np.flatnonzero(np.abs(ground_m) > 0)
    if not len(given):
        return
    heading, values = table.headings[name], ground_m[given]
    if name == "z_m" and (cartesian or np.median(values) < 0):
        unit = "km" if table.units.get(name) == units.M["km"] else "m"
        up, down = (table.remedy(name, f"{to}_{unit}") for to in ("elevation", "below_sea_level"))
        table.warn(given[0], f"{heading} is taken as {unit} upwards; give {up}, or else {down}")
        return
    is_fdsn = not {"sitename", "sensordescription"}.isdisjoint(map(heading_key, table.ignored))
    could_be_km = np.abs(values).max() < _RANGE_M[1] / 1000 and (values % 1 != 0).any()
    if table.is_bare(name) and could_be_km and not is_fdsn:
        km, m = (table.remedy(name, f"elevation_{unit}") for unit in ("km", "m"))
        table.warn(
            given[0],
            f"{heading} is taken as metres, but its values, from {values.min():g} to "
            f"{values.max():g}, look like km; give {km}, or else {m}",
        )


def _is_null(values_m: Heights) -> NDArray[np.bool_]:
    """A null may be a real depth where other sensors lie deep too."""
    is_null = (values_m[:, None] == _NULLS_M).any(1)
    return is_null & ~(values_m[~is_null] < _LOWEST_LAND_M).any()


def _without_nulls(table: CellTable, name: str, ground_m: Heights) -> Heights:
    lacking = np.isnan(ground_m) | _is_null(ground_m)
    # A row that has no place at all is reported as that.
    if lacking.any():
        first = "latitude" if "latitude" in table else "east_km"
        placed = np.flatnonzero(lacking & ~np.isnan(table.numbers(first)))
        if rows := [row for row in placed.tolist() if row not in (table.faults or ())]:
            count = f"the first of {len(rows):,} stations with no {table.headings[name]}"
            table.warn(rows[0], f"{count}, which are put at sea level")
    return np.where(lacking, np.nan, ground_m)
