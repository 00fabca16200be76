"""Frames: how positions are held, moved and measured.

A geographic position is a geocentric unit vector, so poles and the antimeridian are not special.
A Cartesian position is (east, north, 0) in km. Depth is held apart in both.
"""

import abc
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial.chebyshev import cheb2poly, chebinterpolate
from numpy.typing import NDArray

from jaxloc.numerics.fusion import materialise

MEAN_RADIUS_KM = 6371.0
KM_PER_DEG = MEAN_RADIUS_KM * math.pi / 180
EQUATORIAL_RADIUS_KM = 6378.137
FLATTENING = 1 / 298.257223563
USUAL_MOHO_KM = 35.0
"""That of ak135 and iasp91."""
_AXIS_RATIO_SQUARED = (1 - FLATTENING) ** 2

# Pytrees hold JAX arrays in compiled code and NumPy's on the host. For mypy, JAX's stand for both.
if TYPE_CHECKING:
    AnyArray = Array
else:
    AnyArray = Array | np.ndarray | np.number | np.bool_
Numbers = ArrayLike | Sequence[ArrayLike | Sequence[object]]
"""An array, a number, or lists of numbers."""


class Vector(NamedTuple):
    """Three components as separate arrays, which XLA vectorises better than a trailing axis."""

    x: Float[AnyArray, "..."]
    y: Float[AnyArray, "..."]
    z: Float[AnyArray, "..."]

    def dot(self, other: "Vector") -> Float[AnyArray, "..."]:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def plus(self, other: "Vector", times: ArrayLike = 1) -> "Vector":
        return Vector(self.x + times * other.x, self.y + times * other.y, self.z + times * other.z)

    def scaled(self, factor: ArrayLike) -> "Vector":
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )


def array_module(*values: object) -> ModuleType:
    """NumPy for host data, so that each new catalogue size does not compile; else jax.numpy."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def soft_length_km(squared_km2: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """A square root whose derivatives stay finite at zero (off by at most a millimetre there)."""
    floor_km = 1e-9 if jnp.result_type(squared_km2) == jnp.float64 else 1e-6
    return jnp.sqrt(squared_km2 + floor_km**2)


class Frame(eqx.Module):
    """The geometry in which a forward model measures distance."""

    @abc.abstractmethod
    def position(self, first: ArrayLike, second: ArrayLike) -> Vector:
        """From (latitude, longitude) in degrees, or (east, north) in km."""

    @abc.abstractmethod
    def coordinates(self, position: Vector) -> tuple[AnyArray, AnyArray]:
        """The inverse of `position`."""

    @abc.abstractmethod
    def axes(self, position: Vector) -> tuple[Vector, Vector]:
        """Unit vectors to the east and to the north."""

    @abc.abstractmethod
    def move(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        """Travel along the surface, on the shortest line that sets out in this direction."""

    @abc.abstractmethod
    def offset_km(self, start: Vector, end: Vector) -> tuple[AnyArray, AnyArray]:
        """The (east, north) by which `move` leads from `start` to `end`."""

    @abc.abstractmethod
    def distance_km(self, source: Vector, receiver: Vector) -> Array:
        """Epicentral distance."""

    @abc.abstractmethod
    def project(self, vector: Vector) -> Vector:
        """The position nearest to a weighted mean of positions."""

    def nudge(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        """`move` to second order: the same first two derivatives at zero, for less work."""
        return self.move(position, east_km, north_km)

    def degree_km(self, position: Vector) -> AnyArray | float:
        """The length of the `move` from here that `distance_km` counts as one degree."""
        return KM_PER_DEG

    def heading(self, start: Vector, end: Vector) -> tuple[AnyArray, AnyArray]:
        """East and north components of the direction from `start` to `end`, of any length."""
        east, north = self.axes(start)
        chord = end.plus(start, -1)
        return chord.dot(east), chord.dot(north)

    def azimuth_deg(self, start: Vector, end: Vector) -> Array:
        """The direction from `start` to `end`, clockwise from north, in (-180, 180]."""
        east, north = self.heading(start, end)
        undefined = east**2 + north**2 < 1e-18
        return jnp.degrees(
            jnp.arctan2(jnp.where(undefined, 0, east), jnp.where(undefined, 1, north))
        )


class Cartesian(Frame):
    """A flat frame in km east and north, for mines, laboratories and textbook examples."""

    def position(self, first: ArrayLike, second: ArrayLike) -> Vector:
        xp = array_module(first, second)
        east_km, north_km = xp.broadcast_arrays(xp.asarray(first) * 1.0, xp.asarray(second) * 1.0)
        return Vector(east_km, north_km, xp.zeros_like(east_km))

    def coordinates(self, position: Vector) -> tuple[AnyArray, AnyArray]:
        return position.x, position.y

    def axes(self, position: Vector) -> tuple[Vector, Vector]:
        xp = array_module(*position)
        zero, one = xp.zeros_like(position.x), xp.ones_like(position.x)
        return Vector(one, zero, zero), Vector(zero, one, zero)

    def move(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        return Vector(
            *jnp.broadcast_arrays(position.x + east_km, position.y + north_km, position.z)
        )

    def offset_km(self, start: Vector, end: Vector) -> tuple[AnyArray, AnyArray]:
        return end.x - start.x, end.y - start.y

    def distance_km(self, source: Vector, receiver: Vector) -> Array:
        return soft_length_km((source.x - receiver.x) ** 2 + (source.y - receiver.y) ** 2)

    def project(self, vector: Vector) -> Vector:
        return vector


class Geographic(Frame):
    """WGS84 latitudes and longitudes outside, geocentric unit vectors inside.

    Distance is the geocentric angle times 6371 km, as spherical tables expect. With
    `true_distance` it is the angle times the local radius, as flat layered models expect.
    """

    true_distance: bool = eqx.field(static=True, default=False)

    def position(self, first: ArrayLike, second: ArrayLike) -> Vector:
        xp = array_module(first, second)
        latitude, longitude = xp.broadcast_arrays(xp.radians(first), xp.radians(second))
        polar, equatorial = _AXIS_RATIO_SQUARED * xp.sin(latitude), xp.cos(latitude)
        length = xp.hypot(polar, equatorial)
        equatorial = equatorial / length
        return Vector(
            equatorial * xp.cos(longitude), equatorial * xp.sin(longitude), polar / length
        )

    def coordinates(self, position: Vector) -> tuple[AnyArray, AnyArray]:
        xp = array_module(*position)
        latitude = xp.arctan2(position.z, _AXIS_RATIO_SQUARED * xp.hypot(position.x, position.y))
        return xp.degrees(latitude), xp.degrees(xp.arctan2(position.y, position.x))

    def axes(self, position: Vector) -> tuple[Vector, Vector]:
        xp, squared = array_module(*position), position.x**2 + position.y**2
        at_pole = squared < 1e-36
        inverse = 1 / xp.sqrt(xp.where(at_pole, 1, squared))
        east = Vector(
            -position.y * inverse,
            xp.where(at_pole, 1, position.x * inverse),
            xp.zeros_like(inverse),
        )
        return east, position.cross(east)

    def move(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        tangent = self._tangent(position, east_km, north_km)
        angle = soft_length_km(tangent.dot(tangent) * MEAN_RADIUS_KM**2) / MEAN_RADIUS_KM
        return self.project(position.scaled(jnp.cos(angle)).plus(tangent, jnp.sin(angle) / angle))

    def nudge(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        tangent = self._tangent(position, east_km, north_km)
        return position.scaled(1 - tangent.dot(tangent) / 2).plus(tangent)

    def offset_km(self, start: Vector, end: Vector) -> tuple[AnyArray, AnyArray]:
        east, north = self.heading(start, end)
        sine = soft_length_km((east**2 + north**2) * MEAN_RADIUS_KM**2) / MEAN_RADIUS_KM
        stretch = _angle(start, end) / sine * _radius_km(start)
        return east * stretch, north * stretch

    def distance_km(self, source: Vector, receiver: Vector) -> Array:
        if self.true_distance:
            return _angle(source, receiver) * (_radius_km(source) + _radius_km(receiver)) / 2
        return _angle(source, receiver) * MEAN_RADIUS_KM

    def degree_km(self, position: Vector) -> AnyArray | float:
        return KM_PER_DEG if self.true_distance else _radius_km(position) * (math.pi / 180)

    def project(self, vector: Vector) -> Vector:
        return vector.scaled(jax.lax.rsqrt(vector.dot(vector) + 1e-30))

    def _tangent(self, position: Vector, east_km: ArrayLike, north_km: ArrayLike) -> Vector:
        east, north = self.axes(position)
        return east.scaled(east_km).plus(north, north_km).scaled(1 / _radius_km(position))


def _radius_km(position: Vector) -> AnyArray:
    """The ellipsoid's radius, to first order in the flattening (within 30 m)."""
    return EQUATORIAL_RADIUS_KM * (1 - FLATTENING * position.z**2)


def _angle(first: Vector, second: Vector) -> Array:
    """The angle between unit vectors, from both chords: accurate at 0 and at 180 degrees."""
    near, far = first.plus(second, -1), first.plus(second)
    near_km = soft_length_km(near.dot(near) * MEAN_RADIUS_KM**2)
    far_km = soft_length_km(far.dot(far) * MEAN_RADIUS_KM**2)
    return 4 * _arctan(materialise(near_km / (2 * MEAN_RADIUS_KM + far_km)))


def _arctan_over_x(u: NDArray[np.float64]) -> Any:  # NumPy's stubs want a scalar here.
    """As a function of u = 2x² - 1."""
    x = np.sqrt((u + 1) / 2)
    return np.arctan(x) / x


_ARCTAN_SERIES: list[float] = cheb2poly(chebinterpolate(_arctan_over_x, 18)).tolist()


@jax.custom_jvp
def _arctan(x: Array) -> Array:
    """For 0 to 1, to 1e-14. Unlike `jnp.arctan`, a polynomial vectorises on a CPU."""
    u = 2 * x * x - 1
    total: Array | float = _ARCTAN_SERIES[-1]
    for coefficient in _ARCTAN_SERIES[-2::-1]:
        total = total * u + coefficient
    return x * total


_arctan.defjvps(lambda tangent, _, x: tangent / (1 + x * x))


def km_per_unit(frame: Frame) -> float:
    """What makes km of the chord between two positions."""
    return 1.0 if isinstance(frame, Cartesian) else MEAN_RADIUS_KM


def coordinate_names(cartesian: bool) -> tuple[str, str]:
    return ("east_km", "north_km") if cartesian else ("latitude", "longitude")
