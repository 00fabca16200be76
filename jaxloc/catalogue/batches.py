"""Events as padded arrays of a few fixed sizes, because every new shape compiles again."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.batching.runner import Events
from jaxloc.bulletin.matching import default_time_sigma_s
from jaxloc.bulletin.picks import NO_TIME, Reason
from jaxloc.catalogue.options import HIGHEST_SOURCE_KM
from jaxloc.catalogue.run import Catalogue
from jaxloc.earth.geometry import Vector
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import (
    DEFAULT_BACKAZIMUTH_SIGMA_DEG,
    DEFAULT_SLOWNESS_SIGMA_S_PER_DEG,
    Observations,
    station_indices,
)

BUCKET_SIZES = (16, 32, 64, 128, 512, 2048, 8192, 65536)
BATCH_SLOTS = 2**18
"""Pick slots in a batch: the unit of progress, of memory, and of work sent to a cluster."""
_COMPILATION_IN_SLOTS = 16_000
"""Padding this many more slots costs about as much as compiling for one more shape."""


class Batch(NamedTuple):
    """Events of one shape, and the way back to the catalogue."""

    members: NDArray[np.intp]
    """Where the events stand in the catalogue."""
    pick: NDArray[np.int32]
    """(events, slots): the pick in each slot, or -1 for padding."""
    site: NDArray[np.int32]
    """(events, slots): its row among the stations."""
    reference_us: NDArray[np.int64]
    """The instant from which each event's times count, or `NO_TIME` if it has none."""
    events: Events


class Group(NamedTuple):
    """Which events make up a batch, and its shape."""

    events: NDArray[np.intp]
    slots: int
    directions: bool


def plan(catalogue: Catalogue, events: NDArray[np.intp] | None = None) -> Iterator[Group]:
    """Split the locatable events into batches. A sparse bucket joins the next larger one."""
    events = np.flatnonzero(catalogue.is_locatable) if events is None else events
    counts = catalogue.first[events + 1] - catalogue.first[events]
    slots = np.array(BUCKET_SIZES)[np.searchsorted(BUCKET_SIZES, counts)]
    directions = catalogue.has_directions[events]
    for size in np.unique(slots):
        here = slots == size
        larger = slots[slots > size]
        if len(larger) and here.sum() * larger.min() < _COMPILATION_IN_SLOTS:
            slots[here] = larger.min()
            continue
        if directions[here].any() and (here & ~directions).sum() * size < _COMPILATION_IN_SLOTS:
            directions[here] = True
        for kind in np.unique(directions[here]):
            members = events[here & (directions == kind)]
            # Even shares, because a small last batch would be compiled for anew.
            batches = min(math.ceil(len(members) * size / BATCH_SLOTS), len(members))
            for share in np.array_split(members, batches):
                yield Group(share, int(size), bool(kind))


def make_batch(catalogue: Catalogue, group: Group) -> Batch:
    """Gather and pad. Padding repeats an event's first pick with infinite sigmas."""
    begin, end = catalogue.first[group.events, None], catalogue.first[group.events + 1, None]
    slot = begin + np.arange(group.slots)
    real = slot < end
    pick = catalogue.order[np.where(real, slot, begin)].astype(np.intp)
    site = catalogue.station_row[pick]
    usable = real & (catalogue.reason[pick] == Reason.NONE)

    time_us = catalogue.picks.time_us[pick]
    timed = time_us != NO_TIME
    reference_us = _median_us(time_us, usable & timed)
    timed &= reference_us[:, None] != NO_TIME
    time_s = np.where(timed, (time_us - reference_us[:, None]) * 1e-6, np.nan)
    if catalogue.correction_s is not None:
        time_s -= catalogue.correction_s[pick]

    observations = _observations(catalogue, pick, site, time_s, usable, group.directions)
    events = Events(
        observations, _constraints(catalogue, observations), _given(catalogue, reference_us)
    )
    if catalogue.correction_error_s is not None:
        events = events._replace(correction_error_s=catalogue.correction_error_s[pick])
    padded = np.where(real, pick, -1).astype(np.int32)
    return Batch(group.events, padded, site, reference_us, events)


def _median_us(time_us: NDArray[np.int64], counted: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Unlike the earliest pick, the median cannot be the one with the wrong day."""
    count = counted.sum(1)
    ranked = np.sort(np.where(counted, time_us, np.iinfo(np.int64).max))
    return np.where(count > 0, ranked[np.arange(len(count)), (count - 1) // 2], NO_TIME)


def _observations(
    catalogue: Catalogue,
    pick: NDArray[np.intp],
    site: NDArray[np.int32],
    time_s: NDArray[np.float64],
    usable: NDArray[np.bool_],
    directions: bool,
) -> Observations:
    picks, stations, model = catalogue.picks, catalogue.stations, catalogue.model
    dtype = catalogue.options.dtype

    def datum(value: Any, sigma: Any, default: float) -> tuple[Any, Any]:
        seen, sigma = ~np.isnan(value), sigma[pick]
        sigma = np.where(usable & seen, np.where(np.isnan(sigma), default, sigma), np.inf)
        return np.where(seen, value, 0).astype(dtype, copy=False), sigma.astype(dtype, copy=False)

    data = [*datum(time_s, picks.time_sigma_s, default_time_sigma_s(model))]
    if directions:
        data += datum(
            picks.backazimuth_deg[pick], picks.backazimuth_sigma_deg, DEFAULT_BACKAZIMUTH_SIGMA_DEG
        )
        data += datum(
            picks.slowness_s_per_deg[pick],
            picks.slowness_sigma_s_per_deg,
            DEFAULT_SLOWNESS_SIGMA_S_PER_DEG,
        )
    station = np.full(site.shape, -1, np.int32)
    if model.stations:
        station = np.array(station_indices(model, stations.labels.tolist()), np.int32)[site]
    rows = site.astype(np.intp)
    fields: tuple[Any, ...] = (
        Vector(*(axis.astype(dtype)[rows] for axis in model.frame.position(*stations.coordinates))),
        (0 - stations.elevation_m / 1000).astype(dtype)[rows],
        catalogue.phase[pick].astype(np.int32),
        station,
    )
    return Observations(*fields, *data)


def _constraints(catalogue: Catalogue, observations: Observations) -> Constraints:
    options, model = catalogue.options, catalogue.model
    count = len(observations.time_s)
    greatest_km = math.inf if options.max_depth_km is None else options.max_depth_km
    least_km = catalogue.surface_km
    if options.min_depth_km is not None:
        least_km = max(options.min_depth_km, HIGHEST_SOURCE_KM)
    return Constraints(
        fix_epicentre=np.full(count, options.fix_epicentre is not None),
        fix_depth=np.full(count, options.fix_depth_km is not None),
        fix_time=np.full(count, options.fix_time is not None),
        min_depth_km=np.full(count, np.minimum(least_km, greatest_km), options.dtype),
        max_depth_km=np.full(count, min(greatest_km, model.max_depth_km), options.dtype),
        min_time_s=np.full(count, -math.inf, options.dtype),
        max_time_s=np.full(count, math.inf, options.dtype),
    )


def _given(catalogue: Catalogue, reference_us: NDArray[np.int64]) -> Hypocentre:
    options = catalogue.options
    first, second, depth_km = (0.0, 0.0, 0.0) if options.start is None else options.start
    if options.fix_epicentre is not None:
        first, second = options.fix_epicentre
    if options.fix_depth_km is not None:
        depth_km = options.fix_depth_km
    time_s: Any = np.zeros(len(reference_us))
    if (held_us := options.fix_time_us) is not None:
        reference_us[reference_us == NO_TIME] = held_us
        time_s = (held_us - reference_us) * 1e-6

    def each(value: Any) -> Any:
        return np.full(len(reference_us), value, options.dtype)

    position = Vector(*map(each, catalogue.model.frame.position(first, second)))
    return Hypocentre(position, each(depth_km), each(time_s), catalogue.stations.cartesian)
