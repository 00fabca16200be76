"""The smaller input tables: ground truth and travel-time queries."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, utc_times
from jaxloc.earth.geometry import MEAN_RADIUS_KM, coordinate_names
from jaxloc.io.pick_columns import EVENT_ALIASES
from jaxloc.io.pick_times import SPREADSHEET_DAYS, null_times
from jaxloc.io.station_table import coordinate_columns, read_coordinates
from jaxloc.io.text import units
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import read_table
from jaxloc.io.text.headings import ColumnSpec, Schema

_GROUND_TRUTH_COLUMNS = Schema(
    "ground_truth",
    (
        ColumnSpec("event_id", (*EVENT_ALIASES, "site", "name", "id", "idx"), required=True),
        *coordinate_columns("event", "ev"),
        ColumnSpec(
            "depth_km",
            ("dep",),
            specific=("event_depth", "source_depth", "evdp"),
            units=units.KM,
            resembles="^z(k?m)?$|^depth(?!err|unc|type|sig)|^elev",
        ),
        ColumnSpec(
            "time",
            ("time_utc", "datetime", "timestamp"),
            specific=("origin_time", "event_time", "shot_time"),
            units=units.INSTANT,
            resembles="^date|^o?t0?$|^otime$",
        ),
        ColumnSpec("radius_km", units=units.KM, resembles="radius|^gt(level|k?m)?$"),
        ColumnSpec("status"),
    ),
)
ORIGIN_COLUMNS = Schema(
    "origins",
    (
        *(c for c in _GROUND_TRUTH_COLUMNS if c.name != "radius_km"),
        ColumnSpec("magnitude", ("mag",)),
    ),
)
_QUERY_COLUMNS = Schema(
    "queries",
    (
        ColumnSpec("phase", ("phase_type", "phase_name"), required=True),
        ColumnSpec("distance_deg", ("dist", "delta"), required=True, units=units.DEG),
        ColumnSpec("depth_km", ("source_depth",), required=True, units=units.KM),
    ),
)
_DEEPEST_SOURCE_KM = 800.0
"""No earthquake is deeper, so a greater number may be in metres."""
_FAILURES = ("max_iterations", "saddle", "diverged", "too_few_picks", "no_usable_picks", "winnowed")
_DEPTH_RANGE_KM = (-100.0, MEAN_RADIUS_KM)


def read_ground_truth(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """Known events or sites: `event_id`, `latitude`, `longitude`, `depth_km`, `time`, `radius_km`.

    An unknown depth is NaN and an unknown time NaT; no radius means exact, which is 0. In a
    Cartesian frame `east_km` and `north_km` replace `latitude` and `longitude`. A table of
    origins will serve, without the events that were not located.
    """
    table = read_table(source, _GROUND_TRUTH_COLUMNS, what="ground truth")
    return known_events(table).drop(columns="magnitude")


def known_events(table: CellTable) -> pd.DataFrame:
    """What a table of ground truth or of origins says of each event."""
    table.require_rows("events")
    table = _without_failures(table)
    event_ids = pd.Series(np.asarray(table.labels("event_id", required=True)), dtype="str")
    table.reject(event_ids.duplicated().to_numpy(), "event_id", "is given twice")
    coordinates, cartesian = read_coordinates(table, required=True)
    return pd.DataFrame(
        {
            "event_id": event_ids,
            **dict(zip(coordinate_names(cartesian), coordinates, strict=True)),
            "depth_km": _true_depths_km(table),
            "time": utc_times(_origin_times_us(table)),
            "radius_km": np.nan_to_num(table.numbers("radius_km", low=0)),
            "magnitude": table.numbers("magnitude"),
        }
    )


def read_queries(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """Rows of `phase`, `distance_deg` and `depth_km`, with any other columns kept as text."""
    table = read_table(source, _QUERY_COLUMNS, what="queries", keep_others=True)
    table.require_rows("queries")
    typed = {
        "phase": np.asarray(table.labels("phase", required=True)),
        "distance_deg": table.numbers("distance_deg", 0, 180, required=True),
        "depth_km": table.numbers("depth_km", *_DEPTH_RANGE_KM, required=True),
    }
    if table.is_bare("depth_km") and (deep := typed["depth_km"] > _DEEPEST_SOURCE_KM).any():
        table.warn(int(deep.argmax()), f"{table.headings['depth_km']} {_if_metres(table)}")
    return pd.DataFrame(
        {name: typed[name] if name in typed else table.texts(name) for name in table.columns}
    )


def _without_failures(table: CellTable) -> CellTable:
    failed = np.isin(table.label_texts("status"), _FAILURES)
    if not failed.any():
        return table
    first = int(failed.argmax())
    if failed.all():
        raise table.error(
            first, f"no event was located, so none can be {table.kind.replace('_', ' ')}"
        )
    table.warn(
        first, f"the first of {failed.sum():,} events that were not located, and are set aside"
    )
    return table.take(np.flatnonzero(~failed))


def _true_depths_km(table: CellTable) -> NDArray[np.float64]:
    table.reject(table.numbers("depth_km") > _DEEPEST_SOURCE_KM, "depth_km", _if_metres(table))
    return table.numbers("depth_km", *_DEPTH_RANGE_KM)


def _if_metres(table: CellTable) -> str:
    return f"is deeper than any earthquake; for metres, give {table.remedy('depth_km', 'depth_m')}"


def _origin_times_us(table: CellTable) -> NDArray[np.int64]:
    time_us = table.times_us("time")
    time_us[null_times(time_us, np.zeros(len(table), int))] = NO_TIME
    low_us, high_us = (days * 1_000_000 for days in SPREADSHEET_DAYS)
    early = np.flatnonzero((time_us > low_us) & (time_us < high_us))
    if len(early) and table.is_bare("time") and ":" not in table.texts("time")[early[0]]:
        days, seconds = (table.remedy("time", f"time_{unit}") for unit in ("days", "s"))
        doubt = "is taken as seconds after the start of 1970, but looks like a spreadsheet's days"
        table.warn(early[0], f"{table.headings['time']} {doubt}; give {days}, or else {seconds}")
    return time_us
