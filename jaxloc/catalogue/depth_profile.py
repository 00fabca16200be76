"""The least misfit against depth, traced up and down from each minimum with few evaluations.

Each rung gives a value, a slope and a curvature. A span between two rungs is split only while its
ends disagree so much that an end of the interval is in doubt. So a linear problem costs one rung on
either side, and rungs gather at kinks and at the interval's ends.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.guesses import survey
from jaxloc.catalogue.rungs import Rung, linearised, moved, settled
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.starts import Network, deepest_rung_km
from jaxloc.numerics.trees import Floats, Indices, Mask, concatenate, take

_MOST_ROUNDS = 16
_SHARES = np.linspace(0, 1, 17)[:, None]
"""Where along a span it is interpolated."""
_PRECISION = 0.02
"""Of each end of the interval, as a share of its length."""
SETTLED = 0.1
"""What a rung may owe to its linearisation, as a share of the level."""
_OVERSHOOT = 1.4
"""Steps aim this many times as high as the ridge, so that one is usually enough."""
_FURTHER_RISE = 1.1
"""From a rung that is above the ridge but still falling, they aim this many times as high."""
_INNER_SHARES = 0.15, 0.85
"""A span is split within these, so that both parts are well shorter."""


class Levels(NamedTuple):
    """Per event, rises in misfit above the least. `trace_from` also takes one number for all."""

    inside: Any
    """That of the interval's ends."""
    ridge: Any
    """Beyond one so high, no further dip is sought."""


class DepthProfile(NamedTuple):
    """The rungs of all events, of which the first are the minima that were given."""

    rungs: Rung
    owner: Indices
    inner: Indices
    """The next rung on the way back to the minimum, which is its own."""
    least: Floats
    """This and the rest are per event."""
    low_km: Floats
    high_km: Floats
    """Infinite if the misfit is still low at the foot of the ladder, and there is no bound."""


@np.errstate(all="ignore")  # A flat profile has an infinite stride, and a lost rung no number.
def trace_profile(
    engine: Engine, events: Events, network: Network, minima: Rung, owner: Indices, levels: Levels
) -> DepthProfile:
    """`owner` says whose each minimum is. Every event needs one."""
    limits, count = events.constraints, len(owner)
    floor_km = np.minimum(limits.max_depth_km, np.fmax(deepest_rung_km(network), 0))
    np.maximum.at(floor_km, owner, np.minimum(2 * minima.depth_km, limits.max_depth_km[owner]))
    rungs, inner = minima, np.arange(count)
    tips = inner[~limits.fix_depth[owner]]
    tips, way = np.tile(tips, 2), np.repeat([-1, 1], len(tips))
    least = np.full(len(events), np.inf)
    spans_km = np.tile([[np.inf], [-np.inf]], len(events))
    is_open = np.ones(len(events), bool)
    for number in range(_MOST_ROUNDS + 1):
        np.minimum.at(least, owner, rungs.misfit)
        outer, split_km = _judge(rungs, owner, inner, least, levels, is_open, spans_km)

        tip, whose = take(rungs, tips), owner[tips]
        end_km = np.where(way < 0, limits.min_depth_km[whose], floor_km[whose])
        ridge = least[whose] + levels.ridge[whose]
        goes_on = (way * (end_km - tip.depth_km) > 0) & np.isfinite(tip.misfit)
        goes_on &= (tip.misfit < ridge) | (way * tip.descent > 0)
        aim = np.maximum(
            least[whose] + _OVERSHOOT * levels.ridge[whose], _FURTHER_RISE * tip.misfit
        )
        ahead_km = tip.depth_km + way * _stride_km(tip, way, aim, take(network, whose))
        ahead_km = np.where(way * (ahead_km - end_km) > 0, end_km, ahead_km)[goes_on]
        tips, way = tips[goes_on], way[goes_on]
        if not len(tips) + len(outer) or number == _MOST_ROUNDS:
            break

        depth_km, before = np.r_[ahead_km, split_km], np.r_[tips, inner[outer]]
        start = take(rungs, before)  # The outer rung may have lost the valley.
        step = start.step + start.trend * (depth_km - start.depth_km)[:, None]
        whose = owner[before]
        found = settled(
            engine,
            events.select(whose)[0],
            moved(engine, start.point, step, depth_km),
            (least + levels.inside)[whose],
            SETTLED * levels.inside[whose],
        )
        tips, inner[outer] = np.split(len(owner) + np.arange(len(whose)), [len(tips)])
        rungs, owner, inner = concatenate([(rungs, owner, inner), (found, whose, before)])
        is_open = np.bincount(whose, minlength=len(events)) > 0
    low_km, high_km = spans_km
    high_km = np.where(high_km >= floor_km, np.maximum(limits.max_depth_km, high_km), high_km)
    return DepthProfile(rungs, owner, inner, least, low_km, high_km)


def trace_from(
    engine: Engine,
    events: Events,
    owner: Indices,
    minima: Hypocentre,
    misfit: Floats,
    levels: Levels,
) -> DepthProfile:
    """`trace_profile` from minima of which only the place and the misfit are known."""
    trials = events.select(owner)[0]
    rungs = linearised(engine, trials, engine.residuals(trials, minima), minima).at_minimum(misfit)
    levels = Levels(*(np.broadcast_to(level, len(events)) for level in levels))
    return trace_profile(engine, events, survey(engine, events), rungs, owner, levels)


def _stride_km(tip: Rung, way: Indices, aim: Floats, network: Network) -> Floats:
    """To where the parabola reaches `aim`, but like the ladder's rungs, shorter near the top."""
    fall, room = way * tip.descent, aim - tip.misfit
    stride_km = room / (np.sqrt(fall**2 + tip.curvature * room) - fall)
    below_km = abs(tip.depth_km - network.top_km)
    return np.fmin(stride_km, 2 * (below_km + network.usual_depth_km - network.top_km))


def _judge(
    rungs: Rung,
    owner: Indices,
    inner: Indices,
    least: Floats,
    levels: Levels,
    is_open: Mask,
    spans_km: Floats,
) -> tuple[Indices, Floats]:
    """Update the open events' intervals. Gives the spans to split, by outer rung, and where."""
    level, depth_km = least + levels.inside, rungs.depth_km.astype(float)
    spans_km[:, is_open] = [[np.inf], [-np.inf]]
    inside = np.flatnonzero(is_open[owner] & (rungs.misfit <= level[owner]))
    _widen(spans_km, owner[inside], depth_km[inside])

    is_beyond = (depth_km < spans_km[0, owner]) | (depth_km > spans_km[1, owner])
    outer = np.flatnonzero(is_open[owner] & is_beyond & (depth_km != depth_km[inner]))
    near, far, whose = take(rungs, inner[outer]), take(rungs, outer), owner[outer]
    near_km, length_km = depth_km[inner[outer]], depth_km[outer] - depth_km[inner[outer]]
    curve, doubt = _interpolate(near, far, length_km)
    curve -= least[whose]
    surely, likely, at_most = (
        _last_crossing(curve + sign * doubt, levels.inside[whose]) for sign in (1, 0, -1)
    )
    sure_km = spans_km.copy()
    _widen(sure_km, whose, near_km + surely * length_km)
    _widen(spans_km, whose, near_km + likely * length_km)

    furthest_km, (low_km, high_km) = near_km + at_most * length_km, sure_km[:, whose]
    in_doubt_km = np.minimum(
        np.maximum(low_km - furthest_km, furthest_km - high_km), abs(length_km)
    )
    split = np.flatnonzero(in_doubt_km > _PRECISION * (spans_km[1] - spans_km[0])[whose])
    lowest = _SHARES[np.nan_to_num(curve - doubt, nan=np.inf)[:, split].argmin(0), 0]
    share = np.clip(np.where(np.isnan(likely[split]), lowest, likely[split]), *_INNER_SHARES)
    return outer[split], near_km[split] + share * length_km[split]


def _widen(spans_km: Floats, owner: Indices, depth_km: Floats) -> None:
    is_known = ~np.isnan(depth_km)
    np.minimum.at(spans_km[0], owner[is_known], depth_km[is_known])
    np.maximum.at(spans_km[1], owner[is_known], depth_km[is_known])


def _interpolate(near: Rung, far: Rung, length_km: Floats) -> tuple[Floats, Floats]:
    """(shares, spans): the cubic with both ends' values and slopes, and how wrong it may be."""
    t, rise = _SHARES, far.misfit - near.misfit
    bends = -2 * near.descent * length_km - rise, rise + 2 * far.descent * length_km
    curve = near.misfit + t * rise + t * (1 - t) ** 2 * bends[0] + t**2 * (1 - t) * bends[1]
    misses = near.parabola(length_km) - far.misfit, far.parabola(-length_km) - near.misfit
    return curve, np.minimum(t, 1 - t) ** 2 * np.maximum(*np.abs(misses))


def _last_crossing(rise: Floats, level: Floats) -> Floats:
    """The share of each span after which the rise stays above the level; NaN if it always is."""
    is_inside, column = rise <= level, np.arange(len(level))
    last = np.minimum(len(rise) - 1 - is_inside[::-1].argmax(0), len(rise) - 2)
    below, above = (np.sqrt(np.maximum(rise[last + k, column], 0)) for k in (0, 1))
    part = np.where(is_inside[-1], 1, (np.sqrt(level) - below) / (above - below))
    return np.where(is_inside.any(0), (last + part) / (len(rise) - 1), np.nan)
