"""Picks matched to stations and to a model's phases, and grouped by event."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from jaxloc import limits
from jaxloc.bulletin.picks import NO_TIME, Picks, Reason
from jaxloc.bulletin.stations import Stations, match_stations
from jaxloc.earth.geometry import Cartesian
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError


def default_time_sigma_s(model: ForwardModel) -> float:
    return 1.0 if model.is_global else 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Bulletin:
    """Matched picks. Arrays have one entry per pick unless they say otherwise."""

    picks: Picks
    stations: Stations
    model: ForwardModel
    station_row: NDArray[np.int32]
    phase: NDArray[np.int16]
    """Index into the model's `phases`. This and `station_row` are -1 where there is none."""
    reason: NDArray[np.int8]
    """Why a pick cannot be used, as far as is known before locating."""
    order: NDArray[np.int32]
    """The picks that have a station and a phase, grouped by event."""
    first: NDArray[np.intp]
    """Per event, and one more: where its group begins in `order`."""
    has_directions: NDArray[np.bool_]
    """Per event: whether it has any back-azimuth or slowness."""
    is_locatable: NDArray[np.bool_]
    """Per event: whether it has any usable pick."""
    correction_s: NDArray[np.float64] | None = None
    """Added to each predicted time: station terms."""
    correction_error_s: NDArray[np.float64] | None = None
    """The standard deviation of each correction, or NaN where it is not known."""

    @classmethod
    def match(cls, picks: Picks, stations: Stations, model: ForwardModel) -> "Bulletin":
        """Match and check the picks, and give a reason to each that cannot be used."""
        _check_frames(stations, model)
        station_row, station_reason = match_stations(picks, stations)
        known = [model.phase_index(name) for name in picks.phase.categories.tolist()]
        phase = np.array(known, np.int16)[picks.phase.codes]

        timed = picks.time_us != NO_TIME
        has_azimuth, has_slowness = (
            ~np.isnan(values) for values in (picks.backazimuth_deg, picks.slowness_s_per_deg)
        )
        defining = (
            (timed & ~np.isinf(picks.time_sigma_s))
            | (has_azimuth & ~np.isinf(picks.backazimuth_sigma_deg))
            | (has_slowness & ~np.isinf(picks.slowness_sigma_s_per_deg))
        )
        # A back-azimuth alone needs no travel time, so any phase will serve.
        phase[(phase < 0) & has_azimuth & ~timed & ~has_slowness] = 0

        reason = picks.reason.copy()
        for fails, why in (
            (~(timed | has_azimuth | has_slowness), Reason.NO_OBSERVATION),
            (station_row < 0, station_reason),
            (phase < 0, Reason.UNKNOWN_PHASE),
            (~defining, Reason.NOT_DEFINING),
        ):
            np.copyto(reason, why, where=fails & (reason == Reason.NONE), casting="unsafe")
        reason[_duplicates(picks, model, station_row, phase, reason)] = Reason.DUPLICATE

        def per_event(chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
            return np.bincount(picks.event[chosen], minlength=len(picks.event_ids))

        predictable = (station_row >= 0) & (phase >= 0)
        counts = per_event(predictable)
        if len(counts):
            crowded = f"event {picks.event_ids[counts.argmax()]}"
            limits.check(limits.PICKS_PER_EVENT, int(counts.max()), crowded)
        order = np.flatnonzero(predictable).astype(np.int32)
        if (picks.event[1:] < picks.event[:-1]).any():
            order = order[np.argsort(picks.event[order], kind="stable")]
        return cls(
            picks,
            stations,
            model,
            station_row.astype(np.int32),
            phase,
            reason,
            order,
            first=np.r_[0, np.cumsum(counts)],
            has_directions=per_event(predictable & (has_azimuth | has_slowness)) > 0,
            is_locatable=per_event(reason == Reason.NONE) > 0,
        )

    @property
    def surface_km(self) -> float:
        """The depth of the surface: sea level, or the highest station in the list."""
        if self.model.ends_at_sea_level or not len(self.stations):
            return 0.0
        return 0 - float(self.stations.elevation_m.max()) / 1000


def _check_frames(stations: Stations, model: ForwardModel) -> None:
    if stations.cartesian != isinstance(model.frame, Cartesian):
        have, need = "east_km and north_km", "latitude and longitude"
        have, need = (have, need) if stations.cartesian else (need, have)
        raise InputError(f"the stations have {have}, but the model needs {need}")


def _duplicates(
    picks: Picks,
    model: ForwardModel,
    station_row: NDArray[np.intp],
    phase: NDArray[np.int16],
    reason: NDArray[np.int8],
) -> NDArray[np.intp]:
    """Usable picks that repeat another of their event, station and phase.

    Times further apart than their sigma conflict rather than repeat, and are left to the fit.
    Of repeats, the one with the most data stays, or else the first.
    """
    key = picks.event.astype(np.int64)
    for column in (station_row, phase):
        key *= int(column.max(initial=0)) + 1
        key += column
    usable = reason == Reason.NONE
    ranked = key[usable]
    ranked.sort()
    repeated = ranked[1:][ranked[1:] == ranked[:-1]]
    if not len(repeated):
        return np.empty(0, np.intp)
    rows = np.flatnonzero(usable & np.isin(key, repeated))
    rows = rows[np.lexsort((picks.time_us[rows], key[rows]))]

    time_us = picks.time_us[rows]
    sigma_s = np.nan_to_num(picks.time_sigma_s[rows], nan=default_time_sigma_s(model), posinf=1)
    alike = np.diff(time_us.astype(np.float64)) <= 1e6 * np.maximum(sigma_s[1:], sigma_s[:-1])
    # Rows without a time repeat each other only if their directions are the same.
    directions = np.array([picks.backazimuth_deg[rows], picks.slowness_s_per_deg[rows]])
    alike &= (time_us[1:] != NO_TIME) | (np.diff(np.nan_to_num(directions, nan=-1)) == 0).all(0)
    begins = np.r_[True, (np.diff(key[rows]) != 0) | ~alike]
    preferred = rows[np.lexsort((rows, np.isnan(directions).sum(0), np.cumsum(begins)))]
    return preferred[~begins]
