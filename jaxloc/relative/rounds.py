"""The solution of one graph: weigh, place and solve, until the weights settle."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Kind
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.refinement import MOST_ROUNDS, SIGMA_TOLERANCE
from jaxloc.joint.descent import JointSolution, minimise_jointly
from jaxloc.joint.sides import within_sides
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.numerics.trees import Floats, take
from jaxloc.relative.linking import Graph, as_events
from jaxloc.relative.options import RelativeOptions
from jaxloc.relative.placement import Places, common_moves, without_truth
from jaxloc.relative.positions import group_means, points_km
from jaxloc.relative.problem import Relocation
from jaxloc.relative.scales import (
    Company,
    Scales,
    fit_scales,
    path_factors,
    redundancies,
    separations_km2,
)
from jaxloc.relative.starts import Starts

_SLACK = 300.0
"""A gain no longer matters below this, times the solver's tolerance, times events to the power 1.5.
With 1,000 events that is a step of a twentieth of the errors. In far larger clusters, some events
are always creeping along a discontinuity."""
_FORCING = 0.1
"""Nor does this share of the gain that the last change of the weights may have made room for."""
_DRAFT_GAIN = 0.01
"""For each datum."""
_PLACINGS = 2
"""A solve keeps a cluster's weighted mean in place, and so moves its centroid a little."""


class Rounds:
    """A graph's problem and its solution so far.

    Attributes:
        problem: With the latest weights. Ground truth places its clusters, but binds no event.
        best: With the iterations and evaluations of all rounds.
        redundancy: The share of its variance that each residual keeps.
    """

    def __init__(
        self, starts: Starts, graph: Graph, options: RelativeOptions, places: Places
    ) -> None:
        """`places` are where all the catalogue's events are now, from their anchors."""
        catalogue = starts.solved.catalogue
        limits, *claims = take((starts.limits, starts.variance, starts.is_given), graph.events)
        self._limits = limits
        self._claims: Any = (*claims, options.hold_centroid)
        self._company, self.scales = Company.of(graph), Scales.as_stated()
        self.problem = Relocation(
            Engine(catalogue.model, dataclasses.replace(catalogue.options, loss=options.loss)),
            graph,
            as_events(catalogue, graph.rays, limits.anchors),
            limits.anchors,
            *_with_free_terms(graph, *without_truth(limits, graph.cluster)),
            np.full(len(graph.events), np.inf),
            graph.data.stated_s,
            self._company.shares(graph, self.scales),
        )
        start = self.problem.clip(
            pack_unknowns(places[graph.events], np.zeros(len(graph.term_ray)))
        )
        self.problem.split(start)[1][:] = self._median_terms_s(start)
        self.best = JointSolution(*(np.array(value) for value in (start, np.inf, False, 0, 0)))
        self._least_gain = _SLACK * catalogue.options.solver.tolerance * len(graph.events) ** 1.5

    def draft(self) -> None:
        """One rough solve, with the sigmas as they are stated."""
        self._jacobian = self.problem.times(self.best.unknowns)[1]
        problem = self.problem.weighted(self.problem.sigma_s, self.problem.share, self._jacobian)
        self._solve(problem, self.best.unknowns, _DRAFT_GAIN * problem.share.sum())
        self.best = self.best._replace(unknowns=self._placed())

    def settle(self, report: Callable[[float], None]) -> None:
        """Until a full solve no longer changes the weights. `report` is told the share done."""
        gain = np.inf
        for number in range(MOST_ROUNDS):
            change = max(self._weigh(), not number)
            is_settled = change < SIGMA_TOLERANCE and gain == self._least_gain
            is_near = change < 2 * SIGMA_TOLERANCE or number == MOST_ROUNDS - 1
            room = 0 if is_near else _FORCING * min(change, 1) ** 2 * self.problem.share.sum()
            self._solve(self.problem, self._placed(), gain := max(room, self._least_gain))
            report((number + 1) / (number + 3))  # Nothing tells how many rounds are left.
            if is_settled:
                break
        last = self.best.unknowns
        is_bound = (last <= self.problem.lower) | (last >= self.problem.upper)
        self.best = self.best._replace(unknowns=np.where(is_bound, last, self._placed()))

    def impose_truth(self) -> None:
        """Where several events are known, placing their cluster may not have satisfied them all.

        Nor does it heed the sides of a model.
        """
        lower, upper = _with_free_terms(self.problem.graph, self._limits.lower, self._limits.upper)
        bound = self.problem.replace(lower=lower, upper=upper, radius_km=self._limits.radius_km)
        if np.abs(bound.clip(self.best.unknowns) - self.best.unknowns).max() > 1e-8:
            self._solve(bound, self.best.unknowns, self._least_gain)
        self.best = self.best._replace(unknowns=within_sides(bound, bound.clip(self.best.unknowns)))

    def reshaping(self, moves: Places, later_s: Floats) -> Places:
        """How much further each event would move if its cluster made this move, and each ray took
        so much longer. The weights stay as they are."""
        problem, graph = self.problem, self.problem.graph
        wanted = problem.split(self.best.unknowns)[0] + moves
        terms_s = group_means(later_s[:, None], graph.cluster_path)[graph.term_ray, 0]
        found = self.best.unknowns + pack_unknowns(0 * moves, terms_s)
        change = -graph.data.across(np.r_[later_s, 0 * terms_s])
        gain = max(_DRAFT_GAIN * problem.share.sum(), self._least_gain)
        for _ in range(_PLACINGS):
            start = self._moved(found, group_means(wanted - problem.split(found)[0], graph.cluster))
            found = minimise_jointly(problem, start[None], change=change, tolerance=gain).unknowns[
                0
            ]
        return problem.split(found)[0] - wanted

    def _weigh(self) -> float:
        """Weigh the data anew. Returns the greatest mean change of a group's sigmas, as a share."""
        old, graph, company = self.problem, self.problem.graph, self._company
        time_s, self._jacobian = old.times(self.best.unknowns)
        apart_km2 = separations_km2(graph, points_km(old.hypocentres(self.best.unknowns)[0]))
        weight, free = old.share / old.sigma_s**2, ~old.split(old.held)[0]
        self.redundancy = redundancies(graph, company, self.scales, self._jacobian, weight, free)
        residual_s = graph.data.observed_s - graph.data.across(time_s)
        self.scales = fit_scales(graph, residual_s, apart_km2, self.redundancy, old.share)
        sigma_s, share = self.scales.sigma_s(graph, apart_km2), company.shares(graph, self.scales)
        sigma_s *= path_factors(graph, residual_s / sigma_s, self.redundancy, share)
        self.problem = old.weighted(sigma_s, share, self._jacobian)
        change = np.abs(np.log(weight * sigma_s**2 / share)) / 2
        return (np.bincount(graph.group, change) / np.maximum(np.bincount(graph.group), 1)).max()

    def _placed(self) -> Floats:
        """The unknowns with each cluster where it belongs."""
        places, cluster = self.problem.split(self.best.unknowns)[0], self.problem.graph.cluster
        return self._moved(
            self.best.unknowns, common_moves(places, cluster, self._limits, *self._claims)
        )

    def _moved(self, unknowns: Floats, moves: Places) -> Floats:
        """With the terms keeping up."""
        problem, graph = self.problem, self.problem.graph
        moves = moves * ~problem.split(problem.held)[0]
        ray = graph.term_ray
        later_s = (self._jacobian[ray] * moves[graph.rays.event[ray]]).sum(1)
        return problem.clip(unknowns + pack_unknowns(moves, later_s))

    def _solve(self, problem: Relocation, start: Floats, gain: float) -> None:
        found = take(minimise_jointly(problem, start[None], tolerance=gain), 0)
        self.best = JointSolution(*found[:3], *np.add(found[3:], self.best[3:]))

    def _median_terms_s(self, unknowns: Floats) -> Floats:
        data = self.problem.graph.data
        picks = take(data, np.flatnonzero(data.kind == Kind.PICK))
        early_s = self.problem.times(unknowns)[0][picks.first] - picks.observed_s
        return pd.Series(early_s).groupby(picks.second).median().to_numpy()


def _with_free_terms(graph: Graph, lower: Places, upper: Places) -> tuple[Floats, Floats]:
    unbounded_s = np.full(len(graph.term_ray), np.inf)
    return pack_unknowns(lower, -unbounded_s), pack_unknowns(upper, unbounded_s)
