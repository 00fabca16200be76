"""Locating a whole catalogue, batch by batch."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxloc.batching.dask import map_on_cluster
from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.records import BatchSummary, Solved, summarise
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.strategy import locate_events
from jaxloc.earth.model import ForwardModel

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""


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
    catalogue: Catalogue, progress: Progress | None = None, scheduler: Any = None
) -> Solved:
    """Locate every event that has a usable pick, here or on a Dask cluster."""
    shared, counter = (catalogue.model, catalogue.options), _Counter(catalogue, progress)
    batches = (make_batch(catalogue, members) for members in plan(catalogue))
    summaries: Iterator[BatchSummary] = (
        solve_batch(*shared, batch, functools.partial(counter.within, len(batch.members)))
        for batch in batches
    )
    if scheduler is not None:
        summaries = map_on_cluster(scheduler, solve_batch, shared, batches)
    return Solved.collect(catalogue, map(counter.after, summaries))


class _Counter:
    """Tells a `Progress` of each gain in events done; part of a batch counts in proportion."""

    def __init__(self, catalogue: Catalogue, progress: Progress | None) -> None:
        self._progress, self._total = progress, int(catalogue.is_locatable.sum())
        self._done, self._told = 0, -1
        self.within(0, 0)

    def within(self, n_events: int, share: float) -> None:
        done = self._done + int(share * n_events)
        if self._progress is not None and done > self._told:
            self._told = done
            self._progress(done, self._total)

    def after(self, summary: BatchSummary) -> BatchSummary:
        self._done += len(summary.members)
        self.within(0, 0)
        return summary
