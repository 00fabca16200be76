"""The units that a heading may state, by the ending of its `heading_key`."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.io.text.cells import DAY_S


class Unit(NamedTuple):
    """A cell times `size`, plus `zero`, is in the column's own unit."""

    size: float = 1.0
    zero: float = 0.0


Units = Mapping[str, Unit]


def _spelt(sizes: Mapping[str, float], own: float = 1.0) -> dict[str, Unit]:
    return {word: Unit(size / own) for words, size in sizes.items() for word in words.split()}


_METRES = {
    "m metres meters metre meter masl mamsl mmsl aslm": 1.0,
    "km kilometres kilometers kmasl kmbsl": 1000.0,
    "ft feet": 0.3048,
}
M = _spelt(_METRES)
KM = _spelt(_METRES, 1000)
DEG = _spelt({"deg degree degrees dd": 1.0, "rad radians": math.degrees(1)})
S = _spelt({"s sec secs seconds": 1.0, "ms msec": 1e-3, "us µs μs": 1e-6})
KM_S = _spelt({"kms kmsec kmpers kmps": 1.0, "ms msec mpers mps": 1e-3})
PER_S = _spelt({"pers 1s kmskm": 1.0})
S_PER_DEG = _spelt({"sperdeg sdeg secdeg": 1.0, "sperkm skm seckm": KM_PER_DEG})
INSTANT = {
    **S,
    "ns": Unit(1e-9),
    "days": Unit(DAY_S, -25_569 * DAY_S),  # A spreadsheet's, from 1899-12-30.
    "mjd": Unit(DAY_S, -40_587 * DAY_S),
}
"""Of times that are numbers: the column's own unit is seconds since 1970."""
