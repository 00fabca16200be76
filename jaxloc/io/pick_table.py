"""From a table of picks to `Picks`. Every format ends here, so the rules for values stand once."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike, NDArray

from jaxloc.bulletin.picks import NO_TIME, CatalogMaker, Picks, Reason
from jaxloc.io import pick_times, pick_weights
from jaxloc.io.codes import sensor_codes
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath, warn
from jaxloc.io.text.headings import heading_key, remedy
from jaxloc.io.text.units import Unit

SIGMAS = ("time_sigma_s", "backazimuth_sigma_deg", "slowness_sigma_s_per_deg")
OPENING_ROWS = 2000
"""How a table writes its values is judged by this many rows, whether it is read whole or not."""
FULL_WEIGHT_SIGMA_S = 0.1
"""Of a pick of weight 1 in the formats of local networks: the default of a local model."""
_INDICES = ("eventindex", "eventidx")
_GREATEST_SLOWNESS_S_PER_KM = 0.6
"""Of body and surface waves. In s/deg, only rays near the antipode have as little."""
_LEAST_SIGMA_MS = 10
"""Time errors that are mostly this large are unlikely to be in seconds."""


def picks_from_csv(table: CellTable) -> Picks:
    """The picks of a CSV file or a DataFrame that was read with `PICK_COLUMNS`."""
    table.require_rows("picks")
    codes, ids = read_events(table)
    events = ids.dictionary_encode()
    numbers = events.indices.fill_null(-1) if ids.null_count else events.indices
    event_ids = np.array(events.dictionary.to_pylist(), object)
    picks = RowReader().read(table, numbers.to_numpy()[codes], event_ids)
    return _set_aside_unassociated(without_null_times(picks), table)


def read_events(table: CellTable) -> tuple[NDArray[np.integer], pa.Array]:
    """Each row's index into event ids that may repeat; and those, with a null for no event."""
    if "event_id" not in table:
        return np.zeros(len(table), np.int32), pa.array(["1"])
    codes, ids = table.label_runs("event_id")
    no_event = [""]
    if heading_key(table.headings["event_id"]) in _INDICES:
        # GaMMA gives -1 to the picks that it could not associate; pandas may make that -1.0.
        no_event += ["-1", "nan", "NaN"]
        if pc.any(pc.match_substring(ids, ".")).as_py():
            ids = pc.replace_substring_regex(ids, r"^(-?\d+)\.0*$", r"\1")
    elif pc.min(pc.binary_length(ids)).as_py():
        return codes, ids
    return codes, pc.if_else(pc.is_in(ids, pa.array(no_event)), None, ids)


class RowReader:
    """Reads what each row says by itself, for a whole table or for its successive blocks."""

    _times: pick_times.TimeReader | None = None

    def read(
        self, table: CellTable, event: NDArray[np.int32], event_ids: NDArray[np.object_]
    ) -> Picks:
        """Picks that have the given `event` and `event_ids`."""
        opening = None
        if self._times is None:
            opening = table.head(OPENING_ROWS)
            self._times = pick_times.TimeReader(opening)
        weight = pick_weights.read_weights(table)
        defining = pick_weights.read_defining(table, weight)
        picks = _picks(table, event_ids, event, self._times.times_us(table), defining)
        if opening is not None:
            _warn_of_doubts(opening, picks)
        if weight is None:
            return picks
        weight[weight == 0] = 1  # These sigmas are infinite already.
        return dataclasses.replace(
            picks,
            time_sigma_s=picks.time_sigma_s / weight,
            time_weight=np.where(np.isnan(picks.time_sigma_s), weight, 1),
        )


def without_null_times(picks: Picks) -> Picks:
    """Whole events, with no time in place of the numbers that stand for none."""
    nulls = pick_times.null_times(picks.time_us, picks.event)
    if not len(nulls):
        return picks
    time_us = picks.time_us.copy()
    time_us[nulls] = NO_TIME
    return _with_reasons(dataclasses.replace(picks, time_us=time_us))


def picks_from_table(
    table: CellTable,
    events: pd.Categorical,
    *,
    time_us: NDArray[np.int64] | None = None,
    defining: Sequence[NDArray[np.bool_]] | None = None,
    source: CatalogMaker | None = None,
) -> Picks:
    """Picks from columns named as in `PICK_COLUMNS`.

    The categories of `events` are the events; a pick whose event is missing belongs to none.
    `time_us` replaces the table's times. `defining` has a mask for each of `SIGMAS`.
    """
    time_us = table.times_us("time") if time_us is None else time_us
    event_ids, event = np.asarray(events.categories, object), events.codes.astype(np.int32)
    picks = _picks(table, event_ids, event, time_us, defining or ())
    return _set_aside_unassociated(dataclasses.replace(picks, source=source), table)


def sigma_of_weight(weight: ArrayLike) -> NDArray[np.float64]:
    """A time's sigma in seconds, for formats that give a weight from 0 (unused) to 1."""
    with np.errstate(divide="ignore", over="ignore"):
        return FULL_WEIGHT_SIGMA_S / np.asarray(weight, float)


def distinct_ids(ids: Sequence[str], source: FilePath) -> list[str]:
    """Ids for events that a file keeps apart: a missing one is numbered, a repeat is suffixed."""
    taken: dict[str, None] = {}
    for number, given in enumerate(ids, start=1):
        name = given or str(number)
        while name in taken:
            name = f"{name}_{number}"
        taken[name] = None
    if renamed := [(old, new) for old, new in zip(ids, taken, strict=True) if old and old != new]:
        old, new = renamed[0]
        warn(f"{len(renamed)} events repeat an id; the second {old} is now {new}", source)
    return list(taken)


def as_unassociated(picks: Picks) -> Picks:
    """Picks that belong to no event, as `Picks.unassociated` holds them."""
    return dataclasses.replace(
        picks,
        event_ids=np.array([""], object),
        event=np.zeros(len(picks), np.int32),
        reason=np.full(len(picks), Reason.NOT_ASSOCIATED, np.int8),
    )


def report_unassociated(table: CellTable, first_row: int, count: int, has_events: bool) -> None:
    """Warn of the picks that belong to no event, or raise if there are no others."""
    if not has_events:
        raise table.error(first_row, "no pick belongs to an event")
    table.warn(first_row, f"the first of {count:,} picks that belong to no event and are set aside")


def _picks(
    table: CellTable,
    event_ids: NDArray[np.object_],
    event: NDArray[np.int32],
    time_us: NDArray[np.int64],
    defining: Sequence[NDArray[np.bool_]],
) -> Picks:
    sigmas = [_sigma(table, name) for name in SIGMAS]
    for sigma, is_defining in zip(sigmas, defining, strict=False):
        sigma[~is_defining] = np.inf
    backazimuth_deg = _observed(table, "backazimuth_deg", -360, 360)
    slowness_s_per_deg = _observed(table, "slowness_s_per_deg", 0, np.inf)
    network, station, location = sensor_codes(table)
    picks = Picks(
        event_ids=event_ids,
        event=event,
        network=network,
        station=station,
        location=location,
        phase=table.labels("phase"),
        time_us=time_us,
        time_sigma_s=sigmas[0],
        backazimuth_deg=backazimuth_deg % 360 if "backazimuth_deg" in table else backazimuth_deg,
        backazimuth_sigma_deg=sigmas[1],
        slowness_s_per_deg=slowness_s_per_deg,
        slowness_sigma_s_per_deg=sigmas[2],
        reason=np.empty(0, np.int8),
        absolute_time=pick_weights.read_absolute_time(table),
    )
    return _with_reasons(picks)


def _warn_of_doubts(opening: CellTable, picks: Picks) -> None:
    """Name what the opening rows of a user's table may not mean as they are read."""
    rows = slice(len(opening))
    if "event_id" not in opening:
        several = f"for several, give {remedy('event_id')}"
        warn(f"there is no event column, so all is taken as one event; {several}", opening.source)
    elif heading_key(opening.headings["event_id"]) not in _INDICES:
        _warn_of_null_event(opening)
    pick_times.warn_of_doubtful_times(opening, picks.time_us[rows], picks.event[rows])
    pick_weights.warn_of_doubtful_weights(opening)
    if opening.is_bare("slowness_s_per_deg"):
        slowness = picks.slowness_s_per_deg[rows]
        given = np.flatnonzero(slowness > 0)
        if len(given) and slowness[given].max() < _GREATEST_SLOWNESS_S_PER_KM:
            say = opening.remedy("slowness_s_per_deg", "slowness_s_per_km")
            opening.warn(given[0], f"slownesses are taken as s/deg, but look like s/km; give {say}")
    if opening.is_bare("time_sigma_s"):
        sigma_s = picks.time_sigma_s[rows]
        given = np.flatnonzero(np.isfinite(sigma_s))
        if len(given) and np.median(sigma_s[given]) >= _LEAST_SIGMA_MS:
            say = opening.remedy("time_sigma_s", "time_sigma_ms")
            opening.warn(
                given[0], f"time errors are taken as seconds, but look like ms; give {say}"
            )


def _warn_of_null_event(opening: CellTable) -> None:
    for text in {"-1", "-1.0"}.intersection(opening.distinct_texts("event_id")):
        row = int(np.argmax(opening.texts("event_id") == text))
        opening.warn(row, f"{text} is taken as an event's id; if it means no event, leave it empty")


def _sigma(table: CellTable, name: str) -> NDArray[np.float64]:
    sigma = table.numbers(name, finite=False)
    if name in table:
        sigma[sigma <= 0] = np.nan
    return sigma


def _observed(table: CellTable, name: str, low: float, high: float) -> NDArray[np.float64]:
    values = table.numbers(name)
    if name in table:
        pick_weights.blank_nulls(values, table.units.get(name, Unit()).size)
        table.check_range(values, name, low, high)
    return values


def _with_reasons(picks: Picks) -> Picks:
    is_observed, is_defining = picks.observed_and_defining()
    reason = np.zeros(len(picks), np.int8)
    reason[~is_defining] = Reason.NOT_DEFINING
    reason[~is_observed] = Reason.NO_OBSERVATION
    return dataclasses.replace(picks, reason=reason)


def _set_aside_unassociated(picks: Picks, table: CellTable) -> Picks:
    loose = picks.event < 0
    if not (count := int(loose.sum())):
        return picks
    report_unassociated(table, int(loose.argmax()), count, len(picks.event_ids) > 0)
    return dataclasses.replace(picks.take(~loose), unassociated=as_unassociated(picks.take(loose)))
