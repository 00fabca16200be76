"""The least misfit of many events at a held depth, and how it changes with that depth."""

from typing import Any, NamedTuple

import numpy as np

from jaxloc.batching.devices import NOTHING
from jaxloc.catalogue import kernels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.kernels import Residuals
from jaxloc.location.hypocentre import DEPTH, TIME, Constraints, Hypocentre
from jaxloc.location.losses import is_least_squares
from jaxloc.numerics.trees import EitherArray, Floats, put, take
from jaxloc.solvers.problem import Quadratic

_ROBUST_STEPS = 8
_MOST_EVALUATIONS = 6
"""A valley that is still unsettled after so many is too bent for more to help."""
_DAMPING = 1e-6
"""Of the epicentre, as a share of its information: a line of stations has none across itself."""


class Rung(NamedTuple):
    """An expansion in depth alone, which the epicentre and the origin time follow.

    After a move of δ km down, the misfit is about `misfit - 2 descent δ + curvature δ²`.
    """

    point: Hypocentre
    """Where the model was linearised."""
    step: Floats
    """(events, 4): from there to the best epicentre and time."""
    trend: Floats
    """(events, 4): their change with each km of depth, which is among the four."""
    misfit: Floats
    descent: Floats
    curvature: Floats
    gain: Floats
    """What `misfit` owes to the epicentre's step, and so to the linearisation."""

    @classmethod
    def of(cls, point: Hypocentre, quadratic: Quadratic, limits: Constraints) -> "Rung":
        """By elimination, with the events along the last axis so that each sum is one array."""
        rows = np.concatenate([quadratic.normal.T, quadratic.descent.T[:, None]], 1, dtype=float)
        damping, gains = _DAMPING * (rows[0, 0] + rows[1, 1]), []
        for k in (TIME, 0, 1):
            is_held = limits.fix_time if k == TIME else limits.fix_epicentre
            pivot = rows[k, k] + damping * (k != TIME)
            row = rows[k] / np.where(is_held | (pivot <= 0), np.inf, pivot)
            gains.append(row[4] * rows[k, 4])
            rows -= rows[:, k, None] * row
            rows[k] = row
        curvature, descent = np.maximum(rows[DEPTH, DEPTH], 0), rows[DEPTH, 4].copy()
        rows[DEPTH, DEPTH], rows[DEPTH, 4] = -1, 0
        misfit = np.nan_to_num(np.asarray(quadratic.misfit) - sum(gains), nan=np.inf, posinf=np.inf)
        return cls(
            point, rows[:, 4].T, -rows[:, DEPTH].T, misfit, descent, curvature, gains[1] + gains[2]
        )

    @property
    def depth_km(self) -> Any:
        return self.point.depth_km

    def at_minimum(self, misfit: EitherArray) -> "Rung":
        """What a step from a solution seems to gain lies beyond a kink, and is not there."""
        return self._replace(step=0 * self.step, misfit=np.array(misfit, float))

    def parabola(self, down_km: Floats) -> Floats:
        return self.misfit + down_km * (self.curvature * down_km - 2 * self.descent)


def linearised(engine: Engine, events: Events, found: Residuals, point: Hypocentre) -> Rung:
    """With the model as it was found at each point. Under a robust loss, `found` is changed."""
    rung = Rung.of(point, engine.expand(events, found, point)[1], events.constraints)
    if is_least_squares(engine.options.loss):
        return rung
    assert found.first is not None
    columns, total, first = [*found.first, events.by_time], rung.step, rung
    for _ in range(_ROBUST_STEPS - 1):
        for step, column in zip(rung.step.T, columns, strict=True):
            found.value[:] -= events.by_event.spread(step)[:, None] * column
        rung = Rung.of(point, engine.expand(events, found, point)[1], events.constraints)
        total = total + rung.step
    return rung._replace(step=total, gain=first.gain + first.misfit - rung.misfit)


def moved(engine: Engine, point: Hypocentre, step: Floats, depth_km: EitherArray) -> Hypocentre:
    """Exactly to these depths, since rounding must not take one beyond a bound."""
    found: Hypocentre = engine.run(kernels.moved, NOTHING, point, step)
    return found.replace(depth_km=depth_km.astype(found.depth_km.dtype))


def settled(
    engine: Engine, events: Events, point: Hypocentre, wanted: EitherArray, tolerance: Floats
) -> Rung:
    """At each point's depth, relinearised until the epicentre has little more to gain.

    Little is `tolerance`, or a third of what the misfit exceeds the `wanted` one by.
    """
    best = linearised(engine, events, engine.residuals(events, point), point)
    share = np.ones(len(events))
    for count in range(1, _MOST_EVALUATIONS + 1):
        gain = best.gain * share * (2 - share)
        index = np.flatnonzero(gain > np.maximum(tolerance, (best.misfit - wanted) / 3))
        if not len(index) or count == _MOST_EVALUATIONS:
            break
        some, old = events.select(index)[0], take(best, index)
        step = old.step * share[index, None]
        point = moved(engine, old.point, step, old.depth_km)
        new = linearised(engine, some, engine.residuals(some, point), point)
        has_fallen = new.misfit + new.gain < old.misfit + old.gain
        put(best, index[has_fallen], take(new, has_fallen))
        share[index] = np.where(has_fallen, np.minimum(2 * share[index], 1), share[index] / 4)
    # A gain that a failed step has belied, at a kink or in a bend, does not count.
    belied = best.gain * np.square(1 - share)
    return best._replace(misfit=best.misfit + belied, step=best.step * share[:, None])
