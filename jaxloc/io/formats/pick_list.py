"""Events and readings gathered one at a time, for the formats that are not tables."""

import contextlib
import dataclasses
import math
import re
import statistics
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxloc.bulletin.picks import NO_TIME, CatalogMaker, Picks, Reason
from jaxloc.errors import InputError
from jaxloc.io import input_events
from jaxloc.io.codes import take_apart
from jaxloc.io.formats import fields
from jaxloc.io.pick_table import SIGMAS, distinct_ids, picks_from_table, sigma_of_weight
from jaxloc.io.pick_weights import weight_of_class
from jaxloc.io.text.columns import CellTable
from jaxloc.io.text.decoding import FilePath

DIFFERENCE_ONLY = "9"
"""The weight code of a P whose clock is unknown, so that only S minus P counts."""
_SIGMAS_OF_CODES_S = sigma_of_weight(weight_of_class(np.arange(10))).tolist()


class ListedPick(NamedTuple):
    """One pick, with the meanings of `Picks`: NaN is not given, and an infinite sigma not used."""

    station: str
    phase: str
    time_us: int = NO_TIME
    time_sigma_s: float = math.nan
    network: str = ""
    location: str = ""
    backazimuth_deg: float = math.nan
    backazimuth_sigma_deg: float = math.nan
    slowness_s_per_deg: float = math.nan
    slowness_sigma_s_per_deg: float = math.nan
    absolute_time: bool = True
    associated: bool = True
    """False for a pick that is filed with its event, but is no part of the preferred origin."""


def sigma_of_code_s(code: str) -> float:
    """HYPO71's weight codes, which Hypoinverse and SEISAN took over: 0 is best, and 4 is unused."""
    if code.strip() not in ("", *"0123456789"):
        raise ValueError(f"the weight code {code!r} is not a digit")
    return _SIGMAS_OF_CODES_S[int(code.strip() or 0)]


def is_size_alone(phase: str, onset: str, size: str) -> bool:
    """Whether a line gives an amplitude or a coda, and no sign that its time is an onset's."""
    return not phase.strip() and not onset.strip(" _") and re.search("[1-9]", size) is not None


@dataclasses.dataclass(eq=False)
class PickList:
    """Call `begin_event`, then `add` for each of its readings, and at the end `picks`."""

    source: FilePath
    ids: list[str] = dataclasses.field(default_factory=list)
    origins: dict[int, input_events.GivenOrigin] = dataclasses.field(default_factory=dict)
    readings: list[ListedPick] = dataclasses.field(default_factory=list)
    events: list[int] = dataclasses.field(default_factory=list)
    lines: list[int | None] = dataclasses.field(default_factory=list)
    delays_s: dict[tuple[str, str, str], list[float]] = dataclasses.field(default_factory=dict)

    def begin_event(self, event_id: str = "") -> None:
        """An event without an id gets its number in the file."""
        self.ids.append(event_id)

    def set_origin(
        self,
        time_us: int,
        latitude: float,
        longitude: float,
        depth_km: float,
        magnitude: float = math.nan,
    ) -> None:
        """The current event's origin as the file gives it, to be kept in QuakeML."""
        given = input_events.GivenOrigin("", time_us, latitude, longitude, depth_km, magnitude)
        self.origins[len(self.ids) - 1] = given

    def add(self, line: int | None, reading: ListedPick, *, of_no_event: bool = False) -> None:
        self.readings.append(reading)
        self.events.append(-1 if of_no_event else len(self.ids) - 1)
        self.lines.append(line)

    def note_delay(self, text: str, decimals: int = 0) -> None:
        """The station delay that the file's locator gave the last reading, if `text` is one."""
        last = self.readings[-1]
        network, station, _ = take_apart(last.station)
        with contextlib.suppress(ValueError):  # It is a result, and may have overflowed its field.
            if delay_s := fields.number(text, "delay", decimals, blank=0):
                key = last.network or network, station, last.phase
                self.delays_s.setdefault(key, []).append(delay_s)

    def picks(self, catalog: CatalogMaker | None = None) -> Picks:
        """`catalog` makes the input's events in ObsPy's terms, if they hold more than origins."""
        if not self.ids:
            raise InputError("there are no events in it", self.source)
        ids = distinct_ids(self.ids, self.source)
        if catalog is None and self.origins:
            origins = [dataclasses.replace(o, event_id=ids[i]) for i, o in self.origins.items()]
            catalog = input_events.ListedEvents(ids, origins)
        values = dict(zip(ListedPick._fields, zip(*self.readings, strict=True), strict=False))
        associated = np.array(values.get("associated", ()), bool)
        columns = {
            name: pa.array(values.get(name, ()), pa.string() if kind is str else pa.float64())
            for name, kind in ListedPick.__annotations__.items()
            if kind in (str, float)
        }
        if not all(values.get("absolute_time", ())):
            columns["absolute_time"] = pa.array(values["absolute_time"])
        lines = None if None in self.lines else np.array(self.lines, np.intp)
        picks = picks_from_table(
            CellTable(columns, self.source, lines),
            pd.Categorical.from_codes(self.events, pd.Index(ids, dtype=object), validate=False),
            time_us=np.array(values.get("time_us", ()), np.int64),
            defining=[associated] * len(SIGMAS),
            source=catalog,
        )
        picks.reason[~associated[np.array(self.events, int) >= 0]] = Reason.NOT_ASSOCIATED
        delays_s = {key: statistics.median(values) for key, values in self.delays_s.items()}
        return dataclasses.replace(picks, delays_s=delays_s)
