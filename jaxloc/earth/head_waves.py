"""Head waves in flat layers: along the top of a fast layer, or along its underside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import array_module
from jaxloc.earth.rays import Layers, Scalar

_NEVER_S = 1e30


class End(NamedTuple):
    """The source or the receiver: its depth, and the layer that holds it."""

    depth_km: Scalar
    layer: Int[Array, ""]


class HeadWaves(NamedTuple):
    """The delay between a point and a refractor, which within a layer is linear in depth.

    A head wave's time is the distance times the refractor's slowness, plus the delay at each end.
    """

    slowness: Float[Array, "2 refractor"]
    intercept_s: Float[Array, "2 layer refractor"]
    """Vast where the way to the refractor leads through a layer that is no slower."""
    s_per_km: Float[Array, "2 layer refractor"]

    @classmethod
    def of(cls, layers: Layers) -> "HeadWaves":
        xp = array_module(*layers)
        slowness = layers.slowness.T
        squared = slowness[:, :, None] ** 2 - slowness[:, None, :] ** 2
        slower = slowness[:, :, None] > slowness[:, None, :]
        vertical = xp.where(slower, xp.sqrt(xp.where(slower, squared, 1)), 0)

        interfaces_km = layers.base_km[:-1]
        edges_km = xp.concatenate([interfaces_km[:1], interfaces_km, interfaces_km[-1:]])
        top_km, base_km = edges_km[:-1, None], edges_km[1:, None]
        crossing_s = xp.where(slower, vertical * (base_km - top_km), _NEVER_S)

        index = xp.arange(len(top_km))
        layer, refractor = index[:, None], index[None, :]
        through = index[:, None, None]
        between = ((through - layer) * (through - refractor) < 0).astype(slowness.dtype)
        whole_layers_s = (between * crossing_s[:, :, None, :]).sum(axis=1)

        s_per_km = xp.where(layer < refractor, -vertical, vertical)
        exit_km = xp.where(layer < refractor, base_km, top_km)
        return cls(slowness, whole_layers_s - s_per_km * exit_km, s_per_km)

    def earliest_s(
        self,
        distance_km: Scalar,
        ends: tuple[End, End],
        shear: Bool[Array, ""],
        allowed: Bool[Array, " refractor"],
        direct_slowness: Scalar,
    ) -> Scalar:
        """The time of the first head wave, wherever that precedes the direct ray.

        No critical distances are needed. A refractor whose slowness is below the direct ray's
        horizontal slowness may still be out of reach, but then its line is later than a real wave.
        """
        wave = shear.astype(jnp.int32)

        def pick(both: Array) -> Array:
            return jnp.where(shear, both[1], both[0])

        slowness = pick(self.slowness)
        times_s = slowness * distance_km
        for end in ends:
            intercept_s, s_per_km = (
                self.intercept_s[wave, end.layer],
                self.s_per_km[wave, end.layer],
            )
            times_s += intercept_s + s_per_km * end.depth_km
        usable = allowed & (slowness < direct_slowness)
        first = jnp.argmin(jax.lax.stop_gradient(jnp.where(usable, times_s, _NEVER_S)))

        # Only the winner is differentiated.
        time_s = self.slowness[wave, first] * distance_km
        for end in ends:
            cell = wave, end.layer, first
            time_s += self.intercept_s[cell] + self.s_per_km[cell] * end.depth_km
        return jnp.where(usable[first], time_s, _NEVER_S)
