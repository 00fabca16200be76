"""From times sampled on the grid to a table: fit the splines and join them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxloc.earth.phases import arrives_as_shear
from jaxloc.earth.spherical.build.candidates import choose_candidates, coefficients_in_use, holds
from jaxloc.earth.spherical.splines import (
    ANTIPODE_KM,
    EXTRA_KNOTS,
    LIMITS_PER_CELL,
    DepthAxis,
    interpolator,
    linear_basis,
    unwarp,
)
from jaxloc.earth.spherical.table import TravelTimeTable, path_scale_km

MAX_SURFACES = 256
"""A cell names each of its candidates by one byte."""
NOWHERE_KM = (4 * ANTIPODE_KM, -4 * ANTIPODE_KM)
"""A window that holds no distance."""
EVERYWHERE_KM = NOWHERE_KM[::-1]

_ROUGH_SHAPE = (25, 129)
"""Depths by distances: small enough to stay in the processor's cache."""
_LONG_DETOUR_KM = 20_000.0
"""See `path_scale_km`."""


@dataclasses.dataclass(frozen=True)
class TableGrid:
    """Where a table is sampled."""

    depths: DepthAxis
    n_columns: int = 512

    @property
    def distances_km(self) -> np.ndarray:
        return unwarp(np.linspace(0, 1, self.n_columns + 1))


@dataclasses.dataclass(frozen=True)
class LayerSamples:
    """One phase at the nodes of one depth layer."""

    times_s: np.ndarray
    """(branches, depths, distances), continued beyond where each branch arrives."""
    windows_km: np.ndarray
    """(branches, fine depths, 2): where each branch counts. Together they cover every distance."""
    range_km: np.ndarray
    """(fine depths, 2): where the phase exists."""
    gap_km: np.ndarray | tuple[float, float] = NOWHERE_KM
    """(fine depths, 2): where, inside that range, it does not."""

    @classmethod
    def single(cls, times_s: np.ndarray, range_km: np.ndarray | Sequence[float]) -> "LayerSamples":
        """A phase of one branch, from times of shape (depths, distances)."""
        shape = ((len(times_s) - 1) * LIMITS_PER_CELL + 1, 2)
        everywhere = np.broadcast_to(EVERYWHERE_KM, (1, *shape))
        return cls(times_s[None], everywhere, np.broadcast_to(range_km, shape))

    def earliest_s(self, distances_km: np.ndarray) -> np.ndarray:
        """The time of the first branch, shape (depths, distances)."""
        arrives = holds(self.windows_km[:, ::LIMITS_PER_CELL], distances_km)
        return np.where(arrives, self.times_s, np.inf).min(axis=0)


def fit_table(
    grid: TableGrid,
    samples: dict[str, list[LayerSamples]],
    ellipticity: np.ndarray,
    surface_velocities_km_s: tuple[float, float],
    discontinuities_km: Sequence[float] = (),
) -> TravelTimeTable:
    """Join each phase's layers into a table. The surface velocities are those of P and S."""
    detours_km = [_detour_km(layers[0]) for layers in samples.values()]
    velocities_km_s = [surface_velocities_km_s[arrives_as_shear(phase)] for phase in samples]
    surfaces: list[np.ndarray] = []
    windows_km: list[np.ndarray] = []
    candidates, ranges_km, gaps_km = [], [], []
    for layers, detour_km, velocity_km_s in zip(
        samples.values(), detours_km, velocities_km_s, strict=True
    ):
        n_branches = max(len(layer.times_s) for layer in layers)
        fits = [
            _fit_layer(layer, depths_km, grid, detour_km, velocity_km_s)
            for layer, depths_km in zip(layers, grid.depths.nodes_km(), strict=True)
        ]
        candidates.append(len(surfaces) + np.concatenate([chosen for _, chosen in fits]))
        surfaces.extend(np.hstack([_pad(fit, n_branches, 0) for fit, _ in fits]))
        windows_km.extend(_join_limits([layer.windows_km for layer in layers], n_branches))
        ranges_km.append(_join_limits([layer.range_km[None] for layer in layers], 1)[0])
        gaps = [np.broadcast_to(layer.gap_km, (1, *layer.range_km.shape)) for layer in layers]
        gaps_km.append(_join_limits(gaps, 1)[0])
    # A round number of surfaces gives like models one shape, and so one compilation.
    n_surfaces = 8 * math.ceil(len(surfaces) / 8)
    return TravelTimeTable(
        phases=tuple(samples),
        max_depth_km=float(grid.depths.boundaries_km[-1]),
        discontinuities_km=tuple(discontinuities_km),
        depths=grid.depths,
        surfaces=_pad(np.array(surfaces, np.float32), n_surfaces, 0),
        detour_km=np.array(detours_km),
        candidates=np.array(candidates, np.uint8),
        windows_km=_pad(np.array(windows_km), n_surfaces, 0),
        ranges_km=np.array(ranges_km),
        gaps_km=np.array(gaps_km),
        rough_times_s=np.array([_rough_times_s(grid, layers) for layers in samples.values()]),
        ellipticity=ellipticity,
        surface_velocity_km_s=np.array(velocities_km_s),
    )


def has_cone(times_s: np.ndarray) -> bool:
    """Whether times (depths, distances) vanish for a source at the station, and only there."""
    return len(times_s) > 1 and bool(abs(times_s[0, 0]) < 1e-3 < times_s[1, 0])


def _detour_km(top_layer: LayerSamples) -> float:
    return 0.0 if any(map(has_cone, top_layer.times_s)) else _LONG_DETOUR_KM


def _fit_layer(
    layer: LayerSamples,
    depths_km: np.ndarray,
    grid: TableGrid,
    detour_km: float,
    velocity_km_s: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (branches, rows, columns) and candidates (rows, columns, 3)."""
    scale_km = path_scale_km(grid.distances_km, depths_km[:, None], detour_km)
    down, along = interpolator(len(depths_km) - 1), interpolator(grid.n_columns)
    coefficients = down @ (layer.times_s / scale_km) @ along.T
    candidates = np.zeros((*coefficients.shape[1:], 3), int)
    if len(coefficients) > 1:
        best = choose_candidates(
            coefficients, layer.windows_km, depths_km, detour_km, velocity_km_s
        )
        candidates[:-EXTRA_KNOTS, :-EXTRA_KNOTS] = best
        # What no cell reads is zeroed, and then costs nothing in the compressed file.
        coefficients = coefficients * coefficients_in_use(best, coefficients.shape)
    return coefficients, candidates


def _rough_times_s(grid: TableGrid, layers: list[LayerSamples]) -> np.ndarray:
    times_s = np.concatenate([layer.earliest_s(grid.distances_km) for layer in layers])
    rows, columns = (np.linspace(0, 1, size) for size in _ROUGH_SHAPE)
    down = linear_basis(
        rows**2 * grid.depths.boundaries_km[-1], np.concatenate(grid.depths.nodes_km())
    )
    return down @ times_s @ linear_basis(unwarp(columns), grid.distances_km).T


def _pad(array: np.ndarray, n_branches: int, extra_rows: int) -> np.ndarray:
    return np.pad(array, ((0, n_branches - len(array)), (0, extra_rows), (0, 0)))


def _join_limits(layers: list[np.ndarray], n_branches: int) -> np.ndarray:
    spare_rows = EXTRA_KNOTS * LIMITS_PER_CELL - 1
    return np.hstack([_pad(limits_km, n_branches, spare_rows) for limits_km in layers])
