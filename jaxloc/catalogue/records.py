"""A located catalogue, kept compactly: a record for each event, and the weights of each pick."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import NDArray

from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.clocks import clock_errors_s, is_alone
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.gaps import StationGeometry, carries_weight, measure_geometry
from jaxloc.catalogue.labels import labels_of
from jaxloc.catalogue.nonlinearity import Admitted
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.screening import Weighting, misdated, total_sigmas
from jaxloc.catalogue.strategy import Located
from jaxloc.catalogue.weights import noise_at, ranked_last, weighted
from jaxloc.earth.geometry import AnyArray
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.solution import Fit
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import EitherArray, Floats, Indices, Mask, put, take


class Records(NamedTuple):
    """Leaves have a leading axis of events."""

    point: Hypocentre
    status: EitherArray
    iterations: Int[AnyArray, " events"]
    evaluations: Int[AnyArray, " events"]
    fit: Fit
    weighed_at: Hypocentre
    reference_us: NDArray[np.int64]
    surface_km: Floats
    min_depth_km: Floats
    geometry: StationGeometry
    rms_s: Floats
    n_used: Indices
    n_times: Indices
    """Of those in use, the absolute ones."""
    any_set_aside: Mask
    any_renamed: Mask
    any_wrong_clock: Mask
    depth_assumed: Mask
    second_minimum: Mask
    at_bound: Mask
    max_depth_km: Floats
    admitted: Admitted


class BatchSummary(NamedTuple):
    """What is kept of a located batch."""

    members: Indices
    records: Records
    pick: Indices
    weighting: Weighting
    is_alone: Mask


def summarise(batch: Batch, located: Located) -> BatchSummary:
    """Reduce a batch's solutions to what the tables need."""
    solutions, (weighting, residuals, rays, *_), events = (
        located.solutions,
        located.readings,
        batch.events,
    )
    by_event, held, sigmas = events.by_event, events.constraints, weighting.sigmas
    alone = is_alone(events, weighting)
    counts = carries_weight(by_event, sigmas) & ~alone
    timed, depth_km = sigmas[:, 0] < np.inf, solutions.point.depth_km
    n_times = by_event.sum(timed)
    late_s = np.nan_to_num(clock_errors_s(events, residuals.value, weighting))
    squares = by_event.sum(np.where(timed, residuals.value[:, 0] - late_s, 0) ** 2)
    on_bound = (depth_km <= located.min_depth_km) | (depth_km >= held.max_depth_km)
    label = labels_of(events)
    assert events.sources is not None
    records = Records(
        *solutions,
        batch.reference_us,
        np.where(located.min_depth_km < held.min_depth_km, located.min_depth_km, batch.surface_km),
        located.min_depth_km,
        measure_geometry(by_event, rays, batch.site, counts),
        rms_s=np.where(n_times > 0, np.sqrt(squares / np.maximum(n_times, 1)), np.nan),
        n_used=by_event.sum(counts),
        n_times=by_event.sum(timed & ~weighting.drifts),
        any_set_aside=by_event.any(weighting.set_aside.any(1) | (weighting.phase < 0)),
        any_renamed=by_event.any((weighting.phase != label) & (label >= 0)),
        any_wrong_clock=by_event.any(weighting.drifts & ~events.sources.drifts),
        depth_assumed=located.depth_assumed,
        second_minimum=located.second_minimum,
        at_bound=on_bound & np.asarray(solutions.fit.free)[:, 2],
        max_depth_km=held.max_depth_km,
        admitted=located.admitted or Admitted.as_linear(len(events)),
    )
    return BatchSummary(batch.members, records, batch.pick, weighting, alone)


@dataclasses.dataclass(frozen=True, eq=False)
class Solved:
    """A catalogue and its solutions. Only locatable events have meaningful records."""

    catalogue: Catalogue
    records: Records | None
    time_sigma_s: Floats
    outlier: Mask
    missing: Mask
    phase: NDArray[np.int16]
    drifts: Mask
    """As in `Weighting`, for every pick of the catalogue."""
    is_alone: Mask
    """All that is left of an unknown clock's picks, and so of no use."""
    is_joint: bool = False

    @classmethod
    def collect(cls, catalogue: Catalogue, summaries: Iterable[BatchSummary]) -> "Solved":
        """Put batches, in any order, back in the order of the input."""
        n_events, n_picks = len(catalogue.picks.event_ids), len(catalogue.picks)
        time_sigma_s, records = np.full(n_picks, np.inf, catalogue.options.dtype), None
        outlier, missing = np.zeros((2, n_picks, 3 if catalogue.has_directions.any() else 1), bool)
        phase, drifts = catalogue.phase.copy(), catalogue.drifts.copy()
        alone = np.zeros(n_picks, bool)
        for members, found, pick, weighting, is_lone in summaries:
            if records is None:
                records = jax.tree.map(
                    lambda leaf: np.zeros((n_events, *leaf.shape[1:]), leaf.dtype), found
                )
            put(records, members, found)
            time_sigma_s[pick] = weighting.total_sigma[:, 0]
            put((outlier, missing), np.s_[pick, : weighting.outlier.shape[1]], weighting[1:3])
            phase[pick], drifts[pick] = weighting.phase, weighting.drifts
            alone[pick] = is_lone
        return cls(catalogue, records, time_sigma_s, outlier, missing, phase, drifts, alone)

    @functools.cached_property
    def engine(self) -> Engine:
        return Engine(self.catalogue.model, self.catalogue.options)

    def batches(self, events: Indices | None = None) -> Iterator[tuple[Batch, Weighting, Records]]:
        """Some or all locatable events again, each with its final weights and solution."""
        for members in plan(self.catalogue, events):
            batch = make_batch(self.catalogue, members)
            yield batch, self.weighting(batch), take(self.records, members)

    @functools.cached_property
    def correction_s(self) -> Floats | None:
        """Each pick's station term, for the phase that was fitted; None if there are none."""
        catalogue = self.catalogue
        if catalogue.terms is None or catalogue.correction_s is None:
            return catalogue.correction_s
        found = catalogue.terms.term_s[
            catalogue.stations.numbers[catalogue.station_row], self.phase
        ]
        return np.where(self.phase == catalogue.phase, catalogue.correction_s, found)

    def trusting_clocks(self) -> "Solved":
        """For station terms, which take up a wrong clock: its picks are outliers until they do."""
        noticed = (self.drifts & ~self.catalogue.drifts)[:, None]
        return dataclasses.replace(
            self, outlier=self.outlier | noticed, drifts=self.catalogue.drifts
        )

    def weighting(self, batch: Batch) -> Weighting:
        """The weights with which a batch's events were finally located."""
        named = self.phase[batch.pick].astype(np.int32), self.drifts[batch.pick]
        total_sigma = total_sigmas(batch.events.read_as(*named), 0.0, self.catalogue.options)
        total_sigma[:, 0] = self.time_sigma_s[batch.pick]
        data = np.s_[batch.pick, : total_sigma.shape[1]]
        return Weighting(total_sigma, self.outlier[data], self.missing[data], *named)

    @functools.cached_property
    def has_correlations(self) -> bool:
        return self.engine.noise is not None or bool(self.drifts.any())

    def noise(self, batch: Batch, weighting: Weighting, records: Records) -> Noise:
        """That under which a batch's events were finally located."""
        events = batch.events.read_as(weighting.phase, weighting.drifts)
        return noise_at(self.engine, events, records.weighed_at)[0]

    def events(self, batch: Batch, weighting: Weighting, records: Records) -> Events:
        """A batch as the solver last saw it, with its solutions as the given points."""
        events = weighted(self.engine, batch.events, weighting, records.weighed_at)[0]
        return events.replace(given=records.point, constraints=final_limits(batch, records))


def with_outliers(
    batch: Batch, weighting: Weighting, noise: Noise | None, options: Options
) -> tuple[Events, Noise | None]:
    """`as_weighted`, with the outliers in use unless they are misdated; and the noise for that."""
    restored = weighting.outlier & ~misdated(batch.events, options)
    events = as_weighted(batch, weighting._replace(outlier=weighting.outlier & ~restored))
    return events, noise and ranked_last(noise, events.by_event, restored[:, 0])


def as_weighted(batch: Batch, weighting: Weighting) -> Events:
    """With the final phases and sigmas, for those who need no correlations factorised."""
    return batch.events.read_as(weighting.phase, weighting.drifts).with_sigmas(weighting.sigmas)


def final_limits(batch: Batch, records: Records) -> Constraints:
    """The constraints under which a batch's events were finally located."""
    limits = batch.events.constraints
    is_held = limits.fix_depth | records.depth_assumed
    return limits.replace(fix_depth=is_held, min_depth_km=records.min_depth_km)
