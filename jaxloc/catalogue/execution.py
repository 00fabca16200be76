"""Locating a whole catalogue, batch by batch."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxloc.batching.dask import Scheduler, map_on_cluster
from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.progress import Progress, in_shares, rising, stage
from jaxloc.catalogue.records import BatchSummary, Solved, summarise
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.strategy import locate_events
from jaxloc.earth.model import ForwardModel


def solve_batch(
    model: ForwardModel,
    options: Options,
    batch: Batch,
    report: Callable[[float], None] = lambda share: None,
) -> BatchSummary:
    """The unit of work: it needs nothing of the rest of the catalogue."""
    with np.errstate(all="ignore"):  # A trial that runs away is judged by its status.
        return summarise(
            batch, locate_events(Engine(model, options), batch.events, batch.ground, report)
        )


def solve_catalogue(
    catalogue: Catalogue, progress: Progress | None = None, scheduler: Scheduler | None = None
) -> Solved:
    """Locate every event that has a usable pick, here or on a Dask cluster."""
    shared, total = (catalogue.model, catalogue.options), int(catalogue.is_locatable.sum())
    tell, done = rising(progress), 0

    def solved_here(batch: Batch) -> BatchSummary:
        within = stage(tell, done, done + len(batch.members), total)
        return solve_batch(*shared, batch, in_shares(within))

    def counted(summary: BatchSummary) -> BatchSummary:
        nonlocal done
        done += len(summary.members)
        tell(done, total)
        return summary

    tell(0, total)
    batches = (make_batch(catalogue, members) for members in plan(catalogue))
    summaries: Iterator[BatchSummary] = map(solved_here, batches)
    if scheduler is not None:
        summaries = map_on_cluster(scheduler, solve_batch, shared, batches)
    return Solved.collect(catalogue, map(counted, summaries))
