"""The nodes of a tomography: even where rays cross, and ever wider out to the furthest station."""

import math

import numpy as np

from jaxloc import limits
from jaxloc.earth.geometry import Cartesian, Vector
from jaxloc.earth.gridded.lattice import fitting_spacing
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.projections import Degrees
from jaxloc.earth.layered.model import LayeredModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import EitherArray, Floats

_STRAY_SHARE = 0.01
"""Of the events, at each end of each axis: they may be mislocated, and get wide cells."""
_GROWTH = 2.0, 2.0, 1.5
"""From one outer cell to the next, in x, y and depth."""
_DEPTH_PER_LENGTH = 0.2
"""No first arrival dives deeper than this share of its length."""
_SAMPLES_PER_CELL = 64
"""For the mean of the layers about a node."""


def starting_nodes(
    start: LayeredModel | GridModel,
    events: Hypocentre,
    receivers: Vector,
    receiver_depth_km: Floats,
    lengths_km: Floats,
    spacing_km: tuple[float, float],
) -> GridModel:
    """The starting model on nodes that hold the events and the sensors of rays of these lengths."""
    frame, projection = start.frame, None
    places: list[tuple[EitherArray, EitherArray]] = [
        frame.coordinates(Vector(*np.array(p, float))) for p in (events.position, receivers)
    ]
    if not isinstance(frame, Cartesian):
        middle = frame.coordinates(Vector(*np.median(events.position, axis=1).astype(float)))
        projection = Degrees(*(round(float(deg), 3) for deg in middle))
        places = [projection.axes_km(*place) for place in places]
    events_km = np.c_[(*places[0], events.depth_km)]
    sensors_km = np.c_[(*places[1], receiver_depth_km * start.elevation)]
    even_km = np.quantile(events_km, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0)
    beyond_km = np.linalg.norm((sensors_km - sensors_km.clip(*even_km))[:, :2], axis=1)
    even_km = _box([even_km, sensors_km[beyond_km <= np.median(lengths_km)]])
    whole_km = _box([events_km, sensors_km])
    even_km[0, 2] = whole_km[0, 2]
    structure_km = start.depth_km[-1] if isinstance(start, GridModel) else start.top_km[-1]
    whole_km[1, 2] = max(whole_km[1, 2], min(structure_km, _DEPTH_PER_LENGTH * lengths_km.max()))
    steps_km = np.array(spacing_km)[[0, 0, 1]]

    def count(times: float) -> float:
        return float(np.prod(np.ptp(even_km, axis=0) / (times * steps_km) + 2))

    if count(1) > (most := limits.TOMOGRAPHY_NODES.most):
        fitting = fitting_spacing(spacing_km, lambda times: count(times) <= most)
        raise InputError(
            f"{count(1):,.0f} nodes are beyond the limit of {most:,} in a tomography; "
            f"a node spacing of {fitting} km would fit"
        )
    x_km, y_km, depth_km = map(_axis, even_km.T, whole_km.T, steps_km, _GROWTH)
    depth_km = depth_km[np.searchsorted(depth_km, whole_km[0, 2], "right") - 1 :]
    if isinstance(start, GridModel):
        return start.resampled(x_km, y_km, depth_km, projection)
    shape = len(x_km), len(y_km), len(depth_km)
    vp_km_s, vs_km_s = (np.broadcast_to(v, shape) for v in _mean_velocities(start, depth_km).T)
    return GridModel(
        x_km, y_km, depth_km, vp_km_s, vs_km_s, projection=projection, elevation=start.elevation
    )


def _box(points_km: list[Floats]) -> Floats:
    joined = np.concatenate(points_km)
    return np.stack([joined.min(0), joined.max(0)])


def _axis(even_km: Floats, whole_km: Floats, step_km: float, growth: float) -> Floats:
    """Multiples of the step, and then at least one wider cell, so that all lies well inside."""
    first, last = math.floor(even_km[0] / step_km), math.ceil(even_km[1] / step_km)
    nodes = list(range(first, max(last, first + 1) + 1))
    ends = []
    for node, end, sign in ((nodes[0], whole_km[0], -1), (nodes[-1], whole_km[1], 1)):
        place, cell = float(node), 1.0
        while cell == 1 or sign * (place * step_km - end) < step_km:
            cell *= growth
            place += sign * round(cell)
            ends.append(place)
    return np.sort(np.r_[nodes, ends]) * step_km


def _mean_velocities(layers: LayeredModel, depth_km: Floats) -> Floats:
    """(nodes, 2). Slowness is averaged about each node, which keeps the vertical times."""
    edges_km = np.r_[depth_km[0], (depth_km[1:] + depth_km[:-1]) / 2, depth_km[-1]]
    shares = (np.arange(_SAMPLES_PER_CELL) + 0.5) / _SAMPLES_PER_CELL
    samples_km = edges_km[:-1, None] + np.diff(edges_km)[:, None] * shares
    layer = np.searchsorted(np.asarray(layers.top_km)[1:], samples_km, "right")
    return np.asarray(1 / (1 / np.asarray(layers.velocities_km_s))[layer].mean(1))
