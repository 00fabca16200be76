"""NonLinLoc's LOCALIAS lines, as the epochs in which a name stands for a listed station."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxloc.bulletin.picks import NO_TIME
from jaxloc.bulletin.stations import NO_END
from jaxloc.io.formats import fields

_LONGEST_CHAIN = 100
"""Far beyond real use, and well within Python's depth of recursion."""


class Alias(NamedTuple):
    """Picks at `name` were made at `station`, from `start_us` until just before `end_us`."""

    name: str
    station: str
    start_us: int
    end_us: int


def parse(words: Sequence[str]) -> Alias:
    """A line's words. Both dates are included, and `0 0 0` and `9999 99 99` leave an end open."""
    _, name, station, *dates = fields.split(" ".join(words[:9]), 9, 9, "LOCALIAS")
    if not all(word.isdecimal() and len(word) <= 4 for word in dates):
        raise ValueError(f"{' '.join(dates)!r} is not two dates, each as year, month and day")
    first, (year, month, day) = list(map(int, dates[:3])), map(int, dates[3:])
    start_us = _first_day_us(*first) if first[0] else NO_TIME
    end_us = _first_day_us(year, month, day + 1) if year < 9999 else NO_END
    return Alias(name, station, start_us, end_us)


def epochs(aliases: Sequence[Alias]) -> list[Alias]:
    """For each of their names, the station that it stands for at every time."""
    by_name = defaultdict(list)
    for alias in aliases:
        by_name[alias.name].append(alias)
    return [epoch for name in by_name for epoch in _resolved(by_name, [name], NO_TIME, NO_END)]


def _resolved(
    by_name: dict[str, list[Alias]], chain: list[str], start_us: int, end_us: int
) -> list[Alias]:
    """The first alias that holds is followed, and may lead to another, or back to the name."""
    own = by_name.get(chain[-1], [])
    cuts = {time_us for alias in own for time_us in alias[2:] if start_us < time_us < end_us}
    found = []
    for span in itertools.pairwise([start_us, *sorted(cuts), end_us]):
        station = next((a.station for a in own if a.start_us <= span[0] < a.end_us), chain[-1])
        if station in (chain[0], chain[-1]):
            found.append(Alias(chain[0], station, *span))
        elif station in chain or len(chain) > _LONGEST_CHAIN:
            raise ValueError(f"the aliases of {chain[0]} lead in a circle")
        else:
            found += _resolved(by_name, [*chain, station], *span)
    return found


def _first_day_us(year: int, month: int, day: int) -> int:
    """The first real day that is not before these numbers, which NonLinLoc only compares."""
    first = np.datetime64(f"{year:04}-01") + np.timedelta64(min(max(month, 1), 13) - 1, "M")
    days = np.timedelta64(max(day - 1, 0) if 1 <= month <= 12 else 0, "D")
    start = min(first.astype("M8[D]") + days, (first + np.timedelta64(1, "M")).astype("M8[D]"))
    return int(start.astype("M8[us]").astype(np.int64))
