"""A travel-time table, and its value at any distance and depth.

Each branch of a phase is one twice-differentiable spline surface. Each grid cell names the
surfaces that can arrive first in it, and the earliest is chosen after they have been evaluated,
so the kink where branches cross is kept.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt8

from jaxloc.earth.geometry import MEAN_RADIUS_KM, soft_length_km
from jaxloc.earth.spherical.corrections import straight_share, time_at_elevation_s
from jaxloc.earth.spherical.lookup import blend, corners, row_of
from jaxloc.earth.spherical.splines import (
    EXTRA_KNOTS,
    LIMITS_PER_CELL,
    Cell,
    DepthAxis,
    cell_at,
    cubic,
    warp,
)
from jaxloc.numerics.fusion import by_partials, materialise


class _Place(NamedTuple):
    """Where a ray stands on the grid, which all the surfaces of a phase share."""

    distance_km: Array
    depth_km: Array
    row: Cell
    column: Cell
    scale_km: Array
    columns_per_km: Array
    scale_km_per_km: Array
    to_station_km: Array
    """As `scale_km`, but to the station and not to sea level."""
    elevation_km: Array
    surface_velocity_km_s: Array


class TravelTimeTable(eqx.Module):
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
    """See `jaxloc.earth.spherical.corrections.ellipticity_fraction`."""
    surface_velocity_km_s: Float[np.ndarray, " phases"]
    """Of the wave that each phase is when it reaches the station."""

    def time_s(
        self, phase: Array, distance_km: Array, depth_km: Array, elevation_km: Array
    ) -> Float[Array, ""]:
        """The earliest branch of a phase at a station's height, or its smooth continuation."""
        place = self._place(phase, distance_km, depth_km, elevation_km)
        # Evaluating the winner once more costs less than differentiating every candidate.
        surface = jax.lax.stop_gradient(self)._earliest(phase, jax.lax.stop_gradient(place))
        return self._branch_s(surface, place)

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
        row = materialise(cell_at(depth * n_rows, n_rows))
        column = cell_at(materialise(warp(distance_km) * n_columns), n_columns)
        pairs = corners(self.rough_times_s, (phase, row.first, column.first))
        upper, lower = (_between(a, b, column.fraction).astype(depth.dtype) for a, b in pairs)
        return _between(upper, lower, row.fraction)

    def _place(
        self, phase: Array, distance_km: Array, depth_km: Array, elevation_km: Array
    ) -> _Place:
        n_columns = self.surfaces.shape[2] - EXTRA_KNOTS
        detour_km, velocity_km_s = (
            materialise(row_of(values, (phase,), 1)[0].astype(depth_km.dtype))
            for values in (self.detour_km, self.surface_velocity_km_s)
        )

        def stretch(distance_km: Array) -> tuple[Array, Array]:
            scale_km = _soft_scale_km(distance_km, depth_km, detour_km)
            return materialise((warp(distance_km) * n_columns, scale_km))

        (position, scale_km), rates = jax.jvp(
            stretch, (distance_km,), (jnp.ones_like(distance_km),)
        )
        row, column = materialise(self.depths.cell(depth_km)), cell_at(position, n_columns)
        across_km = distance_km * (1 + elevation_km * (0.5 / MEAN_RADIUS_KM))
        to_station_km = _soft_scale_km(across_km, depth_km + elevation_km, detour_km)
        station = to_station_km, elevation_km, velocity_km_s
        return _Place(distance_km, depth_km, row, column, scale_km, rates[0], rates[1], *station)

    def _earliest(self, phase: Array, place: _Place) -> Array:
        corner = phase, place.row.first, place.column.first, 0
        main, *rivals = materialise(row_of(self.candidates, corner, 3))
        first, second = (_within(self.windows_km, r, place.row, place.distance_km) for r in rivals)
        rival = materialise(jnp.where(first, rivals[0], jnp.where(second, rivals[1], main)))
        rival_wins = self._branch_s(rival, place) < self._branch_s(main, place)
        return materialise(jnp.where(rival_wins, rival, main))

    def _branch_s(self, surface: Array, place: _Place) -> Array:
        """One surface's time, carried up to the station."""
        row, column, scale_km = place.row, place.column, place.scale_km
        knots = blend(self.surfaces, (surface, row.first, column.first), row.fraction, 4)
        pace, slope = materialise(
            jax.jvp(lambda t: cubic(knots, t), (column.fraction,), (place.columns_per_km,))
        )
        slowness = slope * scale_km + pace * place.scale_km_per_km
        from_below_s = by_partials(time_at_elevation_s)(
            pace * scale_km, slowness, place.elevation_km, place.surface_velocity_km_s
        )
        # An arc that leaves its chord at an angle a, which grows with distance, saves a^2 / 6.
        bend = -3 * slope * place.distance_km * place.surface_velocity_km_s
        share = straight_share(place.depth_km, scale_km, bend)
        return materialise((1 - share) * from_below_s + share * pace * place.to_station_km)


def path_scale_km(distance_km: np.ndarray, depth_km: np.ndarray, detour_km: float) -> np.ndarray:
    """What times are divided by before interpolation.

    With no detour it is the straight path, which takes out the cone that the time of a direct
    wave has at the source. Phases that have no such cone are given a long detour.
    """
    return np.sqrt(distance_km**2 + depth_km**2 + detour_km**2)


def _soft_scale_km(distance_km: Array, depth_km: Array, detour_km: Array) -> Array:
    """`path_scale_km`, with derivatives that stay finite at the source."""
    return soft_length_km(distance_km**2 + depth_km**2 + detour_km**2)


def _between(first: Array, second: Array, fraction: Array) -> Array:
    return first + fraction * (second - first)


def _within(limits_km: Array | np.ndarray, item: Array, row: Cell, distance_km: Array) -> Array:
    step, fraction = cell_at(jnp.clip(row.fraction, 0, 1) * LIMITS_PER_CELL, LIMITS_PER_CELL)
    fine_row = row.first * LIMITS_PER_CELL + step
    upper, lower = row_of(limits_km, (item, fine_row, 0), 4).astype(fraction.dtype).reshape(2, 2)
    start_km, end_km = (_between(upper[i], lower[i], fraction) for i in range(2))
    return (start_km <= distance_km) & (distance_km <= end_km)
