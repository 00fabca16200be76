"""The sides of a model as bounds.

They may be turned and curved, which the solvers' bounds on each parameter cannot express. So events
are first solved freely, in the model's continuation. One that ends outside is put on the nearest
edge and slid along it, with its depth and time solved for at each place.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxloc.catalogue import kernels
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.earth.geometry import Vector
from jaxloc.earth.gridded.outline import Outline
from jaxloc.earth.model import ForwardModel
from jaxloc.location.hypocentre import DEPTH, TIME, Hypocentre
from jaxloc.numerics.trees import Floats, Mask, put, take
from jaxloc.solvers.loop import State

if TYPE_CHECKING:
    from jaxloc.catalogue.engine import Engine

_MOST_SLIDES = 40
"""Only a guard: an event stops when its slide is shorter than the outline's tolerance."""
_LENGTHENING, _SHORTENING = 2, 4
"""The factors on a slide after one that gained, and after one that did not."""
_LIKELIEST_PASSES, _NEAREST_PASSES = 8, 2
"""See `steps_within_sides`. Each pass is right to first order, so a curved side takes two."""


def is_at_edge(model: ForwardModel, point: Hypocentre) -> Mask:
    """On or beyond a side or the floor of a model that has sides."""
    if model.outline is None:
        return np.zeros(len(point.depth_km), bool)
    floor_km = point.depth_km.dtype.type(model.max_depth_km)
    return np.asarray((model.outline.margin(point.position) <= 1) | (point.depth_km >= floor_km))


def free_parameters(events: Events, point: Hypocentre) -> Mask:
    """(events, 4): those that are neither held nor on a bound of depth."""
    limits, free = events.constraints, np.ones((len(events), 4), bool)
    is_between = (limits.min_depth_km < point.depth_km) & (point.depth_km < limits.max_depth_km)
    free[:, :DEPTH] = ~limits.fix_epicentre[:, None]
    free[:, DEPTH], free[:, TIME] = is_between & ~limits.fix_depth, ~limits.fix_time
    return free


def within_sides(
    engine: "Engine", events: Events, state: State, found: Residuals
) -> tuple[State, Residuals]:
    """What `Engine.solve` found, with each free epicentre that is outside at its best inside."""
    if (outline := engine.model.outline) is None:
        return state, found
    is_outside = (outline.margin(state.point.position) < -1) & ~events.constraints.fix_epicentre
    index = np.flatnonzero(is_outside & np.isfinite(state.quadratic.misfit))
    wanted_km = outline.places_km(take(state.point.position, index))
    state.quadratic.misfit[index], shares = np.inf, np.ones(len(events))
    for _ in range(_MOST_SLIDES):
        if not len(index):
            break
        some, rows = events.select(index)
        position = outline.position(wanted_km.clip(outline.low_km, outline.high_km))
        start = state.point[index].replace(
            position=Vector(*np.array(position, engine.options.dtype))
        )
        held = some.with_constraints(fix_epicentre=np.ones(len(index), bool))
        tried, residuals = engine.solve(held, start)
        tried.iterations[:] += state.iterations[index]
        tried.evaluations[:] += state.evaluations[index]
        is_better = tried.quadratic.misfit < state.quadratic.misfit[index]
        own_rows = some.by_event.spread(is_better)
        put(state, index[is_better], take(tried, is_better))
        put(found, rows[own_rows], take(residuals, own_rows))
        longer, shorter = np.minimum(_LENGTHENING * shares[index], 1), shares[index] / _SHORTENING
        shares[index] = np.where(is_better, longer, shorter)
        places_km, step_km = _slide_km(outline, some, take(state, index))
        wanted_km = (places_km + shares[index, None] * step_km).clip(
            outline.low_km, outline.high_km
        )
        moves = np.abs(wanted_km - places_km).max(1) > outline.tolerance_km
        index, wanted_km = index[moves], wanted_km[moves]
    return state, found


def steps_within_sides(
    engine: "Engine", start: Hypocentre, steps: Floats, covariance: Floats
) -> Floats:
    """The likeliest steps that end within the sides, under Gaussians about these (events, 3 or 4).

    In a corner they go from one side to the other, and at last straight to the nearest place.
    """
    outline, steps = engine.model.outline, steps.copy()
    assert outline is not None
    for number in range(_LIKELIEST_PASSES + _NEAREST_PASSES):
        whole = np.pad(steps, [(0, 0), (0, 4 - steps.shape[1])])
        position = engine.per_event(kernels.moved, start, whole).position
        if not len(index := np.flatnonzero(~outline.holds(position))):
            break
        back_km = outline.way_back_km(take(position, index))
        along = covariance[index] if number < _LIKELIEST_PASSES else np.eye(steps.shape[1])
        way = (along[..., :2] @ back_km[..., None])[..., 0]
        steps[index] += way * ((back_km**2).sum(1) / (way[:, :2] * back_km).sum(1))[:, None]
    return steps


def _slide_km(outline: Outline, events: Events, state: State) -> tuple[Floats, Floats]:
    """Each event's x and y, and the Gauss-Newton step in them that pushes through no bound."""
    point = state.point
    places_km, turn = outline.places_km(point.position), np.tile(np.eye(4), (len(events), 1, 1))
    turn[:, :2, :2] = outline.ground_km(point.position)
    descent = (turn.mT @ state.quadratic.descent[..., None])[..., 0]
    room_km = np.where(descent[:, :2] < 0, places_km - outline.low_km, outline.high_km - places_km)
    free = free_parameters(events, point)
    free[:, :2] = room_km > outline.tolerance_km
    normal = turn.mT @ state.quadratic.normal @ turn * free[:, None] * free[..., None]
    step = np.linalg.pinv(np.nan_to_num(normal), hermitian=True) @ descent[..., None]
    return places_km, step[:, :2, 0]
