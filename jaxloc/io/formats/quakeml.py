"""Results as ObsPy events that are valid QuakeML 1.2."""

import math
import warnings
from collections import defaultdict, deque
from typing import Any

import numpy as np
import pandas as pd
from obspy import UTCDateTime
from obspy.core import event as qml

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import input_events, obspy_input
from jaxloc.io.codes import take_apart
from jaxloc.io.formats import resource_ids
from jaxloc.io.formats.quakeml_errors import add_uncertainty, finite

_CODE_LENGTH = 8
_PHASE_LENGTH = 32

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
    for index, (event, row) in enumerate(zip(catalog, origins.to_dict("records"), strict=True)):
        _repair(event)
        linked = _link_picks(event, picks, members.get(index, ()))
        if math.isnan(row["latitude"]):
            event.comments.append(_comment(f"not located by jaxloc: {row['status']}"))
            continue
        if row["time"] is pd.NaT:  # QuakeML has no origin without one.
            place = f"{row['latitude']:.4f}, {row['longitude']:.4f}"
            event.comments.append(_comment(f"located by jaxloc at {place}, but without a time"))
            continue
        origin = _origin(row, _free_id(event.origins, f"{event.resource_id}/jaxloc"))
        origin.arrivals = [
            _arrival(arrival_rows[member], picks, member, pick, f"{origin.resource_id}/{number}")
            for number, (member, pick) in enumerate(linked.items(), start=1)
        ]
        if (theirs := obspy_input.their_origin(event)) is not None:
            origin.comments.append(_comment(f"{obspy_input.FOLLOWS}{theirs.resource_id}"))
        event.origins.append(origin)
        event.preferred_origin_id = origin.resource_id
        event.scope_resource_ids()
    if untimed := int((picks.time_us == NO_TIME).sum()):
        message = f"{untimed:,} readings have no time, and QuakeML has no pick without one"
        warnings.warn(message, InputWarning, stacklevel=2)
    return catalog


def _repair(event: qml.Event) -> None:
    """Bulletins, and ObsPy's objects, may lack what the schema requires."""
    if event.resource_id is None:
        event.resource_id = qml.ResourceIdentifier()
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
            _fit_codes(stream)
    for origin in list(event.origins):
        origin.arrivals = [a for a in origin.arrivals if str(a.pick_id) not in untimed]
        for arrival in origin.arrivals:
            arrival.phase = arrival.phase or ""
        if any(value is None for value in (origin.time, origin.latitude, origin.longitude)):
            event.origins.remove(origin)
            event.comments.append(_comment(f"an incomplete origin was given at {origin.time}"))
            if event.preferred_origin_id == origin.resource_id:
                event.preferred_origin_id = None


def _fit_codes(stream: qml.WaveformStreamID) -> None:
    codes = [stream.network_code or "", stream.station_code or "", stream.location_code or ""]
    if max(map(len, codes)) > _CODE_LENGTH:
        stream.resource_uri = resource_ids.make("sensor", *codes)
        stream.location_code = codes[2][:_CODE_LENGTH]
    stream.network_code, stream.station_code = (code[:_CODE_LENGTH] for code in codes[:2])


def _link_picks(event: qml.Event, picks: Picks, members: Any) -> dict[int, qml.Pick]:
    """The event's pick for each of `members` that has a time, added if the event lacks it."""
    own: dict[tuple[str, str, int], deque[qml.Pick]] = defaultdict(deque)
    for pick, arrival in obspy_input.with_arrivals(event):
        station = take_apart(obspy_input.sensor_of(pick)[1].strip())[1]
        phase = obspy_input.phase_of(pick, arrival)
        own[station, phase, obspy_input.time_us_of(pick.time)].append(pick)
    linked = {}
    for member in members:
        if (time_us := int(picks.time_us[member])) == NO_TIME:
            continue
        if same := own[picks.station[member], picks.phase[member], time_us]:
            linked[member] = same.popleft()
        else:
            name = f"{event.resource_id}/pick/{len(event.picks) + 1}"
            linked[member] = _pick(picks, member, name)
            event.picks.append(linked[member])
    return linked


def _pick(picks: Picks, member: int, name: str) -> qml.Pick:
    stream = qml.WaveformStreamID(
        picks.network[member], picks.station[member], picks.location[member] or None
    )
    _fit_codes(stream)
    pick = qml.Pick(
        resource_id=name,
        time=UTCDateTime(ns=1000 * int(picks.time_us[member])),
        waveform_id=stream,
        phase_hint=picks.phase[member][:_PHASE_LENGTH] or None,
        backazimuth=finite(picks.backazimuth_deg[member]),
        horizontal_slowness=finite(picks.slowness_s_per_deg[member]),
    )
    pick.time_errors.uncertainty = finite(picks.time_sigma_s[member])
    if pick.backazimuth is not None:
        pick.backazimuth_errors.uncertainty = finite(picks.backazimuth_sigma_deg[member])
    if pick.horizontal_slowness is not None:
        pick.horizontal_slowness_errors.uncertainty = finite(picks.slowness_sigma_s_per_deg[member])
    for datum, sigmas in (
        ("time", picks.time_sigma_s),
        ("backazimuth", picks.backazimuth_sigma_deg),
        ("horizontal_slowness", picks.slowness_sigma_s_per_deg),
    ):
        if math.isinf(sigmas[member]):
            pick.comments.append(_comment(obspy_input.NOT_DEFINING + datum))
    return pick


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
        comments=[_comment(note) for note in notes],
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
        phase=picks.phase[member][:_PHASE_LENGTH],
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
        comments=[] if row["used"] else [_comment(f"not used: {row['reason']}")],
    )


def _free_id(origins: list[qml.Origin], stem: str) -> str:
    """An event that is located again keeps the origins of the earlier runs."""
    taken = {str(origin.resource_id) for origin in origins}
    return next(name for n in range(1, len(taken) + 2) if (name := f"{stem}/{n}") not in taken)


def _comment(text: str) -> qml.Comment:
    return qml.Comment(text=text, force_resource_id=False)
