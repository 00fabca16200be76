"""What each event's data admit, beside what its linear errors say."""

from typing import NamedTuple

import numpy as np

from jaxloc.batching.devices import NOTHING
from jaxloc.catalogue import kernels
from jaxloc.catalogue.depth_profile import SETTLED, Levels, trace_profile
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.linearity import compare_with_profile, ellipse_bends, radii, rise_of
from jaxloc.catalogue.mirrors import mirror_steps
from jaxloc.catalogue.ranking import Rivals
from jaxloc.catalogue.refinement import Readings, Solutions
from jaxloc.catalogue.rungs import Rung, linearised, moved, settled
from jaxloc.location.ellipsoid import (
    Interval,
    ellipsoid,
    with_infinite_variances,
)
from jaxloc.location.hypocentre import DEPTH, PARAMETERS
from jaxloc.location.losses import is_least_squares
from jaxloc.location.solution import Fit
from jaxloc.location.starts import Network
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, concatenate, put, take
from jaxloc.solvers.loop import Status
from jaxloc.solvers.problem import Quadratic

_RIDGE_SIGMAS = 1.2
"""The profile is followed until it stands this many standard deviations beyond the interval."""
_UNRESOLVED_KM = 3000.0
"""An epicentre is unresolved if its standard deviation exceeds this."""


class Admitted(NamedTuple):
    """Leaves have a leading axis of events."""

    above_km: Floats
    below_km: Floats
    """How far the depth interval reaches from the solution; NaN if it is the linear one."""
    is_nonlinear: Mask
    has_second_dip: Mask

    @classmethod
    def as_linear(cls, count: int) -> "Admitted":
        return cls(*np.full((2, count), np.nan), *np.zeros((2, count), bool))

    @np.errstate(invalid="ignore")
    def widened(self, before_km: Floats, after_km: Floats) -> "Admitted":
        """By as much, in quadrature, as further unknowns have widened the linear depth error."""
        true_share = np.fmin(np.maximum(self.above_km, self.below_km) / before_km, 1)
        more_km = true_share * np.sqrt(np.fmax(after_km**2 - before_km**2, 0))
        return self._replace(
            above_km=np.hypot(self.above_km, more_km), below_km=np.hypot(self.below_km, more_km)
        )


@np.errstate(all="ignore")  # Held and unresolved parameters have errors of 0 and infinity.
def admitted(
    engine: Engine,
    events: Events,
    network: Network,
    solutions: Solutions,
    readings: Readings,
    rivals: Rivals | None = None,
    expansion: Quadratic | None = None,
    wanted: Mask | bool = True,
) -> Admitted:
    """`events` are as they were last solved. That solve's last `expansion` saves work.

    Those that are not `wanted` are taken as linear.
    """
    fit, point, limits = solutions.fit, solutions.point, events.constraints
    interval, found = engine.options.interval, Admitted.as_linear(len(events))
    inside = rise_of(engine, fit, 1)
    sigmas = Interval(interval.confidence, "coverage").scale(fit, 1)
    levels = Levels(inside, inside * (1 + _RIDGE_SIGMAS / sigmas) ** 2)
    is_sound = (solutions.status != Status.DIVERGED) & (inside > 0) & np.isfinite(inside)
    is_sound &= (fit.n_spare >= 0) & ~is_epicentre_unresolved(fit) & wanted

    others, whose = _other_minima(engine, events, solutions, rivals, levels, is_sound)
    is_traced = is_sound & ~limits.fix_depth
    is_traced[whose] = True
    if len(index := np.flatnonzero(is_traced)):
        some, rows = events.select(index)
        own_fit, own_levels = take((fit, levels), index)
        if expansion is not None and is_least_squares(engine.options.loss):
            best = Rung.of(point[index], take(expansion, index), some.constraints)
        else:
            best = linearised(engine, some, take(readings.residuals, rows), point[index])
        minima = concatenate([best.at_minimum(own_fit.misfit), *others])
        owner = np.r_[np.arange(len(index)), index.searchsorted(whose)]
        profile = trace_profile(engine, some, take(network, index), minima, owner, own_levels)
        put(found, index, compare_with_profile(engine, some, own_fit, profile, own_levels))

    distance_km = np.where(events.is_datum.any(1), readings.rays.distance_km, np.inf)
    nearest_km = np.hypot(events.by_event.min(distance_km), point.depth_km - network.top_km)
    if len(index := np.flatnonzero(is_sound & ~limits.fix_epicentre & ~found.is_nonlinear)):
        rows = take((fit, point, nearest_km), index)
        found.is_nonlinear[index] = ellipse_bends(engine, events, index, *rows)
    found.above_km[limits.fix_depth] = found.below_km[limits.fix_depth] = np.nan
    return found


def is_epicentre_unresolved(fit: Fit) -> Mask:
    variance_km2 = np.trace(with_infinite_variances(fit.covariance)[:, :2, :2], axis1=1, axis2=2)
    return np.asarray(variance_km2 > _UNRESOLVED_KM**2)


def _other_minima(
    engine: Engine,
    events: Events,
    solutions: Solutions,
    rivals: Rivals | None,
    levels: Levels,
    is_sound: EitherArray,
) -> tuple[list[Rung], Indices]:
    """The rivals and mirror images that fit under the solution's choice of picks; and whose."""
    fit, point = solutions.fit, solutions.point
    owner, steps = mirror_steps(engine, events, point)
    if rivals is not None and len(index := np.flatnonzero(rivals.exists)):
        to_rivals = engine.run(kernels.offset, NOTHING, point[index], rivals.point[index])
        owner, steps = np.r_[owner, index], np.r_[steps, to_rivals]
    owner, steps = take((owner, steps), is_sound[owner])
    if len(owner):
        region = ellipsoid(take(fit, owner), PARAMETERS[:3], engine.options.interval)
        is_apart = radii(region, steps) > 1
        owner, steps = take((owner, steps), is_apart)
    if not len(owner):
        return [], owner
    some, ridge = events.select(owner)[0], (fit.misfit + levels.ridge)[owner]
    starts = moved(engine, point[owner], steps, point.depth_km[owner] + steps[:, DEPTH])
    others = settled(
        engine, some, some.within_bounds(starts), ridge, SETTLED * levels.inside[owner]
    )
    # An image is only near its minimum, since sensors seldom lie exactly in one plane.
    leeway_km = abs(steps[:, DEPTH]) / 2
    down_km = np.clip(others.descent / (others.curvature + 1e-300), -leeway_km, leeway_km)
    # One that has slid back into the solution's own valley would only trace that again.
    offset = engine.run(kernels.offset, NOTHING, point[owner], others.point) + others.step
    fits = (others.parabola(down_km) < ridge) & (radii(region, offset, is_apart) > 1)
    return [take(others, fits)], owner[fits]
