"""`location.whitening` for a batch of events of any sizes, on the host.

Events of about one size are factorised together. The covariances come from one kernel, in tiles.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxloc.batching.runner import Runner, light
from jaxloc.batching.segments import Segments
from jaxloc.earth.noise import NoiseModel
from jaxloc.errors import InputError
from jaxloc.location import whitening
from jaxloc.location.whitening import BLOCK, WIDTH, Noise
from jaxloc.numerics.trees import Floats, Indices, Mask, put

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TILE, _TILES_IN_A_ROW = 16, 32
"""A kernel that takes many tiles as one row gets them without their being transposed."""
_WIDTHS = np.array([8, 16, 24, 32, 48, 64, 96, 128, 192, WIDTH])
_NUMBERS_AT_ONCE = 2**17
"""Of the matrices that are factorised together: few enough for the processor's cache."""


class _Blocks(NamedTuple):
    """Blocks of one shape. The copies of an event share theirs."""

    by_event: Segments
    """How many each event has, which may be none."""
    stored: Indices
    """Where each stands in the next two."""
    slot: Indices
    """(stored, width): the picks that a block sees, by their places in the event; -1 pads."""
    matrix: Floats
    """(stored, own, width): the rows for the last of those. That of a pick which is set aside
    gives its residual from what the picks in use predict, in standard deviations of that."""


@dataclasses.dataclass(frozen=True, eq=False)
class Correlations:
    """The factorised correlations of a batch's times. An event that has none has no blocks."""

    by_event: Segments
    groups: list[_Blocks]
    is_datum: Mask
    """Per pick: in use, and not the one from which its clock's differences are taken."""
    is_absolute: Mask
    log_share: Floats
    """The logarithm of the share of its variance that each pick has left, once it is predicted."""
    precision: Floats
    """The diagonal of the inverse of the correlations."""

    @classmethod
    def of(
        cls, run: Runner, by_event: Segments, noise: Noise, sigma_s: Floats, used: Mask
    ) -> "Correlations | None":
        """`sigma_s` is finite for the picks that are set aside, if they are to be judged."""
        has_clock = by_event.any(noise.clock >= 0)
        wanted = has_clock | (noise.model is not None)
        if not wanted.any():
            return None
        ordered = by_event.rank
        if not np.array_equal(ordered, noise.rank):
            ordered = ordered[by_event.argsort(noise.rank)]
        picks = _Picks(noise, *(np.append(v, pad) for v, pad in ((sigma_s, np.inf), (used, False))))
        groups, diagonal, precision = [], np.ones(len(used) + 1), np.r_[used, 0] * 1.0
        for owner, ranks, n_own in _windows(by_event, wanted):
            first, counts = by_event.first[owner, None], by_event.counts[owner, None]
            slot = np.where(ranks < counts, ordered[first + np.minimum(ranks, counts - 1)], -1)
            rows, size = np.where(slot >= 0, first + slot, -1), slot.shape[1]
            matrix, step = np.empty((len(owner), n_own, size)), _NUMBERS_AT_ONCE // size**2
            for begin in range(0, len(owner), step):
                some = slice(begin, begin + step)
                matrix[some] = part = _factorise(run, picks, rows[some])[:, -n_own:]
                own = rows[some, -n_own:]
                precision[own] = 0
                squares = np.matmul(picks.used[own][:, None] * 1.0, np.square(part))
                np.add.at(precision, rows[some].ravel(), squares.ravel())
            diagonal[rows[:, -n_own:]] = matrix.diagonal(size - n_own, 1, 2)
            blocks = Segments(np.bincount(owner, minlength=len(by_event)))
            groups.append(_Blocks(blocks, np.arange(len(owner)), slot, matrix))
        has_row = diagonal[:-1] != 0
        log_share = -2 * np.log(np.where(has_row, np.abs(diagonal[:-1]), 1))
        return cls(
            by_event, groups, used & has_row, np.asarray(noise.clock < 0), log_share, precision[:-1]
        )

    def select(self, index: Indices, by_event: Segments, rows: Indices) -> "Correlations":
        """For what `Segments.select` gave."""
        groups = []
        for group in self.groups:
            blocks, chosen = group.by_event.select(index)
            if len(chosen):
                groups.append(group._replace(by_event=blocks, stored=group.stored[chosen]))
        return Correlations(by_event, groups, *(values[rows] for values in self.per_pick))

    @property
    def per_pick(self) -> tuple[np.ndarray, ...]:
        return self.is_datum, self.is_absolute, self.log_share, self.precision

    @property
    def has_blocks(self) -> Mask:
        """Per pick: whether its event has any correlations."""
        counts = sum((group.by_event.counts for group in self.groups), 0 * self.by_event.counts)
        return np.asarray(self.by_event.spread(counts > 0))

    def whiten(self, scaled: Float[np.ndarray, "picks columns"]) -> Floats:
        """The innovations of times that are in sigmas; 0 for a pick that is no datum."""
        return self._rows_times(scaled, np.where(self.is_datum, self._places, len(scaled)))

    def pulls(self, influence: Float[np.ndarray, "picks columns"]) -> Floats:
        """The transpose of `whiten`: from what acts on innovations to what acts on the picks."""
        found = _padded(influence.T * self.is_datum)
        acting = found.copy()
        for rows, matrix in self._blocks():
            own = rows[:, -matrix.shape[1] :]
            part = (acting.take(own, 1).swapaxes(0, 1) @ matrix).swapaxes(0, 1)
            found[:, own] = part[..., -own.shape[1] :]
            if n_seen := rows.shape[1] - own.shape[1]:
                np.add.at(found.T, rows[:, :n_seen], np.moveaxis(part[..., :n_seen], 0, -1))
        return found[:, :-1].T

    def standardise(self, scaled: Float[np.ndarray, "picks columns"]) -> Floats:
        """What all the other picks in use leave unexplained of each, in standard deviations."""
        found, precision = self._rows_times(scaled, self._places), self.precision[:, None]
        in_use = precision > 0
        return np.where(in_use, self.pulls(found) / np.sqrt(precision + ~in_use), found)

    def as_sparse(self) -> "csr_array":
        """`whiten` as a SciPy matrix of picks by picks."""
        from scipy import sparse

        alone = np.flatnonzero(~self.has_blocks)
        parts = [(np.ones(len(alone)), alone, alone)]
        for rows, matrix in self._blocks():
            down, across = np.broadcast_arrays(rows[:, -matrix.shape[1] :, None], rows[:, None])
            parts.append((matrix[matrix != 0], down[matrix != 0], across[matrix != 0]))
        values, down, across = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(self.is_datum),) * 2
        return sparse.csr_array((values * self.is_datum[down], (down, across)), shape)

    def colour(self, innovations: Float[np.ndarray, "picks columns"]) -> Floats:
        """Errors in sigmas whose innovations are these."""
        errors, is_datum = _padded(innovations.T * self.is_datum).T, np.r_[self.is_datum, False]
        for group, rows in zip(self.groups, self._rows, strict=True):
            matrix = group.matrix
            n_seen = matrix.shape[2] - matrix.shape[1]
            for rank in range(group.by_event.counts.max()):
                seen, stored = (
                    values[group.by_event.rank == rank] for values in (rows, group.stored)
                )
                own, part = seen[:, n_seen:], matrix[stored] * is_datum[seen[:, n_seen:], None]
                known = part[..., :n_seen] @ errors[seen[:, :n_seen]]
                square = whitening.among(part[..., n_seen:], is_datum[own])
                errors[own] = np.linalg.solve(square, errors[own] - known)
        return errors[:-1]

    @functools.cached_property
    def _rows(self) -> list[Indices]:
        """Of the picks that each group's blocks see. Padding points one beyond the last."""
        slots = [(group, group.slot[group.stored]) for group in self.groups]
        first, padding = self.by_event.first, len(self.is_datum)
        return [
            np.where(slot >= 0, group.by_event.spread(first)[:, None] + slot, padding)
            for group, slot in slots
        ]

    def _blocks(self) -> Iterator[tuple[Indices, Floats]]:
        """Rows and matrices, a few at a time: gathered matrices are then used from the cache."""
        for (_, stored, _, matrix), rows in zip(self.groups, self._rows, strict=True):
            if len(matrix) == 1:
                yield rows, np.broadcast_to(matrix, (len(stored), *matrix.shape[1:]))
            elif np.array_equal(stored, np.arange(len(matrix))):
                yield rows, matrix
            else:
                step = max(_NUMBERS_AT_ONCE // 4 // matrix[0].size, 1)
                for begin in range(0, len(stored), step):
                    yield rows[begin : begin + step], matrix.take(stored[begin : begin + step], 0)

    @functools.cached_property
    def _places(self) -> Indices:
        """Of each pick's product in a line of `_rows_times`; with no block, that is the pick."""
        places, begin = np.arange(len(self.is_datum) + 1), len(self.is_datum) + 1
        for group, rows in zip(self.groups, self._rows, strict=True):
            own = rows[:, -group.matrix.shape[1] :].ravel()
            places[own], begin = begin + np.arange(len(own)), begin + len(own)
        return places[:-1]

    def _rows_times(self, scaled: Floats, places: Indices) -> Floats:
        """A line holds a column's picks, a zero for padding, and then each block's products."""
        count, n_columns = scaled.shape
        n_products = sum(len(group.stored) * group.matrix.shape[1] for group in self.groups)
        lines, begin = np.empty((n_columns, count + 1 + n_products)), count + 1
        lines[:, :count], lines[:, count] = scaled.T, 0
        for rows, matrix in self._blocks():
            end = begin + len(rows) * matrix.shape[1]
            own = lines[:, begin:end].reshape(n_columns, len(rows), -1).swapaxes(0, 1)
            np.matmul(lines.take(rows, 1).swapaxes(0, 1), matrix.mT, out=own)
            begin = end
        return lines.take(places, 1).T


class Factorised(NamedTuple):
    """Where each event's correlations were factorised, so that it need not be done again."""

    batch: NDArray[np.object_]
    """Objects: the `Correlations` that it was among, or None."""
    number: Indices

    @classmethod
    def among(cls, correlations: Correlations | None, count: int) -> "Factorised":
        return cls(np.full(count, correlations, object), np.arange(count))

    def gathered(self, by_event: Segments, used: Mask) -> Correlations | None:
        """Those of all these events, as one batch."""
        batches = [batch for batch in dict.fromkeys(self.batch) if batch is not None]
        groups, per_pick = [], (used.copy(), np.ones_like(used), used * 0.0, used * 1.0)
        for batch in batches:
            index = np.flatnonzero(self.batch == batch)
            part = batch.select(self.number[index], *batch.by_event.select(self.number[index]))
            put(per_pick, by_event.select(index)[1], part.per_pick)
            for group in part.groups:
                counts = np.zeros(len(by_event), np.intp)
                counts[index] = group.by_event.counts
                groups.append(group._replace(by_event=Segments(counts)))
        return Correlations(by_event, groups, *per_pick) if groups else None


class _Picks(NamedTuple):
    noise: Noise
    sigma_s: Floats
    used: Mask
    """These two have one more entry, for padding."""


def _padded(lines: Float[np.ndarray, "columns picks"]) -> Floats:
    return np.concatenate([lines, np.zeros((len(lines), 1))], 1)


def _windows(by_event: Segments, wanted: Mask) -> Iterator[tuple[Indices, Indices, int]]:
    """For each shape of block: whose they are, the ranks they see, and how many are their own."""
    widths = _WIDTHS[_WIDTHS.searchsorted(np.minimum(by_event.counts, WIDTH))]
    for width in np.unique(widths[wanted]).tolist():
        yield np.flatnonzero(wanted & (widths == width)), np.arange(width)[None], width
    if len(large := np.flatnonzero(wanted & (by_event.counts > WIDTH))):
        later = [whitening.later_windows(count) for count in by_event.counts[large]]
        yield large.repeat([len(ranks) for ranks in later]), np.concatenate(later), BLOCK


def _factorise(run: Runner, picks: _Picks, rows: Indices) -> Floats:
    """Each block's whole matrix."""
    used: Any = picks.used[rows]
    sigma_s = picks.sigma_s[rows].astype(np.float64)
    is_timed = sigma_s < np.inf
    correlation = _correlation(run, picks.noise, rows, is_timed)
    clock, is_aside = np.where(is_timed, picks.noise.clock[rows], -1), is_timed & ~used
    if len(drifting := np.flatnonzero((clock >= 0).any(1))):
        parts: Any = clock[drifting], used[drifting], np.where(is_timed, sigma_s, 1)[drifting]
        differences, is_first = whitening.differencing(*parts)
        correlation[drifting] = differences @ correlation[drifting] @ differences.mT
        used[drifting] &= ~is_first
        is_aside[drifting] &= ~is_first

    lacking = np.flatnonzero((is_timed & ~used).any(1))
    whole: Any = correlation[lacking]
    correlation[lacking] = whitening.among(whole, used[lacking])
    matrix = _inverse_factor(correlation)
    np.einsum("bii->bi", matrix)[...] *= used
    if len(lacking):
        gain = (matrix[lacking] @ whole).mT
        variance = whole.diagonal(0, 1, 2) - np.square(gain).sum(2)
        scale = is_aside[lacking] / np.sqrt(np.maximum(variance, 1e-30))
        matrix[lacking] += (np.eye(rows.shape[1]) - gain @ matrix[lacking]) * scale[..., None]
    if len(drifting):
        matrix[drifting] = matrix[drifting] @ differences
    return matrix


def _correlation(run: Runner, noise: Noise, rows: Indices, is_timed: Mask) -> Floats:
    count, width = rows.shape
    if noise.model is None:
        return np.tile(np.eye(width), (count, 1, 1))
    n_tiles, n_features = -(-width // _TILE), noise.features.shape[1]
    padded = np.pad(rows, [(0, 0), (0, -width % _TILE)]).reshape(-1, _TILE)
    features = np.empty((len(padded), n_features + 1, _TILE), run.dtype)
    for number, feature in enumerate(noise.features.T):
        features[:, number] = feature[padded]
    # A trial that has run away has no finite features. It is judged by its status.
    scale = np.where(is_timed, np.nan_to_num(noise.scale[rows]), 0)
    features[:, -1] = np.pad(scale, [(0, 0), (0, -width % _TILE)]).reshape(-1, _TILE)

    down, across = np.tril_indices(n_tiles)
    first, n_rows = n_tiles * np.arange(count), -(-count * len(down) // _TILES_IN_A_ROW)
    pairs = (np.resize(first + k[:, None], (n_rows, _TILES_IN_A_ROW)) for k in (down, across))
    rays = _TILE * _TILES_IN_A_ROW
    tiles = run(_correlate, run.share(noise.model), *(features[k] for k in pairs), rays=rays)
    tiles = tiles.reshape(-1, _TILE, _TILE)[: len(down) * count].reshape(-1, count, _TILE, _TILE)
    found = np.empty((count, n_tiles, _TILE, n_tiles, _TILE))
    found[:, across, :, down], found[:, down, :, across] = tiles.mT, tiles
    found = found.reshape(count, n_tiles * _TILE, -1)[:, :width, :width]
    np.einsum("bii->bi", found)[...] = 1 + whitening.least_variance(run.dtype)
    return found


@light
def _correlate(
    noise: NoiseModel,
    ones: Float[Array, "tiles features tile"],
    others: Float[Array, "tiles features tile"],
) -> Float[Array, "tiles tile tile"]:
    """Each pick's last feature is its scale. The loop vectorises along a tile."""

    def correlation(one: Array, other: Array) -> Array:
        scale = one[-1] * other[-1]
        return jax.numpy.where(scale > 0, scale * noise.shared_s2(one[:-1], other[:-1]), 0)

    return jax.vmap(jax.vmap(jax.vmap(correlation, (None, 1)), (1, None)))(ones, others)


def _inverse_factor(correlation: Floats) -> Floats:
    """The inverse of Cholesky's factor. NumPy has no triangular solve, and `inv` is far slower."""
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise InputError("the noise model's covariance is not positive definite") from None
    inverse, pivots = np.zeros_like(factor), 1 / factor.diagonal(0, 1, 2)
    np.einsum("bii->bi", inverse)[...] = pivots
    factor *= -pivots[..., None]
    for row in range(1, factor.shape[1]):
        np.matmul(factor[:, row, None, :row], inverse[:, :row, :row], inverse[:, row, None, :row])
    return inverse
