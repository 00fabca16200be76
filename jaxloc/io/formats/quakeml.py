"""Results as valid QuakeML 1.2: a file, or ObsPy's events."""

import io
import math
import warnings
from collections import Counter
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
from lxml import etree
from obspy import UTCDateTime
from obspy.core import event as qml

from jaxloc.bulletin.picks import NO_TIME, Picks
from jaxloc.earth.phases import canonical_phase
from jaxloc.errors import InputError, InputWarning
from jaxloc.io import input_events, obspy_input
from jaxloc.io.formats import event_records, quakeml_picks, resource_ids
from jaxloc.io.formats.pick_list import ListedPick
from jaxloc.io.formats.quakeml_errors import add_uncertainty, finite
from jaxloc.io.formats.quakeml_fields import NAMESPACE, Fields, add_element, as_object, comment
from jaxloc.io.formats.quakeml_picks import PHASE_LENGTH, fit_codes, free_id
from jaxloc.io.text.frames import Row


class _Additions(NamedTuple):
    """What one event gains."""

    origins: list[Fields]
    picks: list[Fields]


def build_catalog(origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks) -> qml.Catalog:
    """The input's events with the new origins. The tables' rows follow those of `picks`."""
    catalog, additions = _prepared(origins, arrivals, picks)
    for event, new in zip(catalog, additions, strict=True):
        event.origins += [as_object(qml.Origin, origin) for origin in new.origins]
        event.picks += [as_object(qml.Pick, pick) for pick in new.picks]
        event.scope_resource_ids()
    return catalog


def write_catalog(
    file: BinaryIO, origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks
) -> None:
    """The file that ObsPy would write of `build_catalog`. It writes only the input's part."""
    catalog, additions = _prepared(origins, arrivals, picks)
    catalog.write(given := io.BytesIO(), format="QUAKEML")
    root = etree.fromstring(given.getvalue(), etree.XMLParser(remove_blank_text=True))
    events = root.findall(f"{NAMESPACE}eventParameters/{NAMESPACE}event")
    for event, new in zip(events, additions, strict=True):
        foreign = [child for child in event if not child.tag.startswith(NAMESPACE)]
        for name, items in (("origin", new.origins), ("pick", new.picks)):
            for fields in items:
                add_element(event, name, fields)
        event.extend(foreign)  # The schema wants them last.
    root.getroottree().write(file, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _prepared(
    origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks
) -> tuple[qml.Catalog, list[_Additions]]:
    """The input's events, made ready for what each is to gain."""
    if "latitude" not in origins:
        raise InputError(
            "QuakeML needs latitudes and longitudes; use .csv or .json for Cartesian km"
        )
    catalog = picks.source() if picks.source else input_events.from_origins(list(picks.event_ids))
    members = pd.Series(picks.event).groupby(picks.event).indices
    readings, arrival_rows = quakeml_picks.readings_in(picks), arrivals.to_dict("records")
    additions, pick_ids = [], set[str]()
    for index, (event, row) in enumerate(zip(catalog, origins.to_dict("records"), strict=True)):
        if resource_ids.event_id_of(event.resource_id) != picks.event_ids[index]:
            event.resource_id = resource_ids.make("event", picks.event_ids[index])
        _rename_repeats(event, pick_ids)
        _repair(event)
        own = quakeml_picks.timed_readings(event, {m: readings[m] for m in members.get(index, ())})
        is_bare = not (event.picks or any(origin.arrivals for origin in event.origins))
        linked = (quakeml_picks.new_picks if is_bare else quakeml_picks.link_picks)(event, own)
        made = [_arrival(arrival_rows[m], own[m], str(linked[m]["resource_id"])) for m in own]
        new_picks = list(linked.values()) if is_bare else []
        additions.append(_Additions(_new_origins(event, row, made), new_picks))
    if untimed := int((picks.time_us == NO_TIME).sum()):
        message = f"{untimed:,} readings have no time, and QuakeML has no pick without one"
        warnings.warn(f"{message}; they are kept as comments", InputWarning, stacklevel=3)
    return catalog, additions


def _new_origins(event: qml.Event, row: Row, arrivals: list[Fields]) -> list[Fields]:
    """The origin that the event now prefers; or none, and a comment on the event says why."""
    if math.isnan(row["latitude"]):
        event.comments.append(comment(f"not located by jaxloc: {row['status']}"))
        return []
    if row["time"] is pd.NaT:  # QuakeML has no origin without one.
        place = f"{row['latitude']:.4f}, {row['longitude']:.4f}"
        event.comments.append(comment(f"located by jaxloc at {place}, but without a time"))
        return []
    # An event that is located again keeps the origins of the earlier runs.
    taken = {str(origin.resource_id) for origin in event.origins}
    origin = _origin(row, name := free_id(taken, f"{event.resource_id}/jaxloc"))
    origin["arrivals"] = [
        {"resource_id": f"{name}/{number}", **arrival}
        for number, arrival in enumerate(arrivals, start=1)
    ]
    if (theirs := event_records.their_origin(obspy_input.record_of(event))) is not None:
        origin["comments"].append(f"{event_records.FOLLOWS}{event.origins[theirs].resource_id}")
    event.preferred_origin_id = name
    return [origin]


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


def _origin(row: Row, name: str) -> Fields:
    held = row["held"].split()
    notes = [f"status: {row['status']}", *([f"flags: {row['flags']}"] if row["flags"] else [])]
    origin: Fields = {
        "resource_id": name,
        "time": UTCDateTime(ns=1000 * int(row["time"].as_unit("us").asm8.view(np.int64))),
        "latitude": row["latitude"],
        "longitude": row["longitude"],
        "depth": 1000 * row["depth_km"],
        "depth_type": "operator assigned" if "depth" in held else "from location",
        "time_fixed": "time" in held,
        "epicenter_fixed": "epicentre" in held,
        "method_id": resource_ids.make("solver", str(row["solver"])),
        "earth_model_id": resource_ids.make("model", str(row["model"])),
        "evaluation_mode": "automatic",
        "comments": notes,
        "creation_info": {"author": "jaxloc"},
        "quality": {
            "associated_phase_count": row["n_picks"],
            "used_phase_count": row["n_used"],
            "used_station_count": row["n_stations"],
            "standard_error": finite(row["rms_s"]),
            "azimuthal_gap": finite(row["gap_deg"]),
            "secondary_azimuthal_gap": finite(row["secondary_gap_deg"]),
            "minimum_distance": finite(row["min_distance_deg"]),
            "maximum_distance": finite(row["max_distance_deg"]),
        },
    }
    add_uncertainty(origin, row)
    return origin


def _phase(row: Row, label: str) -> str:
    """The pick's own spelling, unless its time was fitted as another phase."""
    fitted = "" if math.isnan(row["residual_s"]) else row.get("phase_used", "")
    return fitted if fitted and fitted != canonical_phase(label) else label


def _arrival(row: Row, reading: ListedPick, pick_id: str) -> Fields:
    def weight(value: float, sigma: float) -> float | None:
        if math.isnan(value):
            return None
        return finite(row["weight"]) if row["used"] and not math.isinf(sigma) else 0.0

    return {
        "pick_id": pick_id,
        "phase": _phase(row, reading.phase)[:PHASE_LENGTH],
        "time_correction": finite(row.get("clock_error_s", math.nan)),
        "azimuth": finite(row["azimuth_deg"]),
        "distance": finite(row["distance_deg"]),
        "time_residual": finite(row["residual_s"]),
        "backazimuth_residual": finite(row["backazimuth_residual_deg"]),
        "horizontal_slowness_residual": finite(row["slowness_residual_s_per_deg"]),
        "time_weight": weight(0.0, reading.time_sigma_s),
        "backazimuth_weight": weight(reading.backazimuth_deg, reading.backazimuth_sigma_deg),
        "horizontal_slowness_weight": weight(
            reading.slowness_s_per_deg, reading.slowness_sigma_s_per_deg
        ),
        "comments": [] if row["used"] else [f"not used: {row['reason']}"],
    }
