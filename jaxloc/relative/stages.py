"""Relocation of a catalogue: check the given differences, find the links, and solve."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxloc.bulletin.differences import Differences, Kind
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.catalogue.records import Solved
from jaxloc.location.losses import Huber
from jaxloc.numerics.trees import Indices, take, where
from jaxloc.relative.linking import as_events, link, reach_km, screened
from jaxloc.relative.matching import Matched, match
from jaxloc.relative.neighbours import Points
from jaxloc.relative.options import RelativeOptions
from jaxloc.relative.positions import points_km
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.signs import seems_reversed
from jaxloc.relative.starts import Starts


def check_differences(
    alone: Solved, starts: Starts, files: Sequence[Differences]
) -> tuple[Matched, list[Differences]]:
    """The data that can be used, and the files whose signs seem reversed."""
    assert starts.solved.records is not None
    assert alone.records is not None
    matched, point = match(starts, files), starts.solved.records.point
    if not len(matched.differences.row):
        return matched, []
    present, event = np.unique(matched.rays.event, return_inverse=True)
    rays = as_events(starts.solved.catalogue, matched.rays._replace(event=event), point[present])
    arrival_s = -starts.solved.engine.residuals(rays, rays.given).value[:, 0]
    own_s = arrival_s
    if starts.is_given.any():  # Given origins may be too rough to tell a sign.
        own = where(has_position(status_codes(alone)), alone.records.point, point)
        own_s = -starts.solved.engine.residuals(rays, own[present]).value[:, 0]
    ends = np.searchsorted(matched.differences.row, np.cumsum([0, *map(len, files)]))
    suspects = [
        file
        for file, begin, end in zip(files, ends, ends[1:], strict=False)
        if seems_reversed(matched.rays, take(matched.differences, np.s_[begin:end]), own_s)
    ]
    return screened(matched, arrival_s, arrival_s - point.time_s[matched.rays.event]), suspects


def solve_relatively(
    starts: Starts, matched: Matched, options: RelativeOptions, report: Callable[[float], None]
) -> Rounds | None:
    """None if no two events are linked. The `fate` of differences that link none is set.

    `report` is told the share of the work that is done, which may fall if it must begin again.

    Where there are waveforms, a draft comes first, in which they prevail however ill they fit. An
    event that its picks have put far off would otherwise lose its links to the separation and the
    loss. And events that only seem near, because their picks err alike, would be linked by those
    picks and drawn together.
    """
    assert starts.solved.records is not None
    catalogue, places = starts.solved.catalogue, starts.limits.start.copy()
    points = points_km(starts.solved.records.point)
    if (matched.differences.kind == Kind.CORRELATION).any():
        given = matched._replace(fate=matched.fate.copy())
        plain = dataclasses.replace(options, neighbours=0, loss=Huber())
        if graph := link(catalogue, given, points, plain):
            draft = Rounds(starts, graph, plain, places)
            draft.draft()
            places[graph.events] = draft.problem.split(draft.best.unknowns)[0]
            points[graph.events] = points_km(draft.problem.hypocentres(draft.best.unknowns)[0])
            del draft  # It is as large as what follows.
    barred, first_points = np.zeros(len(points), bool), points_km(starts.solved.records.point)
    while graph := link(catalogue, matched, points, options, barred):
        rounds = Rounds(starts, graph, options, places)
        rounds.settle(report)
        if not len(strays := _strays(rounds, first_points, reach_km(catalogue, options))):
            rounds.impose_truth()
            return rounds
        barred[strays] = True
        del rounds
    return None


def _strays(rounds: Rounds, before: Points, reach_km: float) -> Indices:
    """Events that have left every partner behind: their links were too few to hold them."""
    graph = rounds.problem.graph
    pairs = graph.pairs[:, graph.pairs[0] != graph.pairs[1]]
    after = points_km(rounds.problem.hypocentres(rounds.best.unknowns)[0])
    nearest_km = np.full((2, len(after)), np.inf)
    for least_km, points in zip(nearest_km, (before[graph.events], after), strict=True):
        apart_km = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
        np.minimum.at(least_km, pairs.ravel(), np.tile(apart_km, 2))
    return graph.events[nearest_km[1] > nearest_km[0] + reach_km]
