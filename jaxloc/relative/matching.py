"""Picks and given differences, matched to events, stations and phases, and so to rays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxloc.bulletin.differences import Differences, Fate, Kind
from jaxloc.bulletin.picks import NO_TIME, Picks, Reason
from jaxloc.bulletin.sites import served_by
from jaxloc.bulletin.stations import match_stations
from jaxloc.catalogue.records import as_weighted
from jaxloc.catalogue.run import Catalogue
from jaxloc.catalogue.screening import total_sigmas
from jaxloc.errors import InputError
from jaxloc.numerics.trees import Indices, concatenate, take
from jaxloc.relative.data import Data, Rays
from jaxloc.relative.starts import Starts

_SIGMAS_IN_PICKS = {Kind.CATALOGUE: 2**0.5, Kind.CORRELATION: 0.1}
"""The default sigma of a difference, in those of a pick."""
_OF_REASON = np.array([Fate.__members__.get(reason.name, 0) for reason in Reason], np.int8)


class Matched(NamedTuple):
    """A pick has its one ray at both ends, until there are terms."""

    rays: Rays
    picks: Data
    differences: Data
    fate: Any
    """Of every difference in the files."""


def match(starts: Starts, files: Sequence[Differences]) -> Matched:
    """Of the events that have a start."""
    catalogue, begin = starts.solved.catalogue, 0
    parts, fates = [_picks(starts)], [np.zeros(0, np.int8)]
    for file in files:
        data, fate = _differences(starts, file)
        parts.append(data._replace(row=data.row + begin))
        fates.append(fate)
        begin += len(file)
    data = concatenate(parts)
    # Until here a ray goes by a key, which tells its event, sensor and phase.
    ends, keys = pd.factorize(np.r_[data.first, data.second], sort=True)
    event, station_row, phase = np.unravel_index(keys, _key_shape(catalogue))
    path = catalogue.stations.numbers[station_row] * len(catalogue.model.phases) + phase
    data, n_picks = Data(*ends.reshape(2, -1), *data[2:]), len(parts[0].row)
    picks, differences = take(data, np.s_[:n_picks]), take(data, np.s_[n_picks:])
    return Matched(Rays(event, station_row, phase, path), picks, differences, np.concatenate(fates))


def _key_shape(catalogue: Catalogue) -> tuple[int, int, int]:
    return len(catalogue.is_locatable), len(catalogue.stations), len(catalogue.model.phases)


def _picks(starts: Starts) -> Data:
    """Every absolute time, also one that its event alone set aside: its term may explain it."""
    solved, catalogue = starts.solved, starts.solved.catalogue
    time_s, sigma_s = np.full((2, len(catalogue.picks)), np.inf)
    for batch, weighting, _ in solved.batches(
        np.flatnonzero(starts.exists & catalogue.is_locatable)
    ):
        named = batch.events.read_as(weighting.phase, weighting.drifts)
        usable = ~weighting.drifts & ~weighting.missing[:, 0] & (weighting.phase >= 0)
        time_s[batch.pick] = as_weighted(batch, weighting).observations.time_s
        sigma_s[batch.pick[usable]] = total_sigmas(named, 0.0, catalogue.options)[usable, 0]
    pick = np.flatnonzero(sigma_s < np.inf)
    parts = catalogue.picks.event[pick], catalogue.station_row[pick], solved.phase[pick]
    key = np.ravel_multi_index(parts, _key_shape(catalogue))
    return Data(key, key, time_s[pick], sigma_s[pick], np.full(len(pick), Kind.PICK, np.int8), pick)


def _differences(starts: Starts, file: Differences) -> tuple[Data, Any]:
    """Those of one file that can be used, and the fate of all."""
    assert starts.solved.records is not None
    catalogue, fate = starts.solved.catalogue, file.fate.copy()
    ids, reference_us = pd.Index(catalogue.picks.event_ids), starts.solved.records.reference_us
    event = np.array([ids.get_indexer(c.categories)[c.codes] for c in (file.event_1, file.event_2)])
    known = [catalogue.model.phase_index(name) for name in file.phase.categories]
    phase = np.array(known, np.intp)[file.phase.codes]
    station_row, station_fate = _stations(catalogue, file, event, reference_us)
    is_undated = (starts.origin_us == NO_TIME) & file.counts_from_origins
    if is_undated.all():
        cause = "these times count from origin times, which the picks do not give"
        raise InputError(f"{cause}; give the event.dat as --origins (`origins`)", file.source)
    with np.errstate(divide="ignore"):
        default_s = _SIGMAS_IN_PICKS[file.kind] * catalogue.default_sigma_s / file.weight
    sigma_s = np.where(np.isnan(file.sigma_s), default_s, file.sigma_s)
    for fails, why in (
        (sigma_s == np.inf, Fate.NOT_DEFINING),
        ((event < 0).any(0), Fate.UNKNOWN_EVENT),
        (event[0] == event[1], Fate.SAME_EVENT),
        (is_undated[event].any(0), Fate.NO_ORIGIN_TIME),
        (station_fate > 0, station_fate),
        (_has_unknown_clock(catalogue, event, station_row), Fate.NO_ABSOLUTE_TIME),
        (phase < 0, Fate.UNKNOWN_PHASE),
        (~starts.exists[event].all(0), Fate.EVENT_NOT_LOCATED),
    ):
        np.copyto(fate, why, where=fails & (fate == 0), casting="unsafe")
    row = np.flatnonzero(fate == 0)
    event = event[:, row]
    zero_us = (starts.origin_us * file.counts_from_origins - reference_us)[event]
    observed_s = (file.later_us[row] + (zero_us[0] - zero_us[1])) * 1e-6
    key = np.ravel_multi_index((event, station_row[:, row], phase[row]), _key_shape(catalogue))
    kind = np.full(len(row), file.kind, np.int8)
    return Data(key[0], key[1], observed_s, sigma_s[row], kind, row), fate


def _has_unknown_clock(catalogue: Catalogue, event: Indices, station_row: Indices) -> Any:
    """For each difference: whether the picks of either event say so of its station."""
    pick = np.flatnonzero(~catalogue.picks.absolute_time & (catalogue.station_row >= 0))
    if not len(pick):
        return False
    number, n_events = catalogue.stations.numbers.astype(np.int64), len(catalogue.is_locatable)
    unknown = number[catalogue.station_row[pick]] * n_events + catalogue.picks.event[pick]
    return np.isin(number[station_row] * n_events + event, unknown).any(0)


def _stations(
    catalogue: Catalogue, file: Differences, event: Indices, time_us: Any
) -> tuple[Indices, Any]:
    """(2, differences): the sensor as it was at each event's time. And the `Fate` without one."""
    codes = file.network, file.station, file.location
    shape = len(time_us), *(len(column.categories) for column in codes)
    key = np.ravel_multi_index((event.clip(0), *(column.codes for column in codes)), shape)
    which, distinct = pd.factorize(key.ravel())
    own, *sensor = np.unravel_index(distinct, shape)
    labels: Any = [
        pd.Categorical.from_codes(i, dtype=c.dtype) for i, c in zip(sensor, codes, strict=True)
    ]
    unknown: Any = [np.broadcast_to(np.nan, len(own))] * 5
    rest: Any = [*labels, labels[0], time_us[own], *unknown, np.zeros(len(own), np.int8)]
    row, reason = match_stations(Picks(catalogue.picks.event_ids, own, *rest), catalogue.stations)
    is_served = np.r_[served_by(catalogue.model, catalogue.stations), True][row]
    reason[~is_served] = Reason.STATION_OUTSIDE_MODEL
    return row[which].reshape(2, -1), _OF_REASON[reason][which].reshape(2, -1).max(0)
