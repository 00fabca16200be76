"""Projections, from places (latitude, longitude or east, north) to the points of axes (x, y)."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import pyproj
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxloc.earth.geometry import EQUATORIAL_RADIUS_KM, KM_PER_DEG, Geographic, Vector
from jaxloc.numerics.trees import Floats

Pairs = Float[np.ndarray, "... 2"]

WGS84 = pyproj.Geod(ellps="WGS84")
_EQUATOR_M_PER_DEG = 1000 * EQUATORIAL_RADIUS_KM * np.pi / 180
_MERCATOR_MOST_SPAN_DEG = 130.0
_MERCATOR_MOST_LATITUDE_DEG = 70.0
"""A map of continental size that reaches further would swell too much."""
_CONTINENT_KM = 2000.0
_POLAR_LATITUDE_DEG, _POLAR_REACH_KM = 62.0, 5000.0


@dataclasses.dataclass(frozen=True)
class Flat:
    """A Cartesian frame as it is."""

    def points(self, places: Pairs) -> Pairs:
        return places


@dataclasses.dataclass(frozen=True)
class Cylindrical:
    """Mercator's projection, or Miller's. Points stay degrees, which the axes stretch."""

    middle_deg: float
    name: str = "merc"

    def points(self, places: Pairs) -> Pairs:
        """Longitudes come near the middle, with no jump within a line of a 3-D array."""
        longitude = (places[..., 1] - self.middle_deg + 180) % 360 + self.middle_deg - 180
        if places.ndim == 3:
            longitude = np.unwrap(longitude, period=360)
        return np.stack([longitude, places[..., 0]], -1)

    def stretch(self, latitude_deg: Floats) -> Floats:
        """The distance from the equator on paper, where a degree of longitude is 1."""
        latitude_deg = np.clip(latitude_deg, -89.9999, 89.9999)
        return _on_arrays(_cylinder(self.name), 0.0, latitude_deg)[1] / _EQUATOR_M_PER_DEG

    def unstretch(self, height: Floats) -> Floats:
        north_m = np.clip(height, *self.stretch(np.array([-90.0, 90.0]))) * _EQUATOR_M_PER_DEG
        return _on_arrays(functools.partial(_cylinder(self.name), inverse=True), 0.0, north_m)[1]


@dataclasses.dataclass(frozen=True)
class Azimuthal:
    """The azimuthal equidistant projection. Points are km, true in length and azimuth from 0."""

    latitude: float
    longitude: float

    def points(self, places: Pairs) -> Pairs:
        distance_km, azimuth = distances_km(np.array([self.latitude, self.longitude]), places)
        return distance_km[..., None] * np.stack([np.sin(azimuth), np.cos(azimuth)], -1)

    def places(self, points: Pairs) -> Pairs:
        return moved(np.array([self.latitude, self.longitude]), points)


Projection = Flat | Cylindrical | Azimuthal


@functools.cache
def _cylinder(name: str) -> pyproj.Proj:
    return pyproj.Proj(proj=name, ellps="WGS84")


def _on_arrays(function: Callable[..., Sequence[ArrayLike]], *values: ArrayLike) -> list[Floats]:
    """pyproj does not broadcast, and may take an array of one element for a number."""
    arrays = np.broadcast_arrays(*values)
    results = function(*(np.array(array, float).squeeze() for array in arrays))
    return [np.asarray(result, float).reshape(arrays[0].shape) for result in results]


def distances_km(centre: Pairs, places: Pairs) -> tuple[Floats, Floats]:
    """The lengths of the geodesics from a place, and their azimuths there in radians."""
    ends = centre[..., 1], centre[..., 0], places[..., 1], places[..., 0]
    azimuth_deg, _, metres = _on_arrays(WGS84.inv, *ends)
    return metres / 1000, np.radians(azimuth_deg)


def moved(centres: Pairs, offsets_km: Pairs) -> Pairs:
    """The places to which offsets east and north lead, along geodesics."""
    east_km, north_km = offsets_km[..., 0], offsets_km[..., 1]
    way = np.degrees(np.arctan2(east_km, north_km)), 1000 * np.hypot(east_km, north_km)
    longitude, latitude, _ = _on_arrays(WGS84.fwd, centres[..., 1], centres[..., 0], *way)
    return np.stack([latitude, longitude], -1)


def middle_of(places: Pairs) -> Pairs:
    """A place amid these, which strays do not pull away."""
    frame = Geographic()
    middle = np.median(np.array(frame.position(*places.T)), axis=1)
    return np.array(frame.coordinates(Vector(*middle)), float)


def projection_for(places: Pairs, cartesian: bool) -> Projection:
    """Mercator's as a rule, Miller's for much of the world, and the azimuthal near a pole."""
    if cartesian:
        return Flat()
    if not len(places):
        return Cylindrical(0.0, "mill")
    latitude, longitude = middle_of(places)
    reach_km = max(distances_km(np.array([latitude, longitude]), places)[0].max(), 10.0)
    to_pole_km = (90 - abs(latitude)) * KM_PER_DEG
    if abs(latitude) > _POLAR_LATITUDE_DEG and to_pole_km / 3 < reach_km < _POLAR_REACH_KM:
        return Azimuthal(latitude, longitude)
    # The map is cut in the widest gap between longitudes.
    around = np.sort(places[:, 1] % 360)
    gaps = np.diff(around, append=around[0] + 360)
    middle_deg = (around[gaps.argmax()] + gaps.max() / 2) % 360 - 180
    is_high = reach_km > _CONTINENT_KM and np.abs(places[:, 0]).max() > _MERCATOR_MOST_LATITUDE_DEG
    is_wide = 360 - gaps.max() > _MERCATOR_MOST_SPAN_DEG
    return Cylindrical(middle_deg, "mill" if is_high or is_wide else "merc")
