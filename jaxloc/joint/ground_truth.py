"""Where each event starts and may go: the catalogue's bounds, narrowed by any ground truth."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxloc.catalogue.records import Solved, final_limits
from jaxloc.earth.geometry import coordinate_names
from jaxloc.errors import InputError, InputWarning
from jaxloc.joint.options import JointOptions
from jaxloc.location.hypocentre import DEPTH, TIME, Hypocentre
from jaxloc.numerics.trees import Floats, Indices, put


class EventBounds(NamedTuple):
    """Per event, in the terms of `Cluster`."""

    anchors: Hypocentre
    start: Float[np.ndarray, "events 4"]
    lower: Float[np.ndarray, "events 4"]
    upper: Float[np.ndarray, "events 4"]
    radius_km: Floats
    variance: Float[np.ndarray, "events 4"]
    """Of what is known beforehand, spread evenly within its limits; infinite if nothing is."""

    @property
    def held(self) -> Bool[np.ndarray, "events 4"]:
        return (self.variance == 0) | (self.lower == self.upper)


def event_bounds(
    alone: Solved, located: Indices, truth: pd.DataFrame | None, options: JointOptions
) -> EventBounds:
    """For every event of the catalogue, from the solutions of those that were `located` alone."""
    assert alone.records is not None
    point, count = alone.records.point, len(alone.records.status)
    zeros, unbounded = np.zeros_like(point.depth_km), np.full((count, 4), np.inf)
    limits = EventBounds(
        point[np.arange(count)].replace(depth_km=zeros, time_s=zeros),
        np.stack([zeros, zeros, point.depth_km, point.time_s], -1, dtype=np.float64),
        -unbounded,
        unbounded.copy(),
        np.full(count, np.inf),
        unbounded.copy(),
    )
    for batch, _, records in alone.batches(located):
        bounds = final_limits(batch, records)
        ends_km = np.array([bounds.min_depth_km, bounds.max_depth_km])
        ends_km = np.where(bounds.fix_depth, records.point.depth_km, ends_km)
        limits.lower[batch.members, DEPTH], limits.upper[batch.members, DEPTH] = ends_km
    if alone.catalogue.options.fix_depth_km is not None:
        limits.variance[:, DEPTH] = 0
    if truth is not None:
        _impose(limits, alone, truth, options)
    return limits


def _impose(limits: EventBounds, alone: Solved, truth: pd.DataFrame, options: JointOptions) -> None:
    assert alone.records is not None
    model = alone.catalogue.model
    names = coordinate_names(alone.catalogue.stations.cartesian)
    if names[0] not in truth:
        raise InputError(f"the ground truth needs {' and '.join(names)}, as the stations have")
    if (truth["depth_km"] > model.max_depth_km).any():
        raise InputError(f"the ground truth is below the model's {model.max_depth_km:g} km")
    index, truth = _matched(alone.catalogue.picks.event_ids, truth)
    position = model.frame.position(*truth[list(names)].to_numpy().T)
    if model.outline is not None and len(beyond := truth[~model.outline.holds(position)]):
        raise InputError(f"the ground truth of {beyond['event_id'].iloc[0]!r} is outside the model")
    put(limits.anchors.position, index, position)
    limits.radius_km[index] = truth["radius_km"]
    limits.variance[index, :2] = limits.radius_km[index, None] ** 2 / 4

    reference = pd.to_datetime(alone.records.reference_us[index], unit="us", utc=True)
    time_s = (pd.DatetimeIndex(truth["time"]) - reference).total_seconds()
    for parameter, values, tolerance in (
        (DEPTH, truth["depth_km"].to_numpy(), options.depth_tolerance_km),
        (TIME, time_s.to_numpy(), options.time_tolerance_s),
    ):
        at, known = (index[~np.isnan(values)], parameter), values[~np.isnan(values)]
        # The truth overrules a held depth, and a bound that it lies beyond.
        free = limits.lower[at] < limits.upper[at]
        least = np.where(free, np.minimum(limits.lower[at], known), -np.inf)
        greatest = np.where(free, np.maximum(limits.upper[at], known), np.inf)
        limits.lower[at] = np.maximum(known - tolerance, least)
        limits.upper[at] = np.minimum(known + tolerance, greatest)
        limits.start[at], limits.variance[at] = known, tolerance**2 / 3


def _matched(event_ids: np.ndarray, truth: pd.DataFrame) -> tuple[Indices, pd.DataFrame]:
    index = pd.Index(event_ids).get_indexer(truth["event_id"])
    strangers = truth["event_id"][index < 0]
    if len(strangers) == len(truth):
        raise InputError(f"no ground-truth event, such as {strangers.iloc[0]!r}, has any picks")
    if len(strangers):
        message = (
            f"{len(strangers):,} ground-truth events have no picks: {', '.join(strangers[:5])}"
        )
        warnings.warn(message, InputWarning, stacklevel=5)
    return index[index >= 0], truth[index >= 0]
