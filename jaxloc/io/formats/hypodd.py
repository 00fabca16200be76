"""hypoDD's phase, station and event files, read; its phase, event and `.reloc` files, written."""

import functools
import re
from typing import BinaryIO

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import Picks, utc_times
from jaxloc.bulletin.stations import Stations
from jaxloc.earth.geometry import Geographic
from jaxloc.earth.phases import canonical_phase, onset_family
from jaxloc.io.formats import fields
from jaxloc.io.formats.pick_list import ListedPick, PickList
from jaxloc.io.formats.station_list import NUMBER, filled_lines, listed_table
from jaxloc.io.input_events import GivenOrigin
from jaxloc.io.pick_table import FULL_WEIGHT_SIGMA_S
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn
from jaxloc.relative.positions import offsets_from_centroids_km

PICKS_SIGNATURE = r"(?m)^ *#\s*\d{2,4}([ \t]+\d\d?){4}([ \t]+\S+){9}[ \t]*$"
EVENTS_SIGNATURE = (
    rf"(?m)^\s*\d{{5,8}}[ \t]+\d{{1,8}}([ \t]+{NUMBER}){{7}}([ \t]+\S+){{1,2}}[ \t]*$"
)
# No code has a decimal point, unlike the first column of a model or of a list of events.
STATION_LINE = rf"(?!\s*[-+]?\d*\.\d*\s)\s*\S+(\s+{NUMBER}){{2,3}}$"

_LABEL_LENGTH = 7
_GREATEST_ERROR_KM = 999.0
"""Stands for an unbounded error, and fits its columns."""
_SIGMAS_AT_95 = 1.96
_LINKS = ("n_correlation_p", "n_correlation_s", "n_catalogue_p", "n_catalogue_s")
_NO_RMS_S = -9.0


def read_picks(data: bytes, source: FilePath) -> Picks:
    """A `.pha` file: a `#` line for each event, then station, travel time, weight and phase."""
    found, origin_us = PickList(source), 0
    for number, line in numbered_lines(data):
        with fields.at_line(source, number):
            if re.match(r"\s*#\s*\d", line):
                words = fields.split(line.replace("#", " ", 1), 14, 14, "an event line")
                origin_us = fields.minute_us(*words[:5]) + fields.seconds_us(words[5], "second")
                names = ("latitude", "longitude", "depth", "magnitude")
                given = zip(words[6:10], names, strict=True)
                found.begin_event(words[13])
                found.set_origin(origin_us, *(fields.number(*pair, blank=np.nan) for pair in given))
            elif line and not line.lstrip().startswith("#"):
                reading = _reading(line, origin_us)
                if not found.ids:
                    raise ValueError("a pick comes before the first event line")
                found.add(number, reading)
    return found.picks()


def read_stations(data: bytes, source: FilePath) -> Stations:
    """`station.dat`: code, latitude, longitude and perhaps elevation."""
    names = ("station", "latitude", "longitude", "elevation_m")
    return stations_from_table(listed_table(data, source, names, None, 3))


def read_events(data: bytes, source: FilePath) -> list[GivenOrigin]:
    """`event.dat`: date, time in hundredths, place, magnitude, three errors, id, perhaps a flag."""
    origins: dict[str, GivenOrigin] = {}
    for number, line in filled_lines(data):
        with fields.at_line(source, number):
            date, clock, *numbers, event_id = fields.split(line, 10, 11, "an event")[:10]
            if event_id in origins:
                raise ValueError(f"event {event_id} is given twice")
            clock = clock.zfill(8)
            minute_us = fields.minute_us(
                date[:-4].zfill(2), date[-4:-2], date[-2:], clock[:-6], clock[-6:-4]
            )
            names = ("latitude", "longitude", "depth", "magnitude")
            latitude, longitude, depth_km, magnitude = map(fields.number, numbers, names)
            if abs(latitude) > 90 or abs(longitude) > 360:
                raise ValueError(f"{latitude:g}, {longitude:g} is not a latitude and longitude")
            time_us = minute_us + fields.seconds_us(clock[-4:], "second", decimals=2)
            origins[event_id] = GivenOrigin(
                event_id, time_us, latitude, longitude, depth_km, magnitude
            )
    return list(origins.values())


def write_relocations(file: BinaryIO, origins: pd.DataFrame) -> None:
    """`.reloc`: a line for each located event. One without links is in cluster 0."""
    events = _events(origins)
    absent: dict[str, float] = dict.fromkeys((*_LINKS, "cluster", "magnitude"), 0)
    absent |= dict.fromkeys(("correlation_rms_s", "catalogue_rms_s"), _NO_RMS_S)
    rows = origins.reset_index(drop=True).loc[events.index]
    rows = rows.assign(**{name: rows.get(name, np.nan) for name in absent}).fillna(absent)
    place = rows[["latitude", "longitude", "depth_km"]].to_numpy()
    # An event without links is its own centroid.
    cluster = rows["cluster"].to_numpy(int)
    cluster = np.where(cluster > 0, cluster, -1 - np.arange(len(rows)))
    offsets_km = offsets_from_centroids_km(Geographic(), place, cluster)
    variance = rows[["cov_ee_km2", "cov_nn_km2", "cov_zz_km2"]].fillna(np.inf).to_numpy()
    errors_km = np.minimum(_SIGMAS_AT_95 * np.sqrt(variance), _GREATEST_ERROR_KM)
    time = pd.to_datetime(rows["time"], utc=True).dt.round("ms").dt
    columns = (
        events["id"],
        *place.T,
        *(1000 * offsets_km.T),
        *(1000 * errors_km.T),
        *(time.year, time.month, time.day, time.hour, time.minute),
        time.second + time.microsecond / 1e6,
        rows["magnitude"],
        *(rows[name].astype(int) for name in _LINKS),
        rows["correlation_rms_s"],
        rows["catalogue_rms_s"],
        rows["cluster"].astype(int),
    )
    layout = "{:>9} {:10.6f} {:11.6f} {:9.3f}" + " {:10.1f}" * 3 + " {:8.1f}" * 3
    layout += " {:4} {:2} {:2} {:2} {:2} {:6.3f} {:5.2f}" + " {:5}" * 4 + " {:6.3f} {:6.3f} {:3}\n"
    file.write("".join(layout.format(*row) for row in zip(*columns, strict=True)).encode())


def write_events(file: BinaryIO, origins: pd.DataFrame) -> None:
    """`event.dat`: a line for each located event."""
    for event in _events(origins).itertuples():
        clock = f"{event.time:%Y%m%d  %H%M%S}{event.time.microsecond // 10_000:02}"
        file.write(f"{clock} {event.rest}\n".encode())


def write_phases(
    file: BinaryIO, origins: pd.DataFrame, arrivals: pd.DataFrame, picks: Picks
) -> None:
    """A `.pha` file: each located event, with the first P and S that it used at each station."""
    events = _events(origins)
    rows = _first_arrivals(arrivals, picks, events.index)
    travel_s = (rows["time"] - events["time"].reindex(rows["event"]).array).dt.total_seconds()
    # A weight is at most 1, so smaller sigmas set the scale and the ratios stay.
    weight = min(FULL_WEIGHT_SIGMA_S, rows["sigma_s"].min()) / rows["sigma_s"]
    lines: dict[int, list[str]] = {index: [] for index in events.index}
    for index, *row in zip(
        rows["event"], rows["label"], travel_s, weight, rows["wave"], strict=True
    ):
        lines[index].append("{:<7} {:10.4f} {:8.6f} {}\n".format(*row))
    for event in events.itertuples():
        clock = f"{event.time:%Y %m %d %H %M %S}.{event.time.microsecond // 10_000:02}"
        file.write(f"# {clock} {event.rest}\n{''.join(lines[event.Index])}".encode())


def _reading(line: str, origin_us: int) -> ListedPick:
    station, travel_time, weight, phase = fields.split(line, 4, 6, "a pick")[:4]
    return ListedPick(station, phase, origin_us + _travel_us(travel_time), _sigma_s(weight))


@functools.lru_cache(maxsize=8192)  # Times in hundredths recur, as do the few weights.
def _travel_us(text: str) -> int:
    return fields.seconds_us(text, "travel time")


@functools.lru_cache(maxsize=1024)
def _sigma_s(weight: str) -> float:
    """A negative weight tells ph2dt to keep the pick; its size is still the weight."""
    size = abs(fields.number(weight, "weight"))
    return FULL_WEIGHT_SIGMA_S / size if size else np.inf


def _events(origins: pd.DataFrame) -> pd.DataFrame:
    """By row of `origins`: the id, the time in hundredths, and the rest of an event's line."""
    origins = origins.reset_index(drop=True)
    ids = origins["event_id"].astype(str)
    if not ids.str.fullmatch(r"0|[1-9][0-9]{0,8}").all():
        warn(
            "hypoDD needs whole numbers as ids, so events are numbered from 1 in input order", None
        )
        ids = pd.Series(origins.index + 1).astype(str)
    located = origins[origins["latitude"].notna() & origins["time"].notna()]
    if missing := len(origins) - len(located):
        warn(f"{missing:,} events have no origin, and hypoDD's files have no place for them", None)
    errors = located[["semi_major_km", "depth_error_km"]].fillna(np.inf)
    columns = (
        *(located[name] for name in ("latitude", "longitude", "depth_km")),
        *errors.clip(upper=_GREATEST_ERROR_KM).to_numpy().T,
        located["rms_s"].fillna(0),
        ids[located.index],
    )
    layout = "{:10.6f} {:11.6f} {:9.4f}  0.0 {:8.3f} {:8.3f} {:7.3f} {:>9}"
    rest = [layout.format(*row) for row in zip(*columns, strict=True)]
    time = pd.to_datetime(located["time"], utc=True).dt.round("10ms")
    return pd.DataFrame({"id": ids[located.index], "time": time, "rest": rest}, located.index)


def _first_arrivals(arrivals: pd.DataFrame, picks: Picks, located: pd.Index) -> pd.DataFrame:
    arrivals = arrivals.iloc[: len(picks)].reset_index(drop=True)
    phase = arrivals.get("phase_used", arrivals["phase"]).astype(str)
    rows = pd.DataFrame(
        {
            "event": picks.event,
            "network": np.asarray(picks.network),
            "station": np.asarray(picks.station),
            "wave": phase.map(lambda name: onset_family(canonical_phase(name))),
            "time": utc_times(picks.time_us),
            "sigma_s": arrivals["time_sigma_s"],
            "has_clock": picks.absolute_time & pd.isna(arrivals.get("clock_error_s", np.nan)),
        }
    )
    used = rows[(arrivals["weight"] > 0) & rows["event"].isin(located) & rows["time"].notna()]
    has_clock = rows.groupby(["event", "network", "station"])["has_clock"].transform("all")
    if relative := int((~has_clock[used.index]).sum()):
        cause = "their stations' clocks are unknown, and hypoDD takes only absolute times"
        warn(f"{relative:,} picks are left out: {cause}", None)
        used = used[has_clock[used.index]]
    first = used[used["wave"].isin(["P", "S"])].sort_values("time", kind="stable")
    first = first.drop_duplicates(["event", "network", "station", "wave"]).sort_index()
    if later := len(used) - len(first):
        warn(f"{later:,} picks are left out: hypoDD takes one P and one S at each station", None)
    shared = first.groupby("station")["network"].transform("nunique") > 1
    label = first["station"].mask(shared, first["network"] + "." + first["station"])
    label = label.astype(str).str.replace(r"\s", "_", regex=True)
    if len(long := label[label.str.len() > _LABEL_LENGTH]):
        warn(
            f"hypoDD cuts station names such as {long.iloc[0]} to {_LABEL_LENGTH} characters", None
        )
    return first.assign(label=label)
