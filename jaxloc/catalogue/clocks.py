"""Stations whose clocks are unknown or wrong: only the differences between their picks count."""

from typing import Any

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.screening import TAIL_SQUARE, Weighting, outlier_cost
from jaxloc.earth.layered.model import DEFAULT_VP_VS
from jaxloc.numerics.trees import Floats, Indices, Mask


def readings_of(by_event: Segments, station: Indices, rows: Indices) -> Indices:
    """For these picks, numbers from 0 that those of one station in one event share."""
    key = by_event.owner[rows] * (int(station.max()) + 1) + station[rows]
    return np.unique(key, return_inverse=True)[1]


def is_alone(events: Events, weighting: Weighting) -> Mask:
    """The picks whose only datum in use is a time with no other by the same unknown clock."""
    alone, used = np.zeros(len(weighting.drifts), bool), weighting.sigmas < np.inf
    if events.sources is not None and len(rows := np.flatnonzero(weighting.drifts & used[:, 0])):
        reading = readings_of(events.by_event, events.sources.station, rows)
        alone[rows] = (np.bincount(reading)[reading] == 1) & ~used[rows, 1:].any(1)
    return alone


def with_same_clock(events: Events, chosen: Mask, drifts: Mask) -> Mask:
    """The chosen picks, and those that share one of these unknown clocks with any of them."""
    chosen = chosen.copy()
    if events.sources is not None and len(rows := np.flatnonzero(drifts)):
        reading = readings_of(events.by_event, events.sources.station, rows)
        chosen[rows] = np.bincount(reading, chosen[rows])[reading] > 0
    return chosen


def clock_errors_s(events: Events, residual: Floats, weighting: Weighting | None = None) -> Floats:
    """Per pick: the weighted mean residual at its station if that clock is unknown, else NaN.

    Without a weighting, the events are taken as they stand.
    """
    error_s = np.full(len(residual), np.nan)
    if events.sources is not None and len(
        rows := np.flatnonzero((weighting or events.sources).drifts)
    ):
        reading = readings_of(events.by_event, events.sources.station, rows)
        weight = np.float64((weighting or events).sigmas[rows, 0]) ** -2
        sums = (np.bincount(reading, weight * values) for values in (residual[rows, 0], 1))
        with np.errstate(invalid="ignore"):
            error_s[rows] = np.divide(*sums)[reading]
    return error_s


def cost_of_clocks(events: Events, weighting: Weighting, residual: Floats) -> np.ndarray | float:
    """Each event's. A clock that was not known to be wrong costs as much as one outlier."""
    sources = events.sources
    if sources is None or not len(rows := np.flatnonzero(weighting.drifts & ~sources.drifts)):
        return 0.0
    late = clock_errors_s(events, residual, weighting)[rows] / weighting.total_sigma[rows, 0]
    reading = readings_of(events.by_event, sources.station, rows)
    cost = outlier_cost(np.nan_to_num(late) ** 2) / np.bincount(reading)[reading]
    return np.bincount(events.by_event.owner[rows], cost, len(events))


def late_together(events: Events, weighting: Weighting, residual: Floats) -> Mask:
    """The picks of stations that have an outlier, and whose phases are all about as late."""
    late, timed = np.zeros(len(residual), bool), weighting.total_sigma[:, 0] < np.inf
    timed &= ~weighting.missing[:, 0] & ~weighting.drifts
    is_suspect = events.by_event.any(timed & weighting.outlier[:, 0])
    rows = np.flatnonzero(timed & events.by_event.spread(is_suspect))
    if events.sources is None or not len(rows):
        return late
    reading = readings_of(events.by_event, events.sources.station, rows)
    residual_s, weight = residual[rows, 0], np.float64(weighting.total_sigma[rows, 0]) ** -2

    def total(values: Any) -> np.ndarray:
        return np.bincount(reading, values)[reading]

    mean_s = total(weight * residual_s) / total(weight)
    apart, together = total(weight * (residual_s - mean_s) ** 2), total(weight) * mean_s**2
    phase = weighting.phase[rows]
    late[rows] = (total(weighting.outlier[rows, 0]) > 0) & (total(phase) != phase * total(None))
    late[rows] &= apart < np.minimum(TAIL_SQUARE, together / 4)
    return late


def first_clock_errors_s(
    by_event: Segments, station: Indices, drifts: Mask, time_s: Floats, is_shear: Mask
) -> Floats:
    """A guess at how late each unknown clock is, so that its picks can help to find a start.

    Each station's S-P gives its origin time by its own clock (Wadati). `time_s` is NaN if unused.
    """
    rows = np.flatnonzero(by_event.spread(by_event.any(drifts)))
    reading = readings_of(by_event, station, rows)
    p_s, s_s = np.full((2, reading.max() + 1), np.nan)
    for first_s, among in ((p_s, ~is_shear[rows]), (s_s, is_shear[rows])):
        np.fmin.at(first_s, reading[among], time_s[rows[among]])
    travel_s, first_s = np.full((2, len(time_s)), np.nan)
    travel_s[rows] = (np.where(s_s > p_s, s_s - p_s, np.nan) / (DEFAULT_VP_VS - 1))[reading]
    first_s[rows] = np.fmin(p_s, s_s)[reading]

    shortest_s = by_event.spread(np.nan_to_num(by_event.min(travel_s)))
    origin_s = first_s - np.where(np.isnan(travel_s), shortest_s, travel_s)
    true_origin_s = np.nan_to_num(by_event.min(np.where(drifts, np.nan, origin_s)))
    return np.where(drifts, np.nan_to_num(origin_s - by_event.spread(true_origin_s)), 0)
