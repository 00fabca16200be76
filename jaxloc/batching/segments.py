"""Rows that belong to owners, such as the picks of events, laid end to end with no padding."""

import dataclasses
import functools

import numpy as np

from jaxloc.numerics.trees import EitherArray, Indices, Mask


@dataclasses.dataclass(frozen=True, eq=False)
class Segments:
    """How many consecutive rows each owner has: at least one. Rows are the leading axis."""

    counts: Indices

    def __len__(self) -> int:
        return len(self.counts)

    @functools.cached_property
    def first(self) -> Indices:
        """Each owner's first row."""
        return self.counts.cumsum() - self.counts

    @functools.cached_property
    def owner(self) -> Indices:
        """Of each row."""
        return np.arange(len(self)).repeat(self.counts)

    @functools.cached_property
    def rank(self) -> Indices:
        """Each row's place among those of its owner."""
        return np.arange(self.counts.sum()) - self.spread(self.first)

    def spread(self, values: EitherArray) -> np.ndarray:
        """Each owner's value, once for each of its rows."""
        return np.repeat(values, self.counts, 0)

    def sum(self, values: EitherArray) -> np.ndarray:
        """By owner. The sum of a mask is a count."""
        return np.add.reduceat(values, self.first, dtype=np.intp if values.dtype == bool else None)

    def any(self, values: EitherArray) -> Mask:
        return np.logical_or.reduceat(values, self.first)

    def min(self, values: EitherArray) -> np.ndarray:
        """By owner, passing over NaN, as does `max`."""
        return np.fmin.reduceat(values, self.first)

    def max(self, values: EitherArray) -> np.ndarray:
        return np.fmax.reduceat(values, self.first)

    def argmin(self, values: EitherArray) -> Indices:
        """The first row in which each owner has its least value. NaN counts as infinite."""
        values = np.where(np.isnan(values), np.inf, values)
        least = np.flatnonzero(values == self.spread(self.min(values)))
        return least[least.searchsorted(self.first)]

    def cumsum(self, values: np.ndarray) -> np.ndarray:
        """Running sums that begin anew with each owner, so that none feels another's rounding."""
        sums, stride = values.copy(), 1
        while stride < self.counts.max(initial=0):
            sums[stride:] += np.where(self.rank[stride:] >= stride, sums[:-stride], 0)
            stride *= 2
        return sums

    def argsort(self, values: EitherArray) -> Indices:
        """The rows in order of value within each owner, to float32's precision; ties stay."""
        bits = np.asarray(values, np.float32).view(np.int32).astype(np.int64)
        return np.argsort((self.owner << 32) + (bits ^ (bits >> 31) & 0x7FFFFFFF), kind="stable")

    def select(self, owners: Indices) -> tuple["Segments", Indices]:
        """Some owners, which may repeat, and the rows that they have here."""
        chosen = Segments(self.counts[owners])
        offset = chosen.spread(self.first[owners] - chosen.first)
        return chosen, offset + np.arange(len(offset))

    def tiles(self, size: int) -> tuple["Segments", Indices]:
        """Each owner's tiles, and the rows (tiles, size) that fill them, with -1 as padding."""
        tiles = Segments(-(-self.counts // size))
        rank = size * tiles.rank[:, None] + np.arange(size)
        rows = tiles.spread(self.first)[:, None] + rank
        return tiles, np.where(rank < tiles.spread(self.counts)[:, None], rows, -1)
