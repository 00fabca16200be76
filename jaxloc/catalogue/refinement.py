"""From a start to a solution: solve, judge the picks there, and solve again until they settle."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.batching.runner import Events, Runner
from jaxloc.catalogue import kernels
from jaxloc.catalogue.kernels import Assessment
from jaxloc.catalogue.screening import Weighting, weigh_guess, weigh_solution
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.misfit import Linearisation
from jaxloc.numerics.trees import put, take
from jaxloc.solvers import loop
from jaxloc.solvers.loop import State, Status

_FREE_ROUNDS = 4
"""After these, picks can only be set aside, not taken back, so the rounds must end."""
_MOST_ROUNDS = 20
_FEW_EVENTS = 8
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
    seen = assess(run, events, guess)
    return weigh_guess(events, seen.residual, seen.model_error_s, run.options)


def assess(run: Runner, events: Events, point: Hypocentre) -> Assessment:
    """Residuals and statistics at given points, by one pass through the solver's kernel."""
    count = len(point.depth_km)
    state, linear = run(
        kernels.solve, events, _begin(run, point), _unknown(events), np.ones(count, np.int32)
    )
    linear.residual[:, 0] += (state.point.time_s - point.time_s)[:, None]  # Undo any refit.
    return run(kernels.assess, events, point, linear)


def refine(run: Runner, events: Events, start: Hypocentre, weighting: Weighting) -> Outcome:
    """Locate each event from its start. Every decision depends on that event alone."""
    counts = np.zeros(len(start.depth_km), np.int32)
    outcome = latest = _solve_and_assess(run, events, start, weighting, counts, counts)
    active = np.arange(len(counts))
    for number in range(1, _MOST_ROUNDS):
        before = latest.weighting
        after = weigh_solution(events, latest.assessment, run.options, before)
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
    return np.asarray(change.any((1, 2)))


def _solve_and_assess(
    run: Runner,
    events: Events,
    start: Hypocentre,
    weighting: Weighting,
    iterations: Any,
    evaluations: Any,
) -> Outcome:
    events = with_sigmas(events, weighting.sigmas)
    state, linear = _solve(run, events, _begin(run, start)._replace(iterations=iterations))
    assessment, status = run(kernels.assess, events, state.point, linear), np.asarray(state.status)
    if run.model.max_distance_km < np.inf:
        status[assessment.distance_km.min(1) > run.model.max_distance_km] = Status.DIVERGED
    return Outcome(
        state.point,
        status,
        np.asarray(state.iterations),
        evaluations + np.asarray(state.evaluations),
        weighting,
        assessment,
    )


def solve(run: Runner, events: Events, state: State) -> State:
    """Run every event's solve to its end, with its weights as they are."""
    return _solve(run, events, state)[0]


def _solve(run: Runner, events: Events, state: State) -> tuple[State, Linearisation]:
    """A chunk iterates until its slowest event ends, so pause often and regroup the unfinished."""
    count, budget = len(state.status), 2

    def budgets(count: int) -> NDArray[np.int32]:
        return np.full(count, budget if count > _FEW_EVENTS else 2**20, np.int32)

    state, linear = run(kernels.solve, events, state, _unknown(events), budgets(count))
    budget = 1
    while len(active := np.flatnonzero(state.status == Status.RUNNING)):
        going = take((events, state, linear), active)
        put((state, linear), active, run(kernels.solve, *going, budgets(len(active))))
        budget = min(2 * budget, 32)
    return state, linear


def _begin(run: Runner, start: Hypocentre) -> State:
    no_step = np.zeros((len(start.depth_km), 4), run.options.dtype)
    return loop.begin(start, run.options.solver, no_step)


def _unknown(events: Events) -> Linearisation:
    """The linearisation of points that have not been evaluated."""
    count, slots = events.observations.time_s.shape
    kinds = 3 if events.observations.has_directions else 1
    nan = np.array(np.nan, events.observations.time_s.dtype)
    jacobian: Any = np.broadcast_to(nan, (count, 4, kinds, slots))
    return Linearisation(jacobian[:, 0], jacobian)
