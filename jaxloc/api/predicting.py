"""Travel times and slownesses for rows of phase, distance and depth."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxloc.earth.geometry import KM_PER_DEG
from jaxloc.earth.model import ForwardModel, Ray
from jaxloc.io.auxiliary import read_queries
from jaxloc.io.models import load_model
from jaxloc.io.text import warn
from jaxloc.location.misfit import with_dtype

_CHUNK_ROWS = 4096


def predict(queries: Any, model: Any = "ak135", *, vp_vs: float | None = None) -> pd.DataFrame:
    """Add `time_s` and `slowness_s_per_deg` to rows of `phase`, `distance_deg` and `depth_km`.

    `queries` is a path or a DataFrame. The receiver is at sea level and no correction is made.
    Both columns are NaN where the phase does not exist.
    """
    table = read_queries(queries)
    earth = load_model(model, vp_vs=vp_vs, ellipticity=False, elevation=False)
    codes, names = pd.factorize(table["phase"])
    known = np.array([earth.phase_index(name) for name in names], np.int32)
    if (known < 0).any():
        warn(f"the model has no phase {', '.join(names[known < 0])}", None)

    columns = known[codes], table["distance_deg"] * KM_PER_DEG, table["depth_km"]
    chunks = [np.pad(c, (0, -len(table) % _CHUNK_ROWS)).reshape(-1, _CHUNK_ROWS) for c in columns]
    with jax.enable_x64(True):
        earth = with_dtype(earth, np.float64)
        values = np.hstack([_predict(earth, *chunk) for chunk in zip(*chunks, strict=True)])
    return table.assign(time_s=values[0, : len(table)], slowness_s_per_deg=values[1, : len(table)])


@eqx.filter_jit
def _predict(
    model: ForwardModel,
    phase: Int[Array, " rows"],
    distance_km: Float[Array, " rows"],
    depth_km: Float[Array, " rows"],
) -> Float[Array, "2 rows"]:
    def one(phase: Array, distance_km: Array, depth_km: Array) -> Array:
        zero = jnp.zeros_like(depth_km)
        source = model.frame.position(zero, zero)
        receiver = model.frame.move(source, distance_km, zero)
        ray = Ray(
            jnp.maximum(phase, 0), distance_km, depth_km, zero, source, receiver, jnp.int32(-1)
        )
        exists = (phase >= 0) & model.exists(ray) & (depth_km <= model.max_depth_km)
        values = jnp.stack([model.travel_time_s(ray), model.slowness_s_per_deg(ray)])
        return jnp.where(exists, values, jnp.nan)

    return jax.vmap(one, out_axes=1)(phase, distance_km, depth_km)
