"""The origins that a catalogue already has: from a file of their own, or with its picks."""

import dataclasses
import math
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxloc.bulletin.picks import CatalogMaker, Picks, utc_times
from jaxloc.errors import InputError
from jaxloc.io import dispatch
from jaxloc.io.auxiliary import ORIGIN_COLUMNS, known_events
from jaxloc.io.formats import hypodd
from jaxloc.io.input_events import GivenOrigin, JoinedEvents, ListedEvents
from jaxloc.io.text.decoding import FilePath
from jaxloc.io.text.delimited import parse_table, read_table
from jaxloc.io.text.frames import is_own_json

if TYPE_CHECKING:
    from obspy import Catalog


def read_origins(source: FilePath | pd.DataFrame) -> pd.DataFrame:
    """`event_id`, coordinates, `depth_km`, `time` and `magnitude`: NaN or NaT where not given.

    The source is hypoDD's `event.dat`, a table of origins, or a file of picks that has some.
    """
    if isinstance(source, pd.DataFrame):
        table = read_table(source, ORIGIN_COLUMNS, what="origins")
    else:
        file = dispatch.InputFile.open(source)
        if re.search(hypodd.EVENTS_SIGNATURE, file.opening):
            return _as_frame(hypodd.read_events(file.data, source))
        if read := dispatch.reader_for(file, "picks"):
            return origins_with(read(file.data, source))
        if not is_own_json(file.data) and not file.columns_named(ORIGIN_COLUMNS):
            formats = "CSV with a header, hypoDD's event.dat, or picks with their origins"
            raise InputError(f"not a file of origins; expected {formats}", source, 1)
        table = parse_table(file.data, source, ORIGIN_COLUMNS)
    return known_events(table).drop(columns="radius_km")


def origins_with(picks: Picks) -> pd.DataFrame:
    """Like `read_origins`, from the headers that came with picks. It may have no rows."""
    return _as_frame(list(_given(picks.source, picks.event_ids)))


def with_unpicked_events(picks: Picks, event_ids: list[str]) -> Picks:
    """With these further events, which have no picks."""
    if not event_ids:
        return picks
    own_ids = list(picks.event_ids)
    return dataclasses.replace(
        picks,
        event_ids=np.array(own_ids + event_ids, object),
        source=JoinedEvents([(picks.source, own_ids), (None, event_ids)]),
    )


def _given(source: CatalogMaker | None, event_ids: Iterable[str]) -> Iterator[GivenOrigin]:
    """ObsPy's objects are slow to make, so they are passed over where they would add nothing."""
    if isinstance(source, JoinedEvents):
        renamed = iter(event_ids)
        for part, own_ids in source.parts:
            yield from _given(part, [next(renamed) for _ in own_ids])
    elif isinstance(source, ListedEvents):
        name = dict(zip(source.event_ids, event_ids, strict=True))
        for origin in filter(lambda origin: origin.preferred, source.origins):
            yield dataclasses.replace(origin, event_id=name[origin.event_id])
    elif source is not None:
        yield from _of_catalog(source(), event_ids)


def _of_catalog(catalog: "Catalog", event_ids: Iterable[str]) -> Iterator[GivenOrigin]:
    for event_id, event in zip(event_ids, catalog, strict=True):
        origin = event.preferred_origin() or next(iter(event.origins), None)
        if origin is not None and origin.time is not None:
            size = event.preferred_magnitude() or next(iter(event.magnitudes), None)
            values = origin.latitude, origin.longitude, origin.depth, size and size.mag
            *place, depth_m, magnitude = (math.nan if v is None else v for v in values)
            time_us = origin.time.ns // 1000
            yield GivenOrigin(event_id, time_us, place[0], place[1], depth_m / 1000, magnitude)


def _as_frame(origins: list[GivenOrigin]) -> pd.DataFrame:
    origins = [origin.without_nulls() for origin in origins]
    names = "latitude", "longitude", "depth_km", "magnitude"
    columns = {
        "event_id": pd.array([origin.event_id for origin in origins], dtype="str"),
        **{name: np.array([getattr(o, name) for o in origins], np.float64) for name in names},
        "time": utc_times(np.array([origin.time_us for origin in origins], np.int64)),
    }
    return pd.DataFrame(columns).drop_duplicates("event_id", keep="last")
