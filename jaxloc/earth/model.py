"""What a forward model is: a pure function from one ray to its travel time."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import KM_PER_DEG, Cartesian, Frame, Geographic, Vector
from jaxloc.earth.phases import canonical_phase
from jaxloc.numerics.trees import Floats, Indices, Mask

if TYPE_CHECKING:
    from jaxloc.earth.gridded.outline import Outline
    from jaxloc.earth.noise import NoiseModel

BUNDLED_MODELS = ("ak135", "iasp91")
_FURTHEST_IF_FLAT_KM = 2000.0
"""A model that is taken as flat says nothing of an event further from every station."""
_VERTICAL_S_PER_DEG = 1e-6
"""A ray of less slowness arrives from below, and has no direction to differentiate."""


class Ray(eqx.Module):
    """One source, one receiver and one phase. Every field is a scalar.

    A one-dimensional model needs only the first four; the rest serve lateral variation.
    """

    phase: Int[Array, ""]
    """Index into the model's `phases`."""
    distance_km: Float[Array, ""]
    depth_km: Float[Array, ""]
    receiver_depth_km: Float[Array, ""]
    """Below sea level, so negative for a station on land."""
    source: Vector
    receiver: Vector
    station: Int[Array, ""]
    """Index into the model's `stations`, or -1."""


class ForwardModel(eqx.Module):
    """Subclass this and write `travel_time_s`; every derivative then comes from JAX.

    The properties have defaults that suit a local model with first P and first S.
    """

    varies_laterally: ClassVar[bool] = True
    """Set to False if rays keep to the vertical plane through source and receiver, and the time
    is written from `distance_km`: slowness and back-azimuth then cost less. A subclass that
    rewrites `travel_time_s` does not inherit a False."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        names = {"travel_time_s", "varies_laterally"}
        nearest = next(vars(base) for base in cls.__mro__ if names & vars(base).keys())
        if "varies_laterally" not in nearest:
            cls.varies_laterally = True

    @abc.abstractmethod
    def travel_time_s(self, ray: Ray) -> Float[Array, ""]:
        """Finite everywhere: where the phase does not exist, a smooth continuation."""

    def exists(self, ray: Ray) -> Bool[Array, ""]:
        """Whether the phase really arrives along this ray."""
        return jnp.asarray(True)

    def time_error_s(self, ray: Ray) -> Float[Array, ""]:
        """The standard deviation of the model's own error in `travel_time_s`."""
        return jnp.zeros_like(ray.distance_km)

    def noise_model(self) -> "NoiseModel | None":
        """How the model's errors are shared between rays. With None, they are `time_error_s`."""
        return None

    def slowness_s_per_deg(self, ray: Ray) -> Float[Array, ""]:
        """Horizontal slowness: the size of the travel time's gradient by the receiver's position.

        A model that knows the receiver only by `ray.station` has no such gradient, and must write
        this itself if slownesses are observed.
        """
        if self.varies_laterally:
            east, north = _slowness_vector_s_per_deg(self, ray)
            squared = east**2 + north**2
            vertical = squared < _VERTICAL_S_PER_DEG**2
            return jnp.where(vertical, 0, jnp.sqrt(jnp.where(vertical, 1, squared)))

        def time_s(distance_km: Array) -> Array:
            return self.travel_time_s(dataclasses.replace(ray, distance_km=distance_km))

        one_degree_km = jnp.full_like(ray.distance_km, KM_PER_DEG)
        return jax.jvp(time_s, (ray.distance_km,), (one_degree_km,))[1]

    def backazimuth_deg(self, ray: Ray) -> Float[Array, ""]:
        """Where the wave comes from, at the receiver: clockwise from north, from -180 to 180."""
        to_source_deg = self.frame.azimuth_deg(ray.receiver, ray.source)
        if not self.varies_laterally:
            return to_source_deg
        east, north = _slowness_vector_s_per_deg(self, ray)
        vertical = east**2 + north**2 < _VERTICAL_S_PER_DEG**2
        angle = jnp.arctan2(jnp.where(vertical, 0, -east), jnp.where(vertical, 1, -north))
        return jnp.where(vertical, to_source_deg, jnp.degrees(angle))

    def tabulated(self) -> "ForwardModel":
        """A faster stand-in, as accurate, that need not be differentiable in its own parameters."""
        return self

    def rough(self) -> "ForwardModel":
        """A cheaper stand-in with the same phases, good enough to rank starting points."""
        return self

    def serves(self, station: Indices, position: Vector, depth_km: Floats) -> Mask:
        """On the host: for which sensors the model has times. `station` is as in a `Ray`."""
        return np.ones(len(station), bool)

    @property
    def outline(self) -> "Outline | None":
        """The sides of a model that has any. Catalogues are located within them."""
        return None

    @property
    def frame(self) -> Frame:
        """The geometry of distances: geographic or Cartesian."""
        return Geographic(true_distance=True)

    @property
    def phases(self) -> tuple[str, ...]:
        """Canonical phase names, in the order that `Ray.phase` counts them."""
        return ("P", "S")

    @property
    def stations(self) -> tuple[str, ...]:
        """Stations (`STA` or `NET.STA`) that the model tells apart through `Ray.station`."""
        return ()

    @property
    def is_global(self) -> bool:
        """Whether to look for events all over the Earth, and not only around their stations."""
        return False

    @property
    def max_depth_km(self) -> float:
        """The greatest source depth that the model supports."""
        return math.inf

    @property
    def max_distance_km(self) -> float:
        """A solution further than this from every station has run away from the model."""
        return math.inf

    @property
    def ends_at_sea_level(self) -> bool:
        """Whether the surface is sea level, and not the highest station."""
        return self.is_global

    @property
    def discontinuities_km(self) -> tuple[float, ...]:
        """Depths at which the velocity jumps, for figures."""
        return ()

    def phase_index(self, name: str) -> int:
        """Where a bulletin's phase name stands in `phases`, or -1 if the model lacks it."""
        phase = canonical_phase(name)
        return self.phases.index(phase) if phase in self.phases else -1


def _slowness_vector_s_per_deg(model: ForwardModel, ray: Ray) -> tuple[Array, Array]:
    """The travel time's gain as the receiver moves a degree east, and a degree north.

    The distance moves with the receiver, so the model may be written from either, or from both.
    """
    frame = model.frame
    to_source = jnp.radians(frame.azimuth_deg(ray.receiver, ray.source))
    degree_km = frame.degree_km(ray.receiver)

    def time_s(east_deg: Array, north_deg: Array) -> Array:
        receiver = frame.nudge(ray.receiver, east_deg * degree_km, north_deg * degree_km)
        # Unlike a distance measured afresh, this keeps its slope directly above the source.
        nearer_km = KM_PER_DEG * (east_deg * jnp.sin(to_source) + north_deg * jnp.cos(to_source))
        moved = dataclasses.replace(ray, receiver=receiver, distance_km=ray.distance_km - nearer_km)
        return model.travel_time_s(moved)

    zero, one = jnp.zeros_like(ray.distance_km), jnp.ones_like(ray.distance_km)
    _, gain_s = jax.linearize(time_s, zero, zero)
    return gain_s(one, zero), gain_s(zero, one)


def flat_max_distance_km(frame: Frame) -> float:
    """`max_distance_km` of a flat model. In a Cartesian frame it is truly flat, and has none."""
    return math.inf if isinstance(frame, Cartesian) else _FURTHEST_IF_FLAT_KM
