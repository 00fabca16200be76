"""The search of `location.search` for batches of events, on the catalogue's compiled solver."""

import jax
import numpy as np
from jaxtyping import Array, Int
from numpy.typing import NDArray

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.refinement import Outcome, first_weighting, refine, solve, with_sigmas
from jaxloc.location import search
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Misfit
from jaxloc.location.search import Minima, Trials
from jaxloc.numerics.trees import concatenate, take
from jaxloc.solvers import loop
from jaxloc.solvers.rules import Solver

_HOPELESS_FACTOR, _HOPELESS_MARGIN = 10.0, 100.0
"""No change of weights could make a minimum that is this much worse the best one."""


def descend(run: Runner, events: Events, starts: Hypocentre) -> Trials:
    """Solve each event from its start, with its weights as they stand."""
    no_step = np.zeros((len(starts.depth_km), 4), run.options.dtype)
    state = solve(run, events, loop.begin(starts, run.options.solver, no_step))
    misfit = np.where(np.isnan(state.quadratic.misfit), np.inf, state.quadratic.misfit)
    return Trials(state.point, misfit, state.status)  # type: ignore[arg-type]


def explore(run: Runner, events: Events) -> Minima:
    """Each event's distinct minima with its weights as they stand; `given` is among the starts."""
    best, count = events.given, len(events.given.depth_km)
    previous = search.seed_starts(best, run(kernels.spread_starts, events, best)[0])
    lanes = take(events, np.arange(count).repeat(search.STARTS_PER_STAGE))
    kept: list[Trials] = []
    for stage, holds_depth in enumerate(search.HOLDS_DEPTH):
        starts = run(_stage_starts, events, np.full(count, stage, np.int32), best, previous)
        held = lanes.constraints.replace(fix_depth=lanes.constraints.fix_depth | holds_depth)
        ends = descend(run, lanes._replace(constraints=held), jax.tree.map(np.ravel, starts))
        ends = jax.tree.map(lambda leaf: leaf.reshape(count, -1), ends)
        previous = ends.point
        if not holds_depth:
            kept.append(ends)
        trials = concatenate(kept, axis=1)
        best = trials.point[np.arange(count), trials.misfit.argmin(1)]
    return run(_distinct_minima, events, trials)


def with_rivals(run: Runner, events: Events, outcome: Outcome) -> tuple[Outcome, NDArray[np.intp]]:
    """The outcomes, then every other minimum with the picks judged there; and whose each is."""
    weighted = with_sigmas(events, outcome.weighting.sigmas)._replace(given=outcome.point)
    minima = explore(run, weighted)
    hopeful = minima.misfit < _HOPELESS_FACTOR * minima.misfit[:, :1] + _HOPELESS_MARGIN
    owner, rank = np.nonzero(hopeful)
    found = [outcome]
    if len(owner):
        trials, starts = take(events, owner), minima.hypocentre[owner, rank]
        found.append(refine(run, trials, starts, first_weighting(run, trials, starts)))
    return concatenate(found), np.r_[np.arange(len(hopeful)), owner]


def _stage_starts(
    misfit: Misfit, solver: Solver, stage: Int[Array, ""], best: Hypocentre, previous: Hypocentre
) -> Hypocentre:
    return search.stage_starts(misfit, stage, best, previous)


def _distinct_minima(misfit: Misfit, solver: Solver, trials: Trials) -> Minima:
    return search.distinct_minima(misfit, trials)
