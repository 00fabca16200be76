"""Travel times and slownesses for rows of phase, distance and depth."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.model import ForwardModel, Ray

CHUNK_ROWS = 4096


@eqx.filter_jit
def predict_rows(
    model: ForwardModel,
    phase: Int[Array, " rows"],
    distance_km: Float[Array, " rows"],
    depth_km: Float[Array, " rows"],
) -> Float[Array, "2 rows"]:
    """Times and slownesses of rays that run east from the frame's origin; NaN where none exists."""

    def one(phase: Array, distance_km: Array, depth_km: Array) -> Array:
        zero = jnp.zeros_like(depth_km)
        source = model.frame.position(zero, zero)
        east_km = distance_km * (model.frame.degree_km(source) / KM_PER_DEG)
        receiver = model.frame.move(source, east_km, zero)
        ray = Ray(
            jnp.maximum(phase, 0), distance_km, depth_km, zero, source, receiver, jnp.int32(-1)
        )
        exists = (phase >= 0) & model.exists(ray) & (depth_km <= model.max_depth_km)
        values = jnp.stack([model.travel_time_s(ray), model.slowness_s_per_deg(ray)])
        return jnp.where(exists, values, jnp.nan)

    return jax.vmap(one, out_axes=1)(phase, distance_km, depth_km)
