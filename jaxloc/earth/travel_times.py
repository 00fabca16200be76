"""Travel times and slownesses for rows of phase, distance and depth."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.model import ForwardModel, Ray


def predict_row(
    model: ForwardModel,
    phase: Int[Array, ""],
    distance_km: Float[Array, ""],
    depth_km: Float[Array, ""],
) -> Float[Array, "2"]:
    """The time and slowness of a ray that runs east from the frame's origin; NaN if it has none."""
    zero = jnp.zeros_like(depth_km)
    source = model.frame.position(zero, zero)
    east_km = distance_km * (model.frame.degree_km(source) / KM_PER_DEG)
    receiver = model.frame.move(source, east_km, zero)
    ray = Ray(jnp.maximum(phase, 0), distance_km, depth_km, zero, source, receiver, jnp.int32(-1))
    exists = (phase >= 0) & model.exists(ray) & (depth_km <= model.max_depth_km)
    values = jnp.stack([model.travel_time_s(ray), model.slowness_s_per_deg(ray)])
    return jnp.where(exists, values, jnp.nan)
