"""Corrections from a spherical Earth with stations at sea level to the real one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.earth.geometry import soft_length_km
from jaxloc.earth.model import Ray
from jaxloc.earth.tables.grid import ANTIPODE_KM, EXTRA_KNOTS, cell_at, cubic
from jaxloc.earth.tables.table import block

ELLIPTICITY_DEPTH_UNIT_KM = 700.0

_AZIMUTH_FADE = 1e-3
"""Within about this angle (radians) of a station or its antipode, azimuth ceases to matter."""
_GRAZING_COSINE = 0.05
"""Rays flatter than about this are rounded off, for the square root's slope is infinite at 0."""


def ellipticity_fraction(
    coefficients: Float[np.ndarray, "phases knots 3 powers"], ray: Ray
) -> Float[Array, ""]:
    """The share of the travel time that the Earth's flattening adds.

    The correction is the sum over m = 0, 1, 2 of sigma_m P2m(cos colatitude) cos(m azimuth)
    (Dziewonski and Gilbert, 1976). Each sigma_m over the travel time is held as a cubic B-spline
    in distance whose coefficients are polynomials in depth.
    """
    _, n_knots, _, n_powers = coefficients.shape
    n_cells = n_knots - EXTRA_KNOTS
    first, fraction = cell_at(ray.distance_km * (n_cells / ANTIPODE_KM), n_cells)
    patch = block(coefficients, (ray.phase, first), (4, 3, n_powers), fraction.dtype)
    depth = ray.depth_km * (1 / ELLIPTICITY_DEPTH_UNIT_KM)
    total = jnp.zeros_like(fraction)
    for m, harmonic in enumerate(_harmonics(ray)):
        knots = [sum(patch[k, m, n] * depth**n for n in range(n_powers)) for k in range(4)]
        total += harmonic * cubic(knots, fraction)
    return total


def _harmonics(ray: Ray) -> tuple[Array, Array, Array]:
    """P2m(cos colatitude) cos(m azimuth), Schmidt-normalised, with no trigonometry."""
    polar = ray.source.z
    normal = ray.source.cross(ray.receiver)
    inverse_sine = jax.lax.rsqrt(normal.dot(normal) + _AZIMUTH_FADE**2)
    # sin(colatitude) times the cosine and the sine of the azimuth.
    north = normal.cross(ray.source).z * inverse_sine
    east = normal.z * inverse_sine
    root3 = math.sqrt(3)
    return 1.5 * polar**2 - 0.5, root3 * polar * north, root3 / 2 * (north**2 - east**2)


def time_at_elevation_s(
    time_s: Array, slowness_s_km: Array, elevation_km: Array, velocity_km_s: Array
) -> Float[Array, ""]:
    """Carry a time at sea level to a station h above it (or below), through rock of velocity v.

    From afar this adds h sqrt(1/v^2 - p^2). Close to the source, where the wavefront is curved,
    it becomes the time along the straight path to the station.
    """
    climb_s = elevation_km / velocity_km_s
    sine = slowness_s_km * velocity_km_s
    squared = 1 - sine**2
    cosine = jnp.sqrt((squared + jnp.sqrt(squared**2 + _GRAZING_COSINE**4)) / 2 + 1e-6)
    return soft_length_km((time_s + climb_s * cosine) ** 2 + (climb_s * sine) ** 2)
