"""The least misfit with some coordinates held, at the nodes of a grid or for simulated data.

Each node or realisation becomes an event of its own for the engine, and starts from the dips of a
ladder of depths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxloc.catalogue.depth_profile import Levels, trace_from
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.rungs import linearised
from jaxloc.catalogue.search import descend, explore
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.starts import chord_km
from jaxloc.numerics.trees import Floats, Indices, Mask, take
from jaxloc.uncertainty.grids import Grid
from jaxloc.uncertainty.nodes import at_nodes, blocks, gridded_misfit

RIVAL_MISFIT = 25.0
"""Noise will hardly ever make a minimum that is this much worse the best one."""
_LADDER_MISFIT = 12.0
"""A ladder spans the depths at which the profile of the misfit has risen by less."""
_EVEN_RUNGS, _MOST_KINKS = 12, 4
_ASTRIDE = (-0.02, 0, 0.02)
"""Where the rungs about a discontinuity are, in spacings of the even ones."""
_RIVAL_RUNG = 3.0
"""A dip in the ladder that is this much above the lowest rung is still followed to its bottom."""
_FINER = 3
_BLOCK_PICKS = 2**16


class FixedCoordinates(NamedTuple):
    """Which coordinates a region is for. They are held, and the rest are hidden."""

    epicentre: bool
    depth: bool


class ProfileStarts(NamedTuple):
    """Starts from which every minimum that matters is reached. Leading axes count events."""

    point: Hypocentre
    """(events, minima): the minima for the observed data, best first."""
    misfit: Floats
    rungs_km: Floats
    """(events, minima, rungs): depths to try, since the misfit often dips on both sides of a
    discontinuity."""

    @classmethod
    def search(cls, engine: Engine, events: Events) -> "ProfileStarts":
        minima, misfit, _ = explore(engine, events)
        starts = cls(minima, np.asarray(misfit), np.asarray(minima.depth_km)[..., None])
        owner, column = np.nonzero(starts.is_rival)
        trials, points = events.select(owner)[0], minima[owner, column]
        own, levels = np.arange(len(owner)), Levels(_LADDER_MISFIT, RIVAL_MISFIT)
        profile = trace_from(engine, trials, own, points, starts.misfit[owner, column], levels)
        bottom_km = np.minimum(profile.high_km, points.depth_km + network_reach_km(trials))
        ladders_km = _ladders(profile.low_km, bottom_km, engine.model.discontinuities_km)
        rungs_km = starts.rungs_km.repeat(ladders_km.shape[1], -1)
        rungs_km[owner, column] = ladders_km
        return starts._replace(rungs_km=rungs_km)

    @classmethod
    def given(cls, events: Events) -> "ProfileStarts":
        """Each event's given point alone, to follow one valley with the depth held."""
        point = events.given[:, None]
        return cls(point, np.zeros(point.depth_km.shape), np.asarray(point.depth_km)[..., None])

    @property
    def is_rival(self) -> Mask:
        """(events, minima): those that may become the best."""
        return self.misfit <= self.misfit[:, :1] + RIVAL_MISFIT


def _ladders(top_km: Floats, bottom_km: Floats, discontinuities_km: Sequence[float]) -> Floats:
    """Even rungs, and a pair astride each discontinuity, beside which a dip may be very narrow."""
    even_km = np.linspace(top_km, bottom_km, _EVEN_RUNGS, axis=-1)
    spacing_km, jumps_km = even_km[:, 1:2] - even_km[:, :1], np.array(discontinuities_km, float)
    aside_km = abs(jumps_km - even_km.mean(1, keepdims=True))
    is_crossed = np.sort(aside_km, 1) < (bottom_km - top_km)[:, None] / 2
    count = min(is_crossed.sum(1).max(), _MOST_KINKS)
    spare_km = even_km[:, :count] + spacing_km / 2
    jumps_km = np.where(is_crossed[:, :count], jumps_km[aside_km.argsort(1)[:, :count]], spare_km)
    astride_km = np.hstack([jumps_km + share * spacing_km for share in _ASTRIDE])
    return np.sort(np.hstack([even_km, np.clip(astride_km, even_km[:, :1], even_km[:, -1:])]))


def network_reach_km(events: Events) -> Floats:
    """From each given point to its furthest station: the scale of whatever is unresolved."""
    picks, point = events.observations, events.given[events.by_event.owner]
    across_km = chord_km(point.frame, point.position, picks.receiver)
    distance_km = np.hypot(across_km, picks.receiver_depth_km - point.depth_km)
    return events.by_event.max(np.where(picks.used.any(0), distance_km, 0))


def least_misfit(
    engine: Engine,
    events: Events,
    profile_starts: ProfileStarts,
    fixed: FixedCoordinates,
    *,
    originals: Indices | None = None,
    on_rungs: Floats | None = None,
) -> Floats:
    """Each event's least misfit with these coordinates held at its given point's.

    The ladders cost less if `originals` numbers the events, alike where they differ only in their
    observed values; or nothing, given their misfits `on_rungs`: (events, minima, rungs).
    """
    limits = events.constraints
    limits = limits.replace(
        fix_epicentre=limits.fix_epicentre | fixed.epicentre,
        fix_depth=limits.fix_depth | fixed.depth,
    )
    wanted = profile_starts.is_rival
    wanted[limits.fix_depth & limits.fix_epicentre, 1:] = False
    owner, column = np.nonzero(wanted)
    trials = events.replace(constraints=limits).select(owner)[0]
    starts = profile_starts.point[owner, column]
    if fixed.epicentre:
        starts = starts.replace(position=trials.given.position)
    if limits.fix_depth.all():
        starts = starts.replace(depth_km=trials.given.depth_km)
    else:
        rungs_km = profile_starts.rungs_km[owner, column]
        held = trials.constraints.fix_depth[:, None]
        rungs_km = np.where(held, trials.given.depth_km[:, None], rungs_km)
        if on_rungs is None:
            alike = (owner if originals is None else originals[owner]) * wanted.shape[1] + column
            misfits = _rung_misfits(engine, trials, starts, rungs_km, alike)
        else:
            misfits = on_rungs[owner, column]
        row, rung = np.nonzero(_dips(misfits))
        owner, trials = owner[row], trials.select(row)[0]
        starts = starts[row].replace(depth_km=rungs_km[row, rung])
        if fixed.epicentre:
            trials = _between_neighbours(trials, rungs_km[row], rung)
    least = np.full(len(wanted), np.inf)
    np.minimum.at(least, owner, descend(engine, trials, starts).misfit)
    return least


def _between_neighbours(trials: Events, rungs_km: Floats, rung: NDArray[np.intp]) -> Events:
    """Bound each depth by the rungs beside its dip, so that no step overshoots into another."""
    limits, row = trials.constraints, np.arange(len(rung))
    walls_km = np.column_stack([limits.min_depth_km, rungs_km, limits.max_depth_km])
    limits = limits.replace(min_depth_km=walls_km[row, rung], max_depth_km=walls_km[row, rung + 2])
    return trials.replace(constraints=limits)


def _dips(misfit: Floats) -> NDArray[np.bool_]:
    """The local minima along each row that come close to its lowest."""
    misfit = np.nan_to_num(misfit, nan=1e30, posinf=1e30)
    walled = np.pad(misfit, [(0, 0), (1, 1)], constant_values=np.inf)
    dips = (misfit < walled[:, :-2]) & (misfit <= walled[:, 2:])
    return dips & (misfit <= misfit.min(1, keepdims=True) + _RIVAL_RUNG)


def profile(engine: Engine, event: Events, profile_starts: ProfileStarts, grid: Grid) -> Floats:
    """The least misfit with each node held, for a batch of one that is given at the centre."""
    fixed = FixedCoordinates(grid.x_km is not None, grid.depth_km is not None)
    least, on_rungs = np.empty(grid.size), None
    if not (fixed.depth or event.constraints.fix_depth[0]):
        # On a grid rungs are cheap, so each step of the ladder is divided.
        coarse_km = profile_starts.rungs_km
        fine_km = np.linspace(coarse_km[..., :-1], coarse_km[..., 1:], _FINER, False, axis=-1)
        fine_km = np.concatenate(
            [fine_km.reshape(*coarse_km.shape[:2], -1), coarse_km[..., -1:]], -1
        )
        profile_starts = profile_starts._replace(rungs_km=fine_km)
        ladders_km = profile_starts.rungs_km[profile_starts.is_rival]
        volumes = (grid.with_axes({"depth_km": rungs_km}) for rungs_km in ladders_km)
        on_rungs = np.stack([gridded_misfit(engine, event, volume) for volume in volumes], -2)
        on_rungs = on_rungs.reshape(grid.size, *ladders_km.shape)
    for nodes in blocks_of_copies(grid.size, event):
        copies = event.select(0 * nodes)[0].replace(given=at_nodes(engine, event, grid, nodes))
        starts = take(profile_starts, 0 * nodes)
        least[nodes] = least_misfit(engine, copies, starts, fixed, on_rungs=take(on_rungs, nodes))
    return least.reshape(grid.shape)


def blocks_of_copies(count: int, events: Events) -> list[Indices]:
    """The numbers of so many copies of these events, a few at a time."""
    return blocks(count, _BLOCK_PICKS // events.by_event.counts.max())


def _rung_misfits(
    engine: Engine, events: Events, start: Hypocentre, rungs_km: Floats, alike: Indices
) -> Floats:
    """The least misfit at each depth, with the model linearised below the start.

    Events with the same number in `alike` have the same rays, which are traced once.
    """
    misfits = []
    _, first, which = np.unique(alike, return_index=True, return_inverse=True)
    distinct, start = events.select(first)[0], start[first]
    rows = distinct.by_event.select(which)[1]
    excess = (events.observations.values - distinct.observations.values[:, rows]).T
    for depth_km in rungs_km[first].T:
        found = take(engine.residuals(distinct, start.replace(depth_km=depth_km)), rows)
        found.value[:] += excess
        point = start[which].replace(depth_km=depth_km[which])
        misfits.append(linearised(engine, events, found, point).misfit)
    return np.stack(misfits, -1)
