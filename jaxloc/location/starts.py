"""The one generator of starts: a network's centre, a spiral about it, and a ladder of depths.

Everything here works on NumPy arrays for a batch of events, and on JAX arrays for one.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxloc.earth.geometry import MEAN_RADIUS_KM, AnyArray, Cartesian, Frame, Vector, array_module
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import EitherArray, Floats

_USUAL_DEPTH_KM = 10.0
"""Below the surface; or a quarter of the aperture, where that is less and the model local."""
_LONE_STATION_APERTURE_KM = 40.0
_RUNGS_IN_USUAL_DEPTHS = np.array([0.4, 1, 2, 3.5, 7, 20, 40])
_SPIRAL_IN_APERTURES = 0.2, 30.0
"""Where it begins and, unless the model is global, ends."""
_GLOBAL_SPIRAL_KM = 0.9 * math.pi * MEAN_RADIUS_KM
"""Short of the antipode, where all directions meet."""
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@runtime_checkable
class ByEvent(Protocol):
    """Reduces values of picks to values of their events, and spreads those back."""

    def sum(self, values: EitherArray) -> Any: ...
    def min(self, values: EitherArray) -> Any: ...
    def max(self, values: EitherArray) -> Any: ...
    def spread(self, values: EitherArray) -> Any: ...


class OneEvent:
    """`ByEvent` for JAX arrays of picks that all belong to one event."""

    sum, min, max = staticmethod(jnp.sum), staticmethod(jnp.min), staticmethod(jnp.max)

    def spread(self, values: EitherArray) -> EitherArray:
        return values


class Network(NamedTuple):
    """The stations that each event uses, in brief."""

    centre: Vector
    """Weighted towards the earliest picks: Ballard's guess, made proof against a wrong one."""
    aperture_km: AnyArray
    """Twice the stations' mean distance from their middle."""
    top_km: AnyArray
    """The depth of the highest sensor, of sea level for a global model, or of a deeper bound."""
    usual_depth_km: AnyArray
    """Where to start in depth."""

    @classmethod
    def of(
        cls, model: ForwardModel, picks: Observations, limits: Constraints, by_event: ByEvent
    ) -> "Network":
        xp, frame, used = array_module(picks.time_s), model.frame, picks.used.any(0)
        middle = mean_position(frame, picks.receiver, used, by_event)
        apart_km = chord_km(frame, Vector(*map(by_event.spread, middle)), picks.receiver)
        aperture_km = 2 * by_event.sum(used * apart_km) / xp.maximum(by_event.sum(used), 1)
        size_km = chord_km(frame, middle, middle.scaled(0))
        rounding_km = 16 * float(np.finfo(picks.time_s.dtype).eps) * size_km
        aperture_km = xp.where(aperture_km > rounding_km, aperture_km, _LONE_STATION_APERTURE_KM)

        top_km = xp.zeros_like(aperture_km)
        if not model.ends_at_sea_level:
            lowest_km = by_event.spread(by_event.max(picks.receiver_depth_km))
            top_km = by_event.min(xp.where(used, picks.receiver_depth_km, lowest_km))
        top_km = xp.clip(top_km, limits.min_depth_km, limits.max_depth_km)
        below_km = xp.minimum(_USUAL_DEPTH_KM, (limits.max_depth_km - top_km) / 2)
        below_km = below_km if model.is_global else xp.minimum(below_km, aperture_km / 4)
        centre = mean_position(frame, picks.receiver, _earliness(picks, used, by_event), by_event)
        return cls(centre, aperture_km, top_km, top_km + below_km)


def chord_km(frame: Frame, one: Vector, other: Vector) -> Float[AnyArray, "..."]:
    """The straight distance between epicentres, which is cheap and smooth."""
    chord = one.plus(other, -1)
    return chord.dot(chord) ** 0.5 * (1 if isinstance(frame, Cartesian) else MEAN_RADIUS_KM)


def separation_km(one: Hypocentre, other: Hypocentre) -> Floats | np.floating:
    across_km = chord_km(one.frame, one.position, other.position)
    return np.hypot(across_km, one.depth_km - other.depth_km)


def mean_position(
    frame: Frame, positions: Vector, weight: EitherArray, by_event: ByEvent
) -> Vector:
    total = Vector(*(by_event.sum(weight * axis) for axis in positions))
    size = by_event.sum(weight) if isinstance(frame, Cartesian) else total.dot(total) ** 0.5
    return total.scaled(1 / (size + 1e-30))


def _earliness(picks: Observations, used: AnyArray, by_event: ByEvent) -> Float[AnyArray, " picks"]:
    xp, timed = array_module(picks.time_s), picks.time_sigma_s < math.inf
    usable = xp.where(by_event.spread(by_event.sum(timed) > 0), timed, used)
    time_s = xp.where(usable, picks.time_s, xp.inf)
    # Measured from the second pick, so that one early outlier does not take all the weight.
    later_s = xp.where(time_s > by_event.spread(by_event.min(time_s)), time_s, xp.inf)
    delay_s = xp.maximum(picks.time_s - by_event.spread(by_event.min(later_s)), 0) * usable
    mean_delay_s = by_event.sum(delay_s) / xp.maximum(by_event.sum(usable), 1)
    return usable / xp.square(xp.square(1 + 2 * delay_s / by_event.spread(mean_delay_s + 1e-9)))


def azimuth_crossing(
    frame: Frame, picks: Observations, heading: Vector, by_event: ByEvent
) -> tuple[Vector, Bool[AnyArray, "..."]]:
    """Ballard's guess: the mean of the points where the best back-azimuth's great circle meets
    the others'; and whether there are any. `heading` is each back-azimuth as a vector."""
    sigma = picks.sigmas[1]
    is_best = sigma == by_event.spread(by_event.min(sigma))
    best_pole, best_heading = (
        Vector(*(by_event.spread(by_event.sum(is_best * axis)) for axis in vector))
        for vector in (picks.receiver.cross(heading), heading)
    )
    crossing = best_pole.cross(picks.receiver.cross(heading))
    ahead = array_module(sigma).sign(crossing.dot(heading.plus(best_heading)))
    mean = mean_position(frame, crossing, ahead / sigma, by_event)
    return mean, (by_event.sum(sigma < math.inf) > 1) & (mean.dot(mean) > 0.5)


def spiral(
    network: Network, model: ForwardModel, count: int, towards: Vector
) -> Float[EitherArray, "*events count 4"]:
    """(..., count, 4): steps from the centre, at sea level, to starts ever further from it.

    Every other one lies `towards` a position: the data of a one-sided event tell its
    direction far better than its distance. A few are deep.
    """
    xp, number = array_module(network.aperture_km), np.arange(count)
    aperture_km, top_km, usual_km = (values[..., None] for values in network[1:])
    furthest_km: AnyArray | float
    nearest_km, furthest_km = (share * aperture_km for share in _SPIRAL_IN_APERTURES)
    if model.is_global:
        furthest_km = _GLOBAL_SPIRAL_KM
    radius_km = nearest_km * (furthest_km / nearest_km) ** (number / (count - 1)) ** 1.5
    azimuth = xp.arctan2(*model.frame.heading(network.centre, towards))
    angle = azimuth[..., None] + np.where(number % 2, 0, math.pi + _GOLDEN_ANGLE * (number // 2))
    rung = np.where(number % 3 == 2, np.resize(_RUNGS_IN_USUAL_DEPTHS[4:], count), 1)
    depth_km = top_km + (usual_km - top_km) * rung
    parts = radius_km * xp.sin(angle), radius_km * xp.cos(angle), depth_km, xp.zeros_like(depth_km)
    return xp.stack(parts, -1)


class Ladder(NamedTuple):
    """Intervals of depth along the last axis, which together fill the bounds. Some are empty."""

    top_km: AnyArray
    bottom_km: AnyArray
    start_km: AnyArray


def deepest_rung_km(network: Network) -> Float[AnyArray, "..."]:
    """The foot of the ladder, if no bound comes first."""
    return network.top_km + 2 * _RUNGS_IN_USUAL_DEPTHS[-1] * (
        network.usual_depth_km - network.top_km
    )


def ladder(network: Network, limits: Constraints, discontinuities_km: Sequence[float]) -> Ladder:
    """The rungs widen downward, and move to any discontinuity near them, where the misfit kinks.

    The first interval lies above the sensors.
    """
    xp, top_km = array_module(network.top_km), network.top_km[..., None]
    least_km, greatest_km = (
        xp.asarray(bound_km)[..., None] for bound_km in (limits.min_depth_km, limits.max_depth_km)
    )
    usual_km = network.usual_depth_km[..., None] - top_km
    rungs_km: EitherArray = top_km + usual_km * _RUNGS_IN_USUAL_DEPTHS
    if len(discontinuities_km):
        jumps_km = np.sort(discontinuities_km)
        nearest_km = jumps_km[np.searchsorted((jumps_km[1:] + jumps_km[:-1]) / 2, rungs_km)]
        is_near = np.abs(nearest_km - rungs_km) < (rungs_km - top_km) / 4
        rungs_km = np.where(is_near, nearest_km, rungs_km)
    edges_km = xp.concatenate(
        [least_km, top_km, xp.minimum(rungs_km, greatest_km), greatest_km], -1
    )
    upper_km, lower_km = edges_km[..., :-1], edges_km[..., 1:]
    reach_km = (
        xp.maximum(upper_km, top_km - usual_km),
        xp.minimum(lower_km, 2 * rungs_km[..., -1:] - top_km),
    )
    return Ladder(upper_km, lower_km, xp.clip((reach_km[0] + reach_km[1]) / 2, upper_km, lower_km))
