"""From a catalogue's picks, as they are judged at present, to a `Cluster`."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jaxloc import limits
from jaxloc.bulletin.terms import StationPhases
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.records import Solved, as_weighted
from jaxloc.joint.ground_truth import EventBounds
from jaxloc.joint.options import JointOptions
from jaxloc.joint.problem import Cluster
from jaxloc.joint.unknowns import pack_unknowns
from jaxloc.joint.winnowing import connected_groups, winnow
from jaxloc.location.hypocentre import DEPTH
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Indices, Mask, take

TERMS = limits.Limit(10_000, "terms", "raise the least count of picks for a term")
DISCS = limits.Limit(500, "ground-truth events with a radius", "keep the best of them")
_RESOLVED_DEPTH_KM = 10.0
"""An event with a smaller standard error tells its own depth."""


class Assembly(NamedTuple):
    """A cluster, and the way back to the catalogue."""

    cluster: Cluster
    pick: Indices
    events: Indices
    paths: Indices
    """The catalogue's index of each pick and event, and each term's station and phase."""
    lacks_term: Mask
    """Per pick of the catalogue: usable, but on a path with too few others."""
    n_picks: Indices
    """Per term."""
    event_group: Indices
    term_group: Indices
    unanchored: Bool[np.ndarray, "groups 4"]
    """The parameters that only the gauge holds in place."""


def assemble(
    engine: Engine,
    solved: Solved,
    events: Indices,
    paths: StationPhases,
    bounds: EventBounds,
    options: JointOptions,
) -> Assembly | None:
    """The cluster of these events, still without a gauge; None if winnowing leaves nothing."""
    catalogue = solved.catalogue
    pick, observations = _picks_in_use(solved, events)
    timed = np.isfinite(observations.time_sigma_s)
    event, path = catalogue.picks.event[pick].astype(np.intp), paths.of_pick[pick]
    linked = timed.copy()
    linked[timed] = winnow(
        event[timed], path[timed], options.min_picks_per_event, options.min_picks_per_term
    )
    if not linked.any():
        return None
    events = np.unique(event[linked])
    solved_paths, n_picks = np.unique(path[linked], return_counts=True)
    limits.check(TERMS, len(solved_paths))
    staying = np.isin(event, events)
    lacks_term = np.zeros(len(catalogue.picks), bool)
    lacks_term[pick[staying & timed & ~linked]] = True

    kept = staying & (linked | ~timed)
    event, term = np.searchsorted(events, event), np.searchsorted(solved_paths, path) * linked
    bounds, most_s = take(bounds, events), np.full(len(solved_paths), float(options.max_term_s))
    cluster = Cluster(
        engine,
        take(observations.replace(noise=None), kept),
        event[kept],
        term[kept],
        bounds.anchors,
        pack_unknowns(bounds.lower, -most_s),
        pack_unknowns(bounds.upper, most_s),
        bounds.radius_km,
        gauge=np.zeros((0, len(solved_paths))),
        noise=take(observations.noise, kept),
    )
    limits.check(DISCS, len(cluster.discs))
    event_group, term_group = connected_groups(event[linked], term[linked])
    unanchored = np.ones((event_group.max() + 1, 4), bool)
    np.logical_and.at(unanchored, event_group, np.isinf(bounds.variance))
    # Where the events hardly tell their own depths, there is no common depth to hold on to.
    assert solved.records is not None
    sure = solved.records.fit.covariance.finite[events, DEPTH, DEPTH] < _RESOLVED_DEPTH_KM**2
    unanchored[:, DEPTH] &= np.bincount(event_group, sure) > np.bincount(event_group) / 2
    groups = event_group, term_group, unanchored
    return Assembly(cluster, pick[kept], events, solved_paths, lacks_term, n_picks, *groups)


def _picks_in_use(solved: Solved, events: Indices) -> tuple[Indices, Observations]:
    """In the order of their events: each pick's index, and its observations."""
    catalogue, parts = solved.catalogue, []
    kinds = 3 if catalogue.has_directions[events].any() else 1
    is_tied = solved.has_correlations
    for batch, weighting, records in solved.batches(events):
        observations = as_weighted(batch, weighting).observations
        if is_tied:
            observations = observations.replace(noise=solved.noise(batch, weighting, records))
        used = observations.used.any(0)
        absent = (0, kinds - weighting.total_sigma.shape[1]), (0, 0)
        values = np.pad(observations.values, absent)
        sigmas = np.pad(observations.sigmas, absent, constant_values=np.inf)
        observations = observations.with_values(values).with_sigmas(sigmas)
        parts.append(take((batch.pick, observations), used))
    pick, observations = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    order = np.lexsort((pick, catalogue.picks.event[pick]))
    return pick[order], take(observations, order)
