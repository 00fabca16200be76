"""Fit smooth functions of distance and depth to EllipticiPy's coefficients."""

import numpy as np
from ellipticipy.tools import ellipticity_coefficients

from jaxloc.earth.spherical.build.recipes import RECIPES
from jaxloc.earth.spherical.build.reference import TauPSource
from jaxloc.earth.spherical.build.shells import ShellModel
from jaxloc.earth.spherical.corrections import ELLIPTICITY_DEPTH_UNIT_KM
from jaxloc.earth.spherical.splines import EXTRA_KNOTS, basis

_N_CELLS = 36
_N_POWERS = 3
"""Cells of 5 degrees and a parabola in depth, for a smooth correction of a few seconds at most."""
_STEP_DEG = 4.0
_DEPTH_SHARES = (0.01, 0.12, 0.4, 0.7, 0.97)
"""Of a phase's deepest source, at which it is sampled."""
_STIFFNESS_S, _DEPTH_STIFFNESS_S = 5.0, 1.0
"""The weights that keep the fit level: those of a ray that takes so long."""
_FEWEST_DISTANCES, _INSET_DEG = 8, 0.1
"""A short branch is still sampled throughout, but not at its very ends, where TauP may miss it."""


def fit_ellipticity(earth: ShellModel, phase: str) -> np.ndarray:
    """Coefficients (knots, 3, powers) for `corrections.ellipticity_fraction`."""
    n_knots = _N_CELLS + EXTRA_KNOTS
    samples = np.reshape(_sample(earth, phase), (-1, 6))
    distance_deg, depth_km, time_s = samples[:, :3].T
    along = basis(distance_deg / 180 * _N_CELLS, _N_CELLS) * time_s[:, None]
    down = (depth_km[:, None] / ELLIPTICITY_DEPTH_UNIT_KM) ** np.arange(_N_POWERS)
    design = (along[:, :, None] * down[:, None, :]).reshape(len(samples), n_knots * _N_POWERS)
    # Where the phase has no rays, these rows keep the fit level in distance and in depth.
    level = np.kron(np.diff(np.eye(n_knots), axis=0), np.eye(_N_POWERS))
    shallow = np.kron(np.eye(n_knots), np.eye(_N_POWERS)[1:])
    system = np.vstack([design, _STIFFNESS_S * level, _DEPTH_STIFFNESS_S * shallow])
    targets_s = np.pad(samples[:, 3:], ((0, len(system) - len(samples)), (0, 0)))
    return np.linalg.lstsq(system, targets_s)[0].reshape(n_knots, _N_POWERS, 3).swapaxes(1, 2)


def _sample(earth: ShellModel, phase: str) -> list[tuple[float, ...]]:
    """Rows of distance (degrees), depth (km), time and the three coefficients (s)."""
    deepest_km = min(earth.level_km(RECIPES[phase].bottom), ELLIPTICITY_DEPTH_UNIT_KM)
    # A ray along the major arc sets out away from the station, which reverses cos(azimuth).
    signs = (1, -1 if RECIPES[phase].takes_major_arc else 1, 1)
    rows = []
    for share in _DEPTH_SHARES:
        source = TauPSource(earth, share * deepest_km)
        if (span_deg := source.span_deg(phase)) is None:
            continue
        n_distances = max(_FEWEST_DISTANCES, round(np.ptp(span_deg) / _STEP_DEG))
        ends_deg = span_deg[0] + _INSET_DEG, span_deg[1] - _INSET_DEG
        for distance_deg in np.linspace(*ends_deg, n_distances):
            if (arrival := source.arrival(phase, distance_deg)) is not None:
                arrival.phase.calc_path_from_arrival(arrival)
                sigmas_s = np.multiply(signs, ellipticity_coefficients(arrival))
                rows.append((distance_deg, source.depth_km, arrival.time, *sigmas_s))
    return [row for row in rows if np.isfinite(row).all()]
