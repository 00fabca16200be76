"""Head waves in flat layers: along the top of a fast layer, or along its underside."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import array_module
from jaxloc.earth.layered.rays import Layers, Scalar, look_up
from jaxloc.numerics.fusion import materialise

_NEVER_S = 1e30
"""Finite, so that sums and derivatives of it are not NaN."""


class End(NamedTuple):
    """The source or the receiver: its depth, and the layer that holds it."""

    depth_km: Scalar
    layer: Int[Array, ""]


class HeadWaves(NamedTuple):
    """The delay between a point and a refractor, which within a layer is linear in depth.

    A head wave's time is the distance times the refractor's slowness, plus the delay at each end.
    """

    slowness: Float[Array, "2 refractor"]
    intercept_s: Float[Array, "layer*2 refractor"]
    """Vast where the way to the refractor leads through a layer that is no slower."""
    s_per_km: Float[Array, "layer*2 refractor"]

    @classmethod
    def of(cls, layers: Layers) -> "HeadWaves":
        """Worked out with the axes (wave, layer, refractor), and stored by layer and wave."""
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
        # Sum over the layers strictly between, outward from the refractor on either side.
        beneath_s = xp.where(layer - 1 > refractor, xp.roll(crossing_s, 1, axis=1), 0)
        above_s = xp.where(layer + 1 < refractor, xp.roll(crossing_s, -1, axis=1), 0)
        whole_layers_s = beneath_s.cumsum(axis=1) + above_s[:, ::-1].cumsum(axis=1)[:, ::-1]

        s_per_km = xp.where(layer < refractor, -vertical, vertical)
        exit_km = xp.where(layer < refractor, base_km, top_km)
        tables = whole_layers_s - s_per_km * exit_km, s_per_km
        return cls(slowness, *(table.swapaxes(0, 1).reshape(-1, len(index)) for table in tables))

    def earliest_s(
        self,
        distance_km: Scalar,
        ends: tuple[End, End],
        shear: Bool[Array, ""],
        refractors: tuple[Int[Array, ""], Int[Array, ""]],
        direct_slowness: Scalar,
    ) -> Scalar:
        """The time of the first head wave along a range of refractors, if it precedes the ray.

        No critical distances are needed. A refractor whose slowness is below the ray's horizontal
        slowness may still be out of reach, but then its line is later than some real wave.
        """
        count, wave = self.slowness.shape[1], shear.astype(jnp.int32)
        rows = materialise([wave, *(2 * end.layer + wave for end in ends)])

        def times_s(refractor: Array, values: Callable[[Array, Array], Array]) -> Array:
            slowness = values(self.slowness, rows[0])
            time_s = slowness * distance_km
            for row, end in zip(rows[1:], ends, strict=True):
                time_s += values(self.intercept_s, row) + values(self.s_per_km, row) * end.depth_km
            allowed = (refractor >= refractors[0]) & (refractor < refractors[1])
            return jnp.where(allowed & (slowness < direct_slowness), time_s, _NEVER_S)

        every_s = times_s(jnp.arange(count, dtype=jnp.int32), look_up)
        # Only the winner is differentiated.
        winner = materialise(_argmin(jax.lax.stop_gradient(every_s)))
        return times_s(
            winner, lambda table, row: materialise(look_up(table.ravel(), row * count + winner))
        )


def _argmin(times_s: Float[Array, " refractor"]) -> Int[Array, ""]:
    """Four times as fast as `jnp.argmin`: the index rides in the last bits of each time."""
    bits = jax.lax.bitcast_convert_type(times_s, f"int{8 * times_s.dtype.itemsize}")
    index_bits = (1 << len(times_s).bit_length()) - 1
    tagged = (bits & ~index_bits) | jnp.arange(len(times_s), dtype=bits.dtype)
    return (tagged.min() & index_bits).astype(jnp.int32)
