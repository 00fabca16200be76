"""Head waves in flat layers: along the top of a fast layer, or along its underside."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxloc.earth.geometry import array_module
from jaxloc.earth.layered.rays import Layers, Scalar, look_up

_NEVER_S = 1e30


class End(NamedTuple):
    """The source or the receiver: its depth, and the layer that holds it."""

    depth_km: Scalar
    layer: Int[Array, ""]


class HeadWaves(NamedTuple):
    """The delay between a point and a refractor, which within a layer is linear in depth.

    A head wave's time is the distance times the refractor's slowness, plus the delay at each end.
    """

    slowness: Float[Array, "refractor 2"]
    intercept_s: Float[Array, "refractor layer*2"]
    """Vast where the way to the refractor leads through a layer that is no slower."""
    s_per_km: Float[Array, "refractor layer*2"]

    @classmethod
    def of(cls, layers: Layers) -> "HeadWaves":
        """Worked out with the axes (wave, layer, refractor), and stored by refractor."""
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
        return cls(layers.slowness, *(table.T.reshape(len(index), -1) for table in tables))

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
        cells = [2 * end.layer + shear for end in ends]

        def candidate_s(refractor: Array, waves: HeadWaves, offset: Array | int) -> Scalar:
            slowness = jnp.where(shear, waves.slowness[1], waves.slowness[0])
            time_s = slowness * distance_km
            for cell, end in zip(cells, ends, strict=True):
                intercept_s, s_per_km = (look_up(row, offset + cell) for row in waves[1:])
                time_s += intercept_s + s_per_km * end.depth_km
            allowed = (refractor >= refractors[0]) & (refractor < refractors[1])
            return jnp.where(allowed & (slowness < direct_slowness), time_s, _NEVER_S)

        count, row_length = self.s_per_km.shape
        index = jnp.arange(count, dtype=jnp.int32)
        times_s = jax.vmap(candidate_s, (0, 0, None))(index, self, 0)
        # Only the winner is differentiated.
        winner = _argmin(jax.lax.stop_gradient(times_s))
        flat = HeadWaves(
            look_up(self.slowness, winner), self.intercept_s.ravel(), self.s_per_km.ravel()
        )
        return candidate_s(winner, flat, winner * row_length)


def _argmin(times_s: Float[Array, " refractor"]) -> Int[Array, ""]:
    """Four times as fast as `jnp.argmin`: the index rides in the last bits of each time."""
    bits = jax.lax.bitcast_convert_type(times_s, f"int{8 * times_s.dtype.itemsize}")
    index_bits = (1 << len(times_s).bit_length()) - 1
    tagged = (bits & ~index_bits) | jnp.arange(len(times_s), dtype=bits.dtype)
    return (tagged.min() & index_bits).astype(jnp.int32)
