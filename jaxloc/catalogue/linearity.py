"""Whether the linear errors misstate what the misfit itself shows."""

import numpy as np

from jaxloc.batching.devices import NOTHING
from jaxloc.catalogue import kernels
from jaxloc.catalogue.depth_profile import DepthProfile, Levels
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.rungs import moved
from jaxloc.location.ellipsoid import (
    Ellipsoid,
    Interval,
    ellipsoid,
    parameter_indices,
)
from jaxloc.location.hypocentre import DEPTH, PARAMETERS, Hypocentre
from jaxloc.location.solution import Fit
from jaxloc.numerics.trees import Floats, Indices, Mask, take

_MISSTATED = 4 / 3
"""A linear error misstates the true one if that is greater by this, or less by its square."""
_SLIGHT_BEND = 0.1
"""An ellipse is plainly straight if a circle about the nearest station leaves its axis by less than
this share of its width."""


def rise_of(engine: Engine, fit: Fit, dimensions: int) -> Floats:
    """The rise in misfit at the edge of a region, which under least squares is κ².

    Another loss curves less steeply at its minimum, and that minimum scatters more.
    """
    options = engine.options
    unknowns_per_datum = np.sum(np.asarray(fit.free), -1) / np.maximum(fit.n_data, 1)
    return options.interval.scale(fit, dimensions) ** 2 * engine.rise_factor(unknowns_per_datum)


def compare_with_profile(
    engine: Engine, events: Events, fit: Fit, profile: DepthProfile, levels: Levels
) -> tuple[Floats, Floats, Mask, Mask]:
    """How far the interval reaches up and down; if the event is non-linear, or has a second dip."""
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
        is_outside |= radii(region, offset, owner) > _MISSTATED * expected
    is_nonlinear[owner[is_outside & (rise < levels.ridge[owner])]] = True

    outward = np.sign(rungs.depth_km - rungs.depth_km[inner])
    is_past_ridge = (outward * rungs.descent > 0) | (rungs.misfit <= rungs.misfit[inner])
    has_second_dip = np.zeros(len(events), bool)
    if len(dips := np.flatnonzero(is_past_ridge & (np.arange(len(owner)) != owner))):
        fits = take(fit, owner[dips])
        is_apart = radii(ellipsoid(fits, PARAMETERS[:3], interval), offset[dips]) > 1
        has_second_dip[owner[dips[is_apart & (rise[dips] < rise_of(engine, fits, 3))]]] = True
    return true_km[0], true_km[1], is_nonlinear, has_second_dip


def _ellipse(fit: Fit, share: Floats | float, interval: Interval) -> Ellipsoid:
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


def radii(
    regions: Ellipsoid, offset: Floats, which: Indices | Mask | slice = slice(None)
) -> Floats:
    """Each offset's length, where the edge of its linear region, among these, is at 1."""
    semi_axes, directions = regions.semi_axes[which], regions.directions[which]
    along = np.einsum("rij,rj->ri", directions, offset[:, parameter_indices(regions.parameters)])
    return np.linalg.norm(along / np.where(semi_axes > 0, semi_axes, np.inf), axis=1)


def ellipse_bends(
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
