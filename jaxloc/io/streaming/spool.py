"""Arrays set down in a temporary file, to be fetched again in parts."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Stored(NamedTuple):
    """Where an array is."""

    offset: int
    length: int
    first: np.ndarray
    """Its first entry, as an array. If the offset is -1, all the others are the same."""


class Spool:
    """Read with plain calls, since the pages of a mapped file would count as memory."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file

    def put(self, values: np.ndarray, order: NDArray[np.int64] | None = None) -> Stored:
        """Set down `values`, or `values[order]`."""
        bits = values.view(f"u{values.itemsize}")  # So that NaN equals itself.
        if (bits[-1:] == bits[:1]).all() and (bits == bits[:1]).all():
            return Stored(-1, len(values), values[:1].copy())
        values = values if order is None else values.take(order)
        offset = self._file.seek(0, io.SEEK_END)
        self._file.write(np.ascontiguousarray(values).data)
        return Stored(offset, len(values), values[:1].copy())

    def get(self, *parts: tuple[Stored, int, int]) -> np.ndarray:
        """The given stretches, each from a start to a stop, of arrays of one type, end to end."""
        joined = np.empty(sum(stop - start for _, start, stop in parts), parts[0][0].first.dtype)
        at = 0
        for stored, start, stop in parts:
            target = joined[at : at + stop - start]
            at += stop - start
            if stored.offset < 0:
                target[:] = stored.first
            else:
                self._file.seek(stored.offset + start * joined.itemsize)
                self._file.readinto(target.data)
        return joined

    def whole(self, stored: Stored) -> np.ndarray:
        return self.get((stored, 0, stored.length))


@contextlib.contextmanager
def spool_in(folder: Path) -> Iterator[Spool]:
    """Beside the output, where there is room: the usual temporary folder may lie in memory."""
    with tempfile.TemporaryFile(dir=folder, prefix=".jaxloc-") as file:
        yield Spool(file)
