"""Rays through TauP's slowness layers, in closed form.

Within a layer the spherical slowness r/v is a power of the radius (Bullen's law), as in TauP.
Ray parameters and spherical slownesses are in s/rad.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxloc.earth.geometry import MEAN_RADIUS_KM


class Rays(NamedTuple):
    """Neighbouring rays of one branch, as arrays of one length."""

    distance_km: np.ndarray
    time_s: np.ndarray
    slowness_s_km: np.ndarray


@dataclasses.dataclass(frozen=True)
class SlownessLayers:
    """One wave's slowness layers from the surface down, none of zero thickness."""

    radius_km: float
    top_km: np.ndarray
    bottom_km: np.ndarray
    top_slowness: np.ndarray
    bottom_slowness: np.ndarray
    exponent: np.ndarray

    @classmethod
    def from_taup(cls, layers: np.ndarray, radius_km: float) -> "SlownessLayers":
        layers = layers[layers["bot_depth"] > layers["top_depth"]]
        top_km, bottom_km = layers["top_depth"], layers["bot_depth"]
        top, bottom = layers["top_p"], layers["bot_p"]
        # The closed forms divide by the exponent, so a constant slowness is tilted a little.
        bottom = np.where(np.abs(top - bottom) < 1e-9 * top, top * (1 - 1e-9), bottom)
        with np.errstate(divide="ignore", invalid="ignore"):
            exponent = np.log(top / bottom) / np.log((radius_km - top_km) / (radius_km - bottom_km))
        return cls(radius_km, top_km, bottom_km, top, bottom, np.where(bottom > 0, exponent, 1))

    def slowness(self, depth_km: float, *, beneath: bool) -> float:
        """The spherical slowness just beneath a depth, or just above it."""
        i = np.searchsorted(self.bottom_km, depth_km, "right" if beneath else "left")
        ratio = (self.radius_km - depth_km) / (self.radius_km - self.top_km[i])
        return float(self.top_slowness[i] * ratio ** self.exponent[i])

    def least_slowness(self, depth_km: float) -> float:
        """The greatest ray parameter that gets from the surface down to a depth."""
        return float(
            min(
                self.top_slowness[self.top_km < depth_km].min(initial=np.inf),
                self.bottom_slowness[self.bottom_km < depth_km].min(initial=np.inf),
                self.slowness(depth_km, beneath=False),
            )
        )

    def descend(self, ray_parameter: np.ndarray, depth_km: float) -> np.ndarray:
        """Distance (km) and time (s), shape (2, rays), down to a depth or to the ray's bottom."""
        n = np.count_nonzero(self.top_km < depth_km)
        top = self.top_slowness[:n]
        bottom = np.append(self.bottom_slowness[: n - 1], self.slowness(depth_km, beneath=False))
        passable = np.minimum.accumulate(np.minimum(top, np.append(np.inf, bottom[:-1])))
        p = ray_parameter[:, None]
        share = (p <= passable) / self.exponent[:n]
        upper, lower = (np.sqrt(np.maximum(slowness**2 - p**2, 0)) for slowness in (top, bottom))
        angle = np.sum(share * (np.arctan2(upper, p) - np.arctan2(lower, p)), axis=1)
        return np.array([angle * MEAN_RADIUS_KM, np.sum(share * (upper - lower), axis=1)])


def earliest_times_s(rays: Rays, distances_km: np.ndarray) -> np.ndarray:
    """A branch's earliest time at ascending distances, continued with its slope at both ends.

    Short of the first ray the curve is a hyperbola, like the reflection that precedes a head
    wave. Past the last it is a straight line, like a diffraction.
    """
    x, t, p = rays
    near, far = np.argmin(x), np.argmax(x)
    curvature = p[near] * t[near] / max(x[near], 1e-9)
    before = np.sqrt(np.maximum(t[near] ** 2 + curvature * (distances_km**2 - x[near] ** 2), 0))
    after = t[far] + p[far] * (distances_km - x[far])
    between = _between_rays(rays, distances_km)
    outside = np.where(distances_km <= x[near], before, after)
    return np.where(np.isfinite(between), between, outside)


def _between_rays(rays: Rays, distances_km: np.ndarray) -> np.ndarray:
    """Hermite interpolation of the squared time, which is exact for a straight ray."""
    x, t, p = rays
    first = np.searchsorted(distances_km, np.minimum(x[:-1], x[1:]))
    counts = np.searchsorted(distances_km, np.maximum(x[:-1], x[1:])) - first
    ray = np.repeat(np.arange(len(counts)), counts)
    node = first[ray] + np.arange(len(ray)) - (np.cumsum(counts) - counts)[ray]

    width = x[ray + 1] - x[ray]
    u = (distances_km[node] - x[ray]) / width
    rise = t[ray + 1] ** 2 - t[ray] ** 2
    start, end = (2 * t[i] * p[i] * width - rise for i in (ray, ray + 1))
    squared = t[ray] ** 2 + u * rise + u * (1 - u) * ((1 - u) * start - u * end)
    earliest = np.full(len(distances_km), np.inf)
    np.minimum.at(earliest, node, np.sqrt(np.maximum(squared, 0)))
    return earliest
