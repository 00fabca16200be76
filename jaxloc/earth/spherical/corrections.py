"""Corrections from a spherical Earth with stations at sea level to the real one."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.earth.geometry import MEAN_RADIUS_KM
from jaxloc.earth.model import Ray
from jaxloc.earth.spherical.lookup import blend
from jaxloc.earth.spherical.splines import ANTIPODE_KM, EXTRA_KNOTS, cell_at
from jaxloc.numerics.fusion import materialise

ELLIPTICITY_DEPTH_UNIT_KM = 700.0

_AZIMUTH_FADE = 2e-3
"""Within about this angle (radians) of a station or its antipode, azimuth ceases to matter."""
_GRAZING_COSINE = 0.05
"""Rays flatter than about this are rounded off, for the square root's slope is infinite at 0."""
_SHALLOW_KM, _DEEP_KM = 1.0, 3.0
"""Between these depths below a station's horizon, `straight_share` falls from 1 to 0."""


def ellipticity_fraction(
    coefficients: Float[Array | np.ndarray, "phases knots 3 powers"], ray: Ray
) -> Float[Array, ""]:
    """The share of the travel time that the Earth's flattening adds.

    The correction is the sum over m = 0, 1, 2 of sigma_m P2m(cos colatitude) cos(m azimuth)
    (Dziewonski and Gilbert, 1976). Each sigma_m over the travel time is held as a cubic B-spline
    in distance whose coefficients are polynomials in depth.
    """
    _, n_knots, n_orders, n_powers = coefficients.shape
    n_cells = n_knots - EXTRA_KNOTS
    first, fraction = cell_at(ray.distance_km * (n_cells / ANTIPODE_KM), n_cells)
    rows = jnp.reshape(coefficients, (-1, n_knots, n_orders * n_powers))
    terms = blend(rows, (ray.phase, first, 0), fraction, n_orders * n_powers)
    depth = ray.depth_km * (1 / ELLIPTICITY_DEPTH_UNIT_KM)
    total = jnp.zeros_like(fraction)
    for order, harmonic in enumerate(_harmonics(ray)):
        total += harmonic * sum(terms[order * n_powers + n] * depth**n for n in range(n_powers))
    return materialise(total)


def _harmonics(ray: Ray) -> tuple[Array, Array, Array]:
    """P2m(cos colatitude) cos(m azimuth), Schmidt-normalised, with no trigonometry."""
    polar, cosine = ray.source.z, materialise(ray.source.dot(ray.receiver))
    # sin(colatitude) cos(azimuth), by the spherical law of cosines.
    north = (ray.receiver.z - polar * cosine) / jnp.sqrt(1 + _AZIMUTH_FADE**2 - cosine**2)
    north = materialise(north)
    root3 = math.sqrt(3)
    return 1.5 * polar**2 - 0.5, root3 * polar * north, root3 * (north**2 + (polar**2 - 1) / 2)


def time_at_elevation_s(
    time_s: Array, slowness_s_km: Array, elevation_km: Array, velocity_km_s: Array
) -> Float[Array, ""]:
    """Carry a time at sea level to a station h above it (or below), through rock of velocity v.

    From afar this adds h sqrt(1/v^2 - p^2). Close to the source, where the wavefront is curved,
    it becomes the time along the straight path to the station. The ray is taken to arrive from
    below, since its slowness cannot tell: see `straight_share` for those that do not.
    """
    climb_s = elevation_km / velocity_km_s
    floor = _GRAZING_COSINE**2
    cosine = jnp.sqrt(
        jnp.maximum(1 - (1 - floor) * (slowness_s_km * velocity_km_s) ** 2, floor / 4)
    )
    squared_s2 = jnp.abs(time_s**2 + 2 * time_s * climb_s * materialise(cosine) + climb_s**2)
    # Imported tables may hold negative times.
    return jnp.where(time_s < 0, -1, 1) * jnp.sqrt(squared_s2 + 1e-20)


def straight_share(depth_km: Array, path_km: Array, bend: Array) -> Float[Array, ""]:
    """1 for an unbent ray that meets sea level from above or all but level, and smoothly 0 if not.

    Such a ray is timed along the straight line to the station itself. `bend` is the square of the
    angle between the ray and its chord, whose length is `path_km`.
    """
    below_horizon_km = depth_km + path_km**2 * (0.5 / MEAN_RADIUS_KM)
    shallow = _smooth_step((_DEEP_KM - below_horizon_km) * (1 / (_DEEP_KM - _SHALLOW_KM)))
    # A ray that bends by more than its chord dips turns, and arrives from below after all.
    dip = depth_km**2 / (path_km**2 + 1e-4) + _GRAZING_COSINE**2
    return shallow * _smooth_step(1.5 - bend / dip)


def _smooth_step(x: Array) -> Array:
    """From 0 to 1, with two continuous derivatives."""
    x = jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))
    return x**3 * (10 + x * (6 * x - 15))
