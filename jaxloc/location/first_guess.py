"""Starting points that need no help, and that a few wrong picks do not spoil.

Candidates are ranked on the model's rough stand-in by the sum of √|r|, which a blunder barely
moves, and the best are polished by a few robust Gauss-Newton steps.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxloc.earth.geometry import MEAN_RADIUS_KM, Vector
from jaxloc.location.hypocentre import DEPTH, Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import PerDatum
from jaxloc.numerics import linalg
from jaxloc.numerics.fusion import materialise
from jaxloc.numerics.linalg import gram

_SECTORS, _AZIMUTHS_PER_SECTOR = 8, 3
_GLOBAL_RADII_KM = np.r_[np.geomspace(5, 2500, 16), np.linspace(3600, 19000, 12)]
_LOCAL_RADII_IN_APERTURES = np.geomspace(0.03, 30, 20)
_USUAL_DEPTH_KM = 10.0


def quick_start(misfit: Misfit, given: Hypocentre) -> tuple[Hypocentre, PerDatum]:
    """One start, enough for a well-recorded event, and its rough residuals.

    `given` has the values of held parameters.
    """
    rough = misfit.replace(model=misfit.model.rough())
    return _polish(rough, _best_landmark(rough, given), steps=5)[:2]


def spread_starts(misfit: Misfit, given: Hypocentre) -> tuple[Hypocentre, Bool[Array, " starts"]]:
    """The best start in each direction, best first; and which are distinct and promising.

    They come from a polar grid that covers the globe, or thirty apertures of a local network.
    """
    rough = misfit.replace(model=misfit.model.rough())
    centre = _best_landmark(rough, given)
    aperture_km = _aperture_km(misfit)
    dtype = aperture_km.dtype
    radii_km = (
        jnp.asarray(_GLOBAL_RADII_KM, dtype)
        if misfit.model.is_global
        else aperture_km * jnp.asarray(_LOCAL_RADII_IN_APERTURES, dtype)
    )

    def best_in_sector(azimuths: Array) -> Hypocentre:
        east_km, north_km = (jnp.outer(f(azimuths), radii_km).ravel() for f in (jnp.sin, jnp.cos))
        return _best_of(rough, centre, centre.frame.move(centre.position, east_km, north_km))

    azimuths = np.linspace(0, 2 * math.pi, _SECTORS * _AZIMUTHS_PER_SECTOR, endpoint=False)
    winners = jax.lax.map(best_in_sector, jnp.asarray(azimuths.reshape(_SECTORS, -1), dtype))
    candidates = jax.tree.map(jnp.append, winners, centre)
    starts, _, scores = jax.vmap(lambda start: _polish(rough, start, steps=14))(candidates)

    order = jnp.argsort(scores)
    starts, scores = starts[order], scores[order]
    apart_km = starts.frame.distance_km(starts[:, None].position, starts[None].position)
    near_km = 0.1 * jnp.minimum(aperture_km, 1000)
    repeats = jnp.tril(apart_km < near_km, -1).any(1)
    promising = scores < 2 * scores[0] + 0.5 * misfit.observations.used.sum()
    return starts, (~repeats & promising).at[0].set(True)


def usual_depth_km(misfit: Misfit) -> Float[Array, ""]:
    """Where to start in depth: 10 km down, or less beneath a small network."""
    limits = misfit.constraints
    top_km = jnp.maximum(misfit.observations.surface_km(misfit.model), limits.min_depth_km)
    below_km: Any = _USUAL_DEPTH_KM
    if not misfit.model.is_global:
        below_km = jnp.minimum(below_km, _aperture_km(misfit) / 4)
    depth_km = top_km + jnp.minimum(below_km, (limits.max_depth_km - top_km) / 2)
    return jnp.clip(depth_km, limits.min_depth_km, limits.max_depth_km)


def _aperture_km(misfit: Misfit) -> Float[Array, ""]:
    """Twice the stations' mean distance from their centre; 40 km for a single station."""
    frame, receiver = misfit.model.frame, misfit.observations.receiver
    used = misfit.observations.used.any(0).astype(receiver.x.dtype)
    share = used / jnp.maximum(used.sum(), 1)
    centre = frame.project(_weighted_sum(receiver, share))
    aperture_km = 2 * (share * frame.distance_km(centre, receiver)).sum()
    return jnp.where(aperture_km > 100 * jnp.finfo(used.dtype).eps ** 0.7, aperture_km, 40)


def _weighted_sum(vectors: Vector, weight: Array) -> Vector:
    return Vector(*((weight * component).sum() for component in vectors))


def _best_landmark(rough: Misfit, given: Hypocentre) -> Hypocentre:
    """The best of Ballard's guesses (earliest station, azimuth crossing) and an early centroid."""
    observations, frame = rough.observations, given.frame
    timed = observations.used[0]
    usable = jnp.where(timed.any(), timed, observations.used.any(0))
    time_s = jnp.where(usable, observations.time_s, jnp.inf)
    earliest = jnp.arange(len(time_s)) == time_s.argmin()
    # Measured from the second pick, so that one early blunder does not take all the weight.
    second_s = jnp.where(earliest & (usable.sum() > 1), jnp.inf, time_s).min()
    delay_s = jnp.where(usable, jnp.maximum(time_s - second_s, 0), 0)
    earliness = usable / (1 + 2 * delay_s * usable.sum() / (delay_s.sum() + 1e-9)) ** 4
    weights = earliest.astype(time_s.dtype), earliness / earliness.sum()
    places = [frame.project(_weighted_sum(observations.receiver, weight)) for weight in weights]
    if observations.has_directions and not given.is_cartesian:
        places.append(_azimuth_crossing(rough, places[0]))

    usual_km = usual_depth_km(rough)
    depth_km = jnp.where(rough.constraints.fix_depth, given.depth_km, usual_km)
    # A step aside: beneath a station, or on a line of them, the sideways derivatives vanish.
    aside_km = 0.02 * (usual_km - observations.surface_km(rough.model))
    positions = frame.nudge(jax.tree.map(lambda *x: jnp.stack(x), *places), aside_km, aside_km / 2)
    return _best_of(rough, given.replace(depth_km=depth_km), positions)


def _azimuth_crossing(rough: Misfit, otherwise: Vector) -> Vector:
    """The mean of the points where the best back-azimuth's great circle meets the others'."""
    observations, frame = rough.observations, rough.model.frame
    east, north = frame.axes(observations.receiver)
    azimuth, sigma = jnp.radians(observations.values[1]), observations.sigmas[1]
    heading = east.scaled(jnp.sin(azimuth)).plus(north, jnp.cos(azimuth))
    pole = observations.receiver.cross(heading)
    best = (jnp.arange(len(sigma)) == sigma.argmin()).astype(sigma.dtype)
    crossing = _weighted_sum(pole, best).cross(pole)
    ahead = jnp.sign(crossing.dot(heading.plus(_weighted_sum(heading, best))))
    mean = _weighted_sum(crossing, ahead / sigma)
    return linalg.select(mean.dot(mean) * MEAN_RADIUS_KM**2 > 1e-3, frame.project(mean), otherwise)


def _best_of(rough: Misfit, template: Hypocentre, positions: Vector) -> Hypocentre:
    """The template at whichever of these epicentres fits best."""

    def score(position: Vector) -> tuple[Hypocentre, Array]:
        position = linalg.select(rough.constraints.fix_epicentre, template.position, position)
        point = template.replace(position=position)
        point, residual = _centre_time(rough, point, rough.residuals(point))
        return point, _score(residual / rough.observations.sigmas)

    points, scores = jax.vmap(score)(materialise(positions))
    return points[scores.argmin()]


def _score(weighted: PerDatum) -> Float[Array, ""]:
    return (jnp.sqrt(jnp.sqrt(1 + weighted**2)) - 1).sum()


def _centre_time(
    rough: Misfit, point: Hypocentre, residual: PerDatum
) -> tuple[Hypocentre, PerDatum]:
    """Move the origin time to about the median residual, without the cost of a sort."""
    inverse_sigma = 1 / rough.observations.time_sigma_s
    shift_s: Any = 0
    for sweep in range(3):
        weight = inverse_sigma**2
        if sweep:
            weight /= 1 + jnp.abs(residual[0] - shift_s) * inverse_sigma
        shift_s = (weight * residual[0]).sum() / (weight.sum() + 1e-30)
    return rough.shift_time(point, residual, shift_s)


def _polish(
    rough: Misfit, start: Hypocentre, steps: int
) -> tuple[Hypocentre, PerDatum, Float[Array, ""]]:
    """Gauss-Newton steps with Cauchy weights whose scale shrinks as the fit improves."""
    limits, inverse_sigma = rough.constraints, 1 / rough.observations.sigmas
    count = rough.observations.used.sum()

    def iterate(number: Array, carry: Any) -> Any:
        best, step = carry
        trial = materialise(rough.move(best[0], step))
        linear = rough.linearise(trial)
        trial, residual = _centre_time(rough, trial, linear.residual)
        weighted, jacobian = residual * inverse_sigma, linear.jacobian * inverse_sigma
        score = _score(weighted)
        scale = 2 * (1 + score / count) ** 2
        root_weight = materialise(jnp.sqrt(1 / (1 + (weighted / scale) ** 2)))
        rows = jnp.concatenate([jacobian, weighted[None]]) * root_weight
        moments = gram(rows, rows)
        # Depth waits until the epicentre is roughly right.
        free = limits.free & ((jnp.arange(4) != DEPTH) | (number >= steps // 2))
        normal = linalg.restrict(moments[:4, :4], free)
        normal = linalg.add_diagonal(normal, 1e-4 * linalg.diagonal(normal))
        ahead = linalg.solve(normal, jnp.where(free, moments[4, :4], 0))
        # Going only part of the way to a bound keeps the start off the blind spot at the surface.
        lower, upper = rough.room(trial)
        ahead = jnp.clip(ahead, 0.7 * lower, 0.7 * upper)
        return linalg.select(score <= best[2], ((trial, residual, score), ahead), (best, step / 4))

    zero = jnp.zeros_like(start.depth_km)
    untried = start, jnp.zeros_like(inverse_sigma), zero + jnp.inf
    return jax.lax.fori_loop(0, steps, iterate, (untried, jnp.full(4, zero)))[0]
