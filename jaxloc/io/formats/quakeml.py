"""Results as ObsPy events that are valid QuakeML 1.2."""

import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from obspy import UTCDateTime
from obspy.core import event as qml

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import input_events, obspy_input
from jaxloc.io.formats import event_records, resource_ids
from jaxloc.io.formats.quakeml_errors import add_uncertainty, finite
from jaxloc.io.formats.quakeml_picks import PHASE_LENGTH, comment, fit_codes, free_id, link_picks

Row = dict[str, Any]


def build_catalog(origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks) -> qml.Catalog:
    """The input's events with the new origins. The tables' rows follow those of `picks`."""
    if "latitude" not in origins:
        raise InputError(
            "QuakeML needs latitudes and longitudes; use .csv or .json for Cartesian km"
        )
    catalog = picks.source() if picks.source else input_events.from_origins(list(picks.event_ids))
    members = pd.Series(picks.event).groupby(picks.event).indices
    arrival_rows = arrivals.to_dict("records")
    pick_ids: set[str] = set()
    for index, (event, row) in enumerate(zip(catalog, origins.to_dict("records"), strict=True)):
        if resource_ids.event_id_of(event.resource_id) != picks.event_ids[index]:
            event.resource_id = resource_ids.make("event", picks.event_ids[index])
        _rename_repeats(event, pick_ids)
        _repair(event)
        linked = link_picks(event, picks, members.get(index, ()))
        if math.isnan(row["latitude"]):
            event.comments.append(comment(f"not located by jaxloc: {row['status']}"))
            continue
        if row["time"] is pd.NaT:  # QuakeML has no origin without one.
            place = f"{row['latitude']:.4f}, {row['longitude']:.4f}"
            event.comments.append(comment(f"located by jaxloc at {place}, but without a time"))
            continue
        # An event that is located again keeps the origins of the earlier runs.
        taken = {str(origin.resource_id) for origin in event.origins}
        origin = _origin(row, free_id(taken, f"{event.resource_id}/jaxloc"))
        origin.arrivals = [
            _arrival(arrival_rows[member], picks, member, pick, f"{origin.resource_id}/{number}")
            for number, (member, pick) in enumerate(linked.items(), start=1)
        ]
        if (theirs := event_records.their_origin(obspy_input.record_of(event))) is not None:
            followed = event.origins[theirs].resource_id
            origin.comments.append(comment(f"{event_records.FOLLOWS}{followed}"))
        event.origins.append(origin)
        event.preferred_origin_id = origin.resource_id
        event.scope_resource_ids()
    if untimed := int((picks.time_us == NO_TIME).sum()):
        message = f"{untimed:,} readings have no time, and QuakeML has no pick without one"
        warnings.warn(f"{message}; they are kept as comments", InputWarning, stacklevel=2)
    return catalog


def _rename_repeats(event: qml.Event, taken: set[str]) -> None:
    """Give a new id to each pick that has none, or one that is `taken` by an earlier pick."""
    record = obspy_input.record_of(event)
    theirs, places = event_records.their_origin(record), event_records.arrival_places(record)
    counts = Counter(pick.id for pick in record.picks)
    for pick, given, place in zip(event.picks, record.picks, places, strict=True):
        if not given.id or given.id in taken:
            pick.resource_id = free_id(taken, f"{event.resource_id}/pick")
            if counts[given.id] == 1:  # The repeat is in another event, so all links here are its.
                arrivals = (arrival for origin in event.origins for arrival in origin.arrivals)
                for item in (*arrivals, *event.amplitudes):
                    item.pick_id = pick.resource_id if item.pick_id == given.id else item.pick_id
            elif theirs is not None and place is not None:
                event.origins[theirs].arrivals[place].pick_id = pick.resource_id
        taken.add(str(pick.resource_id))


def _repair(event: qml.Event) -> None:
    """Bulletins, and ObsPy's objects, may lack what the schema requires."""
    untimed = {str(pick.resource_id) for pick in event.picks if pick.time is None}
    event.picks = [pick for pick in event.picks if pick.time is not None]
    for amplitude in event.amplitudes:
        if str(amplitude.pick_id) in untimed:
            amplitude.pick_id = None
    for magnitude in event.station_magnitudes:  # ObsPy would write a missing id as "None".
        magnitude.origin_id = magnitude.origin_id or resource_ids.make("unknown")
    for pick in event.picks:
        pick.waveform_id = pick.waveform_id or qml.WaveformStreamID("", "")
    for item in (*event.picks, *event.amplitudes, *event.station_magnitudes):
        if (stream := item.waveform_id) is not None:
            fit_codes(stream)
    for origin in list(event.origins):
        origin.arrivals = [a for a in origin.arrivals if str(a.pick_id) not in untimed]
        for arrival in origin.arrivals:
            arrival.phase = arrival.phase or ""
        if any(value is None for value in (origin.time, origin.latitude, origin.longitude)):
            event.origins.remove(origin)
            event.comments.append(comment(f"an incomplete origin was given at {origin.time}"))
            if event.preferred_origin_id == origin.resource_id:
                event.preferred_origin_id = None


def _origin(row: Row, name: str) -> qml.Origin:
    held = row["held"].split()
    notes = [f"status: {row['status']}", *([f"flags: {row['flags']}"] if row["flags"] else [])]
    origin = qml.Origin(
        resource_id=name,
        time=UTCDateTime(ns=1000 * int(row["time"].as_unit("us").asm8.view(np.int64))),
        latitude=row["latitude"],
        longitude=row["longitude"],
        depth=1000 * row["depth_km"],
        depth_type="operator assigned" if "depth" in held else "from location",
        time_fixed="time" in held,
        epicenter_fixed="epicentre" in held,
        method_id=resource_ids.make("solver", str(row["solver"])),
        earth_model_id=resource_ids.make("model", str(row["model"])),
        evaluation_mode="automatic",
        comments=[comment(note) for note in notes],
        creation_info=qml.CreationInfo(author="jaxloc"),
        quality=qml.OriginQuality(
            associated_phase_count=row["n_picks"],
            used_phase_count=row["n_used"],
            used_station_count=row["n_stations"],
            standard_error=finite(row["rms_s"]),
            azimuthal_gap=finite(row["gap_deg"]),
            secondary_azimuthal_gap=finite(row["secondary_gap_deg"]),
            minimum_distance=finite(row["min_distance_deg"]),
            maximum_distance=finite(row["max_distance_deg"]),
        ),
    )
    add_uncertainty(origin, row)
    return origin


def _arrival(row: Row, picks: Picks, member: int, pick: qml.Pick, name: str) -> qml.Arrival:
    def weight(value: float, sigma: float) -> float | None:
        if math.isnan(value):
            return None
        return finite(row["weight"]) if row["used"] and not math.isinf(sigma) else 0.0

    return qml.Arrival(
        resource_id=name,
        pick_id=pick.resource_id,
        phase=picks.phase[member][:PHASE_LENGTH],
        azimuth=finite(row["azimuth_deg"]),
        distance=finite(row["distance_deg"]),
        time_residual=finite(row["residual_s"]),
        backazimuth_residual=finite(row["backazimuth_residual_deg"]),
        horizontal_slowness_residual=finite(row["slowness_residual_s_per_deg"]),
        time_weight=weight(0.0, picks.time_sigma_s[member]),
        backazimuth_weight=weight(
            picks.backazimuth_deg[member], picks.backazimuth_sigma_deg[member]
        ),
        horizontal_slowness_weight=weight(
            picks.slowness_s_per_deg[member], picks.slowness_sigma_s_per_deg[member]
        ),
        comments=[] if row["used"] else [comment(f"not used: {row['reason']}")],
    )
