"""Make a table from times that another program sampled on grids of its own."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from jaxloc.earth.spherical.build.fitting import (
    NOWHERE_KM,
    LayerSamples,
    TableGrid,
    fit_table,
    has_cone,
)
from jaxloc.earth.spherical.splines import FEWEST_CELLS, LIMITS_PER_CELL, DepthAxis
from jaxloc.earth.spherical.table import TravelTimeTable, path_scale_km

_USUAL_STEP_KM = 5.0
_MOST_ROWS = 320
"""Depth steps follow the finest of the samples', until a table has this many."""
_LEVELLING_KM = 50.0
"""Beyond its sampled depths a time levels off over this depth, so that it stays plausible."""
_GRACE_KM = 0.01
"""So that rounding never loses a sample at the edge of its range."""
_NO_DETOUR_KM = 1e-9
_NO_LEVELLING_KM = 1e9
"""Beyond its sampled distances a time runs straight on."""


class SampledPhase(NamedTuple):
    """Times (depths, distances) on ascending axes, NaN where the phase does not exist."""

    depths_km: np.ndarray
    distances_km: np.ndarray
    times_s: np.ndarray


def resample(phases: dict[str, SampledPhase], donor: TravelTimeTable) -> TravelTimeTable:
    """Tabulate the phases, with the ellipticity and the surface velocities of `donor`."""
    grid = TableGrid(_depth_axis([phase.depths_km for phase in phases.values()]))
    samples = {name: [_resample_phase(phase, grid)] for name, phase in phases.items()}
    known = dict(zip(donor.phases, donor.ellipticity, strict=True))
    ellipticity = np.array([known.get(name, 0 * known["P"]) for name in phases])
    p_km_s, s_km_s = (donor.surface_velocity_km_s[donor.phases.index(wave)] for wave in "PS")
    return fit_table(grid, samples, ellipticity, (p_km_s, s_km_s))


def _depth_axis(axes_km: list[np.ndarray]) -> DepthAxis:
    """One layer, for samples do not say where velocity jumps. Round depths fall on nodes."""
    n_steps = max(FEWEST_CELLS, math.ceil(max(axis[-1] for axis in axes_km) / _USUAL_STEP_KM))
    finest_km = min(np.diff(axis).min(initial=_USUAL_STEP_KM) for axis in axes_km)
    parts = max(1, min(round(_USUAL_STEP_KM / finest_km), _MOST_ROWS // n_steps))
    return DepthAxis(np.array([0, n_steps * _USUAL_STEP_KM]), np.array([n_steps * parts], np.int32))


def _resample_phase(phase: SampledPhase, grid: TableGrid) -> LayerSamples:
    (fine_km,) = grid.depths.nodes_km(LIMITS_PER_CELL)
    range_km, gap_km = _limits_km(phase, fine_km)
    samples = LayerSamples.single(_times_s(_filled(phase), grid), range_km)
    return dataclasses.replace(samples, gap_km=gap_km)


def _filled(phase: SampledPhase) -> SampledPhase:
    """Without its empty depths, and with straight lines through the other holes."""
    known = np.isfinite(phase.times_s)
    rows = np.flatnonzero(known.any(axis=1))
    times_s = [
        make_interp_spline(
            phase.distances_km[known[row]],
            phase.times_s[row, known[row]],
            k=min(1, known[row].sum() - 1),
        )(phase.distances_km)
        for row in rows
    ]
    return SampledPhase(phase.depths_km[rows], phase.distances_km, np.array(times_s))


def _times_s(phase: SampledPhase, grid: TableGrid) -> np.ndarray:
    depths_km, distances_km, times_s = phase
    cone = depths_km[0] == distances_km[0] == 0 and has_cone(times_s)
    if cone:
        times_s[0, 0] = times_s[1, 0] / depths_km[1] * _NO_DETOUR_KM
    offsets_km = depths_km if cone else None
    across = _along(distances_km, times_s, grid.distances_km, offsets_km, _NO_LEVELLING_KM)
    (nodes_km,) = grid.depths.nodes_km()
    offsets_km = grid.distances_km if cone else None
    return _along(depths_km, across.T, nodes_km, offsets_km, _LEVELLING_KM).T


def _along(
    known_km: np.ndarray,
    times_s: np.ndarray,
    wanted_km: np.ndarray,
    offsets_km: np.ndarray | None,
    levelling_km: float,
) -> np.ndarray:
    """Resample the last axis with Akima's cubics, which do not ring at a kink as splines do.

    With each row's offset along the other axis, time over the straight path is interpolated.
    """
    if len(known_km) == 1:
        return np.repeat(times_s, len(wanted_km), axis=1)

    def scale(km: np.ndarray) -> np.ndarray | float:
        return 1.0 if offsets_km is None else path_scale_km(km, offsets_km[:, None], _NO_DETOUR_KM)

    curve = Akima1DInterpolator(known_km, times_s / scale(known_km), axis=1, method="makima")
    inside_km = np.clip(wanted_km, known_km[0], known_km[-1])
    slopes = np.diff(times_s) / np.diff(known_km)
    slope = np.where(wanted_km < known_km[0], slopes[:, :1], slopes[:, -1:])
    beyond_km = levelling_km * np.tanh((wanted_km - inside_km) / levelling_km)
    return curve(inside_km) * scale(inside_km) + slope * beyond_km


def _limits_km(phase: SampledPhase, fine_km: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range and the gap at each fine depth: a phase exists where no neighbour is a hole."""
    known = np.isfinite(phase.times_s)
    ranges_km, gaps_km = (np.tile(NOWHERE_KM, (len(fine_km), 1)) for _ in range(2))
    above = np.searchsorted(phase.depths_km, fine_km + _GRACE_KM) - 1
    below = np.searchsorted(phase.depths_km, fine_km - _GRACE_KM)
    if len(known) == 1:  # One depth means that time does not depend on it.
        above, below = 0 * above, 0 * below
    for i in np.flatnonzero((above >= 0) & (below < len(known))):
        columns = np.flatnonzero(known[above[i]] & known[below[i]])
        if len(columns):
            ranges_km[i] = phase.distances_km[columns[[0, -1]]] + (-_GRACE_KM, _GRACE_KM)
        if len(breaks := np.flatnonzero(np.diff(columns) > 1)):
            edges = columns[[breaks[0], breaks[-1] + 1]]
            gaps_km[i] = phase.distances_km[edges] + (_GRACE_KM, -_GRACE_KM)
    return ranges_km, gaps_km
