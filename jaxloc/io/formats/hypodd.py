"""hypoDD's phase files and station lists, read; and its phase and event files, written."""

import re
from typing import BinaryIO

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import Picks, utc_times
from jaxloc.bulletin.stations import Stations
from jaxloc.earth.phases import canonical_phase, onset_family
from jaxloc.io.formats import fields
from jaxloc.io.formats.pick_list import ListedPick, PickList
from jaxloc.io.formats.station_list import NUMBER, listed_table
from jaxloc.io.pick_table import sigma_of_weight
from jaxloc.io.station_table import stations_from_table
from jaxloc.io.text.decoding import FilePath, numbered_lines, warn

PICKS_SIGNATURE = r"(?m)^ *#\s*\d{2,4}([ \t]+\d\d?){4}([ \t]+\S+){9}[ \t]*$"
# No code has a decimal point, unlike the first column of a model or of a list of events.
STATION_LINE = rf"(?!\s*[-+]?\d*\.\d*\s)\s*\S+(\s+{NUMBER}){{2,3}}$"

_FULL_WEIGHT_SIGMA_S = float(sigma_of_weight(1))
_LABEL_LENGTH = 7
_GREATEST_ERROR_KM = 999.0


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
    weight = min(_FULL_WEIGHT_SIGMA_S, rows["sigma_s"].min()) / rows["sigma_s"]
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
    # A negative weight tells ph2dt to keep the pick; its size is still the weight.
    size = abs(fields.number(weight, "weight"))
    time_us = origin_us + fields.seconds_us(travel_time, "travel time")
    return ListedPick(station, phase, time_us, _FULL_WEIGHT_SIGMA_S / size if size else np.inf)


def _events(origins: pd.DataFrame) -> pd.DataFrame:
    """By row of `origins`: the time in hundredths, and the rest of the line in both files."""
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
    return pd.DataFrame({"time": time, "rest": rest}, located.index)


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
