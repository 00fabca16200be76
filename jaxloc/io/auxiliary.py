"""The smaller input tables: ground truth and travel-time queries."""

import numpy as np
import pandas as pd

from jaxloc.errors import InputError
from jaxloc.io.pick_table import EVENT_ALIASES
from jaxloc.io.station_table import COORDINATE_COLUMNS, read_coordinates
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import ColumnSpec, read_table

_GROUND_TRUTH_COLUMNS = (
    ColumnSpec("event_id", (*EVENT_ALIASES, "site", "name", "id"), required=True),
    *COORDINATE_COLUMNS,
    ColumnSpec("depth_km", ("depth",)),
    ColumnSpec("time", ("origin_time", "time_utc")),
    ColumnSpec("radius_km", ("radius",)),
)
_QUERY_COLUMNS = (
    ColumnSpec("phase", ("phase_type", "phase_name"), required=True),
    ColumnSpec("distance_deg", ("distance", "dist_deg", "delta"), required=True),
    ColumnSpec("depth_km", ("depth", "source_depth_km"), required=True),
)
_DEPTH_RANGE_KM = (-100.0, 6371.0)


def read_ground_truth(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """Known events or sites: `event_id`, `latitude`, `longitude`, `depth_km`, `time`, `radius_km`.

    An unknown depth is NaN and an unknown time NaT; no radius means exact, which is 0. In a
    Cartesian frame `east_km` and `north_km` replace `latitude` and `longitude`.
    """
    table = read_table(source, _GROUND_TRUTH_COLUMNS, what="ground truth")
    if not len(table):
        raise InputError("there are no events below the header", table.source)
    event_ids = pd.Series(np.asarray(table.labels("event_id", required=True)), dtype="str")
    table.reject(event_ids.duplicated().to_numpy(), "event_id", "is given twice")
    coordinates, cartesian = read_coordinates(table, required=True)
    names = ("east_km", "north_km") if cartesian else ("latitude", "longitude")
    return pd.DataFrame(
        {
            "event_id": event_ids,
            **dict(zip(names, coordinates, strict=True)),
            "depth_km": table.numbers("depth_km", *_DEPTH_RANGE_KM),
            "time": pd.DatetimeIndex(table.times_us("time").view("datetime64[us]"), tz="UTC"),
            "radius_km": np.nan_to_num(table.numbers("radius_km", low=0)),
        }
    )


def read_queries(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """Rows of `phase`, `distance_deg` and `depth_km`, with any other columns kept as text."""
    table = read_table(source, _QUERY_COLUMNS, what="queries", keep_others=True)
    if not len(table):
        raise InputError("there are no queries below the header", table.source)
    typed = {
        "phase": np.asarray(table.labels("phase", required=True)),
        "distance_deg": table.numbers("distance_deg", 0, 180, required=True),
        "depth_km": table.numbers("depth_km", *_DEPTH_RANGE_KM, required=True),
    }
    return pd.DataFrame(
        {name: typed[name] if name in typed else table.texts(name) for name in table.columns}
    )
