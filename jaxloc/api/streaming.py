"""From a CSV of picks of any size to CSVs of origins and arrivals, in bounded memory."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.api.arguments import ModelLike, StationsLike
from jaxloc.api.job import Job, warn_of_doubts, warn_of_failure
from jaxloc.api.locate import job_of
from jaxloc.api.result import Result
from jaxloc.api.summary import Summary, count_in
from jaxloc.bulletin.findings import Doubts
from jaxloc.bulletin.picks import Reason
from jaxloc.catalogue.progress import rising, stage
from jaxloc.errors import InputError
from jaxloc.io.arrival_inputs import with_inputs
from jaxloc.io.output import check_output_path
from jaxloc.io.streaming.pieces import SpooledPicks, is_csv_of_picks
from jaxloc.io.streaming.spool import spool_in
from jaxloc.io.streaming.writers import PartWriter, SortingWriter
from jaxloc.io.text.atomic import atomic_write, check_distinct
from jaxloc.io.text.decoding import FilePath, read_utf8


def locate_in_pieces(
    picks: FilePath,
    stations: StationsLike | None = None,
    model: ModelLike = "ak135",
    *,
    output: FilePath,
    arrivals: FilePath | None = None,
    figure: FilePath | None = None,
    **options: Any,
) -> Summary:
    """`locate` from CSV to CSV, for a catalogue that is too large for memory.

    The files, the summary and the warnings are those of `locate`. An event's rows need not be
    adjacent. The parsed picks wait in a temporary file beside the output.

    >>> import jaxloc, pathlib, tempfile
    >>> india = jaxloc.example("india")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     output = pathlib.Path(folder, "origins.csv")
    ...     summary = jaxloc.locate_in_pieces(india.picks, india.stations, "iasp91", output=output)
    >>> print(summary)
    Located 1 of 1 events.
    Used 6 of 6 picks.

    Args:
        picks: The path of a CSV file.
        stations: As for `locate`, and so is `model`.
        output: The `.csv` for the origins. It is written whole or not at all.
        arrivals: Likewise for the arrivals, if they are wanted.
        figure: A path for the page that `Result.plot` draws.
        **options: Those of `locate`.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    job = job_of(picks, stations, model, **options)
    sites = stations if isinstance(stations, list | tuple) else [stations]
    check_distinct([picks, *sites, model, options.get("terms")], [output, arrivals, figure])
    for path in filter(None, (output, arrivals)):
        check_output_path(path, (".csv",))
    digest = None
    if figure is not None:
        from jaxloc.plots.page import Digest, check_figure_path, draw_page

        check_figure_path(figure)
        digest = Digest()
    if not is_csv_of_picks(picks):
        read_utf8(picks)  # If it cannot be read at all, this says why.
        raise InputError("only a CSV of picks can be located in pieces; use `locate`", picks)
    with contextlib.ExitStack() as stack:
        origins_writer = PartWriter(stack.enter_context(atomic_write(output)))
        spool = stack.enter_context(spool_in(Path(output).resolve().parent))
        with job.reading():
            spooled = SpooledPicks(picks, spool)
        arrivals_writer = None
        if arrivals is not None:
            file = stack.enter_context(atomic_write(arrivals))
            arrivals_writer = SortingWriter(file, spool, spooled.block_starts)
        also = None if digest is None else digest.add
        summary = _solve_pieces(job, spooled, origins_writer, arrivals_writer, also)
    if digest is not None:
        digest.n_picks = summary.reasons.total()  # With those of no event.
        draw_page(digest, figure)
    if not summary.statuses["converged"]:
        warn_of_failure(str(summary))
    return summary


def _solve_pieces(
    job: Job,
    spooled: SpooledPicks,
    origins: PartWriter,
    arrivals: SortingWriter | None,
    also: Callable[[Result], object] | None,
) -> Summary:
    summary, doubts = Summary(), Doubts()
    summary.headings = job.headings
    no_rows, tell = pd.DataFrame(), rising(job.arguments["progress"])
    for picks, rows in spooled.pieces():
        bulletin = job.match(picks)
        doubts.add(bulletin)
        before = summary.statuses.total()
        progress = stage(tell, before, before + len(picks.event_ids), spooled.n_events)
        result = job.solve(bulletin, progress)
        count_in(summary, result._solved, result.origins)
        origins.write(result.origins)
        if also is not None:
            also(result)
        if arrivals is not None:
            no_rows = result.arrivals.iloc[:0].copy()
            if spooled.is_in_order:
                arrivals.write(result.arrivals)
            else:
                arrivals.put(result.arrivals, rows)
        del bulletin, result  # Before the next piece is made.
    if arrivals is not None:
        arrivals.flush()
    for loose in spooled.unassociated():
        summary.reasons[Reason.NOT_ASSOCIATED.word] += len(loose)
        if arrivals is not None:
            alone = dataclasses.replace(loose.take(np.empty(0, np.intp)), unassociated=loose)
            arrivals.write(with_inputs(no_rows, alone))
    warn_of_doubts(doubts)
    return summary
