"""Locating a whole catalogue, batch by batch."""

from collections.abc import Callable, Iterator
from typing import Any

from jaxloc.batching.dask import map_on_cluster
from jaxloc.batching.runner import Runner
from jaxloc.catalogue.batches import Batch, make_batch, plan
from jaxloc.catalogue.options import Options, in_precision
from jaxloc.catalogue.records import Solved, Summary, summarise
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.strategy import locate_batch
from jaxloc.earth.model import ForwardModel

Progress = Callable[[int, int], None]
"""Called with the units of work that are done, and their total."""
_LONG_SEARCH_PICKS = 4096
"""A search solves each event dozens of times, so a smaller batch repays compiling well."""


def solve_batch(model: ForwardModel, options: Options, batch: Batch) -> Summary:
    """The unit of work: it needs nothing of the rest of the catalogue."""
    with in_precision(options):
        long_work = options.search and batch.pick.size >= _LONG_SEARCH_PICKS
        return summarise(batch, locate_batch(Runner(model, options, long_work=long_work), batch))


def solve_catalogue(
    catalogue: Catalogue, progress: Progress | None = None, scheduler: Any = None
) -> Solved:
    """Locate every event that has a usable pick, here or on a Dask cluster."""
    shared = catalogue.model, catalogue.options
    batches = (make_batch(catalogue, group) for group in plan(catalogue))
    summaries: Iterator[Summary] = (solve_batch(*shared, batch) for batch in batches)
    if scheduler is not None:
        summaries = map_on_cluster(scheduler, solve_batch, shared, batches)
    return Solved.collect(catalogue, _reporting(summaries, catalogue, progress))


def _reporting(
    summaries: Iterator[Summary], catalogue: Catalogue, progress: Progress | None
) -> Iterator[Summary]:
    done, total = 0, int(catalogue.is_locatable.sum())
    report = progress or (lambda done, total: None)
    report(done, total)
    for summary in summaries:
        done += len(summary.members)
        report(done, total)
        yield summary
