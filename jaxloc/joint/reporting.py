"""A cluster's solution as a solved catalogue, with errors that include those of the terms."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.guesses import survey
from jaxloc.catalogue.nonlinearity import Admitted, admitted
from jaxloc.catalogue.records import BatchSummary, Solved, summarise
from jaxloc.catalogue.refinement import Solutions, assess
from jaxloc.catalogue.strategy import Located
from jaxloc.joint.assembly import Assembly
from jaxloc.joint.elimination import Elimination
from jaxloc.joint.ground_truth import EventBounds
from jaxloc.joint.problem import Cluster
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.location.ellipsoid import Interval, ellipsoid
from jaxloc.location.hypocentre import DEPTH, TIME
from jaxloc.location.solution import Fit
from jaxloc.numerics.linalg import Covariance, is_unbounded
from jaxloc.numerics.trees import Floats, Indices, Mask, put, take


class Errors(NamedTuple):
    """Leaves have a leading axis of events, or of terms."""

    finite: Floats
    unseen: Floats
    """As in `Covariance`, but as if the ground truth were exact."""
    inherited: Floats
    """What the ground truth's radii and tolerances add."""


def summarised(solved: Solved, assembly: Assembly, limits: EventBounds) -> Solved:
    """The cluster's events with their fits measured, each as if its terms were exact."""
    reason = np.where(assembly.lacks_term, Reason.TOO_FEW_FOR_TERM, solved.catalogue.reason)
    catalogue = dataclasses.replace(solved.catalogue, reason=reason.astype(np.int8))
    time_sigma_s = np.where(assembly.lacks_term, np.inf, solved.time_sigma_s)
    solved = dataclasses.replace(solved, catalogue=catalogue, time_sigma_s=time_sigma_s)
    found = summaries(solved, assembly.events, limits, with_profiles=True)
    return dataclasses.replace(Solved.collect(catalogue, found), is_joint=True)


def summaries(
    solved: Solved, moved: Indices, limits: EventBounds, *, with_profiles: bool = False
) -> Iterator[BatchSummary]:
    """Of the events that have been `moved` to the points in their records."""
    for batch, weighting, records in solved.batches(moved):
        # Times count from the median usable pick, which winnowing may have changed.
        later_s = (records.reference_us - batch.reference_us) * 1e-6
        time_s = (records.point.time_s + later_s).astype(solved.catalogue.options.dtype)
        point, held = records.point.replace(time_s=time_s), limits.held[batch.members]
        events = (
            solved.events(batch, weighting, records)
            .replace(given=point)
            .with_constraints(
                fix_epicentre=held[:, 0], fix_depth=held[:, DEPTH], fix_time=held[:, TIME]
            )
        )
        residuals = solved.engine.residuals(events, point)
        fit, readings = assess(solved.engine, batch.events, events, weighting, residuals)
        counts = records.status, records.iterations, records.evaluations
        solutions, truly = Solutions(point, *counts, fit, records.weighed_at), None
        second_minimum = records.second_minimum
        if with_profiles:
            truly = admitted(
                solved.engine, events, survey(solved.engine, events), solutions, readings
            )
            # Ground truth keeps an event from the minimum of its own picks.
            is_true = (limits.variance[batch.members] < np.inf).any(1)
            put(truly, is_true, Admitted.as_linear(is_true.sum()))
            second_minimum = second_minimum | truly.has_second_dip
        located = Located(
            solutions,
            readings,
            records.depth_assumed & np.isinf(limits.variance[batch.members, DEPTH]),
            second_minimum,
            records.min_depth_km,
            truly,
        )
        yield summarise(batch, located)


def include_term_errors(
    solved: Solved, assembly: Assembly, limits: EventBounds, unknowns: Floats
) -> Floats:
    """Widen the events' errors in place; return each term's standard deviation."""
    assert solved.records is not None
    cluster, index, interval = assembly.cluster, assembly.events, solved.catalogue.options.interval
    whole, fit = solved.records.fit, take(solved.records.fit, index)
    # The terms have taken up part of every event's scatter.
    spare = fit.n_data.sum() - fit.free.sum()
    n_terms = min(cluster.n_terms - len(cluster.gauge), spare)
    whole.scatter[index] *= spare / max(spare - n_terms, 1) if spare > n_terms else 1
    pooled = fit._replace(scatter=fit.scatter.sum(), n_data=spare - n_terms, free=np.zeros(4, bool))
    events, terms = _errors(cluster, unknowns, take(limits, index))

    inherited = unscaled(events.inherited, take(whole, index), interval)
    turn = cluster.hypocentres(unknowns)[1]
    whole.covariance.finite[index] = turn @ (events.finite + inherited) @ turn.mT
    whole.covariance.unseen[index] = turn @ events.unseen @ turn.mT
    alone_km, joint_km = (
        ellipsoid(one, ("depth",), interval).semi_axes[:, 0] for one in (fit, take(whole, index))
    )
    put(
        solved.records.admitted,
        index,
        take(solved.records.admitted, index).widened(alone_km, joint_km),
    )
    variance = terms.finite * interval.variance_factor(pooled)[0] + terms.inherited
    return np.sqrt(np.where(is_unbounded(terms.finite, terms.unseen), np.inf, variance))


def unscaled(covariance: Floats, fit: Fit, interval: Interval) -> Floats:
    """A part of each event's errors, divided so that their scaling by the residuals spares it."""
    return covariance / np.maximum(interval.variance_factor(fit)[0], 1e-12)[:, None, None]


def _errors(cluster: Cluster, unknowns: Floats, limits: EventBounds) -> tuple[Errors, Errors]:
    """Of the events and of the terms. An unknown that ends on a bound still counts as free."""
    expansion = cluster.expand(unknowns[None], plain=True)
    efficiency = float(cluster.engine.options.loss.efficiency())
    loose = (limits.variance > 0) & (limits.variance < np.inf)

    def covariances(normal: Floats, held: Mask) -> tuple[Covariance, Covariance]:
        held = cluster.held | pack_unknowns(held, np.zeros(cluster.n_terms, bool))
        return Elimination(cluster, expansion._replace(normal=normal), held[None]).covariances()

    exact = inexact = covariances(expansion.normal, loose)
    if loose.any():
        # The picks hardly resist a common move, so a solution often ends on a limit, and is then
        # wrong by that much more.
        offset = np.where(loose, cluster.split(unknowns)[0] - limits.start, 0)
        spread = np.where(loose, limits.variance, 1)[..., None] * np.eye(4)
        prior = np.linalg.inv(spread + offset[:, None] * offset[..., None]) * loose[..., None]
        inexact = covariances(expansion.normal + prior / efficiency, np.zeros_like(loose))
    events, terms = (
        Errors(*np.array([*one, other.finite - one.finite]) / efficiency)
        for one, other in zip(exact, inexact, strict=True)
    )
    return events, terms
