"""A CSV file from the parts of a table."""

import io
import itertools
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxloc.io.output import write_csv
from jaxloc.io.streaming.spool import Spool, Stored


class PartWriter:
    """Writes parts that come in order, as `write_csv` would write them joined."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, frame: pd.DataFrame) -> None:
        self._file.write(self._lines(frame).data)

    def _lines(self, frame: pd.DataFrame) -> NDArray[np.uint8]:
        """The text of the rows. The header goes to the file, if it is the first."""
        header, text = io.BytesIO(), io.BytesIO()
        write_csv(frame.iloc[:0], header)
        if not self._file.tell():
            self._file.write(header.getvalue())
        write_csv(frame, text)
        return np.frombuffer(text.getbuffer(), np.uint8, offset=header.tell())


class SortingWriter(PartWriter):
    """Also takes rows from anywhere in the table, and keeps them in `spool` until `flush`.

    `starts` cuts the table's rows into stretches that each fit in memory.
    """

    def __init__(self, file: BinaryIO, spool: Spool, starts: Sequence[int]) -> None:
        super().__init__(file)
        self._spool, self._starts = spool, starts
        self._stretches: list[list[list[Stored]]] = [[] for _ in starts]

    def put(self, frame: pd.DataFrame, rows: NDArray[np.int64]) -> None:
        """The rows must come stretch by stretch, though in any order within each."""
        text = self._lines(frame)
        offsets = np.r_[0, np.flatnonzero(text == ord("\n")) + 1]  # No label holds a line break.
        stretch = np.searchsorted(self._starts, rows, side="right") - 1
        edges = np.searchsorted(stretch, np.arange(len(self._starts) + 1))
        for stored, (i, j) in zip(self._stretches, itertools.pairwise(edges), strict=True):
            if i < j:
                arrays = rows[i:j], np.diff(offsets[i : j + 1]), text[offsets[i] : offsets[j]]
                stored.append([self._spool.put(array) for array in arrays])

    def flush(self) -> None:
        """Write all that was put, in order."""
        for parts in filter(None, self._stretches):
            rows, lengths, text = (
                self._spool.get(*((stored, 0, stored.length) for stored in column))
                for column in zip(*parts, strict=True)
            )
            buffers = [None, pa.py_buffer(np.r_[0, np.cumsum(lengths)]), pa.py_buffer(text)]
            lines = pa.Array.from_buffers(pa.large_binary(), len(rows), buffers)
            self._file.write(lines.take(np.argsort(rows)).buffers()[2][: len(text)])
