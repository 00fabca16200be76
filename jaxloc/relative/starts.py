"""Where each event starts, and how much that place tells of where its cluster lies."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import NDArray

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.catalogue.records import Solved
from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError
from jaxloc.joint.ground_truth import EventBounds, event_bounds
from jaxloc.location.hypocentre import DEPTH
from jaxloc.numerics.trees import Mask, put, take
from jaxloc.relative.options import RelativeOptions


class Starts(NamedTuple):
    """Arrays have an entry for every event of the catalogue."""

    solved: Solved
    """With each event at its start, and its phases and clocks as they were given."""
    limits: EventBounds
    exists: Mask
    """Whether the event has a start: its own solution, or a given origin."""
    origin_us: NDArray[np.int64]
    """The given origin time, or `NO_TIME`."""
    variance: Float[np.ndarray, "events 4"]
    """Of a start that is the event's own solution; else infinite."""
    is_given: Mask
    """(events, 4): the start is the given origin's."""


def find_starts(
    alone: Solved, origins: pd.DataFrame, truth: pd.DataFrame | None, options: RelativeOptions
) -> Starts:
    """An event starts from its own solution, unless it has none or the centroid is to be held."""
    assert alone.records is not None
    catalogue, count = alone.catalogue, len(alone.catalogue.is_locatable)
    records = take(alone.records, np.arange(count))
    located = has_position(status_codes(alone)) & (records.n_times > 0)
    is_sure = located & ~records.depth_assumed
    records.depth_assumed[:] = False  # The differences may well resolve it.

    names = coordinate_names(catalogue.stations.cartesian)
    if options.hold_centroid and names[0] not in origins:
        raise InputError(f"the origins need {' and '.join(names)}, as the stations have")
    given = origins.set_index("event_id").reindex(catalogue.picks.event_ids)
    origin_us = given["time"].to_numpy("datetime64[us]").view(np.int64)
    first, second, depth_km = given.reindex(columns=[*names, "depth_km"]).to_numpy(float).T
    has_place = ~np.isnan(first + second)
    is_given = np.c_[has_place, has_place, ~np.isnan(depth_km), origin_us != NO_TIME]
    is_given &= np.where(located, options.hold_centroid | ~is_sure, is_given.all(1))[:, None]
    exists = located | is_given.all(1)
    is_given[:, DEPTH] &= catalogue.options.fix_depth_km is None

    point, (placed, _, deep, timed) = records.point, is_given.T
    untimed = exists & (records.n_times == 0)
    records.reference_us[untimed] = origin_us[untimed]
    put(point.position, placed, catalogue.model.frame.position(first[placed], second[placed]))
    point.depth_km[deep] = depth_km[deep]
    point.time_s[timed] = (origin_us[timed] - records.reference_us[timed]) * 1e-6
    # A late station is no wrong label, and its term takes up a wrong clock.
    phase = np.where(catalogue.is_unlabelled, alone.phase, catalogue.phase)
    solved = dataclasses.replace(alone, records=records, phase=phase, drifts=catalogue.drifts)

    limits = event_bounds(solved, np.flatnonzero(located), truth, options.tolerances)
    if located.any():
        unbounded = np.isinf(limits.lower[:, DEPTH])
        limits.lower[unbounded, DEPTH] = np.median(limits.lower[located, DEPTH])
        limits.upper[unbounded, DEPTH] = np.median(limits.upper[located, DEPTH])
    variance = np.diagonal(records.fit.covariance.finite, axis1=1, axis2=2)
    is_true = limits.variance < np.inf
    is_own = located[:, None] & ~is_given & ~is_true & (variance > 0)
    variance = np.where(is_own, variance, np.inf)
    return Starts(solved, limits, exists, origin_us, variance, is_given & ~is_true)
