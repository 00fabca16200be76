"""Choose, for each cell of a table, the few branches that can arrive first in it."""

import itertools

import numpy as np

from jaxloc.earth.spherical.splines import EXTRA_KNOTS, LIMITS_PER_CELL, basis, unwarp
from jaxloc.earth.spherical.table import path_scale_km

_PROBES_DOWN = np.linspace(0, 1, LIMITS_PER_CELL + 1)
_PROBES_ALONG = np.linspace(0, 1, 5)
# A station's height moves the place where branches cross by several cells. Where a cell cannot
# serve every height, those near sea level count most.
_ELEVATIONS_KM = np.array([0.0, 1.5, 6.0, -5.0])
_ELEVATION_WEIGHTS = np.array([1e4, 30.0, 1.0, 1.0])


def choose_candidates(
    coefficients: np.ndarray,
    windows_km: np.ndarray,
    depths_km: np.ndarray,
    detour_km: float,
    surface_velocity_km_s: float,
) -> np.ndarray:
    """The main branch and two rivals, shape (rows, columns, 3), for one depth layer."""
    _, n_rows, n_columns = np.subtract(coefficients.shape, EXTRA_KNOTS)
    along = (np.arange(n_columns)[:, None] + _PROBES_ALONG).ravel()
    distances_km = unwarp(along / n_columns)
    curves = coefficients @ basis(along, n_columns).T
    candidates = []
    for row in range(n_rows):
        down = row + _PROBES_DOWN
        depth_km = np.interp(down, (0, n_rows), depths_km[[0, -1]])[:, None]
        times_s = basis(down, n_rows) @ curves * path_scale_km(distances_km, depth_km, detour_km)
        arrives = holds(windows_km[:, row * LIMITS_PER_CELL :][:, : len(down)], distances_km)
        times_s, arrives = _by_cell(times_s), _by_cell(arrives)
        slowness = np.gradient(times_s, axis=-1) / np.gradient(
            distances_km.reshape(n_columns, 1, -1), axis=-1
        )
        climb_s_km = np.sqrt(np.maximum(surface_velocity_km_s**-2 - slowness**2, 0))
        candidates.append(_choose_row(times_s, climb_s_km, arrives))
    return np.array(candidates)


def coefficients_in_use(candidates: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Which of the coefficients (branches, rows, columns) some cell reads."""
    rows, columns, _ = np.indices(candidates.shape)
    used = np.zeros(shape, bool)
    for down, along in itertools.product(range(4), repeat=2):
        used[candidates, rows + down, columns + along] = True
    return used


def holds(windows_km: np.ndarray, distances_km: np.ndarray) -> np.ndarray:
    """Whether each window (..., 2) holds each distance; shape (..., distances)."""
    return (windows_km[..., :1] <= distances_km) & (distances_km <= windows_km[..., 1:])


def _by_cell(probed: np.ndarray) -> np.ndarray:
    """From (branches, down, distances) to (branches, columns, down, along)."""
    return probed.reshape(*probed.shape[:2], -1, len(_PROBES_ALONG)).swapaxes(1, 2)


def _choose_row(times_s: np.ndarray, climb_s_km: np.ndarray, arrives: np.ndarray) -> np.ndarray:
    times_s, climb_s_km, arrives = (
        probed.reshape(*probed.shape[:2], -1, 1) for probed in (times_s, climb_s_km, arrives)
    )
    times_s = times_s + climb_s_km * _ELEVATIONS_KM
    first = np.where(arrives, times_s, np.inf).argmin(axis=0).reshape(times_s.shape[1], -1)
    candidates = np.repeat(first[:, :1], 3, axis=1)
    for cell in np.flatnonzero(np.ptp(first, axis=1)):
        candidates[cell] = _best_trio(times_s[:, cell], arrives[:, cell], np.unique(first[cell]))
    return candidates


def _best_trio(times_s: np.ndarray, arrives: np.ndarray, contenders: np.ndarray) -> np.ndarray:
    """Try each trio as `Table.time_s` would use it, on times (branches, probes, elevations)."""
    trios = np.array(list(itertools.product(contenders, repeat=3)))
    main, rival, reserve = trios.T
    arriving_s = np.where(arrives, times_s, np.inf)
    rival_s = np.where(arrives[rival], times_s[rival], arriving_s[reserve])
    earliest_s = arriving_s.min(axis=0)
    errors_s = np.abs(np.minimum(times_s[main], rival_s) - earliest_s)
    return trios[
        np.argmin(errors_s.sum(axis=1, where=np.isfinite(earliest_s)) @ _ELEVATION_WEIGHTS)
    ]
