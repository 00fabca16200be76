"""The derivatives of each pick's time by the velocities at the nodes, along its ray.

By Fermat's principle they are integrals along the ray, which runs down the gradient of the
station's times. The solver's adjoint gives their weighted sum in one pass for each station, but a
Gauss-Newton step needs hundreds of such sums, and rays give all of them for less than one solve.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxloc.catalogue.engine import Engine
from jaxloc.catalogue.events import Events
from jaxloc.earth.gridded.model import GridModel
from jaxloc.earth.gridded.times import TravelTimeGrids
from jaxloc.location.derivatives import pick_derivatives
from jaxloc.location.hypocentre import Hypocentre
from jaxloc.location.observations import Observations
from jaxloc.numerics.trees import Floats, take

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STEPS = 64
"""Along every ray, so that all share their compiled code."""
_LEFT = (1 + np.cos(np.linspace(0, np.pi, _STEPS + 1))) / 2
"""The share of its time that a ray has left at each step. Its ends are where nodes are close."""
_PICKS_AT_ONCE = 2048
"""Bounds the memory: until they are summed, a pick has eight entries for each step."""
_MOST_DETOUR = 3
"""No ray is longer than this many times the straight line."""
_OF_A_TIME = "receiver", "receiver_depth_km", "phase", "station", "time_s", "time_sigma_s"


def sensitivities(
    engine: Engine, model: GridModel, events: Events, point: Hypocentre
) -> "csr_array":
    """Sparse (picks, 2 nodes): by the logarithm of Vp at every node, and then by that of Vs."""
    from scipy import sparse

    given, km_s = events.observations, np.moveaxis(np.asarray(model.velocities_km_s), -1, 0).ravel()
    picks = Observations(*(getattr(given, name) for name in _OF_A_TIME))
    points, blocks = jax.tree.map(events.by_event.spread, point), []
    for begin in range(0, len(picks.time_s), _PICKS_AT_ONCE):
        some, starts = take((picks, points), slice(begin, begin + _PICKS_AT_ONCE))
        path: Floats = engine.run(_trace, engine.shared_model, some, starts, rays=_STEPS // 8)
        middles_km = np.moveaxis(path[:, 1:, :3] + path[:, :-1, :3], -1, 0) / 2
        node, share = model._corners(*middles_km)
        node += (some.phase == 1)[:, None, None] * (len(km_s) // 2)
        share = share * km_s[node]
        time_s = (path[:, 0, 3] * np.isfinite(some.time_sigma_s))[:, None] * np.diff(_LEFT)
        values = np.nan_to_num(share * (time_s / share.sum(-1))[..., None])
        layout = values.ravel(), node.ravel(), values[0].size * np.arange(len(values) + 1)
        block = sparse.csr_array(layout, (len(values), len(km_s)))
        block.sum_duplicates()
        block.eliminate_zeros()
        blocks.append(block.copy())
    return sparse.vstack(blocks, format="csr")


def _trace(
    times: TravelTimeGrids, pick: Observations, source: Hypocentre
) -> Float[Array, "steps 4"]:
    """The model's x and y, the depth and the time left, from the source to the station."""
    assert times.outline is not None
    outline, dtype = times.outline, source.depth_km.dtype

    def step(point: Hypocentre, shrinks: Array) -> tuple[Hypocentre, Array]:
        (time_s,), first, _ = pick_derivatives(times, pick, point, 1)
        assert first is not None
        slowness = jnp.stack([*(kinds[0] for kinds in first), jnp.zeros_like(time_s)])
        size = jnp.sqrt((slowness**2).sum() + 1e-20)
        # Where two wavefronts meet the gradient is short, and a step must not be long for that.
        ray = pick.ray(times, point.position, point.depth_km)
        straight_km = jnp.hypot(ray.distance_km, ray.depth_km - ray.receiver_depth_km)
        length_km = shrinks * jnp.minimum(time_s / size, _MOST_DETOUR * straight_km)
        here = jnp.stack([*outline.coordinates_km(point.position), point.depth_km, time_s])
        return point.moved(-length_km / size * slowness), here

    shrinks = np.r_[1 - _LEFT[1:] / _LEFT[:-1], 0]
    return jax.lax.scan(step, source, jnp.asarray(shrinks, dtype))[1]
