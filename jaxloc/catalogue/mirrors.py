"""Where a source would give much the same times: across a line of stations, or a plane of them."""

import numpy as np

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.location.hypocentre import DEPTH, Hypocentre
from jaxloc.numerics.trees import EitherArray, Floats, Indices

_THIN = 0.25
"""Stations are in line if their spread across it is less than this share of that along it."""


def mirror_steps(engine: Engine, events: Events, point: Hypocentre) -> tuple[Indices, Floats]:
    """Whose each image is, and the step to it from that event's point. All are within bounds."""
    picks, by_event, limits = events.observations, events.by_event, events.constraints
    used = np.any(events.sigmas < np.inf, 1)
    share = used / by_event.spread(np.maximum(by_event.sum(used), 1))

    def mean(values: EitherArray) -> np.ndarray:
        return by_event.sum(share * values)

    east, north = point.frame.heading(point[by_event.owner].position, picks.receiver)
    middle = mean(east) + 1j * mean(north)
    offset = east + 1j * north - by_event.spread(middle)
    # The mean square of complex offsets points along their axis, at twice its angle.
    axis, spread = mean(offset**2), mean(abs(offset) ** 2)
    is_in_line = spread - abs(axis) < _THIN**2 * (spread + abs(axis))
    across = middle - np.exp(1j * np.angle(axis)) * middle.conj()
    across *= 1 if point.is_cartesian else MEAN_RADIUS_KM

    depth_km = 2 * mean(picks.receiver_depth_km) - point.depth_km
    is_within = (depth_km > limits.min_depth_km) & (depth_km < limits.max_depth_km)
    is_within &= not engine.model.is_global

    steps = np.zeros((len(events), 2, 4))
    steps[:, 0, 0], steps[:, 0, 1] = across.real, across.imag
    steps[:, 1, DEPTH] = depth_km - point.depth_km
    exists = np.c_[is_in_line & ~limits.fix_epicentre, is_within & ~limits.fix_depth]
    return np.nonzero(exists)[0], steps[exists]
