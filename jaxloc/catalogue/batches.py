"""Splitting a catalogue into batches, and gathering each as arrays for the engine."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from jaxloc.batching.segments import Segments
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.bulletin.stations import SAME_SITE_M, Stations
from jaxloc.catalogue.clocks import first_clock_errors_s
from jaxloc.catalogue.events import Events, Sources
from jaxloc.catalogue.ground import Ground
from jaxloc.catalogue.options import HIGHEST_SOURCE_KM
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import KM_PER_DEG, Vector
from jaxloc.earth.phases import arrives_as_shear
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import (
    DEFAULT_BACKAZIMUTH_SIGMA_DEG,
    DEFAULT_SLOWNESS_SIGMA_S_PER_DEG,
    Observations,
    station_indices,
)
from jaxloc.numerics.trees import Floats, Indices, Mask

BATCH_PICKS = 2**17
"""Picks in a batch: the unit of memory, and of work sent to a cluster."""


class Batch(NamedTuple):
    """Events whose data are of the same kinds, and the way back to the catalogue."""

    members: Indices
    """Where the events stand in the catalogue."""
    pick: Indices
    """Where their picks stand in it. Each event's are in order of time."""
    site: Indices
    """Per pick, a number that sensors at one place share."""
    reference_us: NDArray[np.int64]
    """The instant from which each event's times count, or `NO_TIME` if it has none."""
    surface_km: Floats
    """The depth of the surface: sea level, or the highest ground at an event's stations."""
    clock_error_s: Floats | float
    """Per pick, what has been taken from its time as a guess at an unknown clock's error; or 0."""
    ground: Ground
    events: Events


def plan(catalogue: Catalogue, events: Indices | None = None) -> Iterator[Indices]:
    """Split the locatable events into batches. Times alone are not made to pay for directions."""
    events = np.flatnonzero(catalogue.is_locatable) if events is None else events
    for has_directions in (False, True):
        if len(members := events[catalogue.has_directions[events] == has_directions]):
            counts = catalogue.first[members + 1] - catalogue.first[members]
            batch = Segments(counts).first // BATCH_PICKS
            yield from np.split(members, np.flatnonzero(np.diff(batch)) + 1)


def make_batch(catalogue: Catalogue, members: Indices) -> Batch:
    """Gather the events' picks. One that cannot be used has infinite sigmas."""
    by_event = Segments(catalogue.first[members + 1] - catalogue.first[members])
    pick = catalogue.order[by_event.spread(catalogue.first[members]) + by_event.rank].astype(
        np.intp
    )
    time_us = catalogue.picks.time_us[pick]
    counted = (catalogue.reason[pick] == Reason.NONE) & (time_us != NO_TIME)
    counted &= catalogue.phase[pick] >= 0
    if (drifts := catalogue.drifts[pick]).any():
        counted &= ~drifts | ~by_event.spread(by_event.any(counted & ~drifts))
    earliest_us = by_event.min(np.where(counted, time_us, np.iinfo(np.int64).max))
    order = by_event.argsort(np.where(counted, time_us - by_event.spread(earliest_us), np.inf))
    pick, time_us, n_times = pick[order], time_us[order], by_event.sum(counted)
    # Unlike the earliest pick, the median cannot be the one with the wrong day.
    reference_us = np.where(n_times > 0, time_us[by_event.first + (n_times - 1) // 2], NO_TIME)

    timed = (time_us != NO_TIME) & by_event.spread(n_times > 0)
    time_s = np.where(timed, (time_us - by_event.spread(reference_us)) * 1e-6, np.nan)
    if catalogue.correction_s is not None:
        time_s -= catalogue.correction_s[pick]
    row, usable = catalogue.station_row[pick].astype(np.intp), catalogue.reason[pick] == Reason.NONE
    station, drifts = catalogue.stations.numbers[row], catalogue.drifts[pick]
    clock_error_s: Floats | float = 0.0
    if drifts.any():
        is_shear = np.array([*map(arrives_as_shear, catalogue.model.phases), False])
        known_s = np.where(usable, time_s, np.nan), is_shear[catalogue.phase[pick]]
        clock_error_s = first_clock_errors_s(by_event, station, drifts, *known_s)
        time_s -= clock_error_s
    directions = bool(catalogue.has_directions[members].any())
    position = catalogue.model.frame.position(*catalogue.stations.coordinates)
    observations = _observations(catalogue, pick, row, time_s, usable, directions, position)

    surface_km = np.zeros(len(members))
    if not catalogue.model.ends_at_sea_level:
        ground_m = np.where(usable, catalogue.stations.ground_m[row], np.nan)
        surface_km -= np.nan_to_num(by_event.max(ground_m)) / 1000
    surface_km = surface_km.astype(catalogue.options.dtype)
    events = Events(
        observations,
        by_event,
        _constraints(catalogue, surface_km),
        _given(catalogue, reference_us),
        Sources(station, drifts),
        terms=catalogue.terms,
    )
    if (is_unlabelled := catalogue.is_unlabelled[pick]).any():
        events = _awaiting_phases(events, is_unlabelled)
    return Batch(
        members,
        pick,
        _sites(catalogue.stations)[row],
        reference_us,
        surface_km,
        clock_error_s,
        Ground.of(catalogue, position),
        events,
    )


def _awaiting_phases(events: Events, is_unlabelled: Mask) -> Events:
    """Until a pick has a phase, only its back-azimuth counts."""
    assert events.sources is not None
    sigmas, needs_phase = events.sigmas, np.arange(events.sigmas.shape[1]) != 1
    sources = events.sources._replace(
        unlabelled_sigmas=np.where(is_unlabelled[:, None], sigmas, np.nan)
    )
    waits = (events.observations.phase < 0)[:, None] & needs_phase
    return events.with_sigmas(np.where(waits, np.inf, sigmas)).replace(sources=sources)


def _sites(stations: Stations) -> Indices:
    """Sensors above one another are at one site. So are those in one square of `SAME_SITE_M`."""
    first, second = stations.coordinates
    if not stations.cartesian:
        per_deg = 1000 * KM_PER_DEG / SAME_SITE_M
        first, second = np.round(first * per_deg), np.round(second % 360 * per_deg)
    return np.unique(first + 1j * second, return_inverse=True)[1]


def _observations(
    catalogue: Catalogue,
    pick: NDArray[np.intp],
    rows: Indices,
    time_s: NDArray[np.float64],
    usable: NDArray[np.bool_],
    directions: bool,
    position: Vector,
) -> Observations:
    picks, stations, model = catalogue.picks, catalogue.stations, catalogue.model
    dtype = catalogue.options.dtype

    def datum(value: Floats, sigma: Floats, default: float) -> tuple[Floats, Floats]:
        seen, sigma = ~np.isnan(value), sigma[pick]
        sigma = np.where(usable & seen, np.where(np.isnan(sigma), default, sigma), np.inf)
        return np.where(seen, value, 0).astype(dtype, copy=False), sigma.astype(dtype, copy=False)

    data = [*datum(time_s, picks.time_sigma_s, catalogue.default_sigma_s)]
    if directions:
        data += datum(
            picks.backazimuth_deg[pick], picks.backazimuth_sigma_deg, DEFAULT_BACKAZIMUTH_SIGMA_DEG
        )
        data += datum(
            picks.slowness_s_per_deg[pick],
            picks.slowness_sigma_s_per_deg,
            DEFAULT_SLOWNESS_SIGMA_S_PER_DEG,
        )
    station = np.full(rows.shape, -1, np.int32)
    if model.stations:
        station = np.array(station_indices(model, stations.labels.tolist()), np.int32)[rows]
    fields: tuple[Any, ...] = (
        Vector(*(axis.astype(dtype)[rows] for axis in position)),
        stations.depth_km.astype(dtype)[rows],
        catalogue.phase[pick].astype(np.int32),
        station,
    )
    return Observations(*fields, *data)


def _constraints(catalogue: Catalogue, surface_km: Floats) -> Constraints:
    options, model = catalogue.options, catalogue.model
    count = len(surface_km)
    greatest_km = math.inf if options.max_depth_km is None else options.max_depth_km
    least_km: Floats | float = surface_km
    if options.min_depth_km is not None:
        least_km = max(options.min_depth_km, HIGHEST_SOURCE_KM)
    limits = options.prior.replace(
        fix_epicentre=options.fix_epicentre is not None,
        fix_depth=options.fix_depth_km is not None,
        fix_time=options.fix_time is not None,
        min_depth_km=np.minimum(least_km, greatest_km),
        max_depth_km=min(greatest_km, model.max_depth_km),
    )
    each: Constraints = jax.tree.map(
        lambda value: np.full(count, value, bool if isinstance(value, bool) else options.dtype),
        limits,
    )
    return each


def _given(catalogue: Catalogue, reference_us: NDArray[np.int64]) -> Hypocentre:
    options = catalogue.options
    first, second, depth_km = (0.0, 0.0, 0.0) if options.start is None else options.start
    if options.fix_epicentre is not None:
        first, second = options.fix_epicentre
    if options.fix_depth_km is not None:
        depth_km = options.fix_depth_km
    time_s: Floats = np.zeros(len(reference_us))
    if (held_us := options.fix_time_us) is not None:
        reference_us[reference_us == NO_TIME] = held_us
        time_s = (held_us - reference_us) * 1e-6

    def each(value: ArrayLike) -> Any:
        return np.full(len(reference_us), value, options.dtype)

    position = Vector(*map(each, catalogue.model.frame.position(first, second)))
    return Hypocentre(position, each(depth_km), each(time_s), catalogue.stations.cartesian)
