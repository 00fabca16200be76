"""The distinct minima of events whose weights stand as they are."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxloc.batching.segments import Segments
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.guesses import Effort, more_guesses, survey
from jaxloc.catalogue.mirrors import mirror_steps
from jaxloc.catalogue.strategy import SEARCH
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.search import (
    MOST_MINIMA,
    RIDGE_PROBES,
    Minima,
    Trials,
    listed_minima,
    next_minimum,
)
from jaxloc.numerics.trees import Floats, Indices, concatenate, take

THOROUGH = SEARCH._replace(n_starts=96, leaves_picks_out=False)
_NO_REWEIGHTING: dict[str, Any] = {
    "model_error_s": 0.0,
    "backazimuth_model_error_deg": 0.0,
    "slowness_model_error_s_per_deg": 0.0,
}


def descend(engine: Engine, events: Events, starts: Hypocentre) -> Trials:
    """Solve each event from its start."""
    state = engine.solve(events, starts)[0]
    misfit = np.where(np.isnan(state.quadratic.misfit), np.inf, state.quadratic.misfit)
    return Trials(state.point, misfit, state.status)  # type: ignore[arg-type]


def explore(engine: Engine, events: Events, effort: Effort = THOROUGH) -> Minima:
    """Each event's distinct minima; its given point and its mirror images are among the starts."""
    given, network = events.within_bounds(events.given), survey(engine, events)
    # Guesses are ranked by all their picks, unless the loss itself overlooks outliers.
    keeps = not engine.options.loss.explains_outliers
    options = dataclasses.replace(engine.options, keep_outliers=keeps, **_NO_REWEIGHTING)
    as_they_stand = Engine(engine.model, options)
    events = events.replace(sources=None)
    owner, guess = more_guesses(as_they_stand, events, events.sigmas, network, given, effort)
    mirrored, steps = mirror_steps(engine, events, given)
    if len(mirrored):
        images = events.select(mirrored)[0].within_bounds(
            engine.per_event(kernels.moved, given[mirrored], steps)
        )
        owner, guess = concatenate([(owner, guess), (mirrored, images)])
    owner = np.r_[np.arange(len(events)), owner]
    order = np.argsort(owner, kind="stable")
    trials = descend(engine, events.select(owner[order])[0], concatenate([given, guess])[order])

    by_event = Segments(np.bincount(owner))
    slots = by_event.tiles(by_event.counts.max())[1]
    trials = take(trials, slots)
    left, chosen = (slots >= 0) & (trials.misfit < np.inf), []

    def ridges_to(index: Indices) -> Floats:
        ridges, (event, slot) = np.zeros(left.shape), np.nonzero(left)
        if len(event):
            ends = trials.point[event, slot], trials.point[event, index[event]]
            ridges[event, slot] = _ridges(engine, events, event, *ends)
        return ridges

    for _ in range(MOST_MINIMA):
        left, choice = next_minimum(trials, left, ridges_to)
        chosen.append(choice)
    return listed_minima(trials, *jax.tree.map(lambda *parts: np.stack(parts, -1), *chosen))


def _ridges(
    engine: Engine, events: Events, owner: Indices, points: Hypocentre, others: Hypocentre
) -> Floats:
    """The highest misfit that is met on the way from each point to the other."""
    steps = engine.per_event(kernels.offset, points, others)[:, None] * RIDGE_PROBES[:, None]
    each = np.arange(len(owner)).repeat(len(RIDGE_PROBES))
    probes = engine.per_event(kernels.moved, points[each], steps.reshape(-1, 4))
    misfit = engine.fit_time(events.select(owner[each])[0], probes, order=1)[1]
    return misfit.reshape(len(owner), -1).max(1)
