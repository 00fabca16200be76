"""Geometric spreading from the curvature of the wavefront, for any forward model."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxloc.earth.geometry import KM_PER_DEG, MEAN_RADIUS_KM, Numbers, Vector
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.errors import InputError

Triple = Float[Array, "3"]
_PLANE_CURVATURE = 1e-6
"""A wavefront whose curvatures have a smaller ratio is flat one way, as a head wave's is."""


def geometric_spreading_km(
    model: ForwardModel, phase: str, source: Numbers, receiver: Numbers
) -> Float[Array, "..."]:
    """The distance at which a ray tube would be as wide in a uniform medium.

    Ray amplitude falls as its reciprocal. With u the slowness at the source, and M the mixed
    second derivatives of travel time across the ray at its two ends, it is u / sqrt(|det M|).

    Args:
        source: Shape (..., 3): the two coordinates of the model's frame, and depth in km.
        receiver: Likewise, so with a negative depth on land. The two broadcast together.

    Returns:
        Infinity for a head wave, which ray theory gives no amplitude. NaN where the phase does
        not exist, and for a model that ignores the receiver's depth.
    """
    index = model.phase_index(phase)
    if index < 0:
        raise InputError(f"the model has no phase {phase!r}, only {', '.join(model.phases)}")
    ends = jnp.asarray(source) * 1.0, jnp.asarray(receiver) * 1.0
    if any(end.shape[-1:] != (3,) for end in ends):
        raise InputError("a source and a receiver each need two coordinates and a depth")
    return _spreading_km(model, jnp.asarray(index), *jnp.broadcast_arrays(*ends))


@eqx.filter_jit
def _spreading_km(model: ForwardModel, phase: Array, sources: Array, receivers: Array) -> Array:
    def one(source: Triple, receiver: Triple) -> Array:
        def ray(shifts_km: Float[Array, "2 3"]) -> Ray:
            start, depth_km = _shifted(model, source, shifts_km[0])
            end, end_depth_km = _shifted(model, receiver, shifts_km[1])
            distance_km = model.frame.distance_km(start, end)
            return Ray(phase, distance_km, depth_km, end_depth_km, start, end, jnp.asarray(-1))

        def gradient(shifts_km: Float[Array, "2 3"]) -> tuple[Array, Array]:
            slownesses = jax.jacfwd(lambda shifts: model.travel_time_s(ray(shifts)))(shifts_km)
            return slownesses, slownesses

        unmoved = jnp.zeros((2, 3), source.dtype)
        hessian, slownesses = jax.jacfwd(gradient, has_aux=True)(unmoved)
        feels_depth = (slownesses[1, 2] != 0) | (hessian[1, 2, 1, 2] != 0)
        width_km = _tube_km(hessian[0, :, 1, :], *slownesses)
        return jnp.where(model.exists(ray(unmoved)) & feels_depth, width_km, jnp.nan)

    return jnp.vectorize(one, signature="(3),(3)->()")(sources, receivers)


def _shifted(model: ForwardModel, point: Triple, shift_km: Triple) -> tuple[Vector, Array]:
    """A point moved east, north and down. On a sphere a km at depth is more at the surface."""
    stretch = MEAN_RADIUS_KM / (MEAN_RADIUS_KM - point[2]) if model.is_global else 1
    position = model.frame.position(point[0], point[1])
    east_km, north_km = shift_km[:2] * (stretch * model.frame.degree_km(position) / KM_PER_DEG)
    moved = model.frame.nudge(position, east_km, north_km)
    return moved, point[2] + shift_km[2]


def _tube_km(mixed: Float[Array, "3 3"], at_source: Triple, at_receiver: Triple) -> Array:
    """Cofactors, taken along the ray at both ends, give the determinant across it."""
    cofactors = jnp.cross(jnp.roll(mixed, -1, axis=0), jnp.roll(mixed, -2, axis=0))
    source_slowness, receiver_slowness = jnp.linalg.norm(at_source), jnp.linalg.norm(at_receiver)
    along = jnp.sum(at_source[:, None] * cofactors * at_receiver)
    determinant = jnp.abs(along) / (source_slowness * receiver_slowness)
    is_plane = determinant <= _PLANE_CURVATURE * jnp.sum(mixed**2)
    return jnp.where(
        is_plane, jnp.inf, source_slowness / jnp.sqrt(jnp.where(is_plane, 1, determinant))
    )
