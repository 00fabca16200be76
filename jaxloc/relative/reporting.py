"""A relocation as a solved catalogue."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxloc.bulletin.differences import Kind
from jaxloc.catalogue.nonlinearity import Admitted
from jaxloc.catalogue.records import Solved
from jaxloc.joint.reporting import summaries, unscaled
from jaxloc.location.ellipsoid import ellipsoid
from jaxloc.location.hypocentre import DEPTH
from jaxloc.location.solution import Fit
from jaxloc.numerics.linalg import Covariance
from jaxloc.numerics.trees import Floats, Mask, put, take
from jaxloc.relative.equations import ratio
from jaxloc.relative.errors import relative_errors
from jaxloc.relative.linking import Graph
from jaxloc.relative.placement import is_placed_by_origins
from jaxloc.relative.rounds import Rounds
from jaxloc.relative.scales import OUTLIER_SIGMAS, Scales
from jaxloc.relative.starts import Starts


class Fitted(NamedTuple):
    """An entry for each datum of the graph."""

    residual_s: Floats
    sigma_s: Floats
    share: Floats
    weight: Floats

    @property
    def is_outlier(self) -> Mask:
        return np.abs(self.residual_s) > OUTLIER_SIGMAS * self.sigma_s


class Report(NamedTuple):
    """What is kept of a relocation."""

    solved: Solved
    """Linked events have their new places, fits and errors; the others are as they were alone."""
    graph: Graph
    scales: Scales
    fitted: Fitted
    precision_km: Float[np.ndarray, "2 events"]
    """The semi-major axis and the depth error that an exact model would leave."""


def report(
    alone: Solved,
    starts: Starts,
    rounds: Rounds,
    hold_centroid: bool,
    tell: Callable[[float], None],
) -> Report:
    """`tell` is given the share of the work that is done."""
    problem, unknowns, graph = rounds.problem, rounds.best.unknowns, rounds.problem.graph
    time_s, expansion = problem.times(unknowns)[0], problem.expand(unknowns[None])
    residual_s = graph.data.observed_s - graph.data.across(time_s)
    loss = problem.engine.penalties(residual_s / problem.sigma_s)
    fitted = Fitted(residual_s, problem.sigma_s, problem.share, loss.weight + 0 * residual_s)
    variance, is_given, of_truth = take(
        (starts.variance, starts.is_given, starts.limits.variance), graph.events
    )
    by_origins = is_placed_by_origins(graph.cluster, variance, is_given, hold_centroid)
    errors = relative_errors(
        rounds, expansion, time_s, loss, (of_truth < np.inf) | (is_given & by_origins), tell
    )
    free = ~starts.limits.held[graph.events]
    turn = problem.hypocentres(unknowns)[1] * free[..., None]
    of_data, of_model, unseen = (turn @ part @ turn.mT for part in errors)

    # Every ray counts as one datum, whose square is the mean of those that its event has.
    counted, n_data = problem.share * ~fitted.is_outlier, np.bincount(graph.rays.event)
    chi2 = n_data * _ratios(rounds, counted * (residual_s / problem.sigma_s) ** 2, counted)
    scatter = np.maximum(n_data - free.sum(1), 0) * _relative_variances(rounds, loss.influence)
    sums = expansion.misfits[0], chi2, scatter, n_data, free
    fit = Fit._make((*sums, Covariance(of_data, unseen)))
    interval, parts = alone.catalogue.options.interval, (("east", "north"), ("depth",))
    precision_km = np.array([ellipsoid(fit, part, interval).semi_axes[:, 0] for part in parts])
    fit = fit._replace(covariance=Covariance(of_data + unscaled(of_model, fit, interval), unseen))
    solved = _with_events(_with_picks(alone, starts, rounds, fitted), starts, rounds, fit)
    return Report(solved, graph, rounds.scales, fitted, precision_km)


def _ratios(rounds: Rounds, above: Floats, below: Floats) -> Floats:
    return ratio(rounds.problem.by_event(above), rounds.problem.by_event(below))


def _relative_variances(rounds: Rounds, influence: Floats) -> Floats:
    """Per event: that of the residuals which place it, over that of their groups."""
    problem, group = rounds.problem, rounds.problem.graph.group
    seen, room = problem.share * influence**2, problem.share * rounds.redundancy.clip(1e-9)
    usual = ratio(np.bincount(group, seen), np.bincount(group, room))
    return _ratios(rounds, seen / problem.sigma_s**2, room * usual[group] / problem.sigma_s**2)


def _with_picks(alone: Solved, starts: Starts, rounds: Rounds, fitted: Fitted) -> Solved:
    """With the terms, sigmas and outliers of the linked events' picks."""
    graph, catalogue = rounds.problem.graph, alone.catalogue
    own = np.flatnonzero(graph.data.kind == Kind.PICK)
    pick, is_moved = graph.data.row[own], np.isin(catalogue.picks.event, graph.events)
    sigma_s, outlier = np.where(is_moved, np.inf, alone.time_sigma_s), alone.outlier.copy()
    outlier[is_moved, 0] = False
    sigma_s[pick], outlier[pick, 0] = fitted.sigma_s[own], fitted.is_outlier[own]
    term_s = (
        np.zeros(len(is_moved)) if catalogue.correction_s is None else catalogue.correction_s + 0
    )
    nodes_s = rounds.problem.split(rounds.best.unknowns)[1]
    term_s[pick] -= nodes_s[graph.data.second[own] - len(graph.rays.event)]
    return dataclasses.replace(
        alone,
        catalogue=dataclasses.replace(catalogue, correction_s=term_s),
        time_sigma_s=sigma_s,
        outlier=outlier,
        phase=np.where(is_moved, starts.solved.phase, alone.phase),
        drifts=alone.drifts & ~is_moved,
        is_alone=np.where(is_moved, catalogue.drifts, alone.is_alone),
        is_joint=True,
    )


def _with_events(solved: Solved, starts: Starts, rounds: Rounds, fit: Fit) -> Solved:
    """With the records of the linked events, of which some may have no picks."""
    best, index = rounds.best, rounds.problem.graph.events
    records = take(solved.records, np.arange(len(starts.exists)))
    point = rounds.problem.hypocentres(best.unknowns)[0]
    put(records, index, take(starts.solved.records, index))
    moved = records.point, records.status, records.iterations, records.evaluations
    put(moved, index, (point, int(best.status), best.iterations, best.evaluations))
    records.rms_s[index], records.second_minimum[index] = np.nan, False
    solved = dataclasses.replace(solved, records=records)
    for summary in summaries(solved, index[solved.catalogue.is_locatable[index]], starts.limits):
        put(records, summary.members, summary.records)
    put(records.fit, index, fit)
    put(records.admitted, index, Admitted.as_linear(len(index)))
    limits = take(starts.limits, index)
    lower, upper, known = (part[:, DEPTH] for part in (limits.lower, limits.upper, limits.variance))
    unpicked = ~solved.catalogue.is_locatable[index]
    put(
        (records.min_depth_km, records.max_depth_km),
        index[unpicked],
        (lower[unpicked], upper[unpicked]),
    )
    is_on_bound = (point.depth_km <= lower) | (point.depth_km >= upper)
    records.at_bound[index] = is_on_bound & fit.free[:, DEPTH] & np.isinf(known)
    records.n_times[index] = np.maximum(records.n_times[index], 1)
    return solved
