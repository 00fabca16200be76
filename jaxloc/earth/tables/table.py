"""A travel-time table, and its value at any distance and depth.

Each branch of a phase is one twice-differentiable spline surface. Each grid cell names the
surfaces that can arrive first in it, and the earliest is chosen after they have been evaluated,
so the kink where branches cross is kept.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from jaxloc.earth.geometry import array_module, soft_length_km
from jaxloc.earth.tables.grid import (
    EXTRA_KNOTS,
    LIMITS_PER_CELL,
    Cell,
    DepthAxis,
    cell_at,
    cubic,
    warp,
    weights,
)

Correction = Callable[[Array, Array], Array]
"""From a branch's time (s) and slowness (s/km) to its corrected time."""


class Table(eqx.Module):
    """Travel times from a source at depth to a receiver at sea level, on a sphere."""

    phases: tuple[str, ...] = eqx.field(static=True)
    max_depth_km: float = eqx.field(static=True)
    discontinuities_km: tuple[float, ...] = eqx.field(static=True)
    depths: DepthAxis
    surfaces: Float[np.ndarray, "surfaces rows columns"]
    """B-spline coefficients of time divided by `path_scale_km`, in s/km. They stay float32."""
    detour_km: Float[np.ndarray, " phases"]
    """See `path_scale_km`."""
    candidates: UInt8[np.ndarray, "phases rows columns 3"]
    """Each cell's main surface and two rivals. The first rival that arrives is the one tried."""
    windows_km: Float[np.ndarray, "surfaces fine_rows 2"]
    """The distances between which a branch arrives, at `LIMITS_PER_CELL` depths a row."""
    ranges_km: Float[np.ndarray, "phases fine_rows 2"]
    """The distances between which a phase exists, at the same depths."""
    gaps_km: Float[np.ndarray, "phases fine_rows 2"]
    """The distances, inside its range, between which a phase does not."""
    rough_times_s: Float[np.ndarray, "phases rough_rows rough_columns"]
    """Times on a small grid, even in the square roots of depth and of distance."""
    ellipticity: Float[np.ndarray, "phases knots 3 powers"]
    """See `jaxloc.earth.corrections.ellipticity_fraction`."""
    surface_velocity_km_s: Float[np.ndarray, " phases"]
    """Of the wave that each phase is when it reaches the station."""

    def time_s(
        self, phase: Array, distance_km: Array, depth_km: Array, correct: Correction
    ) -> Float[Array, ""]:
        """The earliest branch of a phase after correction, or its smooth continuation."""
        # Evaluating the winner once more costs less than differentiating every candidate.
        surface = self._earliest(phase, *jax.lax.stop_gradient((distance_km, depth_km)), correct)
        return correct(*self._branch(phase, surface, distance_km, depth_km))

    def exists(self, phase: Array, distance_km: Array, depth_km: Array) -> Bool[Array, ""]:
        """Whether the phase arrives. A source above sea level is judged as if at sea level."""
        row = self.depths.cell(jnp.clip(depth_km, 0, self.max_depth_km))
        in_range = _within(self.ranges_km, phase, row, distance_km)
        in_gap = _within(self.gaps_km, phase, row, distance_km)
        return in_range & ~in_gap & (depth_km <= self.max_depth_km)

    def rough_time_s(self, phase: Array, distance_km: Array, depth_km: Array) -> Float[Array, ""]:
        """Bilinear interpolation on the small grid."""
        _, n_rows, n_columns = (size - 1 for size in self.rough_times_s.shape)
        depth = jnp.sqrt(jnp.maximum(depth_km * (1 / self.max_depth_km), 1e-12))
        row = cell_at(depth * n_rows, n_rows)
        column = cell_at(warp(distance_km) * n_columns, n_columns)
        corners = block(self.rough_times_s, (phase, row.first, column.first), (2, 2), depth.dtype)
        upper, lower = (_between(left, right, column.fraction) for left, right in corners)
        return _between(upper, lower, row.fraction)

    def _earliest(
        self, phase: Array, distance_km: Array, depth_km: Array, correct: Correction
    ) -> Array:
        row, column = self.depths.cell(depth_km), self._column(distance_km)
        main, *rivals = block(self.candidates, (phase, row.first, column.first), (3,), jnp.int32)
        first, second = (_within(self.windows_km, rival, row, distance_km) for rival in rivals)
        rival = jnp.where(first, rivals[0], rivals[1])
        main_s, rival_s = (
            correct(*self._branch(phase, surface, distance_km, depth_km))
            for surface in (main, rival)
        )
        return jnp.where((first | second) & (rival_s < main_s), rival, main)

    def _branch(
        self, phase: Array, surface: Array, distance_km: Array, depth_km: Array
    ) -> tuple[Array, Array]:
        """One surface's time (s) and slowness (s/km)."""
        row, column = self.depths.cell(depth_km), self._column(distance_km)
        patch = block(self.surfaces, (surface, row.first, column.first), (4, 4), depth_km.dtype)
        row_weights = weights(row.fraction)
        knots = [sum(row_weights[i] * patch[i, j] for i in range(4)) for j in range(4)]
        detour_km = block(self.detour_km, (phase,), (), depth_km.dtype)

        def time_s(distance_km: Array) -> Array:
            scale_km = path_scale_km(distance_km, depth_km, detour_km)
            return cubic(knots, self._column(distance_km).fraction) * scale_km

        return jax.jvp(time_s, (distance_km,), (jnp.ones_like(distance_km),))

    def _column(self, distance_km: Array) -> Cell:
        n_columns = self.surfaces.shape[2] - EXTRA_KNOTS
        return cell_at(warp(distance_km) * n_columns, n_columns)


def path_scale_km(distance_km: Any, depth_km: Any, detour_km: Any) -> Any:
    """What times are divided by before interpolation.

    With no detour it is the straight path, which takes out the cone that the time of a direct
    wave has at the source. Phases that have no such cone are given a long detour.
    """
    squared_km2 = distance_km**2 + depth_km**2 + detour_km**2
    return np.sqrt(squared_km2) if array_module(squared_km2) is np else soft_length_km(squared_km2)


def block(array: Any, start: tuple[Array, ...], shape: tuple[int, ...], dtype: Any) -> Array:
    """The block of `shape` in an array's last axes whose corner is `start` (padded with 0)."""
    corner = [jnp.asarray(i, jnp.int32) for i in (*start, *[0] * (array.ndim - len(start)))]
    sizes = (1,) * (array.ndim - len(shape)) + shape
    sliced = jax.lax.dynamic_slice(array, corner, sizes, allow_negative_indices=False)
    return sliced.reshape(shape).astype(dtype)


def _between(first: Array, second: Array, fraction: Array) -> Array:
    return first + fraction * (second - first)


def _within(limits_km: np.ndarray, item: Array, row: Cell, distance_km: Array) -> Array:
    step, fraction = cell_at(jnp.clip(row.fraction, 0, 1) * LIMITS_PER_CELL, LIMITS_PER_CELL)
    fine_row = row.first * LIMITS_PER_CELL + step
    upper, lower = block(limits_km, (item, fine_row), (2, 2), distance_km.dtype)
    start_km, end_km = (_between(upper[i], lower[i], fraction) for i in range(2))
    return (start_km <= distance_km) & (distance_km <= end_km)
