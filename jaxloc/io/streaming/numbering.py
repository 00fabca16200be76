"""Numbers for millions of ids, in order of first appearance."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_ODD = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


class Numbering:
    """Looks ids up by their sorted hashes.

    Where every block holds most of the ids, that is several times as fast as a hash table, which
    misses the processor's cache at each step.
    """

    def __init__(self) -> None:
        self.ids = pa.array([], pa.string())
        # A last entry that no hash exceeds spares the search a check of bounds.
        self._hashes = np.array([np.iinfo(np.uint64).max], np.uint64)
        self._numbers = np.array([-1], np.int32)

    def number(self, ids: pa.Array) -> NDArray[np.int32]:
        """The number of each id, and -1 for a null. New ones get the next numbers."""
        if ids.null_count:
            numbers = np.full(len(ids), -1, np.int32)
            numbers[np.asarray(ids.is_valid())] = self.number(ids.drop_null())
            return numbers
        numbers = self._known(ids)
        if len(new := np.flatnonzero(numbers < 0)):
            encoded = ids.take(new).dictionary_encode()
            numbers[new] = len(self.ids) + encoded.indices.to_numpy()
            self._add(encoded.dictionary)
        return numbers

    def _known(self, ids: pa.Array) -> NDArray[np.int32]:
        hashes = _hashes(ids)
        order = np.argsort(hashes)
        ranked = hashes[order]
        at = np.searchsorted(self._hashes, ranked)
        numbers = np.empty(len(ids), np.int32)
        numbers[order] = np.where(self._hashes[at] == ranked, self._numbers[at], -1)
        # Two ids may share a hash, so the texts have the last word.
        found = self.ids.take(pa.array(numbers, mask=numbers < 0))
        if len(wrong := np.flatnonzero(pc.not_equal(found, ids).fill_null(False))):
            numbers[wrong] = pc.index_in(ids.take(wrong), self.ids).fill_null(-1).to_numpy()
        return numbers

    def _add(self, new: pa.Array) -> None:
        hashes = _hashes(new)
        order = np.argsort(hashes)
        at = np.searchsorted(self._hashes, hashes[order])
        self._hashes = np.insert(self._hashes, at, hashes[order])
        self._numbers = np.insert(self._numbers, at, len(self.ids) + order)
        self.ids = pa.concat_arrays([self.ids, new])


def _hashes(ids: pa.Array) -> NDArray[np.uint64]:
    """Of texts without nulls, eight bytes at a time."""
    hashes = np.zeros(len(ids), np.uint64)
    if not len(ids):
        return hashes
    _, offsets, data = ids.buffers()
    edges = np.frombuffer(offsets, np.int32)[ids.offset : ids.offset + len(ids) + 1]
    padded = data.to_pybytes() + bytes(8)
    words: NDArray[np.uint64] = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    rows, start, left = np.arange(len(ids)), edges[:-1].astype(np.intp), np.diff(edges)
    while len(rows):
        mixed = (hashes[rows] ^ (words[start] & _LOW_BYTES[np.minimum(left, 8)])) * _ODD
        hashes[rows] = mixed ^ (mixed >> np.uint64(32))
        more = np.flatnonzero(left > 8)
        rows, start, left = rows[more], start[more] + 8, left[more] - 8
    return hashes
