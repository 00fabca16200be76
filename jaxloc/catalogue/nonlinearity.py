"""What each event's data admit, beside what its linear errors say."""

from typing import Any, NamedTuple

import numpy as np

from jaxloc.batching.devices import NOTHING
from jaxloc.catalogue import kernels
from jaxloc.catalogue.depth_profile import DepthProfile, Levels, trace_profile
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.ranking import Rivals
from jaxloc.catalogue.refinement import Readings, Solutions
from jaxloc.catalogue.rungs import Rung, at_minimum, moved, settled
from jaxloc.location.ellipsoid import Interval, ellipsoid, parameter_indices
from jaxloc.location.hypocentre import DEPTH, PARAMETERS, Hypocentre
from jaxloc.location.solution import Fit
from jaxloc.location.starts import Network
from jaxloc.numerics.trees import Floats, Indices, Mask, concatenate, put, take
from jaxloc.solvers.loop import Status

_RIDGE_SIGMAS = 1.2
"""The profile is followed until it stands this many standard deviations beyond the interval."""
_MISSTATED = 4 / 3
"""A linear error misstates the true one if that is greater by this, or less by its square."""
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


def admitted(
    engine: Engine,
    events: Events,
    network: Network,
    solutions: Solutions,
    readings: Readings,
    rivals: Rivals,
) -> Admitted:
    """`events` are as they were last solved."""
    fit, interval, limits = solutions.fit, engine.options.interval, events.constraints
    found, inside = Admitted.as_linear(len(events)), rise_of(engine, fit, 1)
    is_sound = (solutions.status != Status.DIVERGED) & (inside > 0) & np.isfinite(inside)
    is_sound &= fit.n_data >= fit.free.sum(-1)
    best = at_minimum(engine, events, readings.residuals, solutions.point, fit.misfit)

    may_vary = is_sound & ~limits.fix_depth & (limits.min_depth_km < limits.max_depth_km)
    if len(index := np.flatnonzero(may_vary)):
        some, sigmas = events.select(index)[0], Interval(interval.confidence, "coverage").scale
        own_fit, level = take(fit, index), inside[index]
        levels = Levels(level, level * (1 + _RIDGE_SIGMAS / sigmas(own_fit, 1)) ** 2)
        minima, owner = _with_rivals(engine, some, take(best, index), take(rivals, index), levels)
        profile = trace_profile(engine, some, take(network, index), minima, owner, levels)
        put(found, index, _compare(engine, some, own_fit, profile, levels))

    nearest_km = events.by_event.min(
        np.where(events.is_datum.any(1), readings.rays.distance_km, np.inf)
    )
    nearest_km = np.hypot(nearest_km, solutions.point.depth_km - network.top_km)
    if len(index := np.flatnonzero(is_sound & ~limits.fix_epicentre & ~found.is_nonlinear)):
        rows = take((fit, solutions.point, nearest_km), index)
        found.is_nonlinear[index] = _ellipse_bends(engine, events, index, *rows)
    return found


def rise_of(engine: Engine, fit: Fit, dimensions: int) -> Floats:
    """The rise in misfit at the edge of a region, which under least squares is κ².

    Another loss curves less steeply at its minimum, and that minimum scatters more.
    """
    options = engine.options
    unknowns_per_datum = np.sum(np.asarray(fit.free), -1) / np.maximum(fit.n_data, 1)
    return options.interval.scale(fit, dimensions) ** 2 * engine.rise_factor(unknowns_per_datum)


def _with_rivals(
    engine: Engine, events: Events, best: Rung, rivals: Rivals, levels: Levels
) -> tuple[Rung, Indices]:
    """A rival counts if it also fits under the solution's choice of picks."""
    owner = np.arange(len(events))
    if not len(index := np.flatnonzero(rivals.exists)):
        return best, owner
    some, ridge = events.select(index)[0], (best.misfit + levels.ridge)[index]
    others = settled(
        engine, some, some.within_bounds(rivals.point[index]), ridge, levels.inside[index] / 10
    )
    fits = others.misfit < ridge
    return concatenate([(best, owner), (take(others, fits), index[fits])])


def _compare(
    engine: Engine, events: Events, fit: Fit, profile: DepthProfile, levels: Levels
) -> Admitted:
    limits, interval = events.constraints, engine.options.interval
    rungs, owner, count = profile.rungs, profile.owner, len(events)
    depth_km = rungs.depth_km[:count]
    true_km = np.maximum([depth_km - profile.low_km, profile.high_km - depth_km], 0)
    error_km = ellipsoid(fit, ("depth",), interval).semi_axes[:, 0]
    linear_km = np.minimum(
        error_km, [depth_km - limits.min_depth_km, limits.max_depth_km - depth_km]
    )
    is_nonlinear = (true_km > _MISSTATED * error_km).any(0)
    is_nonlinear |= linear_km.sum(0) > _MISSTATED**2 * true_km.sum(0)

    # Where the valley goes, in units of the linear regions.
    offset = engine.run(kernels.offset, NOTHING, rungs.point[owner], rungs.point) + rungs.step
    rise = rungs.misfit - rungs.misfit[owner]
    is_outside, apart = (
        np.zeros(len(owner), bool),
        _radii(fit, owner, offset, PARAMETERS[:3], interval),
    )
    for names in (("east", "north"), ("depth",)):
        expected = np.sqrt(np.maximum(rise / rise_of(engine, fit, len(names))[owner], 1))
        is_outside |= _radii(fit, owner, offset, names, interval) > _MISSTATED * expected
    is_outside &= rise < levels.ridge[owner]
    outward = np.sign(rungs.depth_km - rungs.depth_km[profile.inner])
    is_past_ridge = (outward * rungs.descent > 0) | (rungs.misfit < rungs.misfit[profile.inner])
    is_dip = is_past_ridge & (apart > 1) & (rise < rise_of(engine, fit, 3)[owner])
    is_outside, is_dip = (np.bincount(owner, mask, count) > 0 for mask in (is_outside, is_dip))
    return Admitted(true_km[0], true_km[1], is_nonlinear | is_outside, is_dip)


def _radii(fit: Fit, owner: Indices, offset: Floats, names: Any, interval: Interval) -> Floats:
    """Each offset's length, where the edge of its owner's linear region is at 1."""
    _, semi_axes, directions = ellipsoid(fit, names, interval)
    along = np.einsum("rij,rj->ri", directions[owner], offset[:, parameter_indices(names)])
    return np.linalg.norm(along / np.where(semi_axes > 0, semi_axes, np.inf)[owner], axis=1)


def _ellipse_bends(
    engine: Engine, events: Events, index: Indices, fit: Fit, point: Hypocentre, nearest_km: Floats
) -> Mask:
    """Whether the misfit is far from its level at an end of the ellipse, with the depth held."""
    finite = np.asarray(fit.covariance.finite, float)
    down = finite[..., DEPTH] / np.sqrt(np.maximum(finite[:, DEPTH, DEPTH, None], 1e-300))
    at_depth = fit.covariance._replace(finite=finite - down[:, None] * down[..., None])
    _, semi_axes, directions = ellipsoid(
        fit._replace(covariance=at_depth._replace(unseen=0 * finite)),
        PARAMETERS[:2],
        engine.options.interval,
    )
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
