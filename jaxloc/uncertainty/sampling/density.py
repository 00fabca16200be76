"""`log_posterior` at many places for each of many events, on the engine."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxloc.batching.devices import NOTHING
from jaxloc.batching.runner import Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import DEPTH, Hypocentre
from jaxloc.location.log_posterior import gaussian_time_integral, time_integral
from jaxloc.location.losses import LeastSquares, Loss
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Floats, take
from jaxloc.uncertainty.nodes import BLOCK_RAYS, blocks

TILE_PLACES = 256
_TILE_PICKS = 4


class Density(NamedTuple):
    """Each is (events, places)."""

    log: Floats
    """For each km³ of the steps, but for a constant."""
    later_s: Floats
    deviation_s: Floats
    """The mean and standard deviation of the origin time there, from the given point's."""


def density_at(
    engine: Engine, events: Events, steps_km: Float[np.ndarray, "events places 3"]
) -> Density:
    """At these steps from each event's given point."""
    n_places = steps_km.shape[1]
    padded = np.pad(steps_km, [(0, 0), (0, -n_places % TILE_PLACES), (0, 1)])
    padded = padded.reshape(-1, TILE_PLACES, 4)
    owner = np.arange(len(events)).repeat(len(padded) // len(events))
    run = Runner(engine.options.dtype, max(engine.options.chunk_picks, BLOCK_RAYS // 2))
    found = np.empty((3, len(owner), TILE_PLACES))
    n_rays = TILE_PLACES * events.by_event.counts[owner].mean()
    for tiles in blocks(len(owner), int(4 * BLOCK_RAYS / n_rays)):
        found[:, tiles] = _integrated(engine, run, events.select(owner[tiles])[0], padded[tiles])
    misfit, later_s, deviation_s = found.reshape(3, len(events), -1)[..., :n_places]

    limits = take(events.constraints, np.s_[:, None])
    depth_km = events.given.depth_km[:, None] + steps_km[..., DEPTH]
    log = -(misfit + limits.prior_residual(depth_km)[0] ** 2) / 2
    is_allowed = limits.fix_depth | (
        (depth_km >= limits.min_depth_km) & (depth_km <= limits.max_depth_km)
    )
    if not events.given.is_cartesian:  # Far from the centre, a km² of steps covers less ground.
        angle = np.hypot(steps_km[..., 0], steps_km[..., 1]) / MEAN_RADIUS_KM
        is_allowed &= angle < math.pi
        log += np.log(np.abs(np.sinc(angle / math.pi)))
    return Density(np.where(is_allowed & ~np.isnan(log), log, -np.inf), later_s, deviation_s)


def _integrated(engine: Engine, run: Runner, events: Events, steps: Floats) -> Floats:
    """The parts of a `TimeIntegral`, for one tile of places for each event."""
    by_event, is_timed = events.by_event, ~events.constraints.fix_time[:, None]
    points = run(_moved, NOTHING, events.given, steps, rays=TILE_PLACES)
    tiles, rows = by_event.tiles(_TILE_PICKS)
    picks = take(events.observations, rows)
    residual = run(
        _residuals, engine.shared_model, picks, points[tiles.owner], rays=TILE_PLACES * _TILE_PICKS
    )
    weighted = residual[rows >= 0] * events.inverse_sigmas[..., None]
    times, by_time = weighted[:, 0], events.whiten(events.by_time)[0][:, :1]
    if events.correlations is not None:
        times = events.correlations.whiten(times)

    def penalty(values: Floats) -> Floats:
        if type(engine.options.loss) is LeastSquares:
            return np.square(values)
        return np.asarray(run(_penalty, engine.shared_loss, values, rays=TILE_PLACES))

    if not is_timed.any():
        found = np.stack([by_event.sum(penalty(times)), *np.zeros((2, *steps.shape[:2]))])
    elif type(engine.options.loss) is LeastSquares:
        found = np.stack(np.broadcast_arrays(*gaussian_time_integral(times, by_time, by_event)))
    else:
        found = np.stack(time_integral(times, by_time, by_event, penalty, engine.penalties))
    for kind in range(1, weighted.shape[1]):
        found[0] += by_event.sum(penalty(weighted[:, kind]))
    if engine.model.outline is not None:
        found[0, ~engine.model.outline.holds(points.position)] = np.inf
    return found


def _moved(_: None, point: Hypocentre, steps: Float[Array, "places 4"]) -> Hypocentre:
    return jax.vmap(point.moved)(steps)


def _residuals(
    model: ForwardModel, picks: Observations, points: Hypocentre
) -> Float[Array, "picks kinds places"]:
    def residual(pick: Observations, point: Hypocentre) -> Array:
        return kernels.residual(model, pick, point).value

    return jax.vmap(jax.vmap(residual, (None, 0), 1), (0, None))(picks, points)


def _penalty(loss: Loss, residual: Float[Array, " places"]) -> Float[Array, " places"]:
    return loss.penalty(residual)
