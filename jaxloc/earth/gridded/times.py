"""The forward model that a 3-D model becomes: a grid of first arrivals for each station."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from jaxloc.earth.geometry import (
    KM_PER_DEG,
    AnyArray,
    Frame,
    Vector,
    km_per_unit,
    soft_length_km,
)
from jaxloc.earth.gridded import splines
from jaxloc.earth.gridded.lattice import Lattice
from jaxloc.earth.gridded.outline import Outline
from jaxloc.earth.model import ForwardModel, Ray, flat_max_distance_km
from jaxloc.earth.phases import first_arrival_index
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.trees import (
    Alike,
    EitherArray,
    Floats,
    Indices,
    Mask,
    is_traced,
    read_only,
    replaced,
    take,
)

# Arrays are padded to a few sizes, so that other models and networks use the same compiled code.
_LEAST_STATIONS, _LEAST_VALUES, _VALUES_STEP = 1024, 2**24, 2**26


class Sites(NamedTuple):
    """Where sensors are. Those of one label at different places have a row each."""

    label: NDArray[np.object_]
    position: Vector
    depth_km: Floats


class TravelTimeGrids(ForwardModel):
    """First P and S times to some stations, as `travel_time_grids` makes them.

    A time is the distance to the station times a cubic spline of the apparent slowness, so it is
    accurate at the station and has two continuous derivatives everywhere else. Observations need
    their `station`.
    """

    _coefficients: Float[AnyArray, " values"]
    _first: Int[AnyArray, "station site 2"]
    """Where each wave's grid begins in the coefficients, or -1."""
    _s_factor: Float[AnyArray, ""]
    """S times are this times their grid's, which with one Vp/Vs is that of P."""
    _sites: Float[AnyArray, "station site 4"]
    """Position and depth."""
    _lattice: Lattice
    _outline: Outline
    _floor_km: Float[AnyArray, ""]
    elevation: bool = eqx.field(static=True)
    """If false, every sensor is at sea level."""
    _stations: tuple[str, ...] = eqx.field(static=True)
    _is_radial: bool = eqx.field(static=True)
    """The model is layered, and y is the distance from the station."""
    _is_cubic: bool = eqx.field(static=True, default=True)

    @classmethod
    def _of(
        cls,
        grids: Iterable[Floats] | Array,
        grid_of_wave: Indices,
        sites: Sites,
        lattice: Lattice,
        model: ForwardModel,
        s_factor: AnyArray | float,
        *,
        is_radial: bool = False,
    ) -> "TravelTimeGrids":
        """`grids` hold apparent slownesses; `grid_of_wave` is (sites, 2), with -1 for none."""
        size = math.prod(count + 2 * splines.GHOSTS for count in lattice.shape)
        labels, station = np.unique(np.asarray(sites.label, str), return_inverse=True)
        counts = np.bincount(station, minlength=_padded(len(labels), _LEAST_STATIONS))
        # A station with fewer sites than another repeats its last.
        rank = np.minimum(np.arange(counts.max()), np.maximum(counts - 1, 0)[:, None])
        slot = np.minimum((counts.cumsum() - counts)[:, None] + rank, len(station) - 1)
        row = np.argsort(station, kind="stable")[slot]
        first = np.where(grid_of_wave < 0, -1, grid_of_wave * size)[row].astype(np.int32)
        arrays: Any = (
            _flattened(grids, size, int(grid_of_wave.max()) + 1),
            first,
            s_factor if isinstance(s_factor, jax.Array) else np.array(s_factor, float),
            np.c_[(*sites.position, sites.depth_km)][row],
            jax.tree.map(lambda x: np.array(x, np.int32 if isinstance(x, int) else float), lattice),
            model.outline,
            np.array(model.max_depth_km, float),
        )
        settings: Any = not model.ends_at_sea_level, tuple(labels.tolist()), is_radial
        return cls(*read_only(arrays), *settings)

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        first, site = self._grid(ray)
        distance_km = materialise(self.frame.distance_km(ray.source, Vector(*site[:3])))
        map_km = self._outline.coordinates_km(ray.source)
        map_km = (0 * distance_km, distance_km) if self._is_radial else map_km
        places_km = materialise((*map_km, ray.depth_km))
        lattice, dtype = jax.tree.map(jnp.asarray, self._lattice), ray.depth_km.dtype
        index = [r.number(km).astype(dtype) for r, km in zip(lattice, places_km, strict=True)]
        slowness_s_per_km = splines.interpolate(
            jnp.asarray(self._coefficients),
            jnp.maximum(first, 0),
            tuple(ruler.count for ruler in lattice),
            tuple(index),
            cubic=self._is_cubic,
        )
        length_km = soft_length_km(distance_km**2 + (ray.depth_km - site[3]) ** 2)
        factor = jnp.where(ray.phase == 1, self._s_factor, 1).astype(dtype)
        return materialise(length_km * factor) * slowness_s_per_km

    def exists(self, ray: Ray) -> Bool[Array, ""]:
        reach_km = self._lattice.y.last_km if self._is_radial else jnp.inf
        return (self._grid(ray)[0] >= 0) & (ray.station >= 0) & (ray.distance_km <= reach_km)

    def slowness_s_per_deg(self, ray: Ray) -> Float[Array, ""]:
        """That at the source, which by Snell's law is the station's if the model is layered."""

        def time_s(east_km: Array, north_km: Array) -> Array:
            source = self.frame.nudge(ray.source, east_km, north_km)
            return self.travel_time_s(replaced(ray, source=source))

        zero, degree = jnp.zeros_like(ray.depth_km), jnp.full_like(ray.depth_km, KM_PER_DEG)
        gain_s = jax.linearize(time_s, zero, zero)[1]
        return soft_length_km(gain_s(degree, zero) ** 2 + gain_s(zero, degree) ** 2)

    def backazimuth_deg(self, ray: Ray) -> Float[Array, ""]:
        """Straight towards the source: a grid does not hold the ray's direction at its station."""
        return self.frame.azimuth_deg(ray.receiver, ray.source)

    def tabulated(self) -> "TravelTimeGrids":
        """Without the stations' names, on which compiled code would depend."""
        return replaced(self, _stations=())

    def rough(self) -> "TravelTimeGrids":
        return replaced(self, _is_cubic=False)

    def phase_index(self, name: str) -> int:
        return first_arrival_index(name)

    def serves(self, station: Indices, position: Vector, depth_km: Floats) -> Mask:
        """Those that have a grid, made for a place within one cell of theirs."""
        sites = np.asarray(self._sites)[station]
        places = np.c_[(*position, depth_km * self.elevation)][:, None]
        step_km = max(float(ruler.step_km) for ruler in self._lattice)
        is_near = self._squared_km2(np.moveaxis(sites - places, -1, 0)) <= step_km**2
        return is_near.any(1) & (np.asarray(station) >= 0)

    @property
    def outline(self) -> Outline | None:
        return None if self._is_radial else self._outline

    @property
    def frame(self) -> Frame:
        return self._outline.frame

    @property
    def stations(self) -> tuple[str, ...]:
        return self._stations

    @property
    def max_depth_km(self) -> Any:
        traced = is_traced(self._floor_km)
        return self._floor_km if traced else float(self._floor_km)

    @property
    def max_distance_km(self) -> float:
        return flat_max_distance_km(self.frame)

    @property
    def ends_at_sea_level(self) -> bool:
        return not self.elevation

    def _grid(self, ray: Ray) -> tuple[Array, list[Array]]:
        """Where the ray's grid begins, and its site: that of its station nearest the receiver."""
        sites, station = jnp.asarray(self._sites, ray.depth_km.dtype), jnp.maximum(ray.station, 0)
        nearest: Array | int = 0
        if sites.shape[1] > 1:
            apart = sites[station] - jnp.stack([*ray.receiver, ray.receiver_depth_km])
            nearest = self._squared_km2(apart.T).argmin()
        first = jnp.asarray(self._first)[station, nearest, jnp.maximum(ray.phase, 0)]
        return materialise((first, [sites[station, nearest, k] for k in range(4)]))

    def _squared_km2(self, apart: Alike) -> Alike:
        """From differences of position and depth, along the first axis."""
        x, y, z, depth_km = apart
        return (x**2 + y**2 + z**2) * km_per_unit(self.frame) ** 2 + depth_km**2


def distinct_sites(sites: Sites) -> tuple[Sites, Indices]:
    """Each sensor's place once, and which of those each row is."""
    _, station = np.unique(np.asarray(sites.label, str), return_inverse=True)
    rows = np.c_[(station, *sites.position, sites.depth_km)]
    _, first, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return take(sites, first), which.ravel()


def _padded(count: int, least: int) -> int:
    power = max(least, 2 ** math.ceil(math.log2(max(count, 1))))
    return min(power, -(-max(count, least) // _VALUES_STEP) * _VALUES_STEP)


def _flattened(grids: Iterable[Floats] | Array, size: int, count: int) -> EitherArray:
    if isinstance(grids, jax.Array):
        return jax.vmap(splines.coefficients)(grids).ravel()
    flat = np.zeros(_padded(size * count, _LEAST_VALUES), np.float32)
    for number, grid in enumerate(grids):
        flat[number * size : (number + 1) * size] = splines.coefficients(grid).ravel()
    return flat
