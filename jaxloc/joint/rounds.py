"""Joint location of a catalogue: solve, judge the picks there, and solve until they settle."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxloc.bulletin.terms import StationPhases, find_station_phases
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.origins import has_position, status_codes
from jaxloc.catalogue.records import Solved
from jaxloc.catalogue.refinement import FREE_ROUNDS, MOST_ROUNDS
from jaxloc.joint.assembly import Assembly, assemble
from jaxloc.joint.descent import JointSolution, minimise_jointly
from jaxloc.joint.gauge import STIFFNESS, gauge_conditions
from jaxloc.joint.ground_truth import event_bounds
from jaxloc.joint.options import JointOptions
from jaxloc.joint.outliers import judge_picks
from jaxloc.joint.problem import Cluster
from jaxloc.joint.reporting import include_term_errors, summarised
from jaxloc.joint.sides import within_sides
from jaxloc.joint.sigmas import measured_sigmas, without_path_error
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.numerics.trees import Floats, Indices, put, take
from jaxloc.solvers.loop import Status

_MOST_GAUGES = 4
_GAUGE_TOLERANCE_SIGMAS = 0.01


class Joint(NamedTuple):
    """A jointly located catalogue."""

    solved: Solved
    terms: pd.DataFrame
    assembly: Assembly
    unknowns: Floats


def solve_jointly(alone: Solved, truth: pd.DataFrame | None, options: JointOptions) -> Joint | None:
    """Start from each event's own solution. None if winnowing leaves no event."""
    catalogue, located = alone.catalogue, np.flatnonzero(has_position(status_codes(alone)))
    if not len(located):
        return None
    alone = alone.trusting_clocks()
    paths, limits = (
        find_station_phases(catalogue, alone.phase),
        event_bounds(alone, located, truth, options),
    )
    places, terms_s = limits.start.copy(), np.zeros(len(paths.labels))
    judged, counts = without_path_error(alone, located), np.zeros(2, np.intp)
    default_s = judged.time_sigma_s
    engine = Engine(catalogue.model, catalogue.options)
    for number in range(MOST_ROUNDS):
        if (ungauged := assemble(engine, judged, located, paths, limits, options)) is None:
            return None
        start = pack_unknowns(places[ungauged.events], terms_s[ungauged.paths])
        cluster, best = _solve_with_gauge(ungauged, start, counts)
        assembly = ungauged._replace(cluster=cluster)
        places[assembly.events], terms_s[assembly.paths] = cluster.split(best.unknowns)
        solved = _moved(judged, assembly, paths, best, counts)
        outlier, missing = judge_picks(solved, assembly, paths)
        sigma_s = measured_sigmas(solved, default_s, assembly, best.unknowns)
        if number >= FREE_ROUNDS:
            outlier, missing = outlier | judged.outlier, missing | judged.missing
            sigma_s = judged.time_sigma_s
        pairs = (outlier, judged.outlier), (missing, judged.missing), (sigma_s, judged.time_sigma_s)
        if all(np.array_equal(*pair) for pair in pairs):
            break
        judged = dataclasses.replace(judged, time_sigma_s=sigma_s, outlier=outlier, missing=missing)
    solved = summarised(solved, assembly, limits)
    error_s = include_term_errors(solved, assembly, limits, best.unknowns)
    terms = paths.labels.iloc[assembly.paths].reset_index(drop=True)
    terms = terms.assign(
        term_s=terms_s[assembly.paths], term_error_s=error_s, n_picks=assembly.n_picks
    )
    return Joint(solved, terms, assembly, best.unknowns)


def _solve_with_gauge(
    assembly: Assembly, start: Floats, counts: Indices
) -> tuple[Cluster, JointSolution]:
    """The gauge depends a little on where the events are, so it is set again if they move far.

    Iterations and evaluations are added to `counts`.
    """
    cluster = assembly.cluster
    # The misfit is about as large as the count of picks; the last step is taken in any case.
    tolerance = cluster.engine.options.solver.tolerance * len(cluster.event)

    def gauged(unknowns: Floats) -> Cluster:
        plain = cluster.expand(unknowns[None], plain=True)
        gauge = gauge_conditions(cluster, plain, assembly.term_group, assembly.unanchored)
        return cluster.replace(gauge=gauge)

    latest = gauged(start)
    for _ in range(_MOST_GAUGES):
        cluster = latest
        best = take(minimise_jointly(cluster, start[None], tolerance=tolerance), 0)
        counts += best.iterations, best.evaluations
        start, latest = best.unknowns, gauged(best.unknowns)
        if (
            not best.converged
            or latest.gauge_misfit(start) < (STIFFNESS * _GAUGE_TOLERANCE_SIGMAS) ** 2
        ):
            break
    return cluster, best._replace(unknowns=within_sides(cluster, best.unknowns))


def _moved(
    judged: Solved, assembly: Assembly, paths: StationPhases, best: JointSolution, counts: Indices
) -> Solved:
    """The catalogue with the cluster's events in their new places, and its terms applied."""
    cluster, terms_s = assembly.cluster, np.zeros(len(paths.labels) + 1)
    terms_s[assembly.paths] = cluster.split(best.unknowns)[1]
    status = Status.CONVERGED if best.converged else Status.MAX_ITERATIONS
    records = take(judged.records, np.arange(len(judged.catalogue.is_locatable)))
    put(
        (records.point, records.status, records.iterations, records.evaluations),
        assembly.events,
        (cluster.hypocentres(best.unknowns)[0], int(status), *counts),
    )
    catalogue = dataclasses.replace(judged.catalogue, correction_s=terms_s[paths.of_pick])
    return dataclasses.replace(judged, catalogue=catalogue, records=records)
