"""A located catalogue, kept compactly: a record for each event, and the weights of each pick."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.gaps import StationGeometry, carries_weight, measure_geometry
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.screening import Weighting, total_sigmas
from jaxloc.catalogue.strategy import Located
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.solution import Fit
from jaxloc.numerics.trees import Floats, Indices, Mask, put, take


class Records(NamedTuple):
    """Leaves have a leading axis of events."""

    point: Hypocentre
    status: Any
    iterations: Any
    evaluations: Any
    fit: Fit
    reference_us: Any
    surface_km: Floats
    min_depth_km: Floats
    geometry: StationGeometry
    rms_s: Floats
    n_used: Indices
    n_times: Indices
    any_set_aside: Mask
    depth_assumed: Mask
    second_minimum: Mask
    at_bound: Mask


class BatchSummary(NamedTuple):
    """What is kept of a located batch."""

    members: Indices
    records: Records
    pick: Indices
    weighting: Weighting


def summarise(batch: Batch, located: Located) -> BatchSummary:
    """Reduce a batch's solutions to what the tables need."""
    (solutions, (weighting, residuals, rays)), events = located.outcome, batch.events
    by_event, held, sigmas = events.by_event, events.constraints, weighting.sigmas
    counts = carries_weight(by_event, sigmas)
    timed, depth_km = sigmas[:, 0] < np.inf, solutions.point.depth_km
    n_times = by_event.sum(timed)
    squares = by_event.sum(np.where(timed, residuals.value[:, 0], 0) ** 2)
    on_bound = (depth_km <= located.min_depth_km) | (depth_km >= held.max_depth_km)
    records = Records(
        *solutions,
        batch.reference_us,
        np.where(located.min_depth_km < held.min_depth_km, located.min_depth_km, batch.surface_km),
        located.min_depth_km,
        measure_geometry(by_event, rays, batch.site, counts),
        rms_s=np.where(n_times > 0, np.sqrt(squares / np.maximum(n_times, 1)), np.nan),
        n_used=by_event.sum(counts),
        n_times=n_times,
        any_set_aside=events.count(weighting.set_aside) > 0,
        depth_assumed=located.depth_assumed,
        second_minimum=located.second_minimum,
        at_bound=on_bound & np.asarray(solutions.fit.free)[:, 2],
    )
    return BatchSummary(batch.members, records, batch.pick, weighting)


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """A catalogue and its solutions. Only locatable events have meaningful records."""

    catalogue: Catalogue
    records: Records | None
    time_sigma_s: Floats
    outlier: Mask
    missing: Mask
    """As in `Weighting`, for every pick of the catalogue."""

    @classmethod
    def collect(cls, catalogue: Catalogue, summaries: Iterable[BatchSummary]) -> "Solved":
        """Put batches, in any order, back in the order of the input."""
        n_events, n_picks = len(catalogue.picks.event_ids), len(catalogue.picks)
        time_sigma_s, records = np.full(n_picks, np.inf, catalogue.options.dtype), None
        outlier, missing = np.zeros((2, n_picks, 3 if catalogue.has_directions.any() else 1), bool)
        for members, found, pick, weighting in summaries:
            if records is None:
                records = jax.tree.map(
                    lambda leaf: np.zeros((n_events, *leaf.shape[1:]), leaf.dtype), found
                )
            put(records, members, found)
            time_sigma_s[pick] = weighting.total_sigma[:, 0]
            put((outlier, missing), np.s_[pick, : weighting.outlier.shape[1]], weighting[1:])
        return cls(catalogue, records, time_sigma_s, outlier, missing)

    def batches(self, events: Any = None) -> Iterator[tuple[Batch, Weighting, Records]]:
        """Some or all locatable events again, each with its final weights and solution."""
        for members in plan(self.catalogue, events):
            batch = make_batch(self.catalogue, members)
            yield batch, self.weighting(batch), take(self.records, members)

    def weighting(self, batch: Batch) -> Weighting:
        """The weights with which a batch's events were finally located."""
        total_sigma = total_sigmas(batch.events, 0.0, self.catalogue.options)
        total_sigma[:, 0] = self.time_sigma_s[batch.pick]
        data = np.s_[batch.pick, : total_sigma.shape[1]]
        return Weighting(total_sigma, self.outlier[data], self.missing[data])


def as_solved(batch: Batch, weighting: Weighting, records: Records) -> Events:
    """A batch's events as the solver last saw them, with their solutions as the given points."""
    events = batch.events.with_sigmas(weighting.sigmas).replace(given=records.point)
    is_held = events.constraints.fix_depth | records.depth_assumed
    return events.with_constraints(fix_depth=is_held, min_depth_km=records.min_depth_km)
