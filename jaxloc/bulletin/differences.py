"""Differential times as columns: what their readers return."""

import dataclasses
import enum

import numpy as np
import pandas as pd
from numpy.typing import NDArray


class Kind(enum.IntEnum):
    """What a datum is. Tables show the name in lower case."""

    PICK = 0
    CATALOGUE = enum.auto()
    """The difference of two picks."""
    CORRELATION = enum.auto()


class Fate(enum.IntEnum):
    """Why a difference is not used. Tables show the name in lower case."""

    USED = 0
    NO_ORIGIN_TIME_CORRECTION = enum.auto()
    NOT_DEFINING = enum.auto()
    UNKNOWN_EVENT = enum.auto()
    SAME_EVENT = enum.auto()
    NO_ORIGIN_TIME = enum.auto()
    UNKNOWN_STATION = enum.auto()
    AMBIGUOUS_STATION = enum.auto()
    STATION_NOT_OPERATING = enum.auto()
    NO_ABSOLUTE_TIME = enum.auto()
    """The picks of one of its events say that the station's clock is unknown."""
    UNKNOWN_PHASE = enum.auto()
    EVENT_NOT_LOCATED = enum.auto()
    IMPOSSIBLE = enum.auto()
    """It is wrong by more than any wave of its events has travelled."""
    DUPLICATE = enum.auto()
    TOO_FEW_FOR_EVENT = enum.auto()
    OUTLIER = enum.auto()
    STATION_OUTSIDE_MODEL = enum.auto()

    @property
    def word(self) -> str:
        return "" if self is Fate.USED else self.name.lower()


@dataclasses.dataclass(frozen=True, eq=False)
class Differences:
    """Those of one file, in its order. Labels are never missing: an absent one is empty."""

    source: str
    kind: Kind
    event_1: pd.Categorical
    event_2: pd.Categorical
    network: pd.Categorical
    station: pd.Categorical
    location: pd.Categorical
    phase: pd.Categorical
    later_us: NDArray[np.int64]
    """The first event's time less the second's."""
    counts_from_origins: bool
    """Whether those two are travel times, and not absolute."""
    sigma_s: NDArray[np.float64]
    """NaN if none is given."""
    weight: NDArray[np.float64]
    """Divides the default sigma, where none is given."""
    fate: NDArray[np.int8]
    """Where the reader already knows that the difference cannot be used."""

    def __len__(self) -> int:
        return len(self.later_us)
