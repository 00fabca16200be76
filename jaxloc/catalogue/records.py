"""A located catalogue, kept compactly: a record per event, and a sigma and a exclusion per pick."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxloc.batching.runner import Events
from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.gaps import StationGeometry
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.screening import Weighting, total_sigmas
from jaxloc.catalogue.strategy import Located
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.solution import Fit
from jaxloc.numerics.trees import Mask, put, take


class Records(NamedTuple):
    """Leaves have a leading axis of events."""

    point: Hypocentre
    reference_us: NDArray[np.int64]
    status: NDArray[np.int32]
    iterations: NDArray[np.int32]
    evaluations: NDArray[np.int32]
    fit: Fit
    coverage: StationGeometry
    rms_s: NDArray[np.floating]
    n_used: NDArray[np.intp]
    n_times: NDArray[np.intp]
    any_set_aside: Mask
    depth_assumed: Mask
    second_minimum: Mask
    at_bound: Mask


class Summary(NamedTuple):
    """What is kept of a located batch."""

    members: NDArray[np.intp]
    records: Records
    pick: NDArray[np.int32]
    time_sigma_s: NDArray[np.floating]
    exclusion: NDArray[np.uint8]
    """Bits 0 to 2: that kind of datum is an outlier. Bits 3 to 5: its phase does not exist."""


def exclusion_bits(weighting: Weighting) -> NDArray[np.uint8]:
    """Per event and slot, what is set aside and why: see `Summary.exclusion`."""
    exclusion = np.zeros(weighting.outlier[:, 0].shape, np.uint8)
    for kind in range(weighting.outlier.shape[1]):
        exclusion |= weighting.outlier[:, kind].view(np.uint8) << kind
        exclusion |= weighting.missing[:, kind].view(np.uint8) << (kind + 3)
    return exclusion


def summarise(batch: Batch, located: Located) -> Summary:
    """Reduce a batch's solutions to what the tables need."""
    outcome, held = located.outcome, batch.events.constraints
    weighting, depth_km = outcome.weighting, outcome.point.depth_km
    used = np.isfinite(weighting.sigmas)
    n_times = used[:, 0].sum(1)
    squares = np.where(used[:, 0], outcome.assessment.residual[:, 0], 0) ** 2
    exclusion = exclusion_bits(weighting)
    on_bound = (depth_km <= held.min_depth_km) | (depth_km >= held.max_depth_km)
    records = Records(
        outcome.point,
        batch.reference_us,
        outcome.status,
        outcome.iterations,
        outcome.evaluations,
        outcome.assessment.fit,
        located.coverage,
        rms_s=np.where(n_times > 0, np.sqrt(squares.sum(1) / np.maximum(n_times, 1)), np.nan),
        n_used=used.any(1).sum(1),
        n_times=n_times,
        any_set_aside=np.asarray(exclusion.any(1)),
        depth_assumed=located.depth_assumed,
        second_minimum=located.second_minimum,
        at_bound=on_bound & np.asarray(outcome.assessment.fit.free)[:, 2],
    )
    real = batch.pick >= 0
    return Summary(
        batch.members, records, batch.pick[real], weighting.total_sigma[:, 0][real], exclusion[real]
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """A catalogue and its solutions. Only locatable events have meaningful records."""

    catalogue: Catalogue
    records: Records | None
    time_sigma_s: NDArray[np.floating]
    exclusion: NDArray[np.uint8]

    @classmethod
    def collect(cls, catalogue: Catalogue, summaries: Iterable[Summary]) -> "Solved":
        """Put batches, in any order, back in the order of the input."""
        n_events, n_picks = len(catalogue.picks.event_ids), len(catalogue.picks)
        time_sigma_s = np.full(n_picks, np.inf, catalogue.options.dtype)
        exclusion, records = np.zeros(n_picks, np.uint8), None
        for summary in summaries:
            if records is None:
                records = jax.tree.map(
                    lambda leaf: np.zeros((n_events, *leaf.shape[1:]), leaf.dtype), summary.records
                )
            put(records, summary.members, summary.records)
            put((time_sigma_s, exclusion), summary.pick, (summary.time_sigma_s, summary.exclusion))
        return cls(catalogue, records, time_sigma_s, exclusion)

    def batches(self, events: Any = None) -> Iterator[tuple[Batch, Weighting, Records]]:
        """Some or all locatable events again, each with its final weights and solution."""
        for group in plan(self.catalogue, events):
            batch = make_batch(self.catalogue, group)
            yield batch, self.weighting(batch), take(self.records, group.events)

    def weighting(self, batch: Batch) -> Weighting:
        """The weights with which a batch's events were finally located."""
        real = batch.pick >= 0
        total_sigma = total_sigmas(batch.events, 0.0, self.catalogue.options)
        total_sigma[:, 0] = np.where(real, self.time_sigma_s[batch.pick], np.inf)
        exclusion = np.where(real, self.exclusion[batch.pick], 0)[:, None]
        kind = np.arange(total_sigma.shape[1])[:, None]
        return Weighting(total_sigma, exclusion >> kind & 1 > 0, exclusion >> (kind + 3) & 1 > 0)


def as_solved(batch: Batch, weighting: Weighting, records: Records) -> Events:
    """A batch's events as the solver last saw them, with their solutions as the given points."""
    observations = batch.events.observations.with_sigmas(weighting.sigmas)
    held = batch.events.constraints
    held = held.replace(fix_depth=held.fix_depth | records.depth_assumed)
    return Events(observations, held, records.point)
