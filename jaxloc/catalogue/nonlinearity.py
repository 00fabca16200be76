"""What each event's data admit, beside what its linear errors say."""

from typing import Any, NamedTuple

import numpy as np

from jaxloc.batching.devices import NOTHING
from jaxloc.catalogue import kernels
from jaxloc.catalogue.depth_profile import DepthProfile, Levels, trace_profile
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.mirrors import mirror_steps
from jaxloc.catalogue.ranking import Rivals
from jaxloc.catalogue.refinement import Readings, Solutions
from jaxloc.catalogue.rungs import Rung, linearised, moved, settled
from jaxloc.location.ellipsoid import (
    Ellipsoid,
    Interval,
    ellipsoid,
    parameter_indices,
    with_infinite_variances,
)
from jaxloc.location.hypocentre import DEPTH, PARAMETERS, Hypocentre
from jaxloc.location.losses import LeastSquares
from jaxloc.location.solution import Fit
from jaxloc.location.starts import Network
from jaxloc.numerics.trees import Floats, Indices, Mask, concatenate, put, take
from jaxloc.solvers.loop import Status
from jaxloc.solvers.problem import Quadratic

_RIDGE_SIGMAS = 1.2
"""The profile is followed until it stands this many standard deviations beyond the interval."""
_MISSTATED = 4 / 3
"""A linear error misstates the true one if that is greater by this, or less by its square."""
_UNRESOLVED_KM = 3000.0
"""An epicentre is unresolved if its standard deviation exceeds this."""
_SLIGHT_BEND = 0.1
"""An ellipse is plainly straight if a circle about the nearest station leaves its axis by less than
this share of its width."""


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
    wanted: Any = True,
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
    is_sound &= (fit.n_data >= fit.free.sum(-1)) & ~is_epicentre_unresolved(fit) & wanted

    others, whose = _other_minima(engine, events, solutions, rivals, levels, is_sound)
    is_traced = is_sound & ~limits.fix_depth
    is_traced[whose] = True
    if len(index := np.flatnonzero(is_traced)):
        some, rows = events.select(index)
        own_fit, own_levels = take((fit, levels), index)
        if expansion is not None and isinstance(engine.options.loss, LeastSquares):
            best = Rung.of(point[index], take(expansion, index), some.constraints)
        else:
            best = linearised(engine, some, take(readings.residuals, rows), point[index])
        minima = concatenate([best.at_minimum(own_fit.misfit), *others])
        owner = np.r_[np.arange(len(index)), index.searchsorted(whose)]
        profile = trace_profile(engine, some, take(network, index), minima, owner, own_levels)
        put(found, index, _compare(engine, some, own_fit, profile, own_levels))

    distance_km = np.where(events.is_datum.any(1), readings.rays.distance_km, np.inf)
    nearest_km = np.hypot(events.by_event.min(distance_km), point.depth_km - network.top_km)
    if len(index := np.flatnonzero(is_sound & ~limits.fix_epicentre & ~found.is_nonlinear)):
        rows = take((fit, point, nearest_km), index)
        found.is_nonlinear[index] = _ellipse_bends(engine, events, index, *rows)
    found.above_km[limits.fix_depth] = found.below_km[limits.fix_depth] = np.nan
    return found


def is_epicentre_unresolved(fit: Fit) -> Mask:
    variance_km2 = np.trace(with_infinite_variances(fit.covariance)[:, :2, :2], axis1=1, axis2=2)
    return np.asarray(variance_km2 > _UNRESOLVED_KM**2)


def rise_of(engine: Engine, fit: Fit, dimensions: int) -> Floats:
    """The rise in misfit at the edge of a region, which under least squares is κ².

    Another loss curves less steeply at its minimum, and that minimum scatters more.
    """
    options = engine.options
    unknowns_per_datum = np.sum(np.asarray(fit.free), -1) / np.maximum(fit.n_data, 1)
    return options.interval.scale(fit, dimensions) ** 2 * engine.rise_factor(unknowns_per_datum)


def _other_minima(
    engine: Engine,
    events: Events,
    solutions: Solutions,
    rivals: Rivals | None,
    levels: Levels,
    is_sound: Mask,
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
        is_apart = _radii(region, steps) > 1
        owner, steps = take((owner, steps), is_apart)
    if not len(owner):
        return [], owner
    some, ridge = events.select(owner)[0], (fit.misfit + levels.ridge)[owner]
    starts = moved(engine, point[owner], steps, point.depth_km[owner] + steps[:, DEPTH])
    others = settled(engine, some, some.within_bounds(starts), ridge, levels.inside[owner] / 10)
    # An image is only near its minimum, since sensors seldom lie exactly in one plane.
    leeway_km = abs(steps[:, DEPTH]) / 2
    down_km = np.clip(others.descent / (others.curvature + 1e-300), -leeway_km, leeway_km)
    # One that has slid back into the solution's own valley would only trace that again.
    offset = engine.run(kernels.offset, NOTHING, point[owner], others.point) + others.step
    fits = (others.parabola(down_km) < ridge) & (_radii(region, offset, is_apart) > 1)
    return [take(others, fits)], owner[fits]


def _compare(
    engine: Engine, events: Events, fit: Fit, profile: DepthProfile, levels: Levels
) -> Admitted:
    limits, interval = events.constraints, engine.options.interval
    rungs, owner, inner = profile[:3]
    depth_km = rungs.depth_km[: len(events)]
    true_km = np.maximum([depth_km - profile.low_km, profile.high_km - depth_km], 0)
    in_depth = ellipsoid(fit, ("depth",), interval)
    error_km = in_depth.semi_axes[:, 0]
    room_km = [depth_km - limits.min_depth_km, limits.max_depth_km - depth_km]
    is_nonlinear = (true_km > _MISSTATED * error_km).any(0)
    is_nonlinear |= np.minimum(error_km, room_km).sum(0) > _MISSTATED**2 * true_km.sum(0)
    # A depth error that the bounds cut short may still have stretched the ellipse.
    share = np.fmin(true_km.max(0) / error_km, 1)
    stated_km, true_major_km = (_ellipse(fit, s, interval).semi_axes[:, 0] for s in (1, share))
    is_nonlinear |= stated_km > _MISSTATED**2 * true_major_km

    # Where the valley goes, in units of the linear regions.
    offset = engine.run(kernels.offset, NOTHING, rungs.point[owner], rungs.point) + rungs.step
    rise, is_outside = rungs.misfit - rungs.misfit[owner], np.zeros(len(owner), bool)
    on_map = ellipsoid(fit, PARAMETERS[:2], interval)
    for region, level in ((on_map, rise_of(engine, fit, 2)), (in_depth, levels.inside)):
        expected = np.sqrt(np.maximum(rise / level[owner], 1))
        is_outside |= _radii(region, offset, owner) > _MISSTATED * expected
    is_nonlinear[owner[is_outside & (rise < levels.ridge[owner])]] = True

    outward = np.sign(rungs.depth_km - rungs.depth_km[inner])
    is_past_ridge = (outward * rungs.descent > 0) | (rungs.misfit <= rungs.misfit[inner])
    has_second_dip = np.zeros(len(events), bool)
    if len(dips := np.flatnonzero(is_past_ridge & (np.arange(len(owner)) != owner))):
        fits = take(fit, owner[dips])
        is_apart = _radii(ellipsoid(fits, PARAMETERS[:3], interval), offset[dips]) > 1
        has_second_dip[owner[dips[is_apart & (rise[dips] < rise_of(engine, fits, 3))]]] = True
    return Admitted(true_km[0], true_km[1], is_nonlinear, has_second_dip)


def _ellipse(fit: Fit, share: Any, interval: Interval) -> Ellipsoid:
    """The linear one, if the depth could move by only this share of its linear error."""
    finite = np.asarray(fit.covariance.finite, float)
    down = (
        finite[..., DEPTH]
        * np.sqrt((1 - share**2) / np.maximum(finite[:, DEPTH, DEPTH], 1e-300))[:, None]
    )
    covariance = fit.covariance._replace(
        finite=finite - down[:, None] * down[..., None], unseen=0 * finite
    )
    return ellipsoid(fit._replace(covariance=covariance), PARAMETERS[:2], interval)


def _radii(regions: Ellipsoid, offset: Floats, which: Any = slice(None)) -> Floats:
    """Each offset's length, where the edge of its linear region, among these, is at 1."""
    semi_axes, directions = regions.semi_axes[which], regions.directions[which]
    along = np.einsum("rij,rj->ri", directions, offset[:, parameter_indices(regions.parameters)])
    return np.linalg.norm(along / np.where(semi_axes > 0, semi_axes, np.inf), axis=1)


def _ellipse_bends(
    engine: Engine, events: Events, index: Indices, fit: Fit, point: Hypocentre, nearest_km: Floats
) -> Mask:
    """Whether the misfit is far from its level at an end of the ellipse, with the depth held."""
    _, semi_axes, directions = _ellipse(fit, 0, engine.options.interval)
    major_km, minor_km = semi_axes.T
    bends = np.zeros(len(index), bool)
    if len(tried := np.flatnonzero(major_km**2 / (2 * nearest_km) > _SLIGHT_BEND * minor_km)):
        step = np.pad(directions[tried, 0] * major_km[tried, None], [(0, 0), (0, 2)])
        both = np.r_[tried, tried]
        ends = moved(engine, point[both], np.r_[step, -step], point.depth_km[both])
        misfit = engine.fit_time(events.select(index[both])[0], ends, order=1)[1]
        ratio = (misfit - fit.misfit[both]) / rise_of(engine, fit, 2)[both]
        is_right = (ratio > _MISSTATED**-2) & (ratio < _MISSTATED**4)
        bends[tried] = ~is_right.reshape(2, -1).all(0)
    return bends
