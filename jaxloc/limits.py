"""The stated limits: far above real use, so that a mistake is refused before it fills memory."""

import dataclasses
from os import PathLike

from jaxloc.errors import InputError


@dataclasses.dataclass(frozen=True)
class Limit:
    """The most of something that jaxloc accepts."""

    most: int
    what: str
    advice: str


PICKS_PER_EVENT = Limit(50_000, "picks in one event", "check that the event ids are right")
GRID_NODES = Limit(50_000_000, "grid nodes", "use fewer nodes along each axis")
STARTS = Limit(1_000_000, "starts", "use fewer values along each axis")
REALISATIONS = Limit(1_000_000, "realisations", "a few hundred are usually enough")
SAMPLES = Limit(1_000_000, "samples", "ten thousand are usually enough")
TABLE_NODES = Limit(10_000_000, "nodes in one travel-time table", "sample it more coarsely")
MODEL_NODES = Limit(50_000_000, "nodes in one 3-D model", "cut it down to the network's region")
TIME_GRID_NODES = Limit(20_000_000, "nodes in one travel-time grid", "give a wider spacing")
TIME_GRID_VALUES = Limit(500_000_000, "nodes in all travel-time grids", "use fewer stations")
TOMOGRAPHY_NODES = Limit(2_000_000, "nodes in a tomography", "give a wider spacing")
FILE_BYTES = Limit(4_000_000_000, "bytes in one file", "split the catalogue into several files")


def check(limit: Limit, count: int, source: str | PathLike[str] | None = None) -> None:
    """Raise `InputError` if `count` is beyond `limit`; `source` names the file or the event."""
    if count > limit.most:
        raise InputError(
            f"{count:,} {limit.what} is beyond the limit of {limit.most:,}; {limit.advice}", source
        )
