"""Solving each of an event's starts, and giving its best the most care."""

from collections.abc import Callable

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.mending import mend
from jaxloc.catalogue.ranking import Rivals, choose_best
from jaxloc.catalogue.refinement import (
    FREE_ROUNDS,
    Outcome,
    has_moved,
    refine,
    refine_further,
)
from jaxloc.catalogue.screening import Weighting, misdated
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.numerics.trees import Indices
from jaxloc.solvers.loop import Status


def solve_trials(
    engine: Engine,
    trials: Events,
    owner: Indices,
    start: Hypocentre,
    weighting: Weighting,
    report: Callable[[float], None] | None = None,
) -> Outcome:
    """Each trial's solution. An event's best gets the noise of its own place, and is mended.

    So are the trials mended that may only lack another name for a phase.
    """
    # At a start, an unknown clock's error is mistaken for its picks'.
    is_clock = weighting.drifts[:, None] & ~misdated(trials, engine.options)
    weighting = weighting._replace(outlier=weighting.outlier & ~is_clock)
    outcome = refine(engine, trials, start, weighting, report)
    by_event, order = Segments(np.bincount(owner)), np.argsort(owner, kind="stable")

    def leaders() -> Indices:
        return order[by_event.argmin(outcome.scores.total[order])]

    may_move = outcome.events.status == Status.CONVERGED
    for _ in range(0 if engine.noise is None else FREE_ROUNDS):
        best = leaders()
        is_stale = has_moved(trials, outcome) & may_move
        if not len(index := best[is_stale[best]]):
            break
        some, rows = trials.select(index)
        so_far = outcome.select(index, rows)
        found = refine_further(engine, some, so_far, so_far.picks.weighting)
        # The small change of weights is not worth losing phases for, or convergence.
        n_missing = [some.count(one.picks.weighting.missing) for one in (found, so_far)]
        is_sound = (n_missing[0] <= n_missing[1]) & (found.events.status == Status.CONVERGED)
        may_move[index], sound = is_sound, np.flatnonzero(is_sound)
        outcome.adopt(index, rows, found, some.by_event, sound)
    is_likely = trials.count(outcome.picks.weighting.missing) > 0
    is_likely[leaders()] = True
    mend(engine, trials, outcome, np.flatnonzero(is_likely))
    return outcome


def best_of(
    engine: Engine, trials: Events, outcome: Outcome, owner: Indices
) -> tuple[Outcome, Rivals]:
    interval, shares_errors = engine.options.interval, engine.noise is not None
    return choose_best(trials, outcome, owner, interval, shares_errors=shares_errors)
