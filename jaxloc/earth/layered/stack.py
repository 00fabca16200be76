"""Which wave each phase is in flat layers, and the race between its ray and its head waves."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import AnyArray, Cartesian, Frame, array_module, soft_length_km
from jaxloc.earth.layered.head_waves import End, HeadWaves
from jaxloc.earth.layered.rays import Layers, Path, Scalar, look_up
from jaxloc.earth.model import ForwardModel, Ray, flat_max_distance_km
from jaxloc.numerics.fusion import materialise

LAYERED_PHASES = ("P", "S", "Pg", "Sg", "Pb", "Sb", "Pn", "Sn")
LOWER_CRUST_VP_KM_S = 6.4
MANTLE_VP_KM_S = 7.5
"""The first layers that are this fast lie beneath the Conrad and beneath the Moho."""

_CRITICAL_SINE = 1 - 1e-6
"""A reflection this near the critical angle is the head wave, but for rounding."""
_DEEPEST_KM = 700.0
"""On the round Earth, flat layers mean nothing beneath this."""

Index = Int[Array, ""]
Tracer = Callable[[Path, tuple[Index, Index, Index]], tuple[Scalar, Scalar]]
"""Time and horizontal slowness, from a path with its phase, shallow layer and deep layer."""


class Query(NamedTuple):
    """What flat layers need of a `Ray`, in one dtype."""

    phase: Index
    distance_km: Scalar
    source_km: Scalar
    receiver_km: Scalar

    @classmethod
    def of(cls, ray: Ray, elevation: bool) -> "Query":
        dtype = jnp.result_type(ray.distance_km, ray.depth_km, float)
        lengths_km = ray.distance_km, ray.depth_km, ray.receiver_depth_km if elevation else 0
        # The index of an unknown phase, -1, must not lead outside the tables.
        phase = jnp.maximum(jnp.asarray(ray.phase, jnp.int32), 0)
        return cls(phase, *(jnp.asarray(length_km, dtype) for length_km in lengths_km))

    @property
    def shear(self) -> Bool[Array, ""]:
        return self.phase & 1 == 1

    @property
    def straight_km(self) -> Scalar:
        return soft_length_km(self.distance_km**2 + (self.source_km - self.receiver_km) ** 2)


class Arrival(NamedTuple):
    time_s: Scalar
    exists: Bool[Array, ""]


class FlatModel(ForwardModel):
    """What the exact and the tabulated form of a layered model share."""

    _frame: Frame
    elevation: bool = eqx.field(static=True)
    varies_laterally = False

    @abc.abstractmethod
    def _arrival(self, query: Query) -> Arrival: ...

    @property
    def frame(self) -> Frame:
        return self._frame

    @property
    def phases(self) -> tuple[str, ...]:
        return LAYERED_PHASES

    @property
    def max_depth_km(self) -> float:
        return math.inf if isinstance(self.frame, Cartesian) else _DEEPEST_KM

    @property
    def max_distance_km(self) -> float:
        return flat_max_distance_km(self.frame)

    @property
    def ends_at_sea_level(self) -> bool:
        return not self.elevation

    def travel_time_s(self, ray: Ray) -> Scalar:
        return self._arrival(Query.of(ray, self.elevation)).time_s

    def exists(self, ray: Ray) -> Bool[Array, ""]:
        return self._arrival(Query.of(ray, self.elevation)).exists


class LayerStack(NamedTuple):
    """Two or more layers, with all that follows from them whatever the ray."""

    layers: Layers
    head_waves: HeadWaves
    floor: Int[Array, " phase"]
    """The layer that each phase must reach."""
    stop: Int[Array, "phase layer"]
    """The first layer that each phase may not run along, by the layer of its deeper end."""

    @classmethod
    def of(
        cls,
        top_km: Float[AnyArray, " layer"],
        velocities_km_s: Float[AnyArray, "layer 2"],
        upper_crust_pg: bool = False,
    ) -> "LayerStack":
        xp = array_module(top_km, velocities_km_s)
        count = len(top_km)
        edges_km = xp.concatenate([np.array([-np.inf]), top_km[1:], np.array([np.inf])])
        layers = Layers(edges_km[:-1], edges_km[1:], 1 / velocities_km_s)

        is_beneath = velocities_km_s[:, :1] >= np.array([LOWER_CRUST_VP_KM_S, MANTLE_VP_KM_S])
        conrad, moho = xp.where(is_beneath, np.arange(count)[:, None], count).min(axis=0)
        # For a branch whose layers it lacks, a model gives the nearest wave that it has.
        floor = [0, 0, xp.where(conrad < moho, conrad, 0), xp.where(moho < count, moho, 0)]
        # An end that lies beneath a phase's limit lifts that limit.
        deep, anywhere = np.arange(count), np.full(count, count)
        crust = xp.where(deep < moho, moho, anywhere)
        upper_crust = xp.where(deep < conrad, conrad, crust)
        stop = [anywhere, upper_crust if upper_crust_pg else crust, crust, anywhere]
        by_phase = (xp.repeat(xp.array(index, np.int32), 2, axis=0) for index in (floor, stop))
        return cls(layers, HeadWaves.of(layers), *by_phase)

    def arrival(self, query: Query, trace: Tracer) -> Arrival:
        """The earlier of the ray that reaches the phase's floor and the phase's head waves."""
        phase, distance_km, source_km, receiver_km = query
        layers, head_waves = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, distance_km.dtype), (self.layers, self.head_waves)
        )
        floor = look_up(jnp.asarray(self.floor), phase)
        source = End(source_km, materialise(layers.index_at(source_km)))
        receiver = End(receiver_km, materialise(layers.index_at(receiver_km)))

        upward = source_km >= receiver_km
        shallow_km = jnp.where(upward, receiver_km, source_km)
        deep_km = jnp.where(upward, source_km, receiver_km)
        shallow, deep = (
            jnp.minimum(source.layer, receiver.layer),
            jnp.maximum(source.layer, receiver.layer),
        )
        bottom_km = jnp.where(deep >= floor, deep_km, look_up(layers.top_km, floor))
        path = Path(distance_km, shallow_km, deep_km, bottom_km, query.shear, layers)
        ray_s, slowness = materialise(trace(path, (phase, shallow, deep)))

        stop = look_up(jnp.ravel(self.stop), phase * len(layers.top_km) + deep)
        floor, stop = materialise((floor, stop))
        head_s = head_waves.earliest_s(
            distance_km, (source, receiver), query.shear, (floor, stop), slowness
        )
        is_head = materialise(head_s < ray_s)
        is_critical = slowness >= _CRITICAL_SINE * layers.slowness[floor, phase & 1]
        return Arrival(jnp.where(is_head, head_s, ray_s), (deep >= floor) | is_critical | is_head)
