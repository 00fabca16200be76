"""The search for the global minimum, and for its rivals.

Starts spread over the region or the globe are followed by Ballard's hybrid: a ladder of held
depths, free depth from its rungs, and a ring around the best point so far. Every stage has the
same number of starts, so one compiled solver serves them all.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.earth.model import ForwardModel
from jaxloc.location import first_guess
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.losses import Loss
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import Observations
from jaxloc.location.solution import check_frames
from jaxloc.numerics import linalg
from jaxloc.numerics.trees import with_dtype
from jaxloc.solvers import loop, rules
from jaxloc.solvers.loop import Status
from jaxloc.solvers.rules import Solver

STARTS_PER_STAGE = 12
MOST_MINIMA = 6

# The first rung is in the air, so it lands on the surface unless the bound admits airquakes.
_GLOBAL_RUNGS_KM = np.array([-10.0, 6, 16, 28, 42, 70, 120, 200, 320, 450, 570, 680])
_LOCAL_RUNGS_IN_USUAL = np.r_[-1, np.geomspace(0.1, 12, STARTS_PER_STAGE - 1)]
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_RIDGE_PROBES = np.array([0.1, 0.5])
"""How far along the line from a minimum to a better one to look for a ridge between them."""


class Trials(NamedTuple):
    """Where each start led."""

    point: Hypocentre
    misfit: Float[Array, " starts"]
    status: Int[Array, " starts"]


class Minima(NamedTuple):
    """Distinct minima, best first. Spare rows repeat the best, with an infinite misfit."""

    hypocentre: Hypocentre
    misfit: Float[Array, " minima"]
    converged: Bool[Array, " minima"]
    """Only the best one may be a point where the solver gave up."""

    @property
    def found(self) -> Bool[Array, " minima"]:
        return self.misfit < math.inf


def _onward(misfit: Misfit, best: Hypocentre, previous: Hypocentre) -> Hypocentre:
    return previous


def _spiral(misfit: Misfit, best: Hypocentre, previous: Hypocentre) -> Hypocentre:
    """Evenly over the globe, or over a disc three times as wide as the stations are far."""
    number = np.arange(STARTS_PER_STAGE)
    share = (number + 0.5) / STARTS_PER_STAGE
    radius_km: Any = MEAN_RADIUS_KM * np.arccos(1 - 2 * share)
    if not misfit.model.is_global:
        radius_km = 3 * _mean_distance_km(misfit, best) * np.sqrt(share)
    down_km = first_guess.usual_depth_km(misfit) - best.depth_km
    return _around(misfit, best, radius_km, _GOLDEN_ANGLE * number, down_km)


def _ladder(misfit: Misfit, best: Hypocentre, previous: Hypocentre) -> Hypocentre:
    limits = misfit.constraints
    top_km = jnp.maximum(misfit.observations.surface_km(misfit.model), limits.min_depth_km)
    rungs_km: Any = _GLOBAL_RUNGS_KM
    if not misfit.model.is_global:
        rungs_km = (first_guess.usual_depth_km(misfit) - top_km) * _LOCAL_RUNGS_IN_USUAL
    squeeze = jnp.clip((limits.max_depth_km - top_km) / (rungs_km[-1] + 1e-12), 0, 1)
    return _around(misfit, best, 0.0, 0.0, top_km + squeeze * rungs_km - best.depth_km)


def _ring(misfit: Misfit, best: Hypocentre, previous: Hypocentre) -> Hypocentre:
    """Near and far by turns, since no one radius suits every valley."""
    number = np.arange(STARTS_PER_STAGE)
    radius_km = _mean_distance_km(misfit, best) * np.where(number % 2, 0.5, 0.1)
    return _around(misfit, best, radius_km, 2 * math.pi * number / STARTS_PER_STAGE, 0.0)


STAGES: tuple[Callable[..., Hypocentre], ...] = (_onward, _spiral, _ladder, _onward, _ring)
HOLDS_DEPTH = np.array([stage is _ladder for stage in STAGES])


def stage_starts(
    misfit: Misfit, stage: Int[Array, ""], best: Hypocentre, previous: Hypocentre
) -> Hypocentre:
    """The starts of one of `STAGES`, from the best point so far and the last stage's ends."""
    return jax.lax.switch(stage, [jax.tree_util.Partial(s, misfit) for s in STAGES], best, previous)


def _around(
    misfit: Misfit, centre: Hypocentre, radius_km: Any, azimuth: Any, down_km: Any
) -> Hypocentre:
    """A stage's worth of points, as far as the constraints let them leave the centre."""
    parts = radius_km * np.sin(azimuth), radius_km * np.cos(azimuth), down_km, 0.0
    steps = jnp.stack([jnp.broadcast_to(part, STARTS_PER_STAGE) for part in parts], -1)
    steps = jnp.where(misfit.constraints.free, steps, 0).astype(centre.depth_km.dtype)
    return misfit.constraints.clip(centre.moved(steps))


def _mean_distance_km(misfit: Misfit, point: Hypocentre) -> Float[Array, ""]:
    used = misfit.observations.used.any(0)
    distance_km = misfit.model.frame.distance_km(point.position, misfit.observations.receiver)
    return jnp.where(used, distance_km, 0).sum() / jnp.maximum(used.sum(), 1)


def distinct_minima(misfit: Misfit, trials: Trials) -> Minima:
    """Rank the trials, and keep those that a ridge in the misfit parts from every better one."""
    cost = jnp.where(jnp.isnan(trials.misfit), jnp.inf, trials.misfit)
    converged = trials.status == Status.CONVERGED
    noise = 1e-3 * (1 + cost)
    fractions = jnp.asarray(_RIDGE_PROBES, cost.dtype)

    def ridge_between(point: Hypocentre, better: Hypocentre) -> Float[Array, ""]:
        probes = point.moved(fractions[:, None] * point.offset_to(better))
        return jax.vmap(misfit.fit_time)(probes)[1].max()

    def take_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        index = jnp.where(left, jnp.where(converged, cost, cost + noise), jnp.inf).argmin()
        ridge = jax.vmap(ridge_between, (0, None))(trials.point, trials.point[index])
        return left & converged & (ridge > cost + noise), (index, left.any())

    _, (index, found) = jax.lax.scan(take_best, cost < jnp.inf, length=MOST_MINIMA)
    index = jnp.where(found, index, index[0])
    return Minima(
        trials.point[index], jnp.where(found, cost[index], jnp.inf), found & converged[index]
    )


@eqx.filter_jit
def search_event(
    model: ForwardModel,
    observations: Observations,
    start: Hypocentre,
    *,
    solver: Solver | str = "lm",
    loss: Loss | str = "l2",
    constraints: Constraints | None = None,
) -> Minima:
    """One event's distinct minima, from many starts. Works under `jit` and `vmap`.

    `start` is tried among them, and gives the values of held parameters. No pick is set aside.
    For a minimum's covariance or derivatives, pass it to `locate_event` as the start.
    """
    check_frames(model, start)
    misfit = Misfit.create(model, observations, loss, constraints)
    start = misfit.constraints.clip(with_dtype(start, observations.time_s.dtype))

    def run_stage(carry: Any, stage: Array) -> tuple[Any, Trials]:
        best, least, previous = carry
        held = misfit.constraints.fix_depth | jnp.asarray(HOLDS_DEPTH)[stage]
        problem = misfit.replace(constraints=misfit.constraints.replace(fix_depth=held))
        ends = jax.vmap(lambda start: loop.minimise(problem, start, rules.as_solver(solver)))(
            stage_starts(misfit, stage, best, previous)
        )[0]
        cost = jnp.nan_to_num(ends.quadratic.misfit, nan=jnp.inf, posinf=jnp.inf)
        winner = ends.point[cost.argmin()], cost.min()
        carry = *linalg.select(cost.min() < least, winner, (best, least)), ends.point
        return carry, Trials(ends.point, cost, ends.status)

    seeds = seed_starts(start, first_guess.spread_starts(misfit, start)[0])
    nothing_yet = jnp.full_like(start.depth_km, jnp.inf)
    _, trials = jax.lax.scan(run_stage, (start, nothing_yet, seeds), jnp.arange(len(STAGES)))
    return distinct_minima(misfit, jax.tree.map(lambda leaf: leaf[~HOLDS_DEPTH].ravel(), trials))


def seed_starts(given: Hypocentre, spread: Hypocentre) -> Hypocentre:
    """What the first stage takes: a given point, then the spread starts, along the last axis."""

    def joined(one: Any, many: Any) -> Any:
        both = many.__array_namespace__().concatenate([one[..., None], many], axis=-1)
        return both[..., np.arange(STARTS_PER_STAGE) % both.shape[-1]]

    return jax.tree.map(joined, given, spread)
