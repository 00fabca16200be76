"""From times sampled on the grid to a table: fit the splines, and pick each cell's candidates."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxloc.earth.phases import arrives_as_shear
from jaxloc.earth.tables.grid import (
    ANTIPODE_KM,
    EXTRA_KNOTS,
    DepthAxis,
    basis,
    interpolator,
    unwarp,
)
from jaxloc.earth.tables.table import Table, path_scale_km

MAX_SURFACES = 256
NOWHERE_KM = (4 * ANTIPODE_KM, -4 * ANTIPODE_KM)
"""A window that holds no distance."""

_ROUGH_SHAPE = (25, 129)
_PROBES_PER_CELL = 5
_LONG_DETOUR_KM = 20_000.0


@dataclasses.dataclass(frozen=True)
class Grid:
    """Where a table is sampled."""

    depths: DepthAxis
    n_columns: int = 384

    @property
    def distances_km(self) -> np.ndarray:
        return unwarp(np.linspace(0, 1, self.n_columns + 1))


@dataclasses.dataclass(frozen=True)
class LayerSamples:
    """One phase at the nodes of one depth layer."""

    times_s: np.ndarray
    """(branches, depths, distances), continued beyond where each branch arrives."""
    windows_km: np.ndarray
    """(branches, depths, 2): where each branch counts. Together they cover every distance."""
    range_km: np.ndarray
    """(depths, 2): where the phase exists."""

    @classmethod
    def single(cls, times_s: np.ndarray, range_km: np.ndarray | Sequence[float]) -> "LayerSamples":
        """A phase of one branch, from times of shape (depths, distances)."""
        everywhere = np.broadcast_to(NOWHERE_KM[::-1], (1, len(times_s), 2))
        return cls(times_s[None], everywhere, np.broadcast_to(range_km, (len(times_s), 2)))

    def earliest_s(self, distances_km: np.ndarray) -> np.ndarray:
        """The time of the first branch, shape (depths, distances)."""
        return np.where(_holds(self.windows_km, distances_km), self.times_s, np.inf).min(axis=0)


def assemble(
    grid: Grid,
    samples: dict[str, list[LayerSamples]],
    ellipticity: np.ndarray,
    surface_velocities_km_s: tuple[float, float],
    discontinuities_km: Sequence[float] = (),
) -> Table:
    """Join each phase's layers into a table. The surface velocities are those of P and S."""
    detours_km = [_detour_km(layers[0]) for layers in samples.values()]
    across = interpolator(grid.n_columns)
    surfaces: list[np.ndarray] = []
    windows_km, candidates, ranges_km = [], [], []
    for layers, detour_km in zip(samples.values(), detours_km, strict=True):
        n_branches = max(len(layer.times_s) for layer in layers)
        fits = [
            _fit_layer(layer, depths_km, grid, across, detour_km)
            for layer, depths_km in zip(layers, grid.depths.nodes_km(), strict=True)
        ]
        candidates.append(len(surfaces) + np.concatenate([pairs for _, pairs in fits]))
        surfaces.extend(np.hstack([_pad(fit, n_branches, 0) for fit, _ in fits]))
        windows_km.extend(np.hstack([_pad(layer.windows_km, n_branches, 2) for layer in layers]))
        ranges_km.append(np.hstack([_pad(layer.range_km[None], 1, 2) for layer in layers])[0])
    return Table(
        phases=tuple(samples),
        max_depth_km=float(grid.depths.boundaries_km[-1]),
        discontinuities_km=tuple(discontinuities_km),
        depths=grid.depths,
        surfaces=np.array(surfaces),
        detour_km=np.array(detours_km),
        candidates=np.array(candidates, np.uint8),
        windows_km=np.array(windows_km),
        ranges_km=np.array(ranges_km),
        rough_times_s=np.array([_rough_times_s(grid, layers) for layers in samples.values()]),
        ellipticity=ellipticity,
        surface_velocity_km_s=np.array(
            [surface_velocities_km_s[arrives_as_shear(phase)] for phase in samples]
        ),
    )


def _detour_km(top_layer: LayerSamples) -> float:
    """No detour for a phase that takes no time from a source at the station itself."""
    return 0.0 if top_layer.times_s[:, 0, 0].min() < 1e-3 else _LONG_DETOUR_KM


def _fit_layer(
    layer: LayerSamples, depths_km: np.ndarray, grid: Grid, across: np.ndarray, detour_km: float
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (branches, rows, columns) and candidates (rows, columns, 2)."""
    scale_km = path_scale_km(grid.distances_km, depths_km[:, None], detour_km)
    coefficients = interpolator(len(depths_km) - 1) @ (layer.times_s / scale_km) @ across.T
    pairs = np.zeros((*coefficients.shape[1:], 2), int)
    if len(coefficients) > 1:
        best = _best_pairs(coefficients, layer.windows_km)
        pairs[:-EXTRA_KNOTS, :-EXTRA_KNOTS] = best
        # What no cell reads is zeroed, and then costs nothing in the compressed file.
        rows, columns, _ = np.indices(best.shape)
        used = np.zeros(coefficients.shape, bool)
        for down, along in itertools.product(range(4), repeat=2):
            used[best, rows + down, columns + along] = True
        coefficients = coefficients * used
    return coefficients, pairs


def _best_pairs(coefficients: np.ndarray, windows_km: np.ndarray) -> np.ndarray:
    """For each cell, the main and rival branches that best give the earliest time within it."""
    n_branches, n_rows, n_columns = np.subtract(coefficients.shape, (0, EXTRA_KNOTS, EXTRA_KNOTS))
    probes = np.linspace(0, 1, _PROBES_PER_CELL)
    down, along = ((np.arange(n)[:, None] + probes).ravel() for n in (n_rows, n_columns))
    values = basis(down, n_rows) @ coefficients @ basis(along, n_columns).T
    probe_windows_km = _linear(down, np.arange(n_rows + 1)) @ windows_km
    arrives = _holds(probe_windows_km, unwarp(along / n_columns))

    def by_cell(array: np.ndarray) -> np.ndarray:
        split = array.reshape(n_branches, n_rows, len(probes), n_columns, len(probes))
        return split.transpose(0, 2, 4, 1, 3).reshape(n_branches, -1, n_rows, n_columns)

    values, as_rival = by_cell(values), by_cell(np.where(arrives, values, np.inf))
    earliest = as_rival.min(axis=0)
    earliest = np.where(np.isfinite(earliest), earliest, values[0])
    # A lone branch comes first in the list, so it wins wherever a rival would add nothing.
    pairs = [(i, i) for i in range(n_branches)] + list(itertools.permutations(range(n_branches), 2))
    errors = [np.abs(np.minimum(values[i], as_rival[j]) - earliest).sum(axis=0) for i, j in pairs]
    return np.array(pairs)[np.argmin(errors, axis=0)]


def _rough_times_s(grid: Grid, layers: list[LayerSamples]) -> np.ndarray:
    times_s = np.concatenate([layer.earliest_s(grid.distances_km) for layer in layers])
    rows, columns = (np.linspace(0, 1, size) for size in _ROUGH_SHAPE)
    down = _linear(rows**2 * grid.depths.boundaries_km[-1], np.concatenate(grid.depths.nodes_km()))
    return down @ times_s @ _linear(unwarp(columns), grid.distances_km).T


def _linear(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The matrix (points, nodes) of linear interpolation."""
    return np.transpose([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))])


def _holds(windows_km: np.ndarray, distances_km: np.ndarray) -> np.ndarray:
    return (windows_km[..., :1] <= distances_km) & (distances_km <= windows_km[..., 1:])


def _pad(array: np.ndarray, n_branches: int, extra_rows: int) -> np.ndarray:
    return np.pad(array, ((0, n_branches - len(array)), (0, extra_rows), (0, 0)))
