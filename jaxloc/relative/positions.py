"""Hypocentres as points in km, for distances between them and offsets from a centroid."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxloc.earth.geometry import Cartesian, Frame, Vector, km_per_unit
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Floats, Indices


def points_km(point: Hypocentre) -> Float[np.ndarray, "events 4"]:
    """The epicentre in space, and then the depth: their distances are those of nearby events."""
    radius_km = km_per_unit(point.frame)
    return np.stack([*(radius_km * np.asarray(axis) for axis in point.position), point.depth_km], 1)


def group_means(values: Float[np.ndarray, "events columns"], group: Indices) -> Floats:
    """For each event, the mean over its group."""
    return pd.DataFrame(values).groupby(group).transform("mean").to_numpy()


def offsets_from_centroids_km(
    frame: Frame, place: Float[np.ndarray, "events 3"], cluster: Indices
) -> Float[np.ndarray, "events 3"]:
    """East, north and down from the centroid of each cluster. `place` is coordinates and depth."""
    first, second, depth_km = place.T
    centre = group_means(np.stack(frame.position(first, second), 1), cluster)
    if not isinstance(frame, Cartesian):
        centre = centre / np.linalg.norm(centre, axis=1, keepdims=True)
    down_km = depth_km - group_means(depth_km[:, None], cluster)[:, 0]
    return np.c_[offsets_from_km(frame, Vector(*centre.T), first, second), down_km]


def offsets_from_km(
    frame: Frame, centre: Vector, first: Floats, second: Floats
) -> Float[np.ndarray, "events 2"]:
    """East and north, in the plane that touches the Earth at the centre."""
    return km_per_unit(frame) * np.stack(frame.heading(centre, frame.position(first, second)), 1)
