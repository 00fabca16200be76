"""From a start to a solution: solve, judge the picks there, and solve again until they settle."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc import solvers
from jaxloc.catalog import kernels
from jaxloc.catalog.batches import Events, put, take
from jaxloc.catalog.kernels import Assessment
from jaxloc.catalog.runner import Runner
from jaxloc.catalog.screening import Weighting, weigh
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.solvers import State, Status

_FREE_ROUNDS = 4
"""After these, picks can only be set aside, not taken back, so the rounds must end."""
_MOST_ROUNDS = 20
_SIGMA_TOLERANCE = 0.02
"""The model error depends on distance; a smaller change in it is not worth another solve."""


class Outcome(NamedTuple):
    """Solutions, with the weights that gave them. Leaves have a leading axis of events."""

    point: Hypocentre
    status: NDArray[np.int32]
    iterations: NDArray[np.int32]
    evaluations: NDArray[np.int32]
    weighting: Weighting
    assessment: Assessment


def with_sigmas(events: Events, sigmas: Any) -> Events:
    return events._replace(observations=events.observations.with_sigmas(sigmas))


def first_weighting(run: Runner, events: Events, guess: Hypocentre) -> Weighting:
    """Model errors and gross blunders, as seen from a robust first guess."""
    return weigh(events, run(kernels.assess, events, guess), run.options)


def refine(run: Runner, events: Events, start: Hypocentre, weighting: Weighting) -> Outcome:
    """Locate each event from its start. Every decision depends on that event alone."""
    counts = np.zeros(len(start.depth_km), np.int32)
    outcome = latest = _solve_and_assess(run, events, start, weighting, counts, counts)
    active = np.arange(len(counts))
    for number in range(1, _MOST_ROUNDS):
        before = latest.weighting
        after = weigh(events, latest.assessment, run.options, before)
        if number > _FREE_ROUNDS:
            after = Weighting(
                before.total_sigma, before.outlier | after.outlier, before.missing | after.missing
            )
        again = np.flatnonzero(_differ(before, after) & (latest.status == Status.CONVERGED))
        if not len(again):
            break
        active, events = active[again], take(events, again)
        so_far = take((latest.point, after, latest.iterations, latest.evaluations), again)
        latest = _solve_and_assess(run, events, *so_far)
        put(outcome, active, latest)
    return outcome


def _differ(before: Weighting, after: Weighting) -> NDArray[np.bool_]:
    with np.errstate(invalid="ignore"):  # Unobserved data have infinite sigmas in both.
        change = np.abs(after.total_sigma / before.total_sigma - 1) > _SIGMA_TOLERANCE
    change |= (before.outlier != after.outlier) | (before.missing != after.missing)
    return change.any((1, 2))


def _solve_and_assess(
    run: Runner,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    iterations: NDArray[np.int32],
    evaluations: NDArray[np.int32],
) -> Outcome:
    events = with_sigmas(events, weighting.sigmas)
    state = solvers.begin(
        start, run.options.solver, np.zeros((len(iterations), 4), run.options.dtype)
    )
    state = solve(run, events, state._replace(iterations=iterations))
    return Outcome(
        state.point,
        np.asarray(state.status),
        np.asarray(state.iterations),
        evaluations + np.asarray(state.evaluations),
        weighting,
        run(kernels.assess, events, state.point),
    )


def solve(run: Runner, events: Events, state: State) -> State:
    """A chunk iterates until its slowest event ends, so pause often and regroup the unfinished."""
    count = len(state.status)
    budget = 3 if count > 16 else solvers.max_evaluations(run.options.solver)
    state = run(kernels.solve, events, state, np.full(count, budget, np.int32))
    while len(active := np.flatnonzero(state.status == Status.RUNNING)):
        budgets = np.full(len(active), budget, np.int32)
        put(state, active, run(kernels.solve, *take((events, state), active), budgets))
        budget *= 2
    return state
