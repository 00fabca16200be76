"""The search for one event's global minimum, and for its rivals, as a pure function.

A spiral of starts is followed by Ballard's hybrid: a ladder of depths, free depth from its rungs,
and more starts around the best point so far.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import array_module
from jaxloc.earth.model import ForwardModel
from jaxloc.location import starts
from jaxloc.location.hypocentre import DEPTH, Constraints, Hypocentre
from jaxloc.location.losses import Loss
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import Observations
from jaxloc.location.solution import check_frames
from jaxloc.numerics import linalg
from jaxloc.numerics.trees import Alike, EitherArray, with_dtype
from jaxloc.solvers import loop, rules
from jaxloc.solvers.loop import Status
from jaxloc.solvers.rules import Solver

MOST_MINIMA = 6
RIDGE_PROBES = np.array([0.1, 0.5])
"""How far along the line from a minimum to a better one to look for a ridge between them."""

_LEAST_RIDGE = 1e-3
"""As a share of the misfit: a lower one may be only what the solver left undone."""
_STARTS_PER_STAGE = 12
_STAGES = _NEAR, _FAR, _LADDER, _RELEASE, _AROUND = range(5)

_Carry = tuple[Hypocentre, Float[Array, ""], Hypocentre]
"""From stage to stage: the best point so far, its misfit, and where the last starts ended."""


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


def next_minimum(
    trials: Trials, left: Alike, ridges_to: Callable[[Alike], Alike]
) -> tuple[Alike, tuple[Alike, Alike]]:
    """The trials that remain once the best is taken; its index; and whether there was one.

    A trial remains if a ridge in the misfit parts it from the best. `ridges_to(index)` gives the
    highest misfit on each trial's way to that one. Leading axes count events, in NumPy or JAX.
    """
    xp, cost = array_module(trials.misfit), trials.misfit
    converged, blurred = trials.status == Status.CONVERGED, cost + _LEAST_RIDGE * (1 + cost)
    index = xp.where(left, xp.where(converged, cost, blurred), xp.inf).argmin(-1)
    return left & converged & (ridges_to(index) > blurred), (index, xp.any(left, -1))


def listed_minima(trials: Trials, index: EitherArray, found: EitherArray) -> Minima:
    """The trials that `next_minimum` gave, whose indices lie along the last axis."""
    xp = array_module(trials.misfit)
    index = xp.where(found, index, index[..., :1])
    point, cost, status = jax.tree.map(lambda leaf: xp.take_along_axis(leaf, index, -1), trials)
    return Minima(point, xp.where(found, cost, xp.inf), found & (status == Status.CONVERGED))


def _distinct_minima(misfit: Misfit, trials: Trials) -> Minima:
    fractions = jnp.asarray(RIDGE_PROBES, trials.misfit.dtype)

    def ridge_between(point: Hypocentre, better: Hypocentre) -> Float[Array, ""]:
        probes = point.moved(fractions[:, None] * point.offset_to(better))
        return jax.vmap(misfit.fit_time)(probes)[1].max()

    def ridges_to(index: Array) -> Array:
        return jax.vmap(ridge_between, (0, None))(trials.point, trials.point[index])

    _, chosen = jax.lax.scan(
        lambda left, _: next_minimum(trials, left, ridges_to),
        trials.misfit < jnp.inf,
        length=MOST_MINIMA,
    )
    return listed_minima(trials, *chosen)


def _stage_starts(
    misfit: Misfit, start: Hypocentre, stage: Array, best: Hypocentre, previous: Hypocentre
) -> tuple[Hypocentre, Constraints]:
    """From the best point so far and the last stage's ends; and the bounds on each start."""
    model, limits, count = misfit.model, misfit.constraints, _STARTS_PER_STAGE
    network = starts.Network.of(model, misfit.observations, limits, starts.OneEvent())
    spiral = starts.spiral(network, model, 2 * count, best.position)
    ladder = jax.tree.map(
        lambda rungs: jnp.resize(rungs, (count,)), starts.ladder(network, limits, ())
    )

    first = jnp.where(stage == _FAR, count, 0)
    steps = jax.lax.dynamic_slice_in_dim(spiral, first, count)
    steps = jnp.where(stage == _LADDER, jnp.outer(ladder.start_km, jnp.arange(4) == DEPTH), steps)
    position = linalg.select((stage > _FAR) | limits.fix_epicentre, best.position, network.centre)
    centre = best.replace(position=position, depth_km=jnp.where(limits.fix_depth, best.depth_km, 0))
    points = centre.moved(jnp.where(limits.free, steps, 0).astype(start.depth_km.dtype))
    points = linalg.select(stage == _RELEASE, previous, points)
    points = linalg.select((stage == _NEAR) & (jnp.arange(count) == 0), start, points)
    on_rungs = limits.replace(min_depth_km=ladder.top_km, max_depth_km=ladder.bottom_km)
    limits = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, count), limits)
    limits = linalg.select(stage == _LADDER, on_rungs, limits)
    return limits.clip(points), limits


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

    def solve(start: Hypocentre, limits: Constraints) -> loop.State:
        problem = misfit.replace(constraints=limits)
        return loop.minimise(problem, start, rules.as_solver(solver))[0]

    def run_stage(carry: _Carry, stage: Array) -> tuple[_Carry, Trials]:
        best, least, previous = carry
        ends = jax.vmap(solve)(*_stage_starts(misfit, start, stage, best, previous))
        cost = jnp.nan_to_num(ends.quadratic.misfit, nan=jnp.inf, posinf=jnp.inf)
        winner = ends.point[cost.argmin()], cost.min()
        carry = *linalg.select(cost.min() < least, winner, (best, least)), ends.point
        return carry, Trials(ends.point, cost, ends.status)

    everywhere = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, _STARTS_PER_STAGE), start)
    nothing_yet = start, jnp.full_like(start.depth_km, jnp.inf), everywhere
    _, trials = jax.lax.scan(run_stage, nothing_yet, jnp.array(_STAGES))
    are_free = np.array(_STAGES) != _LADDER
    return _distinct_minima(misfit, jax.tree.map(lambda leaf: leaf[are_free].ravel(), trials))
