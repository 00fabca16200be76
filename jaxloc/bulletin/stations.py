"""Stations as columns, and the matching of picks to them by code, network, location and date."""

import dataclasses
import functools
import unicodedata
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME, Delays, Picks, Reason
from jaxloc.earth.geometry import KM_PER_DEG

NO_END = np.iinfo(np.int64).max
"""`end_us` of a station that is still open. `NO_TIME` serves likewise for `start_us`."""

SAME_SITE_M = 10.0
"""Geographic entries this close are one site, surveyed or rounded twice: about 2 ms of travel."""


_Codes = tuple[pd.Categorical, pd.Categorical, pd.Categorical]
"""Network, station and location."""


@dataclasses.dataclass(frozen=True, eq=False)
class Stations:
    """One entry per sensor and epoch. Codes are text; an absent one is the empty string."""

    network: NDArray[np.object_]
    station: NDArray[np.object_]
    location: NDArray[np.object_]
    coordinates: tuple[NDArray[np.float64], NDArray[np.float64]]
    """(latitude, longitude) in degrees or, if `cartesian`, (east_km, north_km)."""
    elevation_m: NDArray[np.float64]
    """Of the sensor itself, above sea level."""
    start_us: NDArray[np.int64]
    end_us: NDArray[np.int64]
    """The epoch, in microseconds since 1970 UTC; it includes its start but not its end."""
    cartesian: bool = False
    ground_m: NDArray[np.float64] = dataclasses.field(default_factory=lambda: np.empty(0))
    """The elevation of the ground at each sensor: the sensor's own, where no depth is known."""
    delays_s: Delays = dataclasses.field(default_factory=dict)
    """Those that the stations' own file carries."""
    time_weight: NDArray[np.float64] = dataclasses.field(default_factory=lambda: np.empty(0))
    """From 0 (unused) to 1: it divides the sigma of every time at the sensor."""

    def __post_init__(self) -> None:
        if not len(self.ground_m):
            object.__setattr__(self, "ground_m", self.elevation_m)
        if len(self.time_weight) != len(self):
            object.__setattr__(self, "time_weight", np.ones(len(self)))

    def __len__(self) -> int:
        return len(self.station)

    @property
    def depth_km(self) -> NDArray[np.float64]:
        """Of each sensor, below sea level."""
        return 0 - self.elevation_m / 1000  # Never a negative zero.

    @functools.cached_property
    def labels(self) -> NDArray[np.object_]:
        """NET.STA, or STA where there is no network."""
        return np.where(self.network == "", self.station, self.network + "." + self.station)

    @functools.cached_property
    def numbers(self) -> NDArray[np.intp]:
        """A number that the sensors and epochs of one station share."""
        return np.unique(self.labels, return_inverse=True)[1]

    @functools.cached_property
    def _has_epochs(self) -> bool:
        return bool((self.start_us != NO_TIME).any() or (self.end_us != NO_END).any())

    @functools.cached_property
    def _rows_by_code(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, code in enumerate(self.station.tolist()):
            rows[folded(code)].append(row)
        return dict(rows)


def match_stations(picks: Picks, stations: Stations) -> tuple[NDArray[np.intp], NDArray[np.int8]]:
    """`match_sensors` for picks."""
    codes = picks.network, picks.station, picks.location
    return match_sensors(codes, _pick_or_event_time_us(picks), stations)


def match_sensors(
    columns: _Codes, time_us: NDArray[np.int64], stations: Stations
) -> tuple[NDArray[np.intp], NDArray[np.int8]]:
    """For each datum its row of `stations`, or -1, and the `Reason` if it has none.

    A network must agree where both sides give one. Among the entries in operation at the time,
    the closest match of codes wins; equally close matches at different sites are ambiguous.
    """
    sensor, codes = _distinct_sensors(columns)
    candidates = [_candidates(stations, network, station) for network, station, _ in codes]

    # Most sensors have a single entry, and all of those are settled at once.
    row = np.array([rows[0] if rows else -1 for rows in candidates], np.intp)[sensor]
    reason = np.where(row < 0, Reason.UNKNOWN_STATION, Reason.NONE).astype(np.int8)
    if not len(stations):
        return row, reason
    if stations._has_epochs:
        reason[(row >= 0) & ~_is_operating(stations, row, time_us)] = Reason.STATION_NOT_OPERATING

    has_several = [len(rows) > 1 for rows in candidates]
    if not any(has_several):
        return np.where(reason == 0, row, -1), reason
    contested = np.flatnonzero(np.array(has_several, bool)[sensor])
    contested = contested[np.argsort(sensor[contested], kind="stable")]
    for group in np.split(contested, np.flatnonzero(np.diff(sensor[contested])) + 1):
        if len(group):
            index = sensor[group[0]]
            rows = np.array(candidates[index])
            row[group], reason[group] = _choose(stations, rows, codes[index], time_us[group])
    row[reason != Reason.NONE] = -1
    return row, reason


def folded(code: str) -> str:
    """Neither case nor the way that a system stores accents tells two stations apart."""
    return code.upper() if code.isascii() else unicodedata.normalize("NFKC", code).upper()


def _distinct_sensors(columns: _Codes) -> tuple[NDArray[np.intp], list[tuple[str, str, str]]]:
    """Each datum's index into the distinct (network, station, location) codes, and those."""
    station = columns[1]
    shape = [max(len(column.categories), 1) for column in columns]
    if shape[0] == shape[2] == 1 and len(station):  # Then the stations' own codes will do.
        sensor, keys = station.codes.astype(np.intp), np.arange(len(station.categories))
    else:
        sensor, keys = pd.factorize(np.ravel_multi_index([c.codes for c in columns], shape))
    texts = (
        np.asarray(column.categories, object)[codes].tolist()
        for column, codes in zip(columns, np.unravel_index(keys, shape), strict=True)
    )
    return sensor, list(zip(*texts, strict=True))


def _candidates(stations: Stations, network: str, station: str) -> list[int]:
    rows = stations._rows_by_code.get(folded(station), [])
    if not network:
        return rows
    return [row for row in rows if stations.network[row].upper() in ("", network.upper())]


def _pick_or_event_time_us(picks: Picks) -> NDArray[np.int64]:
    """A pick with only an azimuth is dated by the rest of its event."""
    untimed = picks.time_us == NO_TIME
    if not untimed.any():
        return picks.time_us
    latest_us = np.full(len(picks.event_ids), NO_TIME)
    np.maximum.at(latest_us, picks.event, picks.time_us)
    return np.where(untimed, latest_us[picks.event], picks.time_us)


def _is_operating(
    stations: Stations, rows: NDArray[np.intp], time_us: NDArray[np.int64]
) -> NDArray[np.bool_]:
    within = (stations.start_us[rows] <= time_us) & (time_us < stations.end_us[rows])
    return within | (time_us == NO_TIME)


def _choose(
    stations: Stations,
    rows: NDArray[np.intp],
    codes: tuple[str, str, str],
    time_us: NDArray[np.int64],
) -> tuple[NDArray[np.intp], NDArray[np.integer]]:
    """The best of several entries for one sensor at each time, and the reason if there is none."""
    network, station, location = codes
    # Each likeness outweighs all those after it.
    # An entry without a network is no closer to a pick without one than any other entry is.
    closeness = (
        1
        + 8 * (stations.station[rows] == station)
        + 4 * ((stations.network[rows] != "") & bool(network))
        + 2 * (stations.location[rows] == location)
        + (stations.location[rows] == "")
    )
    score = closeness * _is_operating(stations, rows, time_us[:, None])
    best, best_score = score.argmax(axis=1), score.max(axis=1)
    chosen, which = np.unique(best, return_inverse=True)
    rivals = (score == best_score[:, None]) & _are_apart(stations, rows[chosen, None], rows)[which]
    reason = np.select(
        [best_score == 0, rivals.any(axis=1)],
        [Reason.STATION_NOT_OPERATING, Reason.AMBIGUOUS_STATION],
        Reason.NONE,
    )
    return rows[best], reason


def _are_apart(
    stations: Stations, these: NDArray[np.intp], those: NDArray[np.intp]
) -> NDArray[np.bool_]:
    first, second, up_m = (
        column[these] - column[those] for column in (*stations.coordinates, stations.elevation_m)
    )
    if stations.cartesian:  # A laboratory's whole network may be smaller than `SAME_SITE_M`.
        return (first != 0) | (second != 0) | (up_m != 0)
    east_deg = ((second + 180) % 360 - 180) * np.cos(np.radians(stations.coordinates[0][these]))
    return np.hypot(np.hypot(first, east_deg) * KM_PER_DEG * 1000, up_m) > SAME_SITE_M
