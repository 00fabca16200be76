"""The unknowns of one event, and the limits on them."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxloc.earth.geometry import AnyArray, Cartesian, Frame, Geographic, Vector, coordinate_names
from jaxloc.numerics.trees import EitherArray, Index, is_traced, replaced

PARAMETERS = ("east", "north", "depth", "time")
"""The order of every step, gradient and covariance: km, km, km down, s."""
DEPTH, TIME = 2, 3

Step = Float[Array, "4"]
Flag = bool | np.bool_ | EitherArray
Quantity = float | np.number | EitherArray
"""This and `Flag` are one value, or an array with one for each event."""


class Hypocentre(eqx.Module):
    """A place and an origin time. Fields are scalars, or share leading axes for use with `vmap`.

    >>> Hypocentre.geographic(27.6, 71.8, depth_km=10.0)
    Hypocentre(latitude=27.6000, longitude=71.8000, depth_km=10.0000, time_s=0.0000)
    >>> Hypocentre.cartesian(east_km=2.0, north_km=-1.0, depth_km=jnp.linspace(0, 20, 100))
    Hypocentre(shape=(100,))
    """

    position: Vector
    depth_km: Float[AnyArray, "..."]
    time_s: Float[AnyArray, "..."]
    """On the same clock as the observations' `time_s`."""
    is_cartesian: bool = eqx.field(static=True, default=False)

    @classmethod
    def geographic(
        cls, latitude: ArrayLike, longitude: ArrayLike, depth_km: ArrayLike, time_s: ArrayLike = 0.0
    ) -> "Hypocentre":
        """From WGS84 degrees and km below sea level."""
        return cls.in_frame(Geographic(), latitude, longitude, depth_km, time_s)

    @classmethod
    def cartesian(
        cls, east_km: ArrayLike, north_km: ArrayLike, depth_km: ArrayLike, time_s: ArrayLike = 0.0
    ) -> "Hypocentre":
        """From km in a flat frame."""
        return cls.in_frame(Cartesian(), east_km, north_km, depth_km, time_s)

    @classmethod
    def in_frame(
        cls,
        frame: Frame,
        first: ArrayLike,
        second: ArrayLike,
        depth_km: ArrayLike,
        time_s: ArrayLike = 0.0,
    ) -> "Hypocentre":
        """From the two horizontal coordinates of either frame."""
        values = [jnp.asarray(value) for value in (first, second, depth_km, time_s)]
        dtype = jnp.result_type(*values, float)
        first, second, depth, time = (v.astype(dtype) for v in jnp.broadcast_arrays(*values))
        return cls(frame.position(first, second), depth, time, isinstance(frame, Cartesian))

    @property
    def frame(self) -> Frame:
        return Cartesian() if self.is_cartesian else Geographic()

    @property
    def coordinates(self) -> tuple[AnyArray, AnyArray]:
        """(latitude, longitude) in degrees, or (east, north) in km."""
        return self.frame.coordinates(self.position)

    @property
    def latitude(self) -> AnyArray:
        return self._coordinate(0, cartesian=False)

    @property
    def longitude(self) -> AnyArray:
        return self._coordinate(1, cartesian=False)

    @property
    def east_km(self) -> AnyArray:
        return self._coordinate(0, cartesian=True)

    @property
    def north_km(self) -> AnyArray:
        return self._coordinate(1, cartesian=True)

    def moved(self, step: Float[ArrayLike, "*batch 4"]) -> "Hypocentre":
        """After a step of (east km, north km, down km, later s), along a great circle."""
        east_km, north_km, down_km, later_s = jnp.moveaxis(jnp.asarray(step), -1, 0)
        position = self.frame.move(self.position, east_km, north_km)
        return self.replace(
            position=position, depth_km=self.depth_km + down_km, time_s=self.time_s + later_s
        )

    def offset_to(self, other: "Hypocentre") -> Float[Array, "*batch 4"]:
        """The step by which `moved` leads to `other`."""
        east_km, north_km = self.frame.offset_km(self.position, other.position)
        parts = east_km, north_km, other.depth_km - self.depth_km, other.time_s - self.time_s
        return jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)

    def replace(self, **fields: object) -> "Hypocentre":
        return replaced(self, **fields)

    def __getitem__(self, index: Index) -> "Hypocentre":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not is_traced(self.depth_km) and getattr(self.depth_km, "ndim", 1) == 0:
            names = coordinate_names(self.is_cartesian)
            fields = (f"{n}={getattr(self, n):.4f}" for n in (*names, "depth_km", "time_s"))
            return f"Hypocentre({', '.join(fields)})"
        return f"Hypocentre(shape={getattr(self.depth_km, 'shape', None)})"

    def _coordinate(self, index: int, *, cartesian: bool) -> AnyArray:
        if cartesian != self.is_cartesian:
            have = " and ".join(coordinate_names(self.is_cartesian))
            raise AttributeError(f"this hypocentre has {have}")
        return self.coordinates[index]


class Constraints(eqx.Module):
    """Which parameters stay at the start's values, and hard bounds on depth and time.

    Any field may be an array under `vmap`. Without `min_depth_km` the bound is the surface: sea
    level for a global model, the highest station for a local one. Pass `-math.inf` for no bound.
    A Gaussian prior on depth counts as one more datum, under least squares whatever the loss.

    Attributes:
        fix_epicentre: Whether the epicentre is held; likewise `fix_depth` and `fix_time`.
        min_depth_km: A number, in km below sea level, or None for the surface.
        max_depth_km: A number. The model's deepest source bounds the depth too.
        min_time_s: A number, on the clock of the observations' `time_s`; likewise `max_time_s`.
        depth_prior_km: The prior's mean, or None for no prior.
        depth_prior_sigma_km: Its standard deviation, which is given if the mean is.
    """

    fix_epicentre: Any = False
    fix_depth: Any = False
    fix_time: Any = False
    min_depth_km: Any = None
    max_depth_km: Any = math.inf
    min_time_s: Any = -math.inf
    max_time_s: Any = math.inf
    depth_prior_km: Any = None
    depth_prior_sigma_km: Any = None

    # A field is read as a number or None, a tracer or a batch's array, each in its own place. A
    # union would need a check at every one of those, so only the constructor states the types.
    if TYPE_CHECKING:

        def __init__(
            self,
            fix_epicentre: Flag = False,
            fix_depth: Flag = False,
            fix_time: Flag = False,
            min_depth_km: Quantity | None = None,
            max_depth_km: Quantity = math.inf,
            min_time_s: Quantity = -math.inf,
            max_time_s: Quantity = math.inf,
            depth_prior_km: Quantity | None = None,
            depth_prior_sigma_km: Quantity | None = None,
        ) -> None: ...

    @property
    def has_prior(self) -> bool:
        return self.depth_prior_km is not None

    def prior_residual(self, depth_km: Quantity) -> tuple[Any, Any]:
        """The prior's depth less this one, in its sigmas; and one over its sigma."""
        if not self.has_prior:
            return 0, 0
        return (
            self.depth_prior_km - depth_km
        ) / self.depth_prior_sigma_km, 1 / self.depth_prior_sigma_km

    @property
    def free(self) -> Bool[Array, "4"]:
        """Which of `PARAMETERS` are solved for."""
        fixed = self.fix_epicentre, self.fix_epicentre, self.fix_depth, self.fix_time
        return ~jnp.stack([jnp.asarray(flag, bool) for flag in fixed])

    def replace(self, **fields: ArrayLike | None) -> "Constraints":
        return replaced(self, **fields)

    def clip(self, point: Hypocentre) -> Hypocentre:
        """The nearest point within the bounds. Held parameters are exempt."""
        depth_km = jnp.clip(point.depth_km, self.min_depth_km, self.max_depth_km)
        time_s = jnp.clip(point.time_s, self.min_time_s, self.max_time_s)
        return point.replace(
            depth_km=jnp.where(self.fix_depth, point.depth_km, depth_km),
            time_s=jnp.where(self.fix_time, point.time_s, time_s),
        )

    def room(self, point: Hypocentre) -> tuple[Step, Step]:
        """The least and greatest step that each parameter may take from a point."""

        def reach(sideways: float, depth_km: Quantity, time_s: Quantity) -> Step:
            across = jnp.full_like(point.depth_km, sideways)
            limits = jnp.stack([across, across, depth_km - point.depth_km, time_s - point.time_s])
            return jnp.where(self.free, limits, 0)

        return (
            reach(-math.inf, self.min_depth_km, self.min_time_s),
            reach(math.inf, self.max_depth_km, self.max_time_s),
        )

    def move(self, point: Hypocentre, step: Step) -> Hypocentre:
        """`point.moved(step)`, but exactly on a bound if the step reaches it."""
        moved, (lower, upper) = point.moved(step), self.room(point)

        def land(value: Array, index: int, least: Quantity, greatest: Quantity) -> Array:
            value = jnp.where((step[index] < 0) & (step[index] <= lower[index]), least, value)
            return jnp.where((step[index] > 0) & (step[index] >= upper[index]), greatest, value)

        return self.clip(
            moved.replace(
                depth_km=land(moved.depth_km, DEPTH, self.min_depth_km, self.max_depth_km),
                time_s=land(moved.time_s, TIME, self.min_time_s, self.max_time_s),
            )
        )
