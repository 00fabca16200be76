"""The posterior of every event of a catalogue, as columns of the origins table."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxloc.batching.dask import Scheduler, map_on_cluster
from jaxloc.bulletin.picks import NO_TIME, utc_times
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.origins import flag_words, origin_times_us
from jaxloc.catalogue.progress import Progress
from jaxloc.catalogue.records import Records, Solved, as_weighted, with_outliers
from jaxloc.catalogue.strategy import LEAST_DATA, USUAL
from jaxloc.earth.model import ForwardModel
from jaxloc.location.losses import Loss
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import Floats, Indices, Mask, concatenate, take
from jaxloc.uncertainty.posterior import (
    DOUBTS,
    column_names,
    doubts_of,
    likelihood_options,
    moment_columns,
    sampling_for,
)
from jaxloc.uncertainty.sampling.sampler import Sampling, sample

FOR_CATALOGUES = Sampling(160, 16, USUAL._replace(margin=2 * USUAL.margin))
_EVENTS_AT_ONCE = 1024
_WIDEST_GAP_DEG = 150.0
"""Well short of that beside a line of stations, which has a mirror image."""

Part = tuple[Indices, Events, Noise | None, Records]


def with_posteriors(
    origins: pd.DataFrame,
    solved: Solved,
    placed: Indices,
    likelihood: Loss | str,
    progress: Progress | None,
    scheduler: Scheduler | None,
) -> pd.DataFrame:
    """The table with the columns and the flags added, for the events that have a position."""
    catalogue, names = solved.catalogue, column_names(solved.catalogue.stations.cartesian)
    shared = catalogue.model, likelihood_options(catalogue.options, likelihood)
    work = parts(solved, placed, shared[1])
    results: Iterator[tuple[Indices, Floats]] = map(functools.partial(_summarise, *shared), work)
    if scheduler is not None and len(placed):
        results = map_on_cluster(scheduler, _summarise, shared, work)
    table = pd.DataFrame(np.nan, origins.index, [*names, *DOUBTS])
    done = 0
    for members, values in results:
        table.iloc[members] = values
        done += len(members)
        if progress is not None:
            progress(done, len(placed))

    time_us = np.full(len(origins), NO_TIME)
    if (records := solved.records) is not None:
        at_mean = records._replace(
            point=records.point.replace(time_s=table["mean_time"].to_numpy())
        )
        mean_us = origin_times_us(at_mean, catalogue.options.fix_time_us)
        time_us = np.where(table["mean_time"].notna(), mean_us, NO_TIME)
    doubts = flag_words({flag: table.pop(flag) == 1 for flag in DOUBTS}, len(origins))
    flags = (origins["flags"] + " " + doubts).str.strip()
    return origins.assign(flags=flags).join(table.assign(mean_time=utc_times(time_us).array))


def parts(solved: Solved, placed: Indices, options: Options) -> Iterator[Part]:
    """Some events at a time, with the picks that the likelihood takes, given at their solutions."""
    for begin in range(0, len(placed), _EVENTS_AT_ONCE):
        for batch, weighting, records in solved.batches(placed[begin : begin + _EVENTS_AT_ONCE]):
            noise = solved.noise(batch, weighting, records) if solved.has_correlations else None
            events = as_weighted(batch, weighting)
            if options.loss.explains_outliers:
                events, noise = with_outliers(batch, weighting, noise, options)
            # Too few data to solve for a depth still give it a posterior, so it is not assumed.
            events = events.replace(given=records.point).with_constraints(
                min_depth_km=records.min_depth_km
            )
            yield batch.members, events, noise, records


def is_plain(records: Records) -> Mask:
    """Whether there are so many data, from so many sides, that no other epicentre will fit."""
    is_surrounded = (records.fit.n_data >= LEAST_DATA) & (
        records.geometry.gap_deg < _WIDEST_GAP_DEG
    )
    return np.asarray(is_surrounded & ~records.second_minimum)


def _summarise(model: ForwardModel, options: Options, part: Part) -> tuple[Indices, Floats]:
    """The events, and a row for each: the columns, and then the doubts."""
    members, events, noise, records = part
    engine, sampling = Engine(model, options), sampling_for(options, FOR_CATALOGUES)
    events, found = events.with_noise(engine.run, noise), []
    with np.errstate(all="ignore"):
        for index, drawn in sample(engine, events, sampling, is_plain(records)):
            some, fit = events.select(index)[0], take(records.fit, index)
            columns = moment_columns(engine, some, fit, drawn)
            columns |= doubts_of(options, some, fit, drawn, sampling.effective_samples)
            found.append((members[index], np.column_stack(list(columns.values()))))
    members, values = concatenate(found)
    return members, values
