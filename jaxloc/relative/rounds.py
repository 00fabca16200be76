"""Relocation of a catalogue: weigh, place and solve, until the weights and the places settle."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Differences, Kind
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.execution import Progress
from jaxloc.catalogue.refinement import MOST_ROUNDS, SIGMA_TOLERANCE
from jaxloc.joint.descent import JointSolution, minimise_jointly
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.numerics.trees import Floats, Indices, take
from jaxloc.relative.data import Data
from jaxloc.relative.linking import Graph, as_events, link, screened
from jaxloc.relative.matching import Matched, match
from jaxloc.relative.options import RelativeOptions
from jaxloc.relative.placement import common_moves, without_truth
from jaxloc.relative.positions import points_km
from jaxloc.relative.problem import Relocation
from jaxloc.relative.scales import (
    Company,
    Scales,
    first_scales,
    fit_scales,
    redundancies,
    separations_km2,
)
from jaxloc.relative.signs import seems_reversed
from jaxloc.relative.starts import Starts

_ROUGH_GAIN = 1e-2
"""While the weights still change, a solve ends when a step would gain this share of the misfit."""


class Links(NamedTuple):
    """What has become of the given differences."""

    graph: Graph | None
    fate: Any
    reversed_files: list[Differences]


class Relocated(NamedTuple):
    """A solved problem, and its weights."""

    problem: Relocation
    best: JointSolution
    scales: Scales
    redundancy: Floats


def find_links(starts: Starts, files: Sequence[Differences], options: RelativeOptions) -> Links:
    assert starts.solved.records is not None
    matched, point, suspects = match(starts, files), starts.solved.records.point, []
    if len(matched.differences.row):
        present, event = np.unique(matched.rays.event, return_inverse=True)
        rays = as_events(
            starts.solved.catalogue, matched.rays._replace(event=event), point[present]
        )
        arrival_s = -starts.solved.engine.residuals(rays, rays.given).value[:, 0]
        suspects = _reversed_files(matched, files, arrival_s)
        matched = screened(matched, arrival_s, arrival_s - point.time_s[matched.rays.event])
    graph = link(starts.solved.catalogue, matched, points_km(point), options)
    return Links(graph, matched.fate, suspects)


def _reversed_files(
    matched: Matched, files: Sequence[Differences], arrival_s: Floats
) -> list[Differences]:
    ends = np.searchsorted(matched.differences.row, np.cumsum([0, *map(len, files)]))
    return [
        file
        for file, begin, end in zip(files, ends, ends[1:], strict=False)
        if seems_reversed(matched.rays, take(matched.differences, np.s_[begin:end]), arrival_s)
    ]


def relocate_graph(
    starts: Starts, graph: Graph, options: RelativeOptions, progress: Progress | None = None
) -> Relocated:
    """The ground truth first only places its cluster, and binds its own events in a last solve."""
    catalogue, data = starts.solved.catalogue, graph.data
    limits, *claims = take((starts.limits, starts.variance, starts.is_given), graph.events)
    engine = Engine(catalogue.model, dataclasses.replace(catalogue.options, loss=options.loss))
    unbounded_s, company, scales = (
        np.full(len(graph.term_ray), np.inf),
        Company.of(graph),
        first_scales(),
    )
    lower, upper = without_truth(limits, graph.cluster)
    problem = Relocation(
        engine,
        graph,
        as_events(catalogue, graph.rays, limits.anchors),
        limits.anchors,
        pack_unknowns(lower, -unbounded_s),
        pack_unknowns(upper, unbounded_s),
        np.full(len(graph.events), np.inf),
        data.stated_s,
        company.shares(graph, scales),
    )
    unknowns = problem.clip(pack_unknowns(limits.start, np.zeros(len(unbounded_s))))
    counts, free = np.zeros(2, np.intp), ~problem.split(problem.held)[0]

    def solve(problem: Relocation, start: Floats, gain: float) -> JointSolution:
        best = take(minimise_jointly(problem, start[None], tolerance=gain * problem.share.sum()), 0)
        counts[:] += best.iterations, best.evaluations
        return best

    def placed(unknowns: Floats, jacobian: Floats) -> Floats:
        places = problem.split(unknowns)[0]
        moves = free * common_moves(places, graph.cluster, limits, *claims, options.hold_centroid)
        later_s = (jacobian * moves[graph.rays.event])[graph.term_ray].sum(1)
        return problem.clip(unknowns + pack_unknowns(moves, later_s))

    is_settled = False
    for number in range(MOST_ROUNDS):
        time_s, jacobian = problem.times(unknowns)
        if not number:
            time_s[len(jacobian) :] = problem.split(unknowns)[1][:] = _median_terms_s(data, time_s)
        apart_km2 = separations_km2(graph, points_km(problem.hypocentres(unknowns)[0]))
        redundancy = redundancies(
            graph, company, scales, jacobian, problem.share / problem.sigma_s**2, free
        )
        scales = fit_scales(
            graph, data.observed_s - data.across(time_s), apart_km2, redundancy, problem.share
        )
        sigma_s, share = scales.sigma_s(graph, apart_km2), company.shares(graph, scales)
        change = np.abs(np.log(sigma_s / problem.sigma_s * np.sqrt(problem.share / share)))
        by_group = np.bincount(graph.group, change) / np.maximum(np.bincount(graph.group), 1)
        is_settled = number > 0 and by_group.max() < SIGMA_TOLERANCE or number == MOST_ROUNDS - 1
        problem = problem.weighted(sigma_s, share, jacobian)
        gain = engine.options.solver.tolerance if is_settled else _ROUGH_GAIN
        best = solve(problem, placed(unknowns, jacobian), gain)
        unknowns = best.unknowns
        if progress is not None:
            progress(number + 1, number + 1 + (not is_settled))
        if is_settled:
            break
    unknowns = placed(unknowns, jacobian)

    bound = problem.replace(
        lower=pack_unknowns(limits.lower, -unbounded_s),
        upper=pack_unknowns(limits.upper, unbounded_s),
        radius_km=limits.radius_km,
    )
    if np.abs(bound.clip(unknowns) - unknowns).max() > 1e-8:
        unknowns = (best := solve(bound, unknowns, gain)).unknowns
    best = JointSolution(bound.clip(unknowns), best.misfit, best.converged, *counts)
    return Relocated(problem, best, scales, redundancy)


def _median_terms_s(data: Data, time_s: Floats) -> Floats:
    pick: Indices = np.flatnonzero(data.kind == Kind.PICK)
    early_s = time_s[data.first[pick]] - data.observed_s[pick]
    return pd.Series(early_s).groupby(data.second[pick]).median().to_numpy()
