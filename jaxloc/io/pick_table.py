"""From a table of picks to `Picks`. Every format ends here, so the rules for values stand once."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from jaxloc.bulletin.picks import NO_TIME, Picks, Reason
from jaxloc.errors import InputError
from jaxloc.io.codes import sensor_codes
from jaxloc.io.text.columns import CellTable, categorical
from jaxloc.io.text.decoding import warn
from jaxloc.io.text.delimited import ColumnSpec, heading_key

EVENT_ALIASES = ("event", "evid", "event_index", "event_idx", "orid")
PICK_COLUMNS = (
    ColumnSpec("event_id", EVENT_ALIASES),
    ColumnSpec("network", ("net", "network_code")),
    ColumnSpec("station", ("sta", "station_code", "station_id", "trace_id", "stn", "id"), True),
    ColumnSpec("location", ("location_code", "loc")),
    ColumnSpec("phase", ("phase_type", "phase_hint", "phase_name", "iphase", "type"), True),
    ColumnSpec(
        "time",
        (
            "phase_time",
            "arrival_time",
            "pick_time",
            "peak_time",
            "time_utc",
            "timestamp",
            "datetime",
        ),
        required=True,
    ),
    ColumnSpec("date"),
    ColumnSpec(
        "time_sigma_s", ("time_sigma", "time_uncertainty", "uncertainty", "sigma", "deltim")
    ),
    ColumnSpec("backazimuth_deg", ("backazimuth", "baz", "azimuth", "azimuth_deg")),
    ColumnSpec("backazimuth_sigma_deg", ("backazimuth_sigma", "azimuth_sigma", "delaz")),
    ColumnSpec("slowness_s_per_deg", ("slowness", "slowness_s_deg", "slow")),
    ColumnSpec("slowness_sigma_s_per_deg", ("slowness_sigma", "delslo")),
    ColumnSpec("picker_score", ("probability", "peak_value", "phase_score", "prob")),
)
SIGMAS = ("time_sigma_s", "backazimuth_sigma_deg", "slowness_sigma_s_per_deg")
_FULL_WEIGHT_SIGMA_S = 0.1
_NULLS = (-1.0, -999.0)


def picks_from_csv(table: CellTable) -> Picks:
    """The picks of a CSV file or a DataFrame that was read with `PICK_COLUMNS`."""
    if not len(table):
        raise InputError("there are no picks below the header", table.source)
    if "date" in table and re.match(r"\s*\d\d?:", str(table.columns["time"][0])):
        date, clock = (table.columns[name].cast(pa.string()) for name in ("date", "time"))
        table.columns["time"] = pc.binary_join_element_wise(date, clock, " ")
    return picks_from_table(table, _events_of(table))


def picks_from_table(
    table: CellTable,
    events: pd.Categorical,
    *,
    time_us: NDArray[np.int64] | None = None,
    defining: Sequence[NDArray[np.bool_]] | None = None,
    source: Any = None,
) -> Picks:
    """Picks from columns named as in `PICK_COLUMNS`.

    The categories of `events` are the events; a pick whose event is missing belongs to none.
    `time_us` replaces the table's times. `defining` has a mask for each of `SIGMAS`.
    """
    sigmas = [_sigma(table, name) for name in SIGMAS]
    for sigma, is_defining in zip(sigmas, defining or (), strict=False):
        sigma[~is_defining] = np.inf
    time_us = table.times_us("time") if time_us is None else time_us
    backazimuth_deg = _observed(table, "backazimuth_deg", -360, 360) % 360
    slowness_s_per_deg = _observed(table, "slowness_s_per_deg", 0, np.inf)
    observed = (time_us != NO_TIME, ~np.isnan(backazimuth_deg), ~np.isnan(slowness_s_per_deg))
    network, station, location = sensor_codes(table)
    picks = Picks(
        event_ids=np.asarray(events.categories, object),
        event=events.codes.astype(np.int32),
        network=network,
        station=station,
        location=location,
        phase=table.labels("phase"),
        time_us=time_us,
        time_sigma_s=sigmas[0],
        backazimuth_deg=backazimuth_deg,
        backazimuth_sigma_deg=sigmas[1],
        slowness_s_per_deg=slowness_s_per_deg,
        slowness_sigma_s_per_deg=sigmas[2],
        reason=_reasons(observed, sigmas),
        source=source,
    )
    return _set_aside_unassociated(picks, table)


def sigma_of_weight(weight: ArrayLike) -> NDArray[np.float64]:
    """A time's sigma in seconds, for formats that give a weight from 0 (unused) to 1."""
    with np.errstate(divide="ignore", over="ignore"):
        return _FULL_WEIGHT_SIGMA_S / np.asarray(weight, float)


def distinct_ids(ids: Sequence[str], source: Any) -> list[str]:
    """Ids for events that a file keeps apart: a missing one is numbered, a repeat is suffixed."""
    taken: dict[str, None] = {}
    for number, given in enumerate(ids, start=1):
        name = given or str(number)
        while name in taken:
            name = f"{name}_{number}"
        taken[name] = None
    if renamed := [(old, new) for old, new in zip(ids, taken, strict=True) if old and old != new]:
        old, new = renamed[0]
        warn(f"{len(renamed)} events repeat an id; the second {old} is now {new}", source)
    return list(taken)


def _events_of(table: CellTable) -> pd.Categorical:
    if "event_id" not in table and "picker_score" in table:
        warn("a picker's output with no event column: taken as one event", table.source)
        return categorical(np.zeros(len(table), np.int8), ["1"])
    table.require("event_id")
    events = table.labels("event_id")
    # GaMMA gives the index -1 to the picks that it could not associate.
    is_index = heading_key(table.headings["event_id"]) in ("eventindex", "eventidx")
    no_event = [name for name in ("", "-1")[: 1 + is_index] if name in events.categories]
    if not no_event:
        return events
    return events.set_categories(events.categories.drop(no_event))


def _sigma(table: CellTable, name: str) -> NDArray[np.float64]:
    sigma = table.numbers(name, finite=False)
    sigma[sigma <= 0] = np.nan
    return sigma


def _observed(table: CellTable, name: str, low: float, high: float) -> NDArray[np.float64]:
    values = table.numbers(name)
    if name in table:
        values[(values == _NULLS[0]) | (values == _NULLS[1])] = np.nan
        table.check_range(values, name, low, high)
    return values


def _reasons(
    observed: Sequence[NDArray[np.bool_]], sigmas: Sequence[NDArray[np.float64]]
) -> NDArray[np.int8]:
    usable = [seen & ~np.isinf(sigma) for seen, sigma in zip(observed, sigmas, strict=True)]
    reason = np.zeros(len(sigmas[0]), np.int8)
    reason[~np.logical_or.reduce(usable)] = Reason.NOT_DEFINING
    reason[~np.logical_or.reduce(observed)] = Reason.NO_OBSERVATION
    return reason


def _set_aside_unassociated(picks: Picks, table: CellTable) -> Picks:
    loose = picks.event < 0
    if not (count := int(loose.sum())):
        return picks
    first = int(loose.argmax())
    if not len(picks.event_ids):
        raise table.error(first, "no pick belongs to an event")
    table.warn(first, f"the first of {count:,} picks that belong to no event and are set aside")
    unassociated = dataclasses.replace(
        picks.take(loose),
        event_ids=np.array([""], object),
        event=np.zeros(count, np.int32),
        reason=np.full(count, Reason.NOT_ASSOCIATED, np.int8),
    )
    return dataclasses.replace(picks.take(~loose), unassociated=unassociated)
