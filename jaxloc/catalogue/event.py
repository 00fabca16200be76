"""One located event, in the form that the pure functions take."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree
from numpy.typing import NDArray

from jaxloc.batching.runner import Kernel, Runner
from jaxloc.batching.segments import Segments
from jaxloc.bulletin.picks import NO_TIME, utc_times
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.origins import STATUSES, has_position, status_codes
from jaxloc.catalogue.records import Solved, as_weighted, final_limits, with_outliers
from jaxloc.earth.model import ForwardModel
from jaxloc.errors import InputError
from jaxloc.location.hypocentre import Constraints, Hypocentre
from jaxloc.location.losses import Loss
from jaxloc.location.misfit import Misfit
from jaxloc.location.observations import Observations
from jaxloc.location.solution import Solution
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import EitherArray, replaced, take
from jaxloc.solvers.rules import Solver

PADDED_SIZES = (16, 32, 64, 128, 512, 2048, 8192, 65536)
"""Of an `Event`'s observations, so that the pure functions compile for few shapes."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Event:
    """An event of a `Result`: the door from files to `locate_event` and its kin.

    Arrays are NumPy. The observations are padded, and carry the final sigmas: model error
    included, and infinite for picks that were set aside. They carry its correlations too, and
    the phases that were fitted.
    """

    event_id: str
    model: ForwardModel
    observations: Observations
    constraints: Constraints
    solution: Solution
    options: Options
    reference_time: pd.Timestamp
    """The instant, in UTC, from which every `time_s` counts; NaT if the event has no times."""
    pick_rows: NDArray[np.int32]
    """Each observation's row in the arrivals table, or -1 for padding."""
    with_outliers: Observations | None = None
    """The observations with the outliers in use too, for the likelihood `OutlierMixture`."""

    @property
    def hypocentre(self) -> Hypocentre:
        return self.solution.hypocentre

    def time_of(self, time_s: EitherArray) -> pd.DatetimeIndex | pd.arrays.DatetimeArray:
        """The instants that an array of `time_s` stands for."""
        reference = self.reference_time
        if reference is pd.NaT:
            return utc_times(np.full(len(time_s), NO_TIME)).array
        return reference + pd.to_timedelta(np.round(np.asarray(time_s, float) * 1e6), "us")

    def __repr__(self) -> str:
        return f"Event({self.event_id!r}, {self.hypocentre!r}, chi2={self.solution.chi2:.4g})"


def event_index(event_ids: NDArray[np.object_], event_id: str | None) -> int:
    """Where an event stands in the input. Without an id, there must be only one."""
    some = ", ".join(event_ids[:5]) + (", ..." if len(event_ids) > 5 else "")
    if event_id is None:
        if len(event_ids) != 1:
            raise InputError(f"there are {len(event_ids):,} events, so name one of: {some}")
        return 0
    matches = np.flatnonzero(event_ids == str(event_id))
    if not len(matches):
        raise InputError(f"there is no event {str(event_id)!r}; the ids are: {some}")
    return int(matches[0])


def extract_event(solved: Solved, event_id: str | None) -> Event:
    """Gather one event's observations and solution."""
    catalogue = solved.catalogue
    index = event_index(catalogue.picks.event_ids, event_id)
    event_id, code = catalogue.picks.event_ids[index], status_codes(solved)[index]
    if not has_position(code):
        raise InputError(f"event {event_id} was not located: {STATUSES[code]}")
    batch, weighting, records = next(solved.batches(np.array([index])))
    events, engine = as_weighted(batch, weighting), solved.engine
    residual = engine.residuals(events, records.point).value
    # In the order of the input, and padded with the first pick to one of a few sizes.
    count = len(batch.pick)
    slot = np.arange(PADDED_SIZES[np.searchsorted(PADDED_SIZES, count)])
    rows, is_real = batch.pick.argsort()[slot * (slot < count)], slot < count

    def padded(events: Events, noise: Noise | None) -> Observations:
        picks: Observations = take(events.observations, rows)
        picks = picks.with_sigmas(np.where(is_real, picks.sigmas, np.inf))
        if noise is None:
            return picks
        rank, clock = (
            np.where(is_real, noise.rank[rows], slot),
            np.where(is_real, noise.clock[rows], -1),
        )
        noise = replaced(
            take(noise, rows), rank=rank.astype(np.int32), clock=clock.astype(np.int32)
        )
        return picks.replace(noise=noise)

    # All of a catalogue's events have noise or none has, so that they can be stacked.
    noise = solved.noise(batch, weighting, records) if solved.has_correlations else None
    constraints, record = take((final_limits(batch, records), records), 0)
    solution = Solution(
        record.point,
        record.status,
        record.iterations,
        record.evaluations,
        residual[rows].T,
        record.fit,
    )
    reference_us = int(record.reference_us)
    return Event(
        str(event_id),
        catalogue.model,
        padded(events, noise),
        constraints,
        solution,
        catalogue.options,
        pd.NaT if reference_us == NO_TIME else pd.Timestamp(reference_us, unit="us", tz="UTC"),
        np.where(is_real, batch.pick[rows], -1).astype(np.int32),
        padded(*with_outliers(batch, weighting, noise, catalogue.options)),
    )


def as_batch(event: Event) -> Events:
    """The event alone, without its padding, and given at its solution."""
    observations = take(event.observations, event.pick_rows >= 0)
    limits, point = jax.tree.map(np.atleast_1d, (event.constraints, event.hypocentre))
    by_event = Segments(np.array([len(observations.time_s)]))
    events = Events(observations.replace(noise=None), by_event, limits, point)
    return events.with_noise(
        Runner(event.options.dtype, event.options.chunk_picks), observations.noise
    )


def run_whole(kernel: Kernel, event: Event, solver: Solver, *arguments: PyTree) -> PyTree:
    """`kernel(misfit, solver, *arguments)` on the event in one piece, as pure functions take it."""
    run = Runner(event.options.dtype, 1)
    shared = run.share((kernel, event.model.tabulated(), event.options.loss, solver))
    rows = jax.tree.map(
        lambda leaf: np.asarray(leaf)[None], (event.observations, event.constraints, arguments)
    )
    return take(run(_with_misfit, shared, *rows), 0)


def _with_misfit(
    shared: tuple[Kernel, ForwardModel, Loss, Solver],
    picks: Observations,
    limits: Constraints,
    arguments: PyTree,
) -> PyTree:
    kernel, model, loss, solver = shared
    return kernel(Misfit(model, picks, loss, limits), solver, *arguments)
