"""The posterior of every event of a catalogue, as columns of the origins table."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxloc.batching.dask import map_on_cluster
from jaxloc.bulletin.picks import NO_TIME, utc_times
from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.catalogue.execution import Progress
from jaxloc.catalogue.options import Options
from jaxloc.catalogue.origins import origin_times_us
from jaxloc.catalogue.records import Records, Solved, as_weighted, final_limits, with_outliers
from jaxloc.catalogue.strategy import USUAL
from jaxloc.earth.model import ForwardModel
from jaxloc.location.losses import Loss, OutlierMixture
from jaxloc.location.whitening import Noise
from jaxloc.numerics.trees import Indices, take
from jaxloc.uncertainty.posterior import (
    column_names,
    doubts_of,
    likelihood_options,
    moment_columns,
    sampling_for,
)
from jaxloc.uncertainty.sampling.sampler import Sampling, sample

FOR_CATALOGUES = Sampling(160, 12, USUAL._replace(margin=2 * USUAL.margin))
UNRELIABLE = "posterior_unreliable"
_EVENTS_AT_ONCE = 1024

Part = tuple[Indices, Events, Noise | None, Records]


def with_posteriors(
    origins: pd.DataFrame,
    solved: Solved,
    placed: Indices,
    likelihood: Loss | str,
    progress: Progress | None,
    scheduler: Any,
) -> pd.DataFrame:
    """The table with the columns and the flag added, for the events that have a position."""
    catalogue, names = solved.catalogue, column_names(solved.catalogue.stations.cartesian)
    shared = catalogue.model, likelihood_options(catalogue.options, likelihood)
    work = parts(solved, placed, shared[1])
    results = map(functools.partial(_summarise, *shared), work)
    if scheduler is not None and len(placed):
        results = map_on_cluster(scheduler, _summarise, shared, work)  # type: ignore[assignment]
    values, is_doubted, done = (
        np.full((len(origins), len(names)), np.nan),
        np.zeros(len(origins), bool),
        0,
    )
    for members, values[members], is_doubted[members] in results:
        done += len(members)
        if progress is not None:
            progress(done, len(placed))

    table, time_us = pd.DataFrame(values, origins.index, names), np.full(len(origins), NO_TIME)
    if solved.records is not None:
        point = solved.records.point.replace(time_s=table["mean_time"].to_numpy())
        found_us = origin_times_us(
            solved.records._replace(point=point), catalogue.options.fix_time_us
        )
        time_us = np.where(table["mean_time"].notna(), found_us, NO_TIME)
    flags = origins["flags"].mask(is_doubted, (origins["flags"] + f" {UNRELIABLE}").str.lstrip())
    return origins.assign(flags=flags).join(table.assign(mean_time=utc_times(time_us).array))


def parts(solved: Solved, placed: Indices, options: Options) -> Iterator[Part]:
    """Some events at a time, with the picks that the likelihood takes, given at their solutions."""
    for begin in range(0, len(placed), _EVENTS_AT_ONCE):
        for batch, weighting, records in solved.batches(placed[begin : begin + _EVENTS_AT_ONCE]):
            noise = solved.noise(batch, weighting, records) if solved.has_correlations else None
            events = as_weighted(batch, weighting)
            if isinstance(options.loss, OutlierMixture):
                events, noise = with_outliers(batch, weighting, noise, options)
            events = events.replace(given=records.point, constraints=final_limits(batch, records))
            yield batch.members, events, noise, records


def _summarise(model: ForwardModel, options: Options, part: Part) -> tuple[Indices, Any, Any]:
    (members, events, noise, records), engine = part, Engine(model, options)
    events, sampling = events.with_noise(engine.run, noise), sampling_for(options, FOR_CATALOGUES)
    table = pd.DataFrame(np.nan, range(len(members)), column_names(events.given.is_cartesian))
    with np.errstate(all="ignore"):
        for index, drawn in sample(engine, events, sampling, records.second_minimum):
            columns = moment_columns(
                engine, events.select(index)[0], take(records.fit, index), drawn
            )
            table.iloc[index] = np.column_stack(list(columns.values()))
    doubts = doubts_of(
        records.fit, table["posterior_effective_samples"].to_numpy(), sampling.effective_samples
    )
    return members, table.to_numpy(), np.any(list(doubts.values()), 0)
