"""Picks matched to stations and to a model's phases, and grouped by event."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc import limits
from jaxloc.bulletin.duplicates import find_duplicates
from jaxloc.bulletin.picks import NO_TIME, Picks, Reason, by_event
from jaxloc.bulletin.readings import (
    alone_at_station,
    first_onsets,
    says_no_phase,
    with_unknown_clocks,
)
from jaxloc.bulletin.sites import served_by
from jaxloc.bulletin.stations import Stations, match_stations
from jaxloc.earth.geometry import Cartesian
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError

_AMPLE_LABELS = 6
"""An event with this many labelled times is located before its other picks are named."""


def default_time_sigma_s(model: ForwardModel) -> float:
    return 1.0 if model.is_global else 0.1


class TermTable(NamedTuple):
    """By `Stations.numbers` and phase. The last of each is for none."""

    term_s: NDArray[np.float64]
    error_s: NDArray[np.float64]
    """The standard deviation of each term, or NaN where it is not known."""


@dataclasses.dataclass(frozen=True, eq=False)
class Bulletin:
    """Matched picks. Arrays have one entry per pick unless they say otherwise."""

    picks: Picks
    """As they are fitted: with their stations' weights, and some with a back-azimuth alone."""
    stations: Stations
    model: ForwardModel
    station_row: NDArray[np.int32]
    phase: NDArray[np.int16]
    """Index into the model's `phases`. This and `station_row` are -1 where there is none."""
    reason: NDArray[np.int8]
    """Why a pick cannot be used, as far as is known before locating."""
    order: NDArray[np.int32]
    """The picks that have a station, and a phase or none yet, grouped by event."""
    first: NDArray[np.intp]
    """Per event, and one more: where its group begins in `order`."""
    has_directions: NDArray[np.bool_]
    """Per event: whether it has any back-azimuth or slowness."""
    is_locatable: NDArray[np.bool_]
    """Per event: whether it has any usable pick."""
    default_sigma_s: float
    """Of a time that gives none."""
    drifts: NDArray[np.bool_]
    """Its station's clock is unknown in this event."""
    is_unlabelled: NDArray[np.bool_]
    """Its phase is to be found. Its `phase` is a first guess, or -1."""
    correction_s: NDArray[np.float64] | None = None
    """Added to each predicted time: station terms."""
    terms: TermTable | None = None
    """Those that were read, for whatever phase a pick turns out to be."""
    lacks_term: NDArray[np.bool_] | None = None
    """For each usable pick with a time, and only those: whether no term was found for it."""
    _given: Picks | None = None

    @property
    def given(self) -> Picks:
        """The picks with all their data, which is how they are written out."""
        return self.picks if self._given is None else self._given

    @classmethod
    def match(
        cls,
        picks: Picks,
        stations: Stations,
        model: ForwardModel,
        default_sigma_s: float | None = None,
        *,
        names_phases: bool = False,
    ) -> "Bulletin":
        """Match and check the picks, and give a reason to each that cannot be used.

        With `names_phases`, a time without a label is usable.
        """
        default_sigma_s = default_sigma_s or default_time_sigma_s(model)
        check_frames(stations, model)
        station_row, station_reason = match_stations(picks, stations)
        if not (is_served := served_by(model, stations)).all():
            is_outside = ~np.r_[is_served, True][station_row]
            station_row[is_outside], station_reason[is_outside] = -1, Reason.STATION_OUTSIDE_MODEL
        known = [model.phase_index(name) for name in picks.phase.categories.tolist()]
        phase = np.array(known, np.int16)[picks.phase.codes]

        given = _weighted(picks, default_sigma_s)
        picks = _weighted_by_station(given, stations, station_row, default_sigma_s)
        blank = [names_phases and says_no_phase(name) for name in picks.phase.categories.tolist()]
        is_unlabelled = np.array(blank, bool)[picks.phase.codes]
        if is_unlabelled.any():
            is_unlabelled &= (
                (phase < 0) & (picks.time_us != NO_TIME) & (picks.time_sigma_s != np.inf)
            )
        picks = _backazimuths_alone(picks, phase, is_unlabelled)

        _, (has_azimuth, _), (has_slowness, _) = picks.data()
        is_observed, is_defining = picks.observed_and_defining()
        reason = picks.reason.copy()
        for fails, why in (
            (~is_observed, Reason.NO_OBSERVATION),
            (station_row < 0, station_reason),
            ((phase < 0) & ~is_unlabelled, Reason.UNKNOWN_PHASE),
            (~is_defining, Reason.NOT_DEFINING),
        ):
            if fails.any():
                np.copyto(reason, why, where=fails & (reason == 0), casting="unsafe")
        usable = reason == 0
        repeats = find_duplicates(
            picks,
            model.phases,
            default_time_sigma_s(model),
            station_row,
            phase,
            usable & (phase >= 0),
        )
        reason[repeats], usable[repeats] = Reason.DUPLICATE, False

        station, timed = (
            np.r_[stations.numbers, -1][station_row],
            usable & (picks.time_us != NO_TIME),
        )
        drifts = with_unknown_clocks(picks, station)
        if drifts.any():
            drifts &= timed & (picks.time_sigma_s != np.inf)
            lone = alone_at_station(picks, station, drifts)
            lone = lone[~(has_azimuth | has_slowness)[lone]]
            reason[lone], usable[lone], drifts[lone] = Reason.NO_ABSOLUTE_TIME, False, False
        is_unlabelled &= usable
        if is_unlabelled.any():
            # One with a back-azimuth may be no seismic wave at all, and is of use as it is.
            _guess_phases(
                picks,
                model,
                station,
                timed & usable & ~(is_unlabelled & has_azimuth),
                is_unlabelled,
                phase,
            )

        def per_event(chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
            return np.bincount(picks.event[chosen], minlength=len(picks.event_ids))

        predictable = (station_row >= 0) & ((phase >= 0) | is_unlabelled)
        counts = per_event(predictable)
        if len(counts):
            crowded = f"event {picks.event_ids[counts.argmax()]}"
            limits.check(limits.PICKS_PER_EVENT, int(counts.max()), crowded)
        order = np.flatnonzero(predictable).astype(np.int32)
        if (picks.event[1:] < picks.event[:-1]).any():
            order = order[by_event(picks.event[order])]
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
            is_locatable=per_event(usable & ((phase >= 0) | has_azimuth)) > 0,
            default_sigma_s=default_sigma_s,
            drifts=drifts,
            is_unlabelled=is_unlabelled,
            _given=given,
        )


def check_frames(stations: Stations, model: ForwardModel) -> None:
    if stations.cartesian != isinstance(model.frame, Cartesian):
        have, need = "east_km and north_km", "latitude and longitude"
        have, need = (have, need) if stations.cartesian else (need, have)
        raise InputError(f"the stations have {have}, but the model needs {need}")


def _guess_phases(
    picks: Picks,
    model: ForwardModel,
    station: NDArray[np.intp],
    timed: NDArray[np.bool_],
    is_unlabelled: NDArray[np.bool_],
    phase: NDArray[np.int16],
) -> None:
    """Where labels are few, a station's first onset begins as P and its second as S, in place."""
    n_labelled = np.bincount(picks.event[timed & ~is_unlabelled], minlength=len(picks.event_ids))
    onsets = first_onsets(picks, station, timed & (n_labelled < _AMPLE_LABELS)[picks.event])
    for name, rows in zip("PS", onsets, strict=True):
        phase[rows[is_unlabelled[rows]]] = model.phase_index(name)


def _weighted(picks: Picks, default_sigma_s: float) -> Picks:
    """The picks with their weights turned into sigmas."""
    light = picks.time_weight != 1
    if not light.any():
        return picks
    sigma_s = np.where(light, default_sigma_s / picks.time_weight, picks.time_sigma_s)
    return dataclasses.replace(picks, time_sigma_s=sigma_s, time_weight=np.ones(len(picks)))


def _weighted_by_station(
    picks: Picks, stations: Stations, station_row: NDArray[np.intp], default_sigma_s: float
) -> Picks:
    """These sigmas are not written out as the picks' own, or a second run would weight twice."""
    if (stations.time_weight == 1).all():
        return picks
    weight = np.r_[stations.time_weight, 1][station_row]
    own_s = np.nan_to_num(picks.time_sigma_s, nan=default_sigma_s, posinf=np.inf)
    with np.errstate(divide="ignore"):
        sigma_s = np.where(weight == 1, picks.time_sigma_s, own_s / weight)
    return dataclasses.replace(picks, time_sigma_s=sigma_s)


def _backazimuths_alone(
    picks: Picks, phase: NDArray[np.int16], is_unlabelled: NDArray[np.bool_]
) -> Picks:
    """A back-azimuth needs no travel time, so it stands in for a phase that the model lacks.

    Such picks get the model's first `phase`, in place, and lose the data that would need their own.
    """
    rows = np.flatnonzero((phase < 0) & ~is_unlabelled)
    rows = rows[~np.isnan(picks.backazimuth_deg[rows])]
    has_more = (picks.time_us[rows] != NO_TIME) | ~np.isnan(picks.slowness_s_per_deg[rows])
    is_defining = ~np.isinf(picks.backazimuth_sigma_deg[rows])
    phase[rows[is_defining | ~has_more]] = 0
    if not len(rows := rows[is_defining & has_more]):
        return picks
    time_us, slowness_s_per_deg = picks.time_us.copy(), picks.slowness_s_per_deg.copy()
    time_us[rows], slowness_s_per_deg[rows] = NO_TIME, np.nan
    return dataclasses.replace(picks, time_us=time_us, slowness_s_per_deg=slowness_s_per_deg)
