"""What follows from the picks that one station has of one event."""

import numpy as np
from numpy.typing import NDArray

from jaxloc.bulletin.picks import Picks
from jaxloc.numerics.trees import Indices

_NO_LABELS = frozenset(("", "?", "-", "x", "i", "e", "ix", "ex", "tx"))


def says_no_phase(label: str) -> bool:
    """Blank, a bare onset, or a mark for a phase that was not identified."""
    return label.strip().lower() in _NO_LABELS


def with_unknown_clocks(picks: Picks, station: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Each pick of a station that has one without absolute time in that event."""
    if picks.absolute_time.all():
        return np.zeros(len(picks), bool)
    reading = _readings(picks, station)
    return np.isin(reading, reading[~picks.absolute_time])


def alone_at_station(
    picks: Picks, station: NDArray[np.integer], among: NDArray[np.bool_]
) -> Indices:
    """Those of the chosen picks whose station has no other."""
    rows = np.flatnonzero(among)
    _, first, counts = np.unique(_readings(picks, station)[rows], True, return_counts=True)
    return rows[first[counts == 1]]


def first_onsets(
    picks: Picks, station: NDArray[np.integer], among: NDArray[np.bool_]
) -> tuple[Indices, Indices]:
    """Of the chosen picks, those that are first at their station, and those that are second."""
    rows = np.flatnonzero(among)
    reading = _readings(picks, station)[rows]
    order = np.lexsort((picks.time_us[rows], reading))
    rank = np.arange(len(rows)) - reading[order].searchsorted(reading[order])
    return rows[order[rank == 0]], rows[order[rank == 1]]


def _readings(picks: Picks, station: NDArray[np.integer]) -> NDArray[np.int64]:
    return picks.event.astype(np.int64) * (int(station.max()) + 2) + station + 1
