"""Relocation of a catalogue: check the given differences, find the links, and solve."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxloc.bulletin.differences import Differences, Kind
from jaxloc.location.losses import Huber
from jaxloc.numerics.trees import take
from jaxloc.relative.linking import as_events, link, screened
from jaxloc.relative.matching import Matched, match
from jaxloc.relative.options import RelativeOptions
from jaxloc.relative.positions import points_km
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.signs import seems_reversed
from jaxloc.relative.starts import Starts


def check_differences(
    starts: Starts, files: Sequence[Differences]
) -> tuple[Matched, list[Differences]]:
    """The data that can be used, and the files whose signs seem reversed."""
    assert starts.solved.records is not None
    matched, point = match(starts, files), starts.solved.records.point
    if not len(matched.differences.row):
        return matched, []
    present, event = np.unique(matched.rays.event, return_inverse=True)
    rays = as_events(starts.solved.catalogue, matched.rays._replace(event=event), point[present])
    arrival_s = -starts.solved.engine.residuals(rays, rays.given).value[:, 0]
    ends = np.searchsorted(matched.differences.row, np.cumsum([0, *map(len, files)]))
    suspects = [
        file
        for file, begin, end in zip(files, ends, ends[1:], strict=False)
        if seems_reversed(matched.rays, take(matched.differences, np.s_[begin:end]), arrival_s)
    ]
    return screened(matched, arrival_s, arrival_s - point.time_s[matched.rays.event]), suspects


def solve_relatively(starts: Starts, matched: Matched, options: RelativeOptions) -> Rounds | None:
    """None if no two events are linked. The `fate` of differences that link none is set.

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
    if (graph := link(catalogue, matched, points, options)) is None:
        return None
    rounds = Rounds(starts, graph, options, places)
    rounds.settle()
    rounds.impose_truth()
    return rounds
