"""Choosing among several solutions of one event, which may not have used the same picks."""

from typing import NamedTuple

import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.refinement import Outcome
from jaxloc.catalogue.screening import pattern_set_aside
from jaxloc.location.ellipsoid import Interval, ellipsoid
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.starts import separation_km
from jaxloc.numerics.trees import Indices, Mask, take
from jaxloc.solvers.loop import Status

_TIE = 1e-4
"""Misfits within this share of each other belong to one minimum."""


class Rivals(NamedTuple):
    """Per event: the best other minimum that fits about as well, beyond the error ellipsoid."""

    point: Hypocentre
    exists: Mask


def choose_best(
    trials: Events, outcome: Outcome, owner: Indices, interval: Interval, *, shares_errors: bool
) -> tuple[Outcome, Rivals]:
    """The best of each event's trials, and its rival.

    With `shares_errors`, the errors' size depends on the place, so misfits do not compare.
    """
    by_event = Segments(np.bincount(owner))
    if len(owner) == len(by_event) and (owner == np.arange(len(owner))).all():
        return outcome, Rivals(outcome.events.point[owner], np.zeros(len(owner), bool))
    scores, solutions = outcome.scores.total, outcome.events
    order = np.argsort(owner, kind="stable")
    # The score chooses the picks, and the loss chooses among the solutions that use those.
    leader, pattern = (
        order[by_event.argmin(scores[order])][owner],
        pattern_set_aside(trials, outcome.picks.weighting),
    )
    same_data = (pattern == pattern[leader]) & (np.isfinite(scores) == np.isfinite(scores[leader]))
    if shares_errors and len(others := np.flatnonzero(leader != np.arange(len(owner)))):
        ahead = take(solutions, leader[others])
        reach_km = ellipsoid(ahead.fit, ("east", "north", "depth"), interval).semi_axes[:, -1]
        same_data[others] &= ~(separation_km(solutions.point[others], ahead.point) > reach_km)
    misfit = np.where(same_data, solutions.fit.misfit, np.inf)
    # Among trials that end in the same minimum, prefer a converged one, and then the first.
    tied = misfit <= by_event.min(misfit[order])[owner] * (1 + _TIE) + _TIE**2
    converged = solutions.status == Status.CONVERGED
    best = order[by_event.argmin((2 * ~tied + ~converged)[order])]

    rivalry = np.full(len(owner), np.inf)
    others = np.flatnonzero(converged & (np.arange(len(owner)) != best[owner]))
    if len(others):
        winner = take(solutions, best[owner[others]])
        rise = np.where(same_data, misfit - misfit[best[owner]], scores - scores[leader])[others]
        as_good = rise < interval.scale(winner.fit, 3) ** 2
        reach_km = ellipsoid(winner.fit, ("east", "north", "depth"), interval).semi_axes[:, 0]
        is_apart = separation_km(solutions.point[others], winner.point) > reach_km
        rivalry[others] = np.where(as_good & is_apart, rise, np.inf)
    rival = order[by_event.argmin(rivalry[order])]
    rivals = Rivals(solutions.point[rival], rivalry[rival] < np.inf)
    return outcome.select(best, trials.by_event.select(best)[1]), rivals
