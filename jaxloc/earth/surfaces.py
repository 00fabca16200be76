"""A smooth correction surface for each station and phase: Rodi's equation 3."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxloc.earth.geometry import (
    AnyArray,
    Frame,
    Numbers,
    Vector,
    km_per_unit,
)
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.earth.noise import NoiseModel
from jaxloc.errors import InputError

_MOST_NODES = 2000
"""Every ray is measured from every node."""


class CorrectionSurfaces(ForwardModel):
    """Another model's times, plus a sum of Gaussian bumps about nodes on the map.

    The correction at an epicentre is Σ height exp(-d² / 2 length²), with d its distance from each
    node, and so fades away from them. Heights start at zero, for `calibrate` to fit.

    Args:
        base: The model to correct.
        stations: `STA` or `NET.STA`. Other stations get no correction.
        epicentres: Rows of (latitude, longitude), or of km in a flat frame, to be covered. Nodes
            are chosen among them, at least `length_km` apart.
        length_km: The width of the bumps.
        phases: Those that get a surface.
    """

    base: ForwardModel
    height_s: Float[AnyArray, "station phase node"]
    nodes: Vector
    length_km: float = eqx.field(static=True)
    _stations: tuple[str, ...] = eqx.field(static=True)
    _corrected: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        base: ForwardModel,
        stations: Sequence[str],
        epicentres: Numbers,
        length_km: float,
        phases: Sequence[str] = ("P",),
    ) -> None:
        if not 0 < length_km < np.inf:
            raise InputError(f"length_km must be a positive number, not {length_km}")
        if base.stations:
            raise InputError("the base model must not tell stations apart itself")
        self.base, self.length_km = base, float(length_km)
        self._stations = tuple(dict.fromkeys(map(str, stations)))
        self._corrected = tuple(dict.fromkeys(map(base.phase_index, phases)))
        if not self._stations or min(self._corrected, default=-1) < 0:
            raise InputError(f"name some stations, and phases among {', '.join(base.phases)}")
        self.nodes = _spaced_nodes(base.frame, epicentres, length_km)
        shape = len(self._stations), len(self._corrected), len(self.nodes.x)
        self.height_s = np.zeros(shape)  # type: ignore[assignment]

    def correction_s(
        self, station: Int[ArrayLike, ""], phase: Int[ArrayLike, ""], source: Vector
    ) -> Float[Array, ""]:
        """For indices into `stations` and `phases`, and a position in the model's `frame`."""
        dtype = jnp.result_type(source.x)
        nodes = Vector(*(jnp.asarray(axis, dtype) for axis in self.nodes))
        bumps = jnp.exp(-_squared_km2(self.frame, source, nodes) / (2 * self.length_km**2))
        applies = (np.array(self._corrected) == phase) & (jnp.asarray(station) >= 0)
        return (jnp.asarray(self.height_s, dtype)[station] * applies[:, None] * bumps).sum()

    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        return self.base.travel_time_s(ray) + self.correction_s(ray.station, ray.phase, ray.source)

    def exists(self, ray: Ray) -> Bool[Array, ""]:
        return self.base.exists(ray)

    def time_error_s(self, ray: Ray) -> Float[Array, ""]:
        return self.base.time_error_s(ray)

    def noise_model(self) -> NoiseModel | None:
        return self.base.noise_model()

    def slowness_s_per_deg(self, ray: Ray) -> Float[Array, ""]:
        return self.base.slowness_s_per_deg(ray)

    def backazimuth_deg(self, ray: Ray) -> Float[Array, ""]:
        return self.base.backazimuth_deg(ray)

    def tabulated(self) -> ForwardModel:
        return eqx.tree_at(lambda model: model.base, self, self.base.tabulated())

    def rough(self) -> ForwardModel:
        return self.base.rough()

    def phase_index(self, name: str) -> int:
        return self.base.phase_index(name)

    @property
    def frame(self) -> Frame:
        return self.base.frame

    @property
    def phases(self) -> tuple[str, ...]:
        return self.base.phases

    @property
    def stations(self) -> tuple[str, ...]:
        return self._stations

    @property
    def is_global(self) -> bool:
        return self.base.is_global

    @property
    def max_depth_km(self) -> float:
        return self.base.max_depth_km

    @property
    def max_distance_km(self) -> float:
        return self.base.max_distance_km

    @property
    def ends_at_sea_level(self) -> bool:
        return self.base.ends_at_sea_level

    @property
    def discontinuities_km(self) -> tuple[float, ...]:
        return self.base.discontinuities_km


def _squared_km2(frame: Frame, one: Vector, other: Vector) -> AnyArray:
    """Along the chord, which is smooth everywhere."""
    chord = one.plus(other, -1)
    return chord.dot(chord) * km_per_unit(frame) ** 2


def _spaced_nodes(frame: Frame, epicentres: Numbers, spacing_km: float) -> Vector:
    """Add the epicentre farthest from any node, until all are within the spacing of one."""
    places = np.asarray(epicentres, np.float64)
    if places.ndim != 2 or places.shape[1] != 2 or not np.isfinite(places).all(1).any():
        raise InputError("the epicentres must be rows of two coordinates")
    points = frame.position(*places[np.isfinite(places).all(1)].T)
    chosen: list[np.intp] = []
    nearest_km2 = np.full(len(points.x), np.inf)
    while nearest_km2.max() >= spacing_km**2:
        if len(chosen) == _MOST_NODES:
            raise InputError(f"the surfaces need over {_MOST_NODES:,} nodes; raise length_km")
        chosen.append(nearest_km2.argmax())
        node = Vector(*(axis[chosen[-1]] for axis in points))
        nearest_km2 = np.minimum(nearest_km2, _squared_km2(frame, points, node))
    return Vector(*(axis[np.array(chosen)] for axis in points))
