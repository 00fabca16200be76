"""Picks as columns: what every reader returns and the locator consumes."""

import dataclasses
import enum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

NO_TIME = np.iinfo(np.int64).min
"""`time_us` of a pick without a time: NumPy's NaT, viewed as an integer."""

Delays = dict[tuple[str, str, str], float]
"""Seconds by network, station and phase. NaN for S means the P delay times Vp/Vs."""


class Reason(enum.IntEnum):
    """Why a pick is not used. The arrivals table shows the name in lower case."""

    NONE = 0
    NO_OBSERVATION = enum.auto()
    NOT_DEFINING = enum.auto()
    UNKNOWN_STATION = enum.auto()
    AMBIGUOUS_STATION = enum.auto()
    STATION_NOT_OPERATING = enum.auto()
    UNKNOWN_PHASE = enum.auto()
    DUPLICATE = enum.auto()
    PHASE_DOES_NOT_EXIST = enum.auto()
    OUTLIER = enum.auto()
    EVENT_NOT_LOCATED = enum.auto()
    BACKAZIMUTH_OUTLIER = enum.auto()
    """This reason and the next set aside one datum; the rest of the pick may still be used."""
    SLOWNESS_OUTLIER = enum.auto()
    NOT_ASSOCIATED = enum.auto()
    TOO_FEW_FOR_TERM = enum.auto()
    NO_ABSOLUTE_TIME = enum.auto()
    """Its station's clock is unknown, and timed no other pick of the event."""
    STATION_OUTSIDE_MODEL = enum.auto()

    @property
    def word(self) -> str:
        return "" if self is Reason.NONE else self.name.lower()


@dataclasses.dataclass(frozen=True, eq=False)
class Picks:
    """One entry per pick, in input order. NaN means not observed, or no sigma given.

    A sigma of infinity marks a datum that was observed but is not to be used (non-defining).
    """

    event_ids: NDArray[np.object_]
    """Every event once, in input order, including those without picks."""
    event: NDArray[np.integer]
    """Index into `event_ids`."""
    network: pd.Categorical
    station: pd.Categorical
    location: pd.Categorical
    phase: pd.Categorical
    """As written in the input. Labels are never missing: an absent one is the empty string."""
    time_us: NDArray[np.int64]
    """Microseconds since 1970 UTC, or `NO_TIME`."""
    time_sigma_s: NDArray[np.float64]
    backazimuth_deg: NDArray[np.float64]
    backazimuth_sigma_deg: NDArray[np.float64]
    slowness_s_per_deg: NDArray[np.float64]
    slowness_sigma_s_per_deg: NDArray[np.float64]
    reason: NDArray[np.int8]
    """A `Reason` where the reader already knows that the pick cannot be used."""
    source: Any = None
    """Called, it makes a fresh ObsPy `Catalog` of the input's own events, one for each id."""
    unassociated: "Picks | None" = None
    """The input's picks that belong to no event, under an empty event id."""
    time_weight: NDArray[np.float64] = dataclasses.field(default_factory=lambda: np.empty(0))
    """Divides the default sigma, which depends on the model, where no sigma is given; else 1."""
    delays_s: Delays = dataclasses.field(default_factory=dict)
    """The station delays with which an earlier locator used these picks. They are not applied."""
    absolute_time: NDArray[np.bool_] = dataclasses.field(default_factory=lambda: np.empty(0, bool))
    """False on any of a station's picks in an event: only differences between them count."""

    def __post_init__(self) -> None:
        if len(self.time_weight) != len(self.event):
            object.__setattr__(self, "time_weight", np.broadcast_to(1.0, len(self.event)))
        if len(self.absolute_time) != len(self.event):
            object.__setattr__(self, "absolute_time", np.broadcast_to(True, len(self.event)))

    def __len__(self) -> int:
        return len(self.event)

    def data(self) -> list[tuple[NDArray[np.bool_], NDArray[np.float64]]]:
        """For times, back-azimuths and slownesses: which picks have one, and their sigmas."""
        return [
            (self.time_us != NO_TIME, self.time_sigma_s),
            (~np.isnan(self.backazimuth_deg), self.backazimuth_sigma_deg),
            (~np.isnan(self.slowness_s_per_deg), self.slowness_sigma_s_per_deg),
        ]

    def observed_and_defining(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which picks have any datum, and which have any that may be used."""
        is_observed, is_defining = np.zeros((2, len(self)), bool)
        for seen, sigma in self.data():
            if seen.any():
                is_observed |= seen
                is_defining |= seen & (sigma != np.inf)
        return is_observed, is_defining

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_]) -> "Picks":
        """Some of the picks, under the same events."""
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in PER_PICK})

    def of_event(self, index: int) -> "Picks":
        """The picks of one event alone."""
        own = self.take(self.event == index)
        return dataclasses.replace(
            own,
            event_ids=self.event_ids[index : index + 1],
            event=np.zeros(len(own), np.intp),
            source=None,
            unassociated=None,
        )


PER_PICK = tuple(
    field.name
    for field in dataclasses.fields(Picks)
    if field.name not in ("event_ids", "source", "unassociated", "delays_s")
)
"""The fields of `Picks` that have one entry for each pick."""


def by_event(event: NDArray[np.integer]) -> NDArray[np.int64]:
    """A stable `argsort`. Sorting packed pairs is several times as fast."""
    return np.sort(event.astype(np.int64) << 32 | np.arange(len(event))) & 0xFFFFFFFF


def utc_times(time_us: NDArray[np.int64]) -> pd.DatetimeIndex:
    """Microseconds since 1970 as a table shows them. `NO_TIME` becomes NaT."""
    return pd.DatetimeIndex(time_us.view("datetime64[us]"), tz="UTC")
